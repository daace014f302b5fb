"""Finding records that state their own lengths, with no Python loop over them."""

from collections.abc import Callable

import numpy as np

from ...arrays import ranges
from ...model import Unreadable
from .numbers import check_room

_FIRST_GUESS = 256  # records of one length, of which the next ones are all tried at once
_GUESS_GROWTH = 4  # after a guess that held
_SHORT_RUN = 64  # fewer records of one length show that lengths are mixed
_WINDOW = 1 << 15  # positions that one table of jumps covers

# Gives the length that a record would have at each position, or zero or less if none can be there.
LengthAt = Callable[[np.ndarray], np.ndarray]


def record_starts(size: int, length_at: LengthAt, what: str, count: int | None = None) -> tuple[np.ndarray, int]:
    """Find where the records start, and where the last ends: `count` of them, or all in `size` positions.

    Most files have long runs of one length, so this guesses that the next records are as long as the present one, and
    checks the guess for many at once. Where lengths are mixed, it follows them through a window of positions.
    """
    found = [np.zeros(0, np.int64)]
    at = total = 0
    guess = _FIRST_GUESS
    while at < size and (count is None or total < count):
        length = int(length_at(np.array([at]))[0])
        if not 0 < length <= size - at:
            raise Unreadable(f"{what} {total + 1} is cut short or damaged")
        starts = at + length * np.arange(min(guess, (size - at) // length))
        same = length_at(starts) == length
        if same.all():
            guess *= _GUESS_GROWTH
        else:
            guess = _FIRST_GUESS
            starts = starts[: same.argmin()]
            if len(starts) < _SHORT_RUN:
                starts = _chain(at, size, length_at)
        if count is not None:
            starts = starts[: count - total]
        found.append(starts)
        total += len(starts)
        at = int(starts[-1] + length_at(starts[-1:])[0])
    if count is not None:
        check_room(count, total, f"{what}s")
    return np.concatenate(found), at


def counted_lists(values: np.ndarray, what: str, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Give the items and the sizes of lists that each start with their size."""
    starts, end = record_starts(len(values), lambda at: values[at] + 1, what, count)
    if end != len(values):
        raise Unreadable(f"it has more {what}s than it declares")
    return values[ranges(starts + 1, values[starts])], values[starts]


def _chain(at: int, size: int, length_at: LengthAt) -> np.ndarray:
    """Find the sound records that follow one another from `at` within one window, by doubling a table of jumps."""
    end = min(_WINDOW, size - at)
    places = np.arange(end)
    lengths = length_at(at + places)
    sound = (lengths > 0) & (lengths <= size - at - places)
    # From each place to the next record. One more place, the end, takes all that lead nowhere, and leads to itself.
    jump = np.append(np.where(sound, np.minimum(places + lengths, end), end), end)
    chain = np.zeros(1, np.int64)
    while chain[-1] < end:
        chain = np.append(chain, jump[chain])
        jump = jump[jump]
    return at + chain[np.append(sound, False)[chain]]
