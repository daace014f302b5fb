"""The classic netCDF files, versions 1, 2 and 5. netCDF's own library reads the lost end of a cut file as zeros."""

import math
import re
from typing import Any

import numpy as np

from ...arrays import ceil_div
from ...model import Unreadable
from ..scanning.isolation import Item
from ..scanning.numbers import check_room
from ..scanning.streams import ByteStream

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))


def read_netcdf(data: bytes, wanted: str) -> dict[str, Item]:
    """Read the variables whose names match, less those that change with time."""
    if data[:3] != b"CDF" or data[3:4] not in (b"\1", b"\2", b"\5"):
        raise Unreadable("it is neither a netCDF file nor an HDF5 file")
    header = _Header(data)
    header.count()  # of time steps
    lengths = []  # of the dimensions; that of time is zero
    for _ in header.entries():
        header.name()
        lengths.append(header.count())
    header.attributes()  # of the whole file
    items = {}
    for _ in header.entries():
        name = header.name()
        shape = [lengths[axis] for axis in header.counts()]
        attributes = header.attributes()
        dtype = header.value_type()
        header.count()  # of bytes
        start = header.offset()
        if re.fullmatch(wanted, name) and all(shape):
            check_room(math.prod(shape), max(len(data) - start, 0) // dtype.itemsize, f"values of {name}")
            items[name] = Item(np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape), attributes)
    return items


class _Header:
    """Reads the parts of the header, one after another."""

    def __init__(self, data: bytes) -> None:
        version = data[3]
        self._data = data
        self._stream = ByteStream(data, ">", 4)
        self._count_type = "i8" if version == 5 else "u4"
        self._offset_type = "u4" if version == 1 else "i8"

    def count(self) -> int:
        return self._stream.integer(self._count_type)

    def counts(self) -> list[int]:
        return self._stream.integers(self.count(), self._count_type)

    def offset(self) -> int:
        return self._stream.integer(self._offset_type)

    def name(self) -> str:
        return self._padded(self.count()).decode("latin-1")

    def value_type(self) -> np.dtype:
        code = self._stream.integer("i4")
        if code not in _TYPES:
            raise Unreadable("its header is damaged")
        return np.dtype(">" + _TYPES[code])

    def entries(self) -> range:
        """Start a list of dimensions, attributes or variables."""
        self._stream.integer("i4")  # which of those it is
        count = self.count()
        check_room(count, len(self._data) // 8, "entries in its header")
        return range(count)

    def attributes(self) -> dict[str, Any]:
        found = {}
        for _ in self.entries():
            name = self.name()
            dtype = self.value_type()
            found[name] = self._padded(self.count() * dtype.itemsize)
        return found

    def _padded(self, size: int) -> bytes:
        """Read some bytes, and skip the padding to a multiple of four."""
        start = self._stream.at
        check_room(size, len(self._data) - start, "bytes in its header")
        self._stream.at += 4 * ceil_div(size, 4)
        return self._data[start : start + size]
