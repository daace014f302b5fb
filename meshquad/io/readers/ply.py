"""Stanford's PLY, as text or binary."""

import re
from typing import NamedTuple

import numpy as np

from ..arrays import ranges, windows
from ..file_groups import add_array_groups
from ..model import MeshBuilder, Unreadable
from .scanning.numbers import as_ints, check_room, numbers, typed
from .scanning.records import record_starts
from .scanning.source import Source, plain
from .scanning.streams import widened

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}
_TYPES |= {np.dtype(code).name: code for code in ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8")}
_BYTE_ORDERS = {b"ascii": None, b"binary_little_endian": "<", b"binary_big_endian": ">"}
_COLOURS = ("red", "green", "blue", "alpha", "flags")  # become floats, so that they make no groups
_WIDEST_VALUE = 8  # bytes


class _Property(NamedTuple):
    name: str
    dtype: str
    counter: str | None  # the type of its size, if it is a list


class _Element(NamedTuple):
    """PLY's word for all records of one kind, such as the vertices or the faces."""

    scalars: dict[str, np.ndarray]
    lists: dict[str, tuple[np.ndarray, np.ndarray]]  # the items in one run, and the sizes


class _Body:
    """The values after the header. Positions count bytes, or numbers if the file is text and has no byte `order`."""

    def __init__(self, data: bytes, order: str | None) -> None:
        self.order = order
        self.at = 0
        # Zeros after the end answer for any position that is out of range.
        if order:
            self.size = len(data)
            self.values = np.frombuffer(data + bytes(_WIDEST_VALUE), np.uint8)
        else:
            self.values = np.append(numbers(data), 0)
            self.size = len(self.values) - 1

    def element(self, name: str, count: int, properties: list[_Property]) -> _Element:
        """Read the next `count` records."""

        def length_at(starts: np.ndarray) -> np.ndarray:
            at = self.at + starts
            for _, dtype, counter in properties:
                if counter:
                    at = at + self._width(counter) + self._sizes(at, counter) * self._width(dtype)
                else:
                    at = at + self._width(dtype)
            return at - self.at - starts

        check_room(count, self.size - self.at, f"{name} records")
        starts, end = record_starts(self.size - self.at, length_at, f"{name} record", count)
        at = self.at + starts
        found = _Element({}, {})
        for key, dtype, counter in properties:
            if counter:
                sizes = self._sizes(at, counter)
                at = at + self._width(counter)
                items = at.repeat(sizes) + ranges(np.zeros_like(sizes), sizes) * self._width(dtype)
                found.lists[key] = self._get(items, dtype), sizes
                at = at + sizes * self._width(dtype)
            else:
                found.scalars[key] = typed(self._get(at, dtype), dtype)
                at = at + self._width(dtype)
        self.at += end
        return found

    def has_more(self) -> bool:
        if self.order:
            return bool(self.values[self.at :].tobytes().strip(b"\0 \t\r\n"))
        return self.at < self.size

    def _width(self, dtype: str) -> int:
        return np.dtype(dtype).itemsize if self.order else 1

    def _get(self, at: np.ndarray, dtype: str) -> np.ndarray:
        at = np.clip(at, 0, self.size)
        if self.order:
            return widened(windows(self.values, at, self._width(dtype)).view(self.order + dtype)[:, 0])
        return self.values[at]

    def _sizes(self, at: np.ndarray, dtype: str) -> np.ndarray:
        """Read the sizes of lists. An absurd one becomes that of the whole body, for which no record has room."""
        sizes = self._get(at, dtype)
        return np.where((sizes >= 0) & (sizes <= self.size), sizes, self.size).astype(np.int64)


def read(source: Source, model: MeshBuilder) -> None:
    elements = _elements(source)
    vertex = elements["vertex"].scalars if "vertex" in elements else {}
    if "x" not in vertex or "y" not in vertex:
        raise Unreadable("it has no vertices with x and y")
    points = np.stack([vertex.pop(axis) for axis in "xyz" if axis in vertex], 1)
    model.add_points(points, vertex)
    if "face" in elements:
        data = elements["face"].scalars
        data |= {key: data[key].astype(float) for key in _COLOURS if key in data}
        model.add_polygons(*_corners(elements["face"]), None, data)
    if "tristrips" in elements:
        nodes, sizes = _corners(elements["tristrips"])
        # A strip ends with its list, or at a -1.
        strips = np.cumsum(nodes == -1) + np.arange(len(sizes)).repeat(sizes)
        model.add_strips("triangle", nodes[nodes != -1], np.bincount(strips[nodes != -1]))
    if "edge" in elements:
        edge = elements["edge"].scalars
        if "vertex1" in edge and "vertex2" in edge:
            model.add("line", as_ints(np.c_[edge["vertex1"], edge["vertex2"]]))
    add_array_groups(model)


def _elements(source: Source) -> dict[str, _Element]:
    """Read every element that the header declares, and that is not empty."""
    form = re.search(rb"(?i)format\s+(ascii|binary_little_endian|binary_big_endian)", source.head)
    order = _BYTE_ORDERS[form[1].lower()] if form else None
    data = source.data if order else source.text
    end = re.search(rb"(?i)end_header[ \t]*(?:\r\n|\n|\r)", data)
    if form is None or end is None:
        raise Unreadable("its header has no format or no end")
    body = _Body(data[end.end() :], order)
    found = {name: body.element(name, count, each) for name, count, each in _header(data[: end.start()]) if count}
    if body.has_more():
        raise Unreadable("it has more values than its header declares")
    return found


def _header(text: bytes) -> list[tuple[str, int, list[_Property]]]:
    """List each element's name, count and properties."""
    elements: list[tuple[str, int, list[_Property]]] = []
    for line in plain(text).decode().split("\n"):
        match line.lower().split():
            case ["element", name, count] if count.isdecimal():
                elements.append((name, int(count), []))
            case ["property", "list", counter, dtype, name] if elements and {counter, dtype} <= set(_TYPES):
                elements[-1][2].append(_Property(name, _TYPES[dtype], _TYPES[counter]))
            case ["property", dtype, name] if elements and dtype in _TYPES:
                if len(name) > 1:  # the names of data keep their case, but X is the coordinate x
                    name = line.split()[2]
                elements[-1][2].append(_Property(name, _TYPES[dtype], None))
            case ["element" | "property", *_]:
                raise Unreadable(f"its header has the line {line[:60]!r}")
    return elements


def _corners(faces: _Element) -> tuple[np.ndarray, np.ndarray]:
    for key in ("vertex_indices", "vertex_index"):
        if key in faces.lists:
            corners, sizes = faces.lists[key]
            return as_ints(corners), sizes
    raise Unreadable("its faces have no vertex_indices")
