"""XDMF 2 and 3, with its arrays inline or in HDF5 or binary files beside it."""

import hashlib
import math
import re
from xml.etree.ElementTree import Element

import numpy as np

from ...cells import ELEMENTS
from ..arrays import ranges
from ..convert.vtk_cells import NUMBERS, VtkCells, add_vtk_cells
from ..file_groups import add_array_groups
from ..model import Model, Unreadable
from .scanning.isolation import Item, read_hdf5
from .scanning.markup import parse_xml
from .scanning.numbers import ByteStream, numbers, record_starts, typed, whole
from .scanning.parts import join_parts
from .scanning.source import Source

# Each topology's code in a mixed list, and its cell type. The node orders are VTK's.
_TOPOLOGIES = {
    **{"triangle": (4, "triangle"), "quadrilateral": (5, "quad"), "tetrahedron": (6, "tetra")},
    **{"pyramid": (7, "pyramid"), "wedge": (8, "wedge"), "hexahedron": (9, "hexahedron"), "edge3": (34, "line3")},
    **{"quadrilateral9": (35, "quad9"), "triangle6": (36, "triangle6"), "quadrilateral8": (37, "quad8")},
    **{"tetrahedron10": (38, "tetra10"), "pyramid13": (39, "pyramid13"), "wedge15": (40, "wedge15")},
    **{"wedge18": (41, "wedge18"), "hexahedron20": (48, "hexahedron20"), "hexahedron27": (50, "hexahedron27")},
}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_ANY_SIZE = {"polyvertex": (1, 2), "polyline": (2, 4), "polygon": (3, 7)}  # the code, and VTK's type
_WIDTHS, _VTK = np.full(52, -2), np.zeros(52, int)
for _code, _kind in _TOPOLOGIES.values():
    _WIDTHS[_code], _VTK[_code] = len(ELEMENTS[_kind].nodes), NUMBERS[_kind]
_VTK[1:4] = [number for _, number in _ANY_SIZE.values()]
_INCLUDE = re.compile(r"\{https?://www.w3.org/200[13]/XInclude\}include")


def read(source: Source, model: Model) -> None:
    file = _File(source, model)
    for grid in file.root.iterfind("Domain/Grid"):
        file.add(grid)
    if len(file.placed) > 1:
        join_parts(model)
    add_array_groups(model)


class _File:
    def __init__(self, source: Source, model: Model) -> None:
        self.source, self.model, self.root = source, model, parse_xml(source.text)
        self.stores: dict[str, dict[str, Item]] = {}
        self.placed: dict[bytes, tuple[int, int]] = {}  # each geometry's first point, and how many it has
        if any(_INCLUDE.fullmatch(each.tag) for each in self.root.iterfind("Domain/*")):
            raise Unreadable("it includes grids from other files, which is not supported")

    def add(self, grid: Element) -> None:
        if grid.get("GridType", "Uniform").lower() in ("collection", "tree"):
            if any(_INCLUDE.fullmatch(each.tag) and each.get("href") for each in grid):
                raise Unreadable("it includes grids from other files, which is not supported")
            for child in grid.findall("Grid")[: 1 if grid.get("CollectionType", "").lower() == "temporal" else None]:
                self.add(child)
        elif (topology := grid.find("Topology")) is not None:  # without one, it holds a field on another grid
            self._add_uniform(grid, self._resolved(topology))
        elif grid.find("Geometry") is not None and not any(_INCLUDE.fullmatch(each.tag) for each in grid):
            raise Unreadable("a grid has no Topology")

    def _add_uniform(self, grid: Element, topology: Element) -> None:
        cells, geometry = self._cells(topology), self._geometry(grid)
        points = self._points(geometry)
        # Grids of tags, and FEniCS's grids of further fields, repeat the mesh's points. Their cells must count once.
        key = hashlib.sha256(points.astype(np.float64).tobytes()).digest()
        data: dict[str, dict[str, np.ndarray]] = {"node": {}, "cell": {}}
        counts = {"node": len(points), "cell": len(cells.sizes)}
        for attribute in grid.iterfind("Attribute"):
            place, item = attribute.get("Center", "Node").lower(), attribute.find("DataItem")
            if place in data and item is not None and item.get("ItemType", "Uniform").lower() == "uniform":
                values = self._values(item)
                if counts[place] > 0 and values.size % counts[place] == 0:
                    values = values.reshape(counts[place], -1)
                    data[place][attribute.get("Name", "")] = values[:, 0] if values.shape[1] == 1 else values
        if key not in self.placed:
            self.placed[key] = self.model.add_points(points, data["node"]), len(points)
        add_vtk_cells(self.model, cells, *self.placed[key], data["cell"])

    def _geometry(self, grid: Element) -> Element:
        if (own := grid.find("Geometry")) is not None:
            return self._resolved(own)
        for each in grid:
            if _INCLUDE.fullmatch(each.tag) and not each.get("href") and "Geometry" in each.get("xpointer", ""):
                return self._at(each.attrib["xpointer"].removeprefix("xpointer(").removesuffix(")"))
        raise Unreadable("a grid has no Geometry")

    def _at(self, path: str) -> Element:
        found = self.root.find("." + path.strip().removeprefix("/Xdmf"))
        if found is None:
            raise Unreadable(f"it refers to {path.strip()[:80]}, which it does not have")
        return found

    def _resolved(self, element: Element) -> Element:
        reference = element.get("Reference")
        return element if reference is None else self._at(element.text or "" if reference == "XML" else reference)

    def _points(self, geometry: Element) -> np.ndarray:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self._values(item) for item in geometry.iterfind("DataItem")]
        if kind in ("X", "XY", "XYZ") and len(arrays) == 1:
            return _rows(arrays[0], len(kind), "points")
        if kind in ("X_Y", "X_Y_Z"):
            return np.stack([each.ravel() for each in arrays], 1)
        raise Unreadable(f'its geometry, "{kind}", is not supported')

    def _cells(self, topology: Element) -> VtkCells:
        title = topology.get("TopologyType", topology.get("Type", ""))
        word, digits = re.findall(r"([a-z]*)_?(.*)", title.lower())[0]
        name, item = _SHORT.get(word, word) + digits, topology.find("DataItem")
        if name not in (*_TOPOLOGIES, *_ANY_SIZE, "mixed") or item is None or topology.get("Order"):
            raise Unreadable(f'its topology, "{title}", is not supported')
        listed, base = whole(self._values(item)), int(topology.get("BaseOffset", 0))
        values = listed.ravel()
        if name == "mixed":

            def sizes_at(at: np.ndarray) -> np.ndarray:
                counted = (values[at] >= 1) & (values[at] <= 3)
                return np.where(counted, values.take(at + 1, mode="clip"), _WIDTHS.take(values[at], mode="clip"))

            starts = record_starts(len(values), lambda at: sizes_at(at) + 1 + (values[at] <= 3), "cell")[0]
            sizes = sizes_at(starts)
            cells = VtkCells(
                values[ranges(starts + 1 + (values[starts] <= 3), sizes)] - base, sizes, _VTK[values[starts]]
            )
        else:
            code = (_ANY_SIZE.get(name) or _TOPOLOGIES[name])[0]
            usual = listed.shape[1] if listed.ndim == 2 else code
            width = int(topology.get("NodesPerElement", usual)) if code <= 3 else int(_WIDTHS[code])
            count = len(_rows(values, width, "cells"))
            cells = VtkCells(values - base, np.full(count, width), np.full(count, _VTK[code]))
        if int(topology.get("NumberOfElements", len(cells.sizes))) != len(cells.sizes):
            raise Unreadable(f"it declares {topology.get('NumberOfElements')} cells and has {len(cells.sizes)}")
        return cells

    def _values(self, item: Element) -> np.ndarray:
        item = self._resolved(item)
        if item.get("ItemType", item.get("Type", "Uniform")).lower() in (
            "hyperslab",
            "function",
            "coordinates",
            "tree",
        ):
            raise Unreadable("it computes an array from others, which is not supported")
        shape, text = whole(numbers(item.get("Dimensions", "").encode())).tolist(), (item.text or "").strip()
        number = item.get("NumberType", item.get("DataType", "Float")).lower()
        dtype = number[0].replace("c", "i") + ("1" if "char" in number else item.get("Precision", "4"))
        form = item.get("Format", "XML").upper()
        if form == "XML":
            # DOLFINx gives its tags no type, so only their spelling shows that they are integers.
            untyped = not {"NumberType", "DataType"} & set(item.attrib)
            values = typed(numbers(text.encode()), "i8" if untyped and re.fullmatch(r"[-\d\s]*", text) else dtype)
        elif form == "HDF":
            file, _, path = text.rpartition(":")
            stored = self._store(file).get(path.strip("/ "))
            if stored is None or stored.values is None:
                raise Unreadable(f'it needs the array "{path.strip()}", which "{file}" does not have')
            values = stored.values
        elif form == "BINARY" and item.get("Compression", "Raw") == "Raw":
            order = ">" if item.get("Endian") == "Big" else "<"
            values = ByteStream(self.source.beside(text).data, order, int(item.get("Seek", 0))).take(
                math.prod(shape), dtype
            )
        else:
            raise Unreadable(f'it has an array in the format "{form}", which is not supported')
        if shape and values.size != math.prod(shape):
            raise Unreadable(f"an array declares {math.prod(shape):,} values and has {values.size:,}")
        return values.reshape(shape or values.shape)

    def _store(self, file: str) -> dict[str, Item]:
        """The data sets of one HDF5 file, less those that only later time steps use."""
        if file not in self.stores:
            series = [grid for grid in self.root.iter("Grid") if grid.get("CollectionType", "").lower() == "temporal"]
            later = {item for grid in series for step in grid.findall("Grid")[1:] for item in step.iter("DataItem")}
            texts = [
                (item.text or "").strip().rpartition(":") for item in self.root.iter("DataItem") if item not in later
            ]
            paths = {re.escape(path.strip("/ ")) for name, _, path in texts if name == file}
            self.stores[file] = read_hdf5(self.source.beside(file).path, "|".join(paths))
        return self.stores[file]


def _rows(values: np.ndarray, width: int, what: str) -> np.ndarray:
    if width < 1 or values.size % width:
        raise Unreadable(f"its {what} need {width} numbers each, and have {values.size:,} in all")
    return values.reshape(-1, width)
