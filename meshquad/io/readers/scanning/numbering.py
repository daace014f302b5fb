"""From the numbers that a file gives its nodes or elements to their positions."""

import numpy as np

from ...model import Unreadable

_SPARSEST_TABLE = 8  # entries for each number: sparser numbers are found by binary search


class Numbering:
    """Finds where a file's numbers stand in its list, in memory that follows their count and not their size.

    Parameters
    ----------
    ids : ndarray (N,)
        The numbers, in the file's order.
    what : str
        What errors call one of them.
    values : ndarray (N, k), optional
        A number may come twice only if this has the same row both times.
    """

    def __init__(self, ids: np.ndarray, what: str = "node", values: np.ndarray | None = None) -> None:
        self.ids = ids
        self.what = what
        self._low, high = (int(ids.min()), int(ids.max())) if len(ids) else (0, -1)
        self._consecutive = high - self._low + 1 == len(ids) and bool((ids[1:] > ids[:-1]).all())
        self._table: np.ndarray | None = None
        if self._consecutive:
            return
        self._order = np.argsort(ids, kind="stable")
        self._sorted = ids[self._order]
        twice = np.flatnonzero(self._sorted[1:] == self._sorted[:-1])
        if values is not None:
            twice = twice[(values[self._order[twice]] != values[self._order[twice + 1]]).any(1)]
        if len(twice):
            raise Unreadable(f"it defines {what} {self._sorted[twice[0]]} twice")
        if high - self._low < _SPARSEST_TABLE * len(ids):
            # A spare entry at each end answers for the numbers that are out of range.
            self._table = np.full(high - self._low + 3, -1)
            self._table[ids - self._low + 1] = np.arange(len(ids))

    def find(self, wanted: np.ndarray) -> np.ndarray:
        """Find the position of each number, or -1."""
        if self._consecutive:
            found = wanted - self._low
            if found.view(np.uint64).max(initial=0) >= len(self.ids):  # unsigned, a negative one is large too
                found[(found < 0) | (found >= len(self.ids))] = -1
            return found
        if self._table is not None:
            return self._table.take(wanted - self._low + 1, mode="clip")
        places = np.minimum(np.searchsorted(self._sorted, wanted), len(self.ids) - 1)
        return np.where(self._sorted[places] == wanted, self._order[places], -1)

    def rows(self, nodes: np.ndarray, elements: np.ndarray, absent: np.ndarray | None = None) -> np.ndarray:
        """Find the positions of elements' nodes (C, n), with -1 where `absent`. `elements` has numbers for errors."""
        found = self.find(nodes)
        if found.min(initial=0) < 0:
            undefined = found < 0
            if absent is not None:
                undefined &= ~absent
            if undefined.any():
                row, column = np.argwhere(undefined)[0]
                raise Unreadable(
                    f"element {elements[row]} lists {self.what} {nodes[row, column]}, which is not defined"
                )
        return found if absent is None else np.where(absent, -1, found)
