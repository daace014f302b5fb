"""The groups of a meshio mesh, which it keeps as cell sets, point sets, arrays of tags, or several of those."""

from typing import Any

import numpy as np

from ..file_groups import add_array_groups, add_cell_set, add_node_sets
from ..model import MeshBuilder, Unreadable


def add_meshio_groups(source: Any, model: MeshBuilder, starts: np.ndarray) -> None:
    """Add the source's groups. The model labels a cell by its place in the source, whose blocks begin at `starts`."""
    names = _physical_names(source)
    for name, sets in source.cell_sets.items():
        if str(name).startswith("gmsh:"):
            continue
        by_dim: dict[int, list[np.ndarray]] = {}
        for start, block, rows in zip(starts, source.cells, sets, strict=False):
            if rows is not None and len(rows):
                by_dim.setdefault(block.dim, []).append(start + _positions(rows, len(block), name))
        for dim, parts in by_dim.items():
            number = next((tag for (tag, own), known in names.items() if (known, own) == (name, dim)), None)
            add_cell_set(model, str(name), number, np.concatenate(parts))
    node_sets = [(str(name), None, _positions(rows, model.n_points, name)) for name, rows in source.point_sets.items()]
    # From a MED file come families, each with a list of its groups.
    if "cell_tags" in source.cell_data:
        for name, labels in _families(getattr(source, "cell_tags", {}), np.concatenate(source.cell_data["cell_tags"])):
            add_cell_set(model, name, None, labels)
    if "point_tags" in source.point_data:
        families = _families(getattr(source, "point_tags", {}), source.point_data["point_tags"])
        node_sets += [(name, None, rows) for name, rows in families]
    add_array_groups(model, names)
    add_node_sets(model, node_sets)


def _physical_names(source: Any) -> dict[tuple[int, int], str]:
    """Find the names of tags, by number and dimension."""
    if not {"gmsh:physical", "netgen:index"} & set(source.cell_data):
        return {}
    return {(int(pair[0]), int(pair[1])): name for name, pair in source.field_data.items() if np.shape(pair) == (2,)}


def _positions(rows: Any, count: int, name: str) -> np.ndarray:
    """Give a set's members, which may be a mask, as positions below `count`."""
    rows = np.asarray(rows)
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.int64).ravel()
    wrong = rows[(rows < 0) | (rows >= count)]
    if len(wrong):
        raise Unreadable(f'its set "{name}" lists {wrong[0]}, which is out of range')
    return rows


def _families(groups: dict[int, list[str]], tags: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Give each MED group's name and members. `groups` lists each family's groups, and `tags` has the families."""
    numbers: dict[str, list[int]] = {}
    for number, names in groups.items():
        for name in names:
            numbers.setdefault(name.strip(), []).append(number)
    return [(name, np.flatnonzero(np.isin(tags, own))) for name, own in numbers.items()]
