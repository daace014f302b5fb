"""XDMF's references, and its data items: arrays inline, or in HDF5 or binary files beside it."""

import math
import re
from xml.etree.ElementTree import Element

import numpy as np

from ...model import Unreadable
from ..scanning.isolation import Item, read_hdf5
from ..scanning.markup import parse_xml
from ..scanning.numbers import as_ints, numbers, typed
from ..scanning.source import Source
from ..scanning.streams import ByteStream

_COMPUTED = ("hyperslab", "function", "coordinates", "tree")  # the types of item that are made from others


class XdmfFile:
    """The tree of an XDMF file, and the arrays that it refers to."""

    def __init__(self, source: Source) -> None:
        self.root = parse_xml(source.text)
        self._source = source
        self._stores: dict[str, dict[str, Item]] = {}  # by the name of an HDF5 file

    def at(self, path: str) -> Element:
        """Find the element at an XPath."""
        found = self.root.find("." + path.strip().removeprefix("/Xdmf"))
        if found is None:
            raise Unreadable(f"it refers to {path.strip()[:80]}, which it does not have")
        return found

    def resolved(self, element: Element) -> Element:
        """Follow an element's reference, if it is one."""
        reference = element.get("Reference")
        if reference is None:
            return element
        if reference == "XML":
            return self.at(element.text or "")
        return self.at(reference)

    def array(self, item: Element) -> np.ndarray:
        """Read a DataItem, in the shape that it declares."""
        item = self.resolved(item)
        if item.get("ItemType", item.get("Type", "Uniform")).lower() in _COMPUTED:
            raise Unreadable("it computes an array from others, which is not supported")
        shape = as_ints(numbers(item.get("Dimensions", "").encode())).tolist()
        values = self._values(item, math.prod(shape))
        if shape and values.size != math.prod(shape):
            raise Unreadable(f"an array declares {math.prod(shape):,} values and has {values.size:,}")
        return values.reshape(shape or values.shape)

    def _values(self, item: Element, count: int) -> np.ndarray:
        text = (item.text or "").strip()
        dtype = _dtype(item)
        form = item.get("Format", "XML").upper()
        if form == "XML":
            # DOLFINx gives its tags no type, so only their spelling shows that they are integers.
            untyped = not {"NumberType", "DataType"} & set(item.attrib)
            if untyped and re.fullmatch(r"[-\d\s]*", text):
                dtype = "i8"
            return typed(numbers(text.encode()), dtype)
        if form == "HDF":
            file, _, path = text.rpartition(":")
            stored = self._store(file).get(path.strip("/ "))
            if stored is None or stored.values is None:
                raise Unreadable(f'it needs the array "{path.strip()}", which "{file}" does not have')
            return stored.values
        if form == "BINARY" and item.get("Compression", "Raw") == "Raw":
            order = ">" if item.get("Endian") == "Big" else "<"
            stream = ByteStream(self._source.beside(text).data, order, int(item.get("Seek", 0)))
            return stream.take(count, dtype)
        raise Unreadable(f'it has an array in the format "{form}", which is not supported')

    def _store(self, file: str) -> dict[str, Item]:
        """Read the data sets that the items name in one HDF5 file, less those that only later time steps use."""
        if file in self._stores:
            return self._stores[file]
        later: set[Element] = set()
        for series in filter(is_time_series, self.root.iter("Grid")):
            for step in series.findall("Grid")[1:]:
                later.update(step.iter("DataItem"))
        paths = set()
        for item in self.root.iter("DataItem"):
            name, _, path = (item.text or "").strip().rpartition(":")
            if name == file and item not in later:
                paths.add(re.escape(path.strip("/ ")))
        self._stores[file] = read_hdf5(self._source.beside(file).path, "|".join(paths))
        return self._stores[file]


def is_time_series(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def as_rows(values: np.ndarray, width: int, what: str) -> np.ndarray:
    if width < 1 or values.size % width:
        raise Unreadable(f"its {what} need {width} numbers each, and have {values.size:,} in all")
    return values.reshape(-1, width)


def _dtype(item: Element) -> str:
    """Give NumPy's code for an item's type, which is Float, Int, UInt, Char or UChar."""
    number = item.get("NumberType", item.get("DataType", "Float")).lower()
    size = "1" if "char" in number else item.get("Precision", "4")
    return number[0].replace("c", "i") + size
