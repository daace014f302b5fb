"""The groups of a meshio mesh, which it keeps as cell sets, as arrays of tags, or as both."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..cells import ELEMENTS
from ..mesh import Group
from ..mesh.blocks import Cells
from ..mesh.groups import merged
from .assembly import Blocks

# The cell data in which each format keeps its group numbers. Zero means no group.
_TAGS = ("gmsh:physical", "medit:ref", "nastran:ref", "su2:tag", "ugrid:ref", "netgen:index", "avsucd:material")


def groups_of(source: Any, blocks: Blocks) -> list[Group]:
    """The groups, each of which picks its cells out of `blocks` when first used."""
    dims = {i: ELEMENTS[kind].shape.dim for i, (kind, rows) in enumerate(blocks) if kind in ELEMENTS and len(rows)}
    names = _physical_names(source)
    numbers = {(name, dim): number for (number, dim), name in names.items()}
    groups = []
    for name, sets in source.cell_sets.items():
        if str(name).startswith("gmsh:"):
            continue
        picks = {i: rows for i, rows in enumerate(sets) if i in dims and rows is not None and len(rows)}
        for dim in sorted({dims[i] for i in picks}):
            own = {i: rows for i, rows in picks.items() if dims[i] == dim}
            groups.append(Group(str(name), numbers.get((name, dim)), dim, partial(_listed, blocks, own)))
    taken = {(group.number, group.dim) for group in groups}
    for key in _TAGS:
        tagged: dict[tuple[int, int], dict[int, np.ndarray]] = {}
        for i, tags in enumerate(source.cell_data.get(key, ())):
            for number in np.unique(tags) if i in dims and tags.dtype.kind in "iuf" else ():
                tagged.setdefault((int(number), dims[i]), {})[i] = tags
        for (number, dim), arrays in sorted(tagged.items()):
            if number and (number, dim) not in taken:
                groups.append(Group(names.get((number, dim)), number, dim, partial(_tagged, blocks, arrays, number)))
    return groups


def _physical_names(source: Any) -> dict[tuple[int, int], str]:
    """gmsh's names by number and dimension."""
    if "gmsh:physical" not in source.cell_data:
        return {}
    return {(int(pair[0]), int(pair[1])): name for name, pair in source.field_data.items() if np.shape(pair) == (2,)}


def _listed(blocks: Blocks, picks: Mapping[int, Any]) -> Cells:
    return merged([{blocks[i][0]: blocks[i][1][np.asarray(rows)].astype(np.int64)} for i, rows in picks.items()])


def _tagged(blocks: Blocks, tags: Mapping[int, np.ndarray], number: int) -> Cells:
    return _listed(blocks, {i: values.ravel() == number for i, values in tags.items()})
