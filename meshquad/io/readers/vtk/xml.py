"""VTK's XML files: .vtu, .vtp, .vts, .vtr and .vti, in one piece or several, their parallel forms, and .vtm."""

from collections.abc import Iterator
from contextlib import contextmanager
from xml.etree.ElementTree import Element

import numpy as np

from ...convert.vtk_cells import POLYHEDRON, VtkCells, add_vtk, listed_faces, streamed_faces
from ...convert.vtu_groups import add_saved_groups
from ...file_groups import add_array_groups
from ...model import MeshBuilder, Unreadable
from ...polyhedra import Faces
from ..scanning.numbers import as_ints, numbers
from ..scanning.source import Source
from .arrays import XmlFile
from .blocks import COMPOSITES, add_blocks
from .grids import POLYDATA, add_grid, grid_size, polydata_cells, product_points

_GRIDS = ("StructuredGrid", "RectilinearGrid", "ImageData")
_KINDS = ("UnstructuredGrid", "PolyData", *_GRIDS)
_PARALLEL_KINDS = tuple(f"P{kind}" for kind in _KINDS)  # each piece is in a file of its own
_MOST_NODES = 125  # of a cell, so more points than this many for each allowed cell are past the limit too


def read(source: Source, model: MeshBuilder) -> None:
    def add_block(name: str) -> None:
        block = source.beside(name)
        with _naming(name):
            _add_file(block, XmlFile(block), model)

    file = XmlFile(source)
    if file.root.get("type") in COMPOSITES:
        add_blocks(file.root, model, add_block)
        add_array_groups(model)
        return
    _add_file(source, file, model)
    if not add_saved_groups(model, file.root, file.array):
        add_array_groups(model)


@contextmanager
def _naming(file: str) -> Iterator[None]:
    """Say in a refusal which of the files it is about."""
    try:
        yield
    except Unreadable as error:
        raise Unreadable(f'in "{file}", {error}') from None


def _add_file(source: Source, file: XmlFile, model: MeshBuilder) -> None:
    kind = file.root.get("type", "")
    if kind not in _PARALLEL_KINDS:
        _add_pieces(file, model)
        return
    for piece in file.root.iterfind(f"{kind}/Piece[@Source]"):
        other = source.beside(piece.attrib["Source"])
        with _naming(piece.attrib["Source"]):
            _add_pieces(XmlFile(other), model)


def _add_pieces(file: XmlFile, model: MeshBuilder) -> None:
    kind = file.root.get("type", "")
    dataset = file.root.find(kind) if kind in _KINDS else None
    if dataset is None:
        raise Unreadable(f'its type, "{kind}", is not one mesh. Save one block or time step as .vtu')
    for piece in dataset.iterfind("Piece"):
        if kind in _GRIDS:
            _add_grid(file, dataset, piece, model)
        else:
            _add_cells(file, kind, piece, model)


def _add_cells(file: XmlFile, kind: str, piece: Element, model: MeshBuilder) -> None:
    def lists(section: str) -> tuple[np.ndarray, np.ndarray]:
        count = int(piece.get(f"NumberOf{section}", 0))
        model.check_limit(count)
        ends = as_ints(file.array(piece.find(f"{section}/*[@Name='offsets']"), count, "offsets"))
        total = int(ends[-1]) if count else 0
        nodes = file.array(piece.find(f"{section}/*[@Name='connectivity']"), total, "cells")
        if count == 0 and (piece.findtext(f"{section}/*[@Name='offsets'][@format='ascii']") or "").strip():
            raise Unreadable("it has more cells than it declares")
        return as_ints(nodes), np.diff(ends, prepend=0)

    if kind == "PolyData":
        cells = polydata_cells({key: lists(key.title()) for key in POLYDATA})
    else:
        nodes, sizes = lists("Cells")
        cells = VtkCells(nodes, sizes, as_ints(file.array(piece.find("Cells/*[@Name='types']"), len(sizes), "types")))
        if POLYHEDRON in cells.types:
            cells = cells._replace(faces=_faces(file, piece, cells.types))
    count = int(piece.get("NumberOfPoints", 0))
    if count > _MOST_NODES * model.max_cells:
        model.check_limit(count)
    points = file.array(piece.find("Points/DataArray"), count, "points")
    add_vtk(model, points, cells, _data(file, piece, "Point", count), _data(file, piece, "Cell", len(cells.sizes)))


def _faces(file: XmlFile, piece: Element, types: np.ndarray) -> Faces:
    """Read the faces of a piece's polyhedra, as VTK has written them since version 9.4, or as before."""

    def array(name: str, count: int) -> np.ndarray:
        return as_ints(file.array(piece.find(f"Cells/*[@Name='{name}']"), count, name))

    if piece.find("Cells/*[@Name='faceoffsets']") is not None:
        chosen = np.flatnonzero(types == POLYHEDRON)
        ends = array("faceoffsets", len(types))[chosen]
        return streamed_faces(array("faces", int(ends[-1])), np.r_[0, ends[:-1]], chosen)
    ends = array("polyhedron_offsets", len(types))
    listed = array("polyhedron_to_faces", int(ends[-1]))
    face_ends = array("face_offsets", int(listed.max()) + 1)
    corners = array("face_connectivity", int(face_ends[-1]))
    return listed_faces(corners, np.diff(face_ends, prepend=0), listed, np.diff(ends, prepend=0))


def _add_grid(file: XmlFile, dataset: Element, piece: Element, model: MeshBuilder) -> None:
    def given(key: str, default: str) -> np.ndarray:
        return numbers(dataset.get(key, default).encode())

    low, high = as_ints(numbers(piece.get("Extent", "").encode())).reshape(3, 2).T
    counts = (high - low + 1).tolist()
    n_points, n_cells = grid_size(model, counts)
    point_data = _data(file, piece, "Point", n_points)
    cell_data = _data(file, piece, "Cell", n_cells)
    if dataset.tag == "StructuredGrid":
        points = file.array(piece.find("Points/DataArray"), n_points, "points")
    elif dataset.tag == "RectilinearGrid":
        axes = zip(piece.iterfind("Coordinates/DataArray"), counts, strict=True)
        points = product_points([file.array(axis, count, "coordinates") for axis, count in axes])
    else:
        steps = (low + product_points([np.arange(count) for count in counts])) * given("Spacing", "1 1 1").reshape(3)
        origin = given("Origin", "0 0 0").reshape(3)
        direction = given("Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
        points = origin + steps @ direction.T
    add_grid(model, counts, points, point_data, cell_data)


def _data(file: XmlFile, piece: Element, place: str, count: int) -> dict[str, np.ndarray]:
    arrays = [each for each in piece.iterfind(f"{place}Data/DataArray") if each.get("type") not in ("String", "Bit")]
    return {each.get("Name", ""): file.array(each, count, f'array "{each.get("Name")}"') for each in arrays}
