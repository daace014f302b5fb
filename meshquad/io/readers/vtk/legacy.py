"""VTK's legacy .vtk, up to version 5.1, as text or binary."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

import numpy as np

from ...arrays import ceil_div
from ...convert.vtk_cells import POLYHEDRON, VtkCells, add_vtk, streamed_faces
from ...file_groups import add_array_groups
from ...model import MeshBuilder, Unreadable
from ..scanning.numbers import as_ints, check_room, numbers, typed, word_starts
from ..scanning.records import counted_lists
from ..scanning.source import Source, as_name
from ..scanning.streams import ByteStream
from .grids import add_grid, grid_size, polydata_cells, product_points

_TYPES = {"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"}
_TYPES |= {f"unsigned_{name}": "u" + code[1] for name, code in _TYPES.items()} | {"float": "f4", "double": "f8"}
_TYPES |= {f"vtktype{np.dtype(code).name}": code for code in _TYPES.values()}
_LISTS = {"cells": "cells", "vertices": "verts", "lines": "lines", "polygons": "polys", "triangle_strips": "strips"}
_WIDTHS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6, "global_ids": 1, "pedigree_ids": 1, "edge_flags": 1}
_HEADER = re.compile(rb"(?i)# *vtk[^\n]*\n(?:[^\n]*\n)??\s*(ascii|binary)\s+(?=dataset|field)")
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_LONGEST_LINE = 1000  # bytes of a keyword's line that are read; in a damaged file it may be binary data


class _Cursor:
    """Reads on through a file, in which lines of keywords alternate with values as text or binary."""

    def __init__(self, data: bytes, at: int, binary: bool) -> None:
        self.data = data
        self.at = at
        self.words = None if binary else np.append(word_starts(data), len(data))  # where each starts

    def line(self) -> list[str]:
        """Read the words of the next line that is not blank."""
        match = _LINE.match(self.data, self.at)
        assert match
        self.at = match.end()
        return as_name(match[1][:_LONGEST_LINE]).split()

    def comes(self, word: bytes) -> bool:
        """Say whether this word is next."""
        return bool(re.compile(rb"(?i)\s*" + word).match(self.data, self.at))

    def array(self, count: int, name: str, width: int = 1) -> np.ndarray:
        """Read values of the type with this name, as (count,) or (count, width)."""
        total = count * width
        name = name.lower()
        if name not in (*_TYPES, "bit"):
            raise Unreadable(f'it has an array of type "{name}", which is not supported')
        if self.words is not None:
            first = int(np.searchsorted(self.words, self.at))
            check_room(total, len(self.words) - 1 - first, "values")
            end = int(self.words[first + total])
            values = typed(numbers(self.data[self.at : end]), _TYPES.get(name, "u1"))
            self.at = end
        else:
            stream = ByteStream(self.data, ">", self.at)
            if name == "bit":
                values = np.unpackbits(stream.take(ceil_div(total, 8), "u1").astype("u1"))[:total]
            else:
                values = stream.take(total, _TYPES[name])
            self.at = stream.at
        self._skip_metadata()
        return values if width == 1 else values.reshape(count, width)

    def skip_strings(self, count: int) -> None:
        check_room(count, len(self.data) - self.at, "strings")
        for _ in range(count):
            if self.words is not None:
                self.at = self.data.index(b"\n", self.at) + 1
            else:  # the first two bits say how many bytes give the length
                width = 8 >> (self.data[self.at] >> 6)
                length = int.from_bytes(self.data[self.at : self.at + width]) % (1 << (8 * width - 2))
                self.at += width + length
        self._skip_metadata()

    def _skip_metadata(self) -> None:
        if self.comes(b"metadata"):
            self.line()
            end = re.compile(rb"\n[ \t\r]*\n(?!\s*(?:INFORMATION|NAME|DATA) )").search(self.data, self.at - 1)
            self.at = end.end() if end else len(self.data)

    def lists(self, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """Read the nodes and sizes of cells, given the two counts on their keyword's line.

        Those count the offsets and the nodes from version 5 on, and before that the cells and all their numbers.
        """
        if not self.comes(b"offsets"):
            return counted_lists(self.array(second, "int"), "cell", first)
        offsets = as_ints(self.array(first, self.line()[1]))
        return as_ints(self.array(second, self.line()[1])), np.diff(offsets)


@dataclass
class _Dataset:
    """What the keywords of a file give."""

    kind: str = ""
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # by keyword: points, dimensions and the like
    lists: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # the nodes and sizes of cells
    # By place, which is "point_data", "cell_data", or "" for the whole:
    data: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    declared: dict[str, int] = field(default_factory=dict)  # how many rows it has


def read(source: Source, model: MeshBuilder) -> None:
    header = _HEADER.search(source.head)
    binary = header is not None and header[1].lower() == b"binary"
    data = source.data if binary else source.text
    header = _HEADER.search(data)
    if header is None:
        raise Unreadable('it does not start with "# vtk DataFile", a title, ASCII or BINARY, and DATASET')
    dataset = _dataset(_Cursor(data, header.end(), binary))
    point_data, cell_data = dataset.data["point_data"], dataset.data["cell_data"]
    if dataset.kind in ("unstructured_grid", "polydata"):
        cells = _cells(dataset)
        add_vtk(model, dataset.arrays["points"], cells, point_data, cell_data)
    elif dataset.kind in ("structured_points", "structured_grid", "rectilinear_grid"):
        counts = as_ints(dataset.arrays["dimensions"]).tolist()
        n_points, n_cells = grid_size(model, counts)
        declared = dataset.declared
        if declared.get("point_data", n_points) != n_points or declared.get("cell_data", n_cells) != n_cells:
            raise Unreadable("its DIMENSIONS do not match its data")
        add_grid(model, counts, _grid_points(dataset.kind, counts, dataset.arrays), point_data, cell_data)
    else:
        raise Unreadable(f'its DATASET, "{dataset.kind}", is not a mesh')
    add_array_groups(model)


def _dataset(file: _Cursor) -> _Dataset:
    found = _Dataset(
        arrays={"origin": np.zeros(3), "spacing": np.ones(3), "direction": np.eye(3)},
        data={"": {}, "point_data": {}, "cell_data": {}},
        declared={"": 0},
    )
    place = ""
    while words := file.line():
        key = words[0].lower()
        if key == "aspect_ratio":  # the old word
            key = "spacing"
        if key == "dataset":
            found.kind = words[1].lower()
        elif key == "points":
            found.arrays[key] = file.array(int(words[1]), words[2], 3)
        elif key in ("x_coordinates", "y_coordinates", "z_coordinates"):
            found.arrays[key] = file.array(int(words[1]), words[2])
        elif key in ("dimensions", "origin", "spacing", "direction"):
            found.arrays[key] = numbers(" ".join(words[1:]).encode())
        elif key in _LISTS:
            found.lists[_LISTS[key]] = file.lists(int(words[1]), int(words[2]))
        elif key == "cell_types":
            found.arrays[key] = file.array(int(words[1]), "int")
        elif key in found.data:
            place = key
            found.declared[place] = int(words[1])
        else:
            found.data[place] |= _attribute(file, key, words, found.declared[place])
    return found


def _cells(dataset: _Dataset) -> VtkCells:
    if "points" in dataset.arrays:
        if dataset.kind == "polydata":
            return polydata_cells(dataset.lists)
        if "cells" in dataset.lists and "cell_types" in dataset.arrays:
            return _with_faces(VtkCells(*dataset.lists["cells"], dataset.arrays["cell_types"]))
    raise Unreadable("it lacks its POINTS, CELLS or CELL_TYPES, so it is cut short or damaged")


def _with_faces(cells: VtkCells) -> VtkCells:
    """Take the faces out of the polyhedra, which list them in place of their nodes."""
    nodes, sizes, types, _ = cells
    chosen = np.flatnonzero(types == POLYHEDRON)
    if not len(chosen):
        return cells
    faces = streamed_faces(nodes, (np.cumsum(sizes) - sizes)[chosen], chosen)
    # The counts among their nodes are no points, so any corner stands in for them all.
    nodes = nodes.copy()
    nodes[(types == POLYHEDRON).repeat(sizes)] = faces.corners[0]
    return VtkCells(nodes, sizes, types, faces)


def _grid_points(dataset: str, counts: list[int], arrays: dict[str, np.ndarray]) -> np.ndarray:
    if dataset == "structured_grid":
        return arrays["points"]
    if dataset == "rectilinear_grid":
        axes = [arrays[f"{axis}_coordinates"] for axis in "xyz"]
        if list(map(len, axes)) != counts:
            raise Unreadable("its DIMENSIONS do not match its coordinates")
        return product_points(axes)
    steps = product_points([np.arange(count) for count in counts]) * arrays["spacing"].reshape(3)
    return arrays["origin"].reshape(3) + steps @ arrays["direction"].reshape(3, 3).T


def _attribute(file: _Cursor, key: str, words: list[str], count: int) -> dict[str, np.ndarray]:
    """Read the arrays under one keyword of point or cell data."""
    colour = "float" if file.words is not None else "unsigned_char"
    if key == "field":
        found: dict[str, np.ndarray] = {}
        for _ in range(int(words[2])):
            own = file.line()  # its name, components, rows and type
            if own != ["NULL_ARRAY"]:
                found |= _named(file, own[0], int(own[2]), own[3], int(own[1]))
        return found
    if key == "scalars":
        if file.comes(b"lookup_table"):
            file.line()
        return _named(file, words[1], count, words[2], int(words[3]) if len(words) > 3 else 1)
    if key in _WIDTHS:
        return _named(file, words[1], count, words[2], _WIDTHS[key])
    if key == "texture_coordinates":
        return _named(file, words[1], count, words[3], int(words[2]))
    if key == "color_scalars":
        values = file.array(count, colour, int(words[2])).astype(float)
        # VTK writes a mask as colours too, which as text are shares of 255.
        levels = (values if file.words is None else 255 * values).round(3)
        is_mask = values.ndim == 1 and np.isin(levels, (0, 1)).all()
        return {unquote(words[1]): levels.astype(np.uint8) if is_mask else values}
    if key == "lookup_table":
        file.array(int(words[2]), colour, 4)
        return {}
    raise Unreadable(f"it has {words[0][:30]!r} where a keyword belongs")


def _named(file: _Cursor, name: str, count: int, dtype: str, width: int) -> dict[str, np.ndarray]:
    if dtype.lower() in ("string", "utf8_string"):
        file.skip_strings(count * width)
        return {}
    return {unquote(name): file.array(count, dtype, width)}
