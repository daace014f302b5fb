"""Reading values one run after another, in the same way from text and from binary files."""

import numpy as np

from ...model import Unreadable
from .numbers import check_room, numbers, typed

Layout = tuple[str, int]  # a dtype, and how many of it


class NumberStream:
    """Reads values one run after another. Integers come as int64 and reals as float64."""

    at = 0

    def records(self, count: int, *layout: Layout, what: str = "values") -> list[np.ndarray]:
        """Read `count` records, and give an array (count, width) for each part of their layout."""
        raise NotImplementedError

    def has_more(self) -> bool:
        raise NotImplementedError

    def take(self, count: int, dtype: str, what: str = "values") -> np.ndarray:
        """Read `count` values of one type."""
        return self.records(count, (dtype, 1), what=what)[0][:, 0]

    def integers(self, count: int, dtype: str) -> list[int]:
        """Read a few integers, such as those of a header."""
        return self.take(count, dtype).tolist()

    def integer(self, dtype: str) -> int:
        return self.integers(1, dtype)[0]

    def check_end(self, what: str) -> None:
        """Refuse the file if values are left over."""
        if self.has_more():
            raise Unreadable(f"it has more {what} than it declares")


class TextStream(NumberStream):
    """A stream of the words of a text. `at` counts words."""

    def __init__(self, text: bytes) -> None:
        self.values = numbers(text)

    def records(self, count: int, *layout: Layout, what: str = "values") -> list[np.ndarray]:
        widths = [width for _, width in layout]
        check_room(count, (len(self.values) - self.at) // sum(widths), what)
        rows = self.values[self.at : self.at + count * sum(widths)].reshape(count, sum(widths))
        self.at += rows.size
        parts = np.split(rows, np.cumsum(widths)[:-1], axis=1)
        return [typed(part, dtype) for part, (dtype, _) in zip(parts, layout, strict=True)]

    def has_more(self) -> bool:
        return self.at < len(self.values)


class ByteStream(NumberStream):
    """A stream of binary values, in the byte order "<" or ">". `at` counts bytes."""

    def __init__(self, data: bytes | memoryview, order: str, at: int = 0) -> None:
        self.data, self.order, self.at = data, order, at

    def records(self, count: int, *layout: Layout, what: str = "values") -> list[np.ndarray]:
        size = sum(np.dtype(dtype).itemsize * width for dtype, width in layout)
        check_room(count, (len(self.data) - self.at) // size, what)
        record = np.dtype([("", self.order + dtype, (width,)) for dtype, width in layout])
        rows = np.frombuffer(self.data, record, count, self.at)
        self.at += count * size
        return [widened(rows[name]) for name in record.names or ()]

    def has_more(self) -> bool:
        return bool(bytes(self.data[self.at : self.at + 64]).strip())


def widened(values: np.ndarray) -> np.ndarray:
    """Convert binary values of any size to int64 or float64."""
    if values.dtype == np.uint64:
        return values.view(np.int64)
    return values.astype(np.float64 if values.dtype.kind == "f" else np.int64, copy=False)
