"""Named and numbered sets of cells: making one from cells or a test on position, and finding one by its name."""

import numbers
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..cells import ELEMENTS
from ..support.errors import MeshError, NoSuchGroup, listing, suggest
from ..support.functions import Data, PointFunction
from .blocks import Block, Cells, checked_cells, find_rows, row_labels, scramble, vertex_sets

Key = str | int


@dataclass(frozen=True, eq=False)
class Group:
    """A set of cells of dimension `dim`, with a name, a number or both.

    `select` gives their point numbers by cell type. It runs on first use, so an unused group costs nothing.
    """

    name: str | None
    number: int | None
    dim: int
    select: Callable[[], Cells]

    @property
    def key(self) -> Key:
        return self.name if self.name is not None else int(self.number or 0)

    @cached_property
    def cells(self) -> Cells:
        return {kind: rows for kind, rows in self.select().items() if len(rows)}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Group, (self.name, self.number, self.dim, self.cells.copy)


def find_group(groups: Sequence[Group], key: Key, dim: int | None, owner: str) -> Group:
    """Find the group with this name or number. Letter case and outer blanks matter only to tell two groups apart."""
    matches: list[Group] = []
    for test in _tests(key):
        matches = matches or [group for group in groups if test(group) and dim in (None, group.dim)]
    # gmsh calls a STEP part on a layer "nut & & 7". Where the layers are told apart, only those names count.
    part, mark, _ = str(key).rpartition(" & & ")
    if mark and not matches and not any((group.name or "").startswith(part + mark) for group in groups):
        matches = [group for group in groups if _tests(part)[1](group) and dim in (None, group.dim)]
    if len(matches) == 1:
        return matches[0]
    shown = f'"{key}"' if isinstance(key, str) else str(key)
    dims = sorted({group.dim for group in matches})
    if len(dims) > 1:
        raise MeshError(f"{owner} has a group {shown} in dimensions {listing(dims)}. Say which, as in dim={dims[0]}.")
    if len({group.key for group in matches}) > 1:
        raise MeshError(f"{owner} has several groups like {shown}: {listing(group.key for group in matches)}.")
    if matches:  # one name under several numbers
        return Group(matches[0].name, None, dims[0], lambda: merged([group.cells for group in matches]))
    elsewhere = sorted({group.dim for group in groups if any(test(group) for test in _tests(key))})
    if elsewhere:
        raise MeshError(f"{owner} has a group {shown} of dimension {listing(elsewhere)}, but none of dimension {dim}.")
    keys = list(dict.fromkeys(group.key for group in groups))
    remedy = "Name parts of it by position, with with_boundaries() or under [boundaries] in a problem file."
    known = f"Its groups: {listing(keys)}." if keys else f"It has no groups. {remedy}"
    raise NoSuchGroup(f"{owner} has no group {shown}.{suggest(key, keys)} {known}")


def _tests(key: Key) -> list[Callable[[Group], bool]]:
    """Give the ways in which a group may match a key, the strictest first."""
    if isinstance(key, numbers.Integral):
        return [lambda group: group.number == key, lambda group: group.name == str(key)]
    return [
        lambda group: group.name == key,
        lambda group: group.name is not None and _caseless(group.name) == _caseless(str(key)),
        lambda group: group.number is not None and str(group.number) == str(key).strip(),
    ]


def _caseless(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def merged(parts: Sequence[Cells]) -> Cells:
    kinds = dict.fromkeys(kind for part in parts for kind in part)
    return {kind: np.concatenate([part[kind] for part in parts if kind in part]) for kind in kinds}


def cell_numbers(blocks: Sequence[Block], cells: Cells, vertex_ids: np.ndarray | None = None) -> np.ndarray:
    """Find the sorted numbers of the cells in `blocks` that have the same vertices as one of `cells`."""
    if not cells:
        return np.zeros(0, int)
    present, wanted = _vertex_keys(blocks, list(cells.items()), vertex_ids)
    return np.flatnonzero(find_rows(present, wanted) >= 0)


def membership_labels(blocks: Sequence[Block], groups: Sequence[Group]) -> np.ndarray:
    """Label the cells in `blocks`, alike just where the same groups hold them. Groups of one name count as one."""
    count = sum(map(len, blocks))
    numbers = {key: number for number, key in enumerate(dict.fromkeys(group.key for group in groups))}
    listed = [(numbers[group.key], kind, rows) for group in groups for kind, rows in group.cells.items()]
    hashes = np.zeros(count, np.uint64)
    if listed:
        keys = row_labels(np.concatenate(_vertex_keys(blocks, [(kind, rows) for _, kind, rows in listed], None)))
        owners = np.repeat([number for number, _, _ in listed], [len(rows) for _, _, rows in listed])
        hashes = np.zeros(len(keys), np.uint64)
        np.add.at(hashes, keys[count:], scramble(owners))
        hashes = hashes[keys[:count]]
    return np.unique(hashes, return_inverse=True)[1]


def _vertex_keys(
    blocks: Sequence[Block], cells: list[tuple[str, np.ndarray]], vertex_ids: np.ndarray | None
) -> list[np.ndarray]:
    """Give the vertex sets of the cells in `blocks` and of some others, in rows of one width."""

    def keys(kind: str, rows: np.ndarray) -> np.ndarray:
        corners = rows[:, : len(ELEMENTS[kind].shape.vertices)]
        return vertex_sets(corners if vertex_ids is None else vertex_ids[corners], width)

    own = [(block.element.name, block.cells) for block in blocks]
    width = max(len(ELEMENTS[kind].shape.vertices) for kind, _ in own + cells)
    return [np.concatenate([keys(*each) for each in side]) for side in (own, cells)]


def given_group(key: Key, members: Mapping[str, Any], n_points: int, owner: str) -> Group:
    name = f'group "{key}" of {owner}'
    cells = checked_cells(members, n_points, name)
    dims = {ELEMENTS[kind].shape.dim for kind in cells}
    if len(dims) != 1:
        raise MeshError(f"{name} must have cells, all of one dimension.")
    if isinstance(key, str):
        return Group(key, None, dims.pop(), cells.copy)
    return Group(None, int(key), dims.pop(), cells.copy)


def passing(predicate: Data, name: str, points: np.ndarray, candidates: Cells) -> Cells:
    """Keep the candidates whose centres pass the test for the group `name`."""
    test = PointFunction(predicate, f'the test for "{name}"', shape=())
    members = {}
    for kind, rows in candidates.items():
        element = ELEMENTS[kind]
        offsets = element.values(element.shape.centroid) @ (points[rows] - points[rows[:, :1]])
        passed = test(torch.from_numpy(points[rows[:, 0]] + offsets)).numpy()
        if not np.isin(passed, (0, 1)).all():
            raise MeshError(f'The test for "{name}" must give true or false for each point, as "x < 0.5" does.')
        members[kind] = rows[passed != 0]
    return members
