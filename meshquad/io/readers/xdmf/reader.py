"""From XDMF's grids to cells. Of a series in time, the first step is read."""

import hashlib
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from ...convert.vtk_cells import add_vtk_cells
from ...file_groups import add_array_groups
from ...model import MeshBuilder, Unreadable
from ..scanning.parts import join_parts
from ..scanning.source import Source
from .items import XdmfFile, as_rows, is_time_series
from .topology import read_cells

_INCLUDE = re.compile(r"\{https?://www.w3.org/200[13]/XInclude\}include")
_INCLUDES_GRIDS = "it includes grids from other files, which is not supported"


def read(source: Source, model: MeshBuilder) -> None:
    file = XdmfFile(source)
    if any(map(_is_include, file.root.iterfind("Domain/*"))):
        raise Unreadable(_INCLUDES_GRIDS)
    # Grids of tags, and FEniCS's grids of further fields, repeat the mesh's points. Their cells must count once.
    first_points: dict[bytes, int] = {}  # by a digest of the coordinates
    for top in file.root.iterfind("Domain/Grid"):
        for grid, topology in _uniform_grids(top):
            cells = read_cells(file, file.resolved(topology))
            points = _points(file, _geometry(file, grid))
            data = _attributes(file, grid, {"node": len(points), "cell": len(cells.sizes)})
            digest = hashlib.sha256(points.astype(np.float64).tobytes()).digest()
            if digest not in first_points:
                first_points[digest] = model.add_points(points, data["node"])
            add_vtk_cells(model, cells, first_points[digest], len(points), data["cell"])
    if len(first_points) > 1:
        join_parts(model)
    add_array_groups(model)


def _is_include(element: Element) -> bool:
    return _INCLUDE.fullmatch(element.tag) is not None


def _uniform_grids(grid: Element) -> Iterator[tuple[Element, Element]]:
    """Yield the grids in a tree that have cells, each with its Topology."""
    if grid.get("GridType", "Uniform").lower() in ("collection", "tree"):
        if any(_is_include(each) and each.get("href") for each in grid):
            raise Unreadable(_INCLUDES_GRIDS)
        children = grid.findall("Grid")
        if is_time_series(grid):
            children = children[:1]
        for child in children:
            yield from _uniform_grids(child)
        return
    topology = grid.find("Topology")  # without one, it holds a field on another grid
    if topology is not None:
        yield grid, topology
    elif grid.find("Geometry") is not None and not any(map(_is_include, grid)):
        raise Unreadable("a grid has no Topology")


def _geometry(file: XdmfFile, grid: Element) -> Element:
    """Find a grid's own Geometry, or the one that it includes from another grid."""
    own = grid.find("Geometry")
    if own is not None:
        return file.resolved(own)
    for each in grid:
        if _is_include(each) and not each.get("href") and "Geometry" in each.get("xpointer", ""):
            return file.at(each.attrib["xpointer"].removeprefix("xpointer(").removesuffix(")"))
    raise Unreadable("a grid has no Geometry")


def _points(file: XdmfFile, geometry: Element) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    arrays = [file.array(item) for item in geometry.iterfind("DataItem")]
    if kind in ("X", "XY", "XYZ") and len(arrays) == 1:
        return as_rows(arrays[0], len(kind), "points")
    if kind in ("X_Y", "X_Y_Z"):
        return np.stack([each.ravel() for each in arrays], 1)
    raise Unreadable(f'its geometry, "{kind}", is not supported')


def _attributes(file: XdmfFile, grid: Element, counts: dict[str, int]) -> dict[str, dict[str, np.ndarray]]:
    """Read a grid's data, by place and name. `counts` has the rows that an array must have in each place."""
    data: dict[str, dict[str, np.ndarray]] = {place: {} for place in counts}
    for attribute in grid.iterfind("Attribute"):
        place = attribute.get("Center", "Node").lower()
        item = attribute.find("DataItem")
        if place not in data or item is None or item.get("ItemType", "Uniform").lower() != "uniform":
            continue
        values = file.array(item)
        if counts[place] > 0 and values.size % counts[place] == 0:
            values = values.reshape(counts[place], -1)
            data[place][attribute.get("Name", "")] = values[:, 0] if values.shape[1] == 1 else values
    return data
