"""Writing gmsh's .msh, version 4.1, as text. It puts entities in groups, so each mix of groups becomes an entity."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...cells import ELEMENTS
from ...mesh import Group, Mesh
from ...mesh.blocks import Cells, chunks, first_rows, in_space, row_labels
from ...mesh.groups import cell_numbers, merged
from ...support.errors import MeshquadError, warn
from ..arrays import by_value
from ..convert.gmsh_cells import to_gmsh_cells
from ..model import Arrays
from ..readers.msh import WIDEST_DATA
from .vtu import real_arrays

_LONGEST_NAME = 250  # bytes; gmsh reads no more of the line
_TAG_LIMIT = 2**31  # gmsh keeps a tag in a signed int
_CHUNK_LINES = 50_000  # formatted at a time, which bounds the memory


class _Entity(NamedTuple):
    """Cells of one dimension that are all in the same groups."""

    dim: int
    tags: list[int]  # of its physical groups
    cells: Cells
    numbers: np.ndarray  # where its cells stand among all of this dimension


def write_msh(mesh: Mesh, file: Path, point_data: Arrays, cell_data: Arrays) -> None:
    points = in_space(mesh.points)
    tagged = _tagged([group for group in mesh._groups if group.cells])
    entities = [entity for dim in range(mesh.dim + 1) for entity in _entities(mesh, dim, tagged)]
    names = [
        f"{group.dim} {tag} {_quoted(str(group.key))}\n"
        for tag, group in tagged
        if group.name is not None or group.number != tag
    ]
    sections: list[tuple[str, Iterable[str]]] = [("MeshFormat", ["4.1 0 8\n"])]
    if names:
        sections.append(("PhysicalNames", [f"{len(names)}\n", *names]))
    sections += [
        ("Entities", _entity_lines(entities, points)),
        ("Nodes", _node_lines(points, mesh.dim)),
        ("Elements", _element_lines(entities)),
    ]
    # The mesh's own cells come after all lower ones, and in the order of their entities.
    own = np.concatenate([entity.numbers for entity in entities if entity.dim == mesh.dim])
    first = 1 + sum(len(entity.numbers) for entity in entities if entity.dim < mesh.dim)
    sections += [("NodeData", _data_lines(name, values, 1)) for name, values in real_arrays(point_data)]
    sections += [("ElementData", _data_lines(name, values[own], first)) for name, values in real_arrays(cell_data)]
    with file.open("w", encoding="utf-8", newline="\n") as out:
        for name, lines in sections:
            out.writelines(itertools.chain([f"${name}\n"], lines, [f"$End{name}\n"]))


def _tagged(groups: list[Group]) -> list[tuple[int, Group]]:
    """Pair each group with its number, or with one that nothing else goes by if gmsh cannot take that."""
    taken = {str(each) for group in groups for each in (group.name, group.number)}
    free = (number for number in itertools.count(1) if str(number) not in taken)
    found: dict[tuple[int, int], Group] = {}
    for group in groups:
        tag = int(group.number or 0)
        if not 0 < tag < _TAG_LIMIT or (group.dim, tag) in found:
            tag = next(free)
            if group.name is not None and group.number is not None:
                warn(f'A .msh file cannot give the group "{group.name}" the number {group.number}, so it has {tag}.')
        found[group.dim, tag] = group
    return [(tag, group) for (_, tag), group in found.items()]


def _entities(mesh: Mesh, dim: int, tagged: list[tuple[int, Group]]) -> Iterator[_Entity]:
    """Split the cells of one dimension into entities, one for each mix of groups."""
    groups = {tag: group for tag, group in tagged if group.dim == dim}
    if dim == mesh.dim:
        cells = mesh.cells
        members = {tag: cell_numbers(mesh._blocks, group.cells) for tag, group in groups.items()}
    else:
        cells, members = _shared_cells(groups)
    starts = np.cumsum([0, *map(len, cells.values())])
    # Two cells have the same mix just if they are in the same groups. A point entity holds one point.
    mixes = np.zeros(starts[-1], np.int64) if dim else np.arange(starts[-1])
    tags: list[list[int]] = [[]] * (1 if dim else len(mixes))  # by mix
    for tag, numbers in members.items():
        before, inverse = np.unique(mixes[numbers], return_inverse=True)
        mixes[numbers] = len(tags) + inverse
        tags += [[*tags[mix], tag] for mix in before]
    for mix, numbers in by_value(mixes):
        runs = np.split(numbers, np.searchsorted(numbers, starts[1:-1]))
        own = {
            kind: cells[kind][run - start] for kind, run, start in zip(cells, runs, starts, strict=False) if len(run)
        }
        yield _Entity(dim, tags[mix], own, numbers)


def _shared_cells(groups: Mapping[int, Group]) -> tuple[Cells, dict[int, np.ndarray]]:
    """List the cells of some groups, each once, and give the numbers among them of each group's."""
    cells: Cells = {}
    members: dict[int, list[np.ndarray]] = {tag: [] for tag in groups}
    for kind, rows in merged([group.cells for group in groups.values()]).items():
        labels = row_labels(np.sort(rows, axis=1))
        firsts = first_rows(labels)
        numbers = sum(map(len, cells.values())) + np.argsort(np.argsort(firsts))[labels]
        cells[kind] = rows[np.sort(firsts)]
        ends = np.cumsum([len(group.cells.get(kind, ())) for group in groups.values()])
        for tag, part in zip(groups, np.split(numbers, ends[:-1]), strict=True):
            members[tag].append(part)
    return cells, {tag: np.concatenate(parts) for tag, parts in members.items()}


def _numbered(entities: list[_Entity]) -> Iterator[tuple[int, _Entity]]:
    """Number the entities from 1 within each dimension."""
    for _, alike in itertools.groupby(entities, lambda entity: entity.dim):
        yield from enumerate(alike, 1)


def _entity_lines(entities: list[_Entity], points: np.ndarray) -> Iterator[str]:
    yield " ".join(str(sum(entity.dim == dim for entity in entities)) for dim in range(4)) + "\n"
    for number, entity in _numbered(entities):
        own = points[np.concatenate([rows.ravel() for rows in entity.cells.values()])]
        low, high = own.min(0).tolist(), own.max(0).tolist()
        if entity.dim == 0:
            fields = [number, *low, len(entity.tags), *entity.tags]
        else:  # the last field says that it lists no bounding entities
            fields = [number, *low, *high, len(entity.tags), *entity.tags, 0]
        yield " ".join(map(str, fields)) + "\n"


def _node_lines(points: np.ndarray, dim: int) -> Iterator[str]:
    yield f"1 {len(points)} 1 {len(points)}\n{dim} 1 0 {len(points)}\n"
    yield from _table(np.arange(1, len(points) + 1)[:, None], "%d")
    yield from _table(points, "%r %r %r")


def _element_lines(entities: list[_Entity]) -> Iterator[str]:
    count = sum(len(entity.numbers) for entity in entities)
    first = 1
    yield f"{sum(len(entity.cells) for entity in entities)} {count} 1 {count}\n"
    for number, entity in _numbered(entities):
        for kind, rows in entity.cells.items():
            code, nodes = to_gmsh_cells(kind, rows)
            yield f"{entity.dim} {number} {code} {len(rows)}\n"
            yield from _table(np.c_[first + np.arange(len(rows)), nodes + 1], "%d" + " %d" * len(ELEMENTS[kind].nodes))
            first += len(rows)


def _data_lines(name: str, values: np.ndarray, first: int) -> Iterator[str]:
    columns = values.reshape(len(values), -1).astype(float)
    width = columns.shape[1]
    if not 0 < width <= WIDEST_DATA:
        raise MeshquadError(f'The data "{name}" has {width} components, which a .msh file cannot hold. Write a .vtu.')
    # One string, the name; one real, the time; and three integers: the time step, the components and the rows.
    yield f"1\n{_quoted(name)}\n1\n0\n3\n0\n{width}\n{len(values)}\n"
    yield from _table(np.c_[first + np.arange(len(values)), columns], "%d" + " %r" * width)


def _table(rows: np.ndarray, pattern: str) -> Iterator[str]:
    for part in chunks(len(rows), _CHUNK_LINES):
        yield (pattern + "\n") * len(rows[part]) % tuple(rows[part].ravel().tolist())


def _quoted(name: str) -> str:
    if re.search(r"(?i)[\x00\n\r\ud800-\udfff]|\$End", name) or not name.strip() or len(name.encode()) > _LONGEST_NAME:
        raise MeshquadError(
            f"A .msh file cannot hold the name {name[:60]!r}: a name there is one line of at most {_LONGEST_NAME} "
            "bytes. Write a .vtu, which takes any name."
        )
    if name != name.strip():
        warn(f"The name {name!r} loses its outer blanks in a .msh file.")
    # A blank keeps a quote at the end of the name, as in 2", apart from the one that closes it.
    return '"' + re.sub('"$', '" ', re.sub('^"', ' "', name)) + '"'
