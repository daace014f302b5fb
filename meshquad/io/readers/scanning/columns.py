"""Numbers in fields of fixed widths, where they may touch or be blank."""

from collections.abc import Sequence

import numpy as np

from ...arrays import windows
from ...model import Unreadable
from .numbers import BLANK, Lines, numbers

_WIDEST = 80  # letters of a field, which is a whole card


class Columns:
    """The fields of all lines of a text. On a line that has commas, those part the fields instead."""

    def __init__(self, text: bytes) -> None:
        lines = Lines(text)
        self._starts, self._ends = lines.starts, lines.ends
        self._bytes = np.frombuffer(lines.text + b" " * (_WIDEST + 1), np.uint8)
        self._commas = np.append(np.flatnonzero(lines.bytes == ord(",")), len(lines.bytes))
        self._first_comma = np.searchsorted(self._commas, self._starts)

    def __len__(self) -> int:
        return len(self._starts)

    def filled(self, widths: Sequence[int], field: int) -> np.ndarray:
        """Say whether each line has anything in this field."""
        return self._letters(widths, field, slice(None)).max(1) > BLANK

    def read(self, widths: Sequence[int], what: str, lines: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Read the first fields of these lines, as an array (lines, fields) with zero for a blank one."""
        columns = []
        for field in range(len(widths)):
            letters = self._letters(widths, field, lines)
            letters[(letters <= BLANK).all(1), 0] = ord("0")
            values = numbers(letters.tobytes())
            if len(values) != len(letters) or (letters[:, -1] > BLANK).any():
                raise Unreadable(f"the numbers of its {what} are not in their columns. Export it again")
            columns.append(values)
        return np.stack(columns, axis=1)

    def _letters(self, widths: Sequence[int], field: int, lines: slice | np.ndarray) -> np.ndarray:
        """Cut one field out of each line, as bytes (lines, width) with a blank after each."""
        starts, ends = self._starts[lines], self._ends[lines]
        first_comma = self._first_comma[lines]
        has_commas = self._commas[first_comma] < ends
        after_comma = self._commas.take(first_comma + field - 1, mode="clip") + 1 if field else starts
        next_comma = self._commas.take(first_comma + field, mode="clip")
        begins = np.minimum(np.where(has_commas, after_comma, starts + sum(widths[:field])), ends)
        stops = np.minimum(np.where(has_commas, next_comma, begins + widths[field]), ends)
        sizes = stops - begins
        width = min(int(sizes.max(initial=1)), _WIDEST - 1) + 2
        return np.where(np.arange(width) < sizes[:, None], windows(self._bytes, begins, width), np.uint8(BLANK))
