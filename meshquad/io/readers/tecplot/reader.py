"""From Tecplot's zones to cells. Each zone is a group, by its title and by its number from 1."""

import math
import re
from typing import NamedTuple

import numpy as np

from ....cells import ELEMENTS
from ....mesh.blocks import find_rows, first_rows
from ...arrays import lattice
from ...file_groups import add_tags
from ...model import MeshBuilder, Unreadable
from ...polyhedra import Faces, add_polyhedra
from ..scanning.degenerate import true_cells
from ..scanning.numbers import Table
from ..scanning.source import Source
from ..scanning.streams import TextStream
from .records import Zone, records

_KINDS = {"LINESEG": "line", "TRIANGLE": "triangle", "QUADRILATERAL": "quad", "TETRAHEDRON": "tetra"}
_KINDS |= {"BRICK": "hexahedron", "POLYGON": "polygon", "POLYHEDRON": "polyhedron"}
_AXIS = re.compile(r"(?i)(?:coordinate|coord|points?)?[ _:]?([xyz])(?:[-_ ]?coord\w*)?\s*(?:[(\[].*|[/,]\s*\w+)?")


class _Content(NamedTuple):
    values: list[np.ndarray]  # of each variable
    centred: set[int]  # the variables that have a value for each cell
    kind: str
    rows: np.ndarray | Faces


def read(source: Source, model: MeshBuilder) -> None:
    names, zones = records(source.text)
    axes = _axes(names)
    if not axes or not zones:
        raise Unreadable("it needs VARIABLES, with the coordinates named X, Y and Z, and then a ZONE")
    times = [_time(zone) for zone in zones]
    first_time = next((time for time in times if time is not None), None)
    if set(times) - {None, first_time}:
        model.remarks.append("has zones for several times. The first time is read")
    contents: list[_Content] = []
    starts: dict[bytes, int] = {}  # zones on the same points share them, so that their cells count once
    for number, (zone, time) in enumerate(zip(zones, times, strict=True), 1):
        contents.append(_content(model, zone, len(names), contents))
        if time not in (None, first_time):
            continue
        values, centred, kind, rows = contents[-1]
        if centred & set(axes):
            raise Unreadable("its coordinates are given at the centres of the cells, not at their nodes")
        points = np.stack([values[axis] for axis in axes], axis=1)
        if (key := points.tobytes()) not in starts:
            nodal = {name: values[i] for i, name in enumerate(names) if i not in centred and i not in axes}
            starts[key] = model.add_points(points, nodal)
        by_cell = {names[i]: values[i] for i in sorted(centred)}
        if not isinstance(rows, Faces):
            for true, cells, which in true_cells(kind, rows):
                model.add_from(true, starts[key] + cells, which, np.full(len(rows), number), by_cell)
            continue
        faces, labels = rows._replace(corners=starts[key] + rows.corners), np.full(rows.cells.max() + 1, number)
        if kind == "polygon":
            model.add_polygons(*_outlines(faces), labels, by_cell)
        else:
            add_polyhedra(model, faces, labels, by_cell)
    titles = [zone.settings.get("T") for zone in zones]
    add_tags(model, {(number, None): title for number, title in enumerate(titles, 1) if title})


def _axes(names: list[str]) -> list[int]:
    """Find the variables that are x, y and z: for each, the first that is named so."""
    found: dict[str, int] = {}
    for i, name in enumerate(names):
        if match := _AXIS.fullmatch(name):
            found.setdefault(match[1].lower(), i)
    return [found[axis] for axis in sorted(found)]


def _time(zone: Zone) -> float | None:
    """Give a zone's time, or None if it is there at all times."""
    if zone.word("STRANDID") == "0" or not zone.word("SOLUTIONTIME"):
        return None
    return float(zone.word("SOLUTIONTIME").replace("D", "E"))


def _content(model: MeshBuilder, zone: Zone, count: int, earlier: list[_Content]) -> _Content:
    """Read a zone's `count` variables and its cells. It may take either from an earlier zone."""
    text = zone.numbers()
    kind = _kind(zone)
    centred = _centred(zone, count)
    stream = TextStream(text)
    if kind is None:
        sizes = [len(stream.values) // count]  # without I, J or K, it is one line of points
        if zone.word("I", "J", "K"):
            sizes = [zone.count(axis) or 1 for axis in "IJK"]
        n_points = math.prod(sizes)
        n_cells = math.prod(max(size - 1, 1) for size in sizes)
    else:
        n_points = zone.count("NODES", "N", "I")
        n_cells = zone.count("ELEMENTS", "E", "J")
    model.check_limit(n_cells)

    lengths = [n_cells if i in centred else n_points for i in range(count)]
    found = _shared(zone, count, earlier)
    passive = zone.variables("PASSIVEVARLIST", count)  # these are not listed, and are zero
    own = [i for i in range(count) if i not in found and i not in passive]
    by_faces = kind in ("polygon", "polyhedron")  # such zones are always in blocks
    if own and not centred and not by_faces and _is_by_point(zone, text, len(own), n_points):
        found |= zip(own, stream.records(n_points, ("f8", len(own)), what="points")[0].T, strict=True)
    else:
        found |= {i: stream.take(lengths[i], "f8") for i in own}
    if not found or any(len(found[i]) != lengths[i] for i in found):
        raise Unreadable("a zone shares variables with one of another size")

    rows: np.ndarray | Faces
    if kind is None:
        kind, rows = lattice(sizes)
    elif zone.word("CONNECTIVITYSHAREZONE") or "FECONNECT" in zone.word("D"):
        rows = earlier[zone.count("CONNECTIVITYSHAREZONE") - 1].rows
    elif by_faces:
        rows = _faces(zone, stream, kind, n_cells)
    else:
        rows = stream.records(n_cells, ("i4", len(ELEMENTS[kind].nodes)), what="elements")[0] - 1
    nodes = rows.corners if isinstance(rows, Faces) else rows
    wrong = nodes[(nodes < 0) | (nodes >= n_points)]
    if len(wrong):
        raise Unreadable(f"a zone lists node {wrong[0] + 1}, and its nodes are numbered from 1 to {n_points}")
    if zone.count("FACENEIGHBORCONNECTIONS") == zone.count("NUMCONNECTEDBOUNDARYFACES") == 0:
        stream.check_end("numbers in a zone")
    return _Content([found[i] if i in found else np.zeros(lengths[i]) for i in range(count)], centred, kind, rows)


def _faces(zone: Zone, stream: TextStream, kind: str, n_cells: int) -> Faces:
    """Read the faces of polyhedra or the sides of polygons, each once for the cell on its left and on its right."""
    count = zone.count("FACES")
    sizes = stream.take(count, "i4", "faces") if kind == "polyhedron" else None
    corners = stream.take(2 * count if sizes is None else int(sizes.sum()), "i4", "nodes of faces") - 1
    cells = stream.take(2 * count, "i4", "neighbours of faces") - 1
    if not np.array_equal(np.unique(cells[cells >= 0]), np.arange(n_cells)):
        raise Unreadable(f"the faces of a zone do not bound its {n_cells} elements")
    if sizes is None:
        both = Faces(np.r_[corners, corners.reshape(-1, 2)[:, ::-1].ravel()], np.full(2 * count, 2), cells)
    else:
        both = Faces(np.tile(corners, 2), np.tile(sizes, 2), cells)
    return both.take(cells >= 0)


def _outlines(sides: Faces) -> tuple[np.ndarray, np.ndarray]:
    """Follow the sides round each polygon. Give all the corners in one run, and how many each polygon has."""
    start, end = sides.corners.reshape(-1, 2).T
    following = find_rows(np.c_[sides.cells, end], np.c_[sides.cells, start])
    sizes, at = np.bincount(sides.cells), first_rows(sides.cells)
    firsts, order = np.cumsum(sizes) - sizes, np.zeros(len(start), np.int64)
    for rank in range(sizes.max()):
        order[firsts[sizes > rank] + rank] = at[sizes > rank]
        at = following[at]
    if following.min() < 0 or len(np.unique(order)) < len(order):
        raise Unreadable("the sides of a polygon are not one closed loop")
    return start[order], sizes


def _kind(zone: Zone) -> str | None:
    """Name the type of a zone's cells, or give None if it is an ordered zone."""
    shape = zone.word("ZONETYPE", "ET").removeprefix("FE")
    if not shape and zone.word("F").startswith("FE"):
        return "quad"
    if not shape and zone.word("ELEMENTS", "E"):
        raise Unreadable("a zone has elements, but does not say of which type. Add a ZONETYPE such as FETRIANGLE")
    if shape in ("", "ORDERED"):
        return None
    if shape not in _KINDS:
        raise Unreadable(f"it has a zone of type {shape}, which is not supported. Export it with standard cells")
    return _KINDS[shape]


def _shared(zone: Zone, count: int, earlier: list[_Content]) -> dict[int, np.ndarray]:
    """Take the variables that come from a given zone, or else from the one before."""
    lenders = zone.variables("VARSHARELIST", count) | {int(i) - 1: "" for i in re.findall(r"\d+", zone.word("D"))}
    return {i: earlier[int(lender or 0) - 1].values[i] for i, lender in lenders.items()}


def _centred(zone: Zone, count: int) -> set[int]:
    """Find the variables that have a value for each cell. VARLOCATION lists them by number, or gives all in turn."""
    in_turn = dict(enumerate(re.findall(r"[A-Z]+", zone.word("VARLOCATION"))))
    return {i for i, place in (zone.variables("VARLOCATION", count) or in_turn).items() if place == "CELLCENTERED"}


def _is_by_point(zone: Zone, text: bytes, count: int, n_points: int) -> bool:
    """Say whether each point's values come together. Versions differ in the default, so the lines must agree."""
    if packing := zone.word("DATAPACKING", "F"):
        return packing.endswith("POINT")
    by_line = bool((Table(text).sizes[:n_points] == count).all())
    if by_line == bool(zone.word("ZONETYPE")):
        raise Unreadable("a zone does not say how its values are ordered. Add DATAPACKING=POINT or DATAPACKING=BLOCK")
    return by_line
