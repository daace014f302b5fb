"""The syntax of Nastran bulk data: cards of small, large or free fields, with their continuation lines."""

import re

import numpy as np

from ...arrays import ranges, windows
from ...model import Unreadable
from ..scanning.numbers import BLANK, Lines, as_ints, numbers

_WIDEST = 80  # columns of a fixed line
_SMALL, _LARGE = 8, 16  # columns of a field. The first, with the name, is always small
_DATA_END = 72  # the column after which a fixed line has only its continuation mark
_SHORTHAND = re.compile(rb"(?<=[\d.])(?=[+-])")  # 1.5-3 is 1.5e-3
# A free line that ends in a comma goes on, if the next starts with a number and not with a mark.
_RUNS_ON = re.compile(rb",[ ]*\n[ ]*(?=-?[\d.][^\s,]*[ ]*[,\n])")
_TRAILING_COMMAS = re.compile(rb",(?<!,,)[ ,]*\n")


class _Lines:
    """The lines of the bulk data, and where the fields of each lie.

    Attributes
    ----------
    heads : ndarray of bytes
        The first field of each: a card's name, or the mark that continues a card.
    free, large, follows : ndarray of bool
        Which have commas between their fields, which have large fields, and which continue a card.
    sizes : ndarray
        How many fields of data each has, between its head and its mark.
    """

    def __init__(self, text: bytes) -> None:
        text = re.sub(rb"\n\s*\n", b"\n", b"\n" + text.expandtabs(_SMALL) + b"\n")
        lines = Lines(_TRAILING_COMMAS.sub(b"\n", _RUNS_ON.sub(b",", text))[1:-1])
        self._bytes = np.frombuffer(lines.text + b" " * 128, np.uint8)  # room to cut a field at the very end
        self.starts, self.ends = lines.starts, lines.ends
        self._commas = np.append(np.flatnonzero(lines.bytes == ord(",")), len(lines.bytes))
        self._first_comma = np.searchsorted(self._commas, self.starts)
        first_commas = self._commas[self._first_comma]
        self.free = self._are_free(first_commas)
        head_ends = np.where(self.free, first_commas, np.minimum(self.starts + _SMALL, self.ends))
        self.heads = self.words(self.starts, head_ends)
        self.large = np.char.find(self.heads, b"*") >= 0
        self.follows = (self.heads == b"") | np.char.startswith(self.heads, b"+") | np.char.startswith(self.heads, b"*")
        self.sizes = self._count_fields()

    def bounds(self, line: np.ndarray, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find where a field of each line begins and ends. Field 0 is the first after the head."""
        free, starts, ends = self.free[line], self.starts[line], self.ends[line]
        comma = self._first_comma[line] + field
        width = np.where(self.large[line], _LARGE, _SMALL)
        begin = np.where(free, self._commas.take(comma, mode="clip") + 1, starts + _SMALL + field * width)
        end = np.where(free, self._commas.take(comma + 1, mode="clip"), np.minimum(begin + width, starts + _WIDEST))
        return np.minimum(begin, ends), np.minimum(end, ends)

    def letters(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Cut out fields as bytes (fields, width), with blanks after each."""
        width = min(int((ends - begins).max(initial=0)), _WIDEST) + 1
        inside = np.arange(width) < (ends - begins)[:, None]
        return np.where(inside, windows(self._bytes, begins, width), np.uint8(BLANK))

    def words(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Cut out fields as strings of bytes, without their blanks."""
        letters = self.letters(begins, ends)
        return np.char.strip(letters.view(f"S{letters.shape[1]}")[:, 0])

    def overflow(self, line: np.ndarray) -> np.ndarray:
        """Say which of these lines are fixed, and go on with numbers where their mark belongs.

        A line's own number fits there, and does not count.
        """
        starts, ends = self.starts[line], self.ends[line]
        found = np.zeros(len(line), bool)
        long = np.flatnonzero(ends > starts + _DATA_END)
        letters = self.letters(starts[long] + _DATA_END, ends[long])
        numeric = np.isin(letters, np.frombuffer(b" 0123456789.+-ED", np.uint8)).all(1)
        too_wide = (letters[:, _SMALL:] > BLANK).any(1)
        found[long] = numeric & (too_wide | (self.large[line][long] & (letters == ord(".")).any(1)))
        return found & ~self.free[line]

    def _are_free(self, first_commas: np.ndarray) -> np.ndarray:
        """Say which lines have only a name or a mark before their first comma. Other commas belong to a formula."""
        free = first_commas < np.minimum(self.starts + _DATA_END, self.ends)
        late = np.flatnonzero(free & (first_commas > self.starts + _SMALL))
        letters = self.letters(self.starts[late], first_commas[late])
        filled = letters > BLANK
        one_word = (filled & ~np.roll(filled, 1, axis=1)).sum(1) <= 1
        has_operators = np.isin(letters, np.frombuffer(b"()=./", np.uint8)).any(1)
        free[late] = one_word & (filled[:, :_SMALL].any(1) | ~has_operators)
        return free

    def _count_fields(self) -> np.ndarray:
        sizes = np.where(self.large, 4, 8)
        n_commas = np.where(self.free, np.searchsorted(self._commas, self.ends) - self._first_comma, 0)
        long = np.flatnonzero(n_commas > sizes)  # a free line may have data in its tenth field, and beyond
        last_words = self.words(*self.bounds(long, n_commas[long] - 1))
        ends_in_mark = _are_marks(last_words, np.append(self.heads, b"")[long + 1])
        sizes[long] = np.where(ends_in_mark, n_commas[long] - 1, n_commas[long])
        return sizes


class Cards:
    """Finds the fields of all cards at once, in text of upper case without comments.

    A card goes by its position among all cards, and its field 0 is the first after its name.

    Attributes
    ----------
    names : ndarray of bytes
    free : ndarray of bool
        Which have commas between their fields.
    unfinished : ndarray of bool
        Which end with the mark of a continuation that does not come.
    """

    def __init__(self, text: bytes) -> None:
        self._lines = lines = _Lines(text)
        sizes = lines.sizes
        every = np.arange(len(sizes))
        self._begins, self._ends = lines.bounds(every.repeat(sizes), ranges(np.zeros_like(sizes), sizes))
        mark_begins, mark_ends = lines.bounds(every, sizes)
        marks = lines.words(mark_begins, mark_ends)

        # A continuation has strayed from its card if its head differs from the mark on the line before.
        own = np.char.lstrip(lines.heads[1:], b"+*")
        expected = np.char.lstrip(marks[:-1], b"+*")
        differs = np.flatnonzero(lines.follows[1:] & (own != b"") & (expected != b"") & (own != expected))
        # The first character of a mark is not compared, whatever it is.
        strays = 1 + differs[own[differs] != lines.words(mark_begins[differs] + 1, mark_ends[differs])]

        first_lines = np.flatnonzero(~lines.follows)
        last_lines = np.append(first_lines[1:], len(sizes))[: len(first_lines)] - 1
        card_of_line = np.cumsum(~lines.follows) - 1
        self.names = np.char.rstrip(lines.heads[first_lines], b"* ")
        self.free = lines.free[first_lines]
        self.unfinished = np.char.startswith(marks[last_lines], b"+")
        self._has_stray = np.isin(np.arange(len(first_lines)), card_of_line[strays])
        self._overflows = lines.overflow(last_lines)
        # Each card's range among the fields of all lines.
        self._first = (np.cumsum(sizes) - sizes)[first_lines]
        self._stop = np.cumsum(sizes)[last_lines]

    def _fields(self, cards: np.ndarray, fields: range | list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Cut out the letters of the fields that the cards have, and say which those are, as (cards, fields)."""
        places = self._first[cards, None] + np.array(fields)
        present = places < self._stop[cards, None]
        return self._lines.letters(self._begins[places[present]], self._ends[places[present]]), present

    def have_decimal_points(self, cards: np.ndarray, fields: range) -> bool:
        return bool((self._fields(cards, fields)[0] == ord(".")).any())

    def words(self, card: int) -> np.ndarray:
        """List the fields of one card that are not blank."""
        places = slice(self._first[card], self._stop[card])
        words = self._lines.words(self._begins[places], self._ends[places])
        return words[words != b""]

    def reals(self, cards: np.ndarray, fields: range | list[int], blank: int = 0) -> np.ndarray:
        """Read these fields of these cards, as an array (cards, fields) with `blank` for one that is empty."""
        if self._has_stray[cards].any():
            name = self.names[cards[0]].decode()
            raise Unreadable(
                f"a {name} card is followed by the continuation of another. Export it with its cards whole"
            )
        letters, present = self._fields(cards, fields)
        cut = cards[self._overflows[cards] & ~present.all(1)]
        if len(cut):
            raise Unreadable(
                f"a {self.names[cut[0]].decode()} card runs past column {_DATA_END}, where Nastran stops reading. "
                "Put the rest on a continuation line"
            )
        filled = (letters > BLANK).any(1)
        text = letters[filled].tobytes()
        if b"-" in text or b"+" in text:
            text = _SHORTHAND.sub(b"e", text)
        values = numbers(text)
        if len(values) != filled.sum() or (letters[:, -1] > BLANK).any():
            raise Unreadable(f"the fields of a {self.names[cards[0]].decode()} card are not in their columns")
        found = np.full(present.shape, blank, values.dtype)
        present[present] = filled
        found[present] = values
        return found

    def integers(self, cards: np.ndarray, fields: range | list[int], blank: int = 0) -> np.ndarray:
        return as_ints(self.reals(cards, fields, blank))

    def called(self, *names: str) -> np.ndarray:
        """Find the cards that have one of these names."""
        return np.flatnonzero(np.isin(self.names, [name.encode() for name in names]))


def _are_marks(words: np.ndarray, next_heads: np.ndarray) -> np.ndarray:
    """Say which words at the ends of long free lines are continuation marks: no numbers, or the next line's head."""
    unsigned = np.char.isdigit(np.char.lstrip(words, b"-.").astype("S1"))
    signed_real = np.char.startswith(words, b"+") & (np.char.find(words, b".") >= 0)
    repeated = np.char.lstrip(words, b"+*") == np.char.lstrip(next_heads, b"+*")
    return ~(unsigned | signed_real) | repeated
