"""A mesh's groups as the field data of a .vtu file, and back.

VTK has no groups. As cells, the boundaries would flicker on the surface in ParaView and be counted by its filters,
and one array of tags cannot hold groups that overlap. Field data is only carried along.
"""

import json
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ...cells import ELEMENTS
from ...mesh import Group, Mesh
from ...mesh.blocks import Cells, by_block, checked_cells
from ...mesh.groups import cell_numbers, merged
from ...support.errors import MeshquadError
from ..model import MeshBuilder, Piece

_INDEX = "meshquad:groups"
_NUMBERS = "meshquad:group_cells"
_REGIONS = "meshquad:region"


def group_arrays(mesh: Mesh) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Make the field data and, for a mesh of several regions, cell data to colour them by.

    One run of numbers holds each group in turn: for a region, its rows among the cells of each type, and for a lower
    group, its cells' points. A JSON index tells how to cut the run.
    """
    cells = mesh.cells
    groups = [group for group in mesh._groups if group.cells]
    if "pyramid13" in cells and "pyramid14" in cells:
        raise MeshquadError(f"A .vtu file cannot tell apart the kinds of curved pyramid in {mesh.name}. Write a .msh.")
    # VTK's pyramid has no node in the middle of its base, so those nodes go first.
    runs = [cells["pyramid14"][:, -1] if "pyramid14" in cells else np.zeros(0, np.int64)]
    if not groups and not len(runs[0]):
        return {}, {}
    entries, regions = [], []
    for group in groups:
        parts = group.cells
        if group.dim == mesh.dim:
            regions.append(cell_numbers(mesh._blocks, parts))
            parts = {block.element.name: rows for block, _, rows in by_block(mesh._blocks, regions[-1])}
        number = None if group.number is None else int(group.number)
        entries.append([group.name, number, int(group.dim), {kind: rows.shape for kind, rows in parts.items()}])
        runs += [rows.ravel() for rows in parts.values()]
    run = np.concatenate(runs)
    index = {"version": 1, "checksum": _checksum(cells, run), "pyramids": len(runs[0]), "groups": entries}
    fields = {_INDEX: np.frombuffer(json.dumps(index).encode(), np.uint8), _NUMBERS: run}
    return fields, _region_colours(regions, mesh.n_cells)


def _region_colours(regions: list[np.ndarray], n_cells: int) -> dict[str, np.ndarray]:
    """Number each cell by the smallest region that holds it, from 1. Give no array if all would be alike."""
    colours = np.zeros(n_cells, np.int32)
    for place, numbers in sorted(enumerate(regions, 1), key=lambda region: -len(region[1])):
        colours[numbers] = place
    return {_REGIONS: colours} if colours.min() < colours.max() else {}


def add_saved_groups(model: MeshBuilder, root: Element, array: Callable[[Element, int, str], np.ndarray]) -> bool:
    """Give the model the groups in a file's field data, and tell whether it had them. `array` decodes an array."""
    index_element = root.find(f"*/FieldData/*[@Name='{_INDEX}']")
    run_element = root.find(f"*/FieldData/*[@Name='{_NUMBERS}']")
    if index_element is None or run_element is None:
        return False
    try:
        index = array(index_element, int(index_element.attrib["NumberOfTuples"]), "groups")
        run = array(run_element, int(run_element.attrib["NumberOfTuples"]), "groups")
        _restore(model, json.loads(index.astype(np.uint8).tobytes()), run.astype(np.int64))
    except (ValueError, LookupError, TypeError, AttributeError):
        model.remarks.append("has saved groups that no longer fit its cells, and are left out")
        return False
    return True


def _restore(model: MeshBuilder, index: dict[str, Any], run: np.ndarray) -> None:
    """Give the model what `group_arrays` saved. If that does not fit its cells, raise and leave the model as it is."""
    pieces = model.pieces
    at = index["pyramids"]
    # A filter in ParaView changes the cells and passes the field data on.
    if index["version"] != 1 or index["checksum"] != _checksum(_cells_of(pieces), run):
        raise ValueError("other cells")
    if at:
        pieces = [
            replace(piece, kind="pyramid14", rows=np.c_[piece.rows, run[:at]]) if piece.kind == "pyramid13" else piece
            for piece in pieces
        ]
    own = _cells_of(pieces)
    groups = []
    for name, number, dim, shapes in index["groups"]:
        parts = {}
        for kind, shape in shapes.items():
            parts[kind] = run[at : at + np.prod(shape)].reshape(shape)
            at += parts[kind].size
        if {ELEMENTS[kind].shape.dim for kind in parts} != {dim}:
            raise ValueError("another dimension")
        if dim < model.dim:
            groups.append(Group(name, number, dim, checked_cells(parts, model.n_points, model.name).copy))
        elif all(rows.ndim == 1 and rows.min() >= 0 and rows.max() < len(own[kind]) for kind, rows in parts.items()):
            groups.append(Group(name, number, dim, partial(_rows_of, own, parts)))
        else:
            raise ValueError("other rows")
    for piece in pieces:
        piece.data.pop(_REGIONS, None)
    model.pieces = pieces
    model.group_makers.append(lambda mesh, earlier: groups)


def _cells_of(pieces: list[Piece]) -> Cells:
    return merged([{piece.kind: piece.rows} for piece in pieces])


def _rows_of(cells: Cells, rows: dict[str, np.ndarray]) -> Cells:
    return {kind: cells[kind][each] for kind, each in rows.items()}


def _checksum(cells: Cells, run: np.ndarray) -> int:
    corners = [cells[kind][:, : len(ELEMENTS[kind].shape.vertices)] for kind in sorted(cells)]
    return zlib.crc32(b"".join(each.astype("<i8").tobytes() for each in [*corners, run]))
