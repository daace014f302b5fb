"""Numbers out of text and bytes, with no Python loop over them and no trust in a header's counts."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...arrays import windows
from ...model import Unreadable

_FORTRAN = bytes.maketrans(b"dD", b"ee")
_NUMBER = rb"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)"
_NOT_A_NUMBER = re.compile(rb"(?i)(?<!\S)(?!" + _NUMBER + rb"(?!\S))\S{1,30}")
_TYPESET_MINUS = re.compile("\u2212|\u2010|\u2011|\u2012|\u2013".encode())  # the sign itself, hyphens and dashes
_EXACT = 2.0**53  # a float holds every whole number below this

BLANK = ord(" ")  # bytes up to this one count as white space
NEWLINE = ord("\n")


def word_starts(text: bytes) -> np.ndarray:
    """Find the position of each word's first byte."""
    filled = np.frombuffer(b" " + text, np.uint8) > BLANK
    return np.flatnonzero(filled[1:] > filled[:-1])


def with_plain_signs(text: bytes) -> bytes:
    """Put a plain "-" for each minus sign that was copied from a typeset page."""
    return text if text.isascii() else _TYPESET_MINUS.sub(b"-", text)


def numbers(text: bytes) -> np.ndarray:
    """Read every word of the text as a number: int64 if all are plain digits, and otherwise float64."""
    text = with_plain_signs(text)
    count = len(word_starts(text))
    if count == 0:
        return np.zeros(0, np.int64)
    integers = not text.translate(None, b"0123456789 \t\n")
    dtype = np.int64 if integers else np.float64
    try:
        # The last word shows that parsing reached the end, which older NumPy does not insist on.
        values = np.fromstring(text.translate(_FORTRAN) + b" 0", dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        values = np.zeros(0)
    if len(values) != count + 1:
        raise _not_a_number(text)
    if integers and values.max() == np.iinfo(np.int64).max:  # it overflowed, so read them as floats
        return numbers(text + b" 0.0")[:-1]
    return values[:-1]


def _not_a_number(text: bytes) -> Unreadable:
    found = _NOT_A_NUMBER.search(text)
    word = found[0].decode(errors="replace") if found else "a word"
    cause = f"it has {word!r} where a number belongs"
    if re.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?", word):
        cause += ". Write decimals with a point, not a comma"
    return Unreadable(cause)


def as_ints(values: np.ndarray) -> np.ndarray:
    """Convert to int64. A float that has a fraction, or may have lost digits, is refused."""
    if values.dtype.kind == "f":
        exact = (np.abs(values) < _EXACT) & (values == np.floor(values))
        if not exact.all():
            raise Unreadable(f"it has {values[~exact][0]} where a whole number belongs")
    return values.astype(np.int64, copy=False)


def typed(values: np.ndarray, dtype: str | np.dtype) -> np.ndarray:
    """Convert numbers that were read as text to int64 or float64, by the kind that the file declares."""
    return values.astype(np.float64, copy=False) if np.dtype(dtype).kind == "f" else as_ints(values)


def without_comments(text: bytes, mark: bytes) -> bytes:
    """Cut each line short at the mark."""
    return re.sub(re.escape(mark) + rb"[^\n]*", b"", text) if mark in text else text


def check_room(count: int, room: int, what: str) -> None:
    """Refuse a count from a header if the file has no room for so many."""
    if not 0 <= count <= room:
        raise Unreadable(f"it claims {count:,} {what} where it has room for {room:,}, so it is cut short or damaged")


class Table:
    """The numbers on each line that is not blank.

    Attributes
    ----------
    values : ndarray
        Those of all lines, in one run.
    starts, sizes : ndarray (lines,)
        Where each line's numbers start in that run, and how many they are.
    """

    def __init__(self, text: bytes) -> None:
        self.values = numbers(text)
        breaks = np.flatnonzero(np.frombuffer(text, np.uint8) == NEWLINE)
        counts = np.diff(np.searchsorted(word_starts(text), breaks), prepend=0, append=len(self.values))
        self.sizes = counts[counts > 0]
        self.starts = np.cumsum(self.sizes) - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)

    def columns(self, width: int, what: str, lines: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Give the first numbers of these lines, as an array (lines, width). A shorter line is refused."""
        self.require(width, what, lines)
        return windows(self.values, self.starts[lines], width)

    def padded(self, width: int) -> np.ndarray:
        """Give the first numbers of every line, as an array (lines, width) with zeros where a line is shorter."""
        found = windows(np.append(self.values, np.zeros(width, int)), self.starts, width)
        return np.where(np.arange(width) < self.sizes[:, None], found, 0)

    def require(self, widths: int | np.ndarray, what: str, lines: slice | np.ndarray = slice(None)) -> None:
        """Refuse the file if one of these lines has fewer numbers than its width."""
        short = np.flatnonzero(self.sizes[lines] < widths)
        if len(short):
            raise Unreadable(f"{what} {short[0] + 1} has too few numbers, so the file is cut short or damaged")


class Lines:
    """The lines of a text, to be picked by masks."""

    def __init__(self, text: bytes) -> None:
        self.text = text + b"\n"
        self.bytes = np.frombuffer(self.text, np.uint8)
        self.ends = np.flatnonzero(self.bytes == NEWLINE)
        self.starts = np.append(0, self.ends[:-1] + 1)

    @cached_property
    def _first_words(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each line's first word begins, and its first 8 letters in lower case."""
        words = np.append(word_starts(self.text), len(self.text))
        begins = np.minimum(words[np.searchsorted(words, self.starts)], self.ends)
        letters = windows(np.frombuffer(self.text.lower() + b" " * 8, np.uint8), begins, 8)
        return begins, (letters * np.logical_and.accumulate(letters > BLANK, axis=1)).view("S8")[:, 0]

    def starting(self, word: bytes) -> np.ndarray:
        """Find the numbers of the lines that have this first word, in any letter case."""
        return np.flatnonzero(self._first_words[1] == word)

    def after(self, word: bytes) -> bytes:
        """Join the lines that have this first word, less that word."""
        lines = self.starting(word)
        begins = self._first_words[0][lines] + len(word)
        edges = np.zeros(len(self.text) + 1, np.int8)  # their running sum is 1 on the bytes to keep
        edges[begins] += 1
        edges[self.ends[lines] + 1] -= 1
        return self.bytes[np.cumsum(edges[:-1], dtype=np.int8) > 0].tobytes()


def sections(text: bytes, heading: re.Pattern[bytes]) -> Iterator[tuple[re.Match[bytes], bytes]]:
    """Yield each heading, with the text up to the next."""
    matches = list(heading.finditer(text))
    for match, end in zip(matches, [*(each.start() for each in matches[1:]), len(text)], strict=False):
        yield match, text[match.end() : end]
