"""The arrays of VTK's XML files: text, base64 or appended, and perhaps compressed."""

import base64
import lzma
import re
import zlib
from xml.etree.ElementTree import Element

import numpy as np

from ...model import Unreadable
from ..scanning.markup import parse_xml
from ..scanning.numbers import check_room, numbers, typed
from ..scanning.source import Source, plain
from ..scanning.streams import ByteStream

_LZ4_RATIO = 256  # LZ4 cannot shrink anything by more


class XmlFile:
    """The tree of one file, and the arrays that its elements stand for."""

    def __init__(self, source: Source) -> None:
        data = source.data if re.search(rb"<AppendedData[^>]*raw", source.data) else source.text
        opening = re.search(rb"<AppendedData([^>]*)>\s*_", data)
        self._raw = False
        self._appended = memoryview(b"")
        if opening:
            end = data.rfind(b"</AppendedData>")
            if end < 0:
                raise Unreadable("its appended data has no end, so the file is cut short")
            self._raw = b"raw" in opening[1]
            self._appended = memoryview(data)[opening.end() : end]
            data = plain(data[: opening.start()]) + b"</VTKFile>"
        self.root = parse_xml(data)
        self._source = source
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size_type = "u8" if self.root.get("header_type") == "UInt64" else "u4"
        self._compressor = self.root.get("compressor", "")
        self._offsets = sorted({int(each.get("offset", 0)) for each in self.root.iter() if "Array" in each.tag})

    def array(self, element: Element | None, count: int, what: str) -> np.ndarray:
        """Read a DataArray of `count` rows, as (count,) or (count, components)."""
        if element is None:
            if count:
                raise Unreadable(f"it lacks its {what}")
            return np.zeros(0, np.int64)
        dtype = np.dtype(element.get("type", "").lower())
        width = int(element.get("NumberOfComponents") or 1)
        if dtype.kind not in "iuf" or count < 0:
            raise Unreadable(f"its {what} are not numbers")
        text = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if count == 0:
            values = np.zeros(0, dtype)
        elif element.get("format", "ascii") == "ascii":
            values = typed(numbers(text), dtype)
        else:
            data = self._appended_part(element) if element.get("format") == "appended" else _from_base64(text)
            raw = self._unpacked(data, count * width * dtype.itemsize, what)
            values = np.frombuffer(raw, self._order + dtype.str[1:]).astype(dtype, copy=False)
        if len(values) != count * width:
            raise Unreadable(f"it needs {count * width:,} values for its {what} and has {len(values):,}")
        return values if width == 1 else values.reshape(count, width)

    def _appended_part(self, element: Element) -> bytes | memoryview:
        start = int(element.get("offset", 0))
        if self._raw:
            return self._appended[start:]
        stop = next((at for at in self._offsets if at > start), None)
        return _from_base64(bytes(self._appended[start:stop]))

    def _unpacked(self, data: bytes | memoryview, size: int, what: str) -> bytes | memoryview:
        """Give the `size` bytes of an array's values, from after its header of sizes."""
        stream = ByteStream(data, self._order)
        if not self._compressor:
            stated = stream.integer(self._size_type)
            check_room(size, len(data) - stream.at, f"bytes of {what}")
            if not size <= stated <= size + 8:  # some writers count the header's own bytes
                raise Unreadable(f"the size of its {what} does not match their number")
            return data[stream.at : stream.at + size]
        # The number of blocks, the unpacked size of each, and that of the last if it is shorter.
        count, full, last = stream.integers(3, self._size_type)
        packed = stream.integers(count, self._size_type)
        check_room(sum(packed), len(data) - stream.at, f"bytes of {what}")
        if (count - 1) * full + (last or full) != size or not 0 <= last <= full or min(packed, default=0) <= 0:
            raise Unreadable(f"the size of its {what} does not match their number")
        self._source.unpacking(size)
        blocks = []
        at = stream.at
        for i, length in enumerate(packed):
            blocks.append(self._inflated(bytes(data[at : at + length]), min(full, size - i * full)))
            at += length
        return b"".join(blocks)

    def _inflated(self, block: bytes, most: int) -> bytes:
        if "LZ4" in self._compressor:
            return _lz4(block, min(most, _LZ4_RATIO * len(block)))
        inflater = lzma.LZMADecompressor() if "LZMA" in self._compressor else zlib.decompressobj()
        found = inflater.decompress(block, most + 1)
        if not inflater.eof:
            raise Unreadable("its compressed data is damaged")
        return found


def _from_base64(text: bytes) -> bytes:
    # The header and the values may be encoded apart, each with its own padding.
    parts = b"".join(text.split()).split(b"=")
    return b"".join(base64.b64decode(part + b"=" * (-len(part) % 4), validate=True) for part in parts)


def _lz4(block: bytes, most: int) -> bytes:
    from vtkmodules.vtkIOCore import vtkLZ4DataCompressor

    out = bytearray(most)
    codec = vtkLZ4DataCompressor()
    codec.AddObserver("ErrorEvent", lambda *_: None)  # otherwise it prints
    return bytes(out[: codec.Uncompress(block, len(block), out, most)])
