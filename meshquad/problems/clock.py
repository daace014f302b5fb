"""The time t in a problem's data."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..support.functions import Data, PointFunction, signature_of

# In lower case only: T would more likely be meant as the temperature.
_NAMES_TIME = re.compile(r"(?<![\w.])t(?!\w)")
_mode = threading.local()


class Clock:
    """The time that all of one problem's data read.

    Attributes
    ----------
    time : float
    running : bool
        Whether the problem was made within `at_time`, as part of one that needs no steady state.
    readers : list of str
        The labels of the data that use the time.
    """

    def __init__(self) -> None:
        given = getattr(_mode, "time", None)
        self.time: float = given or 0.0
        self.running = given is not None
        self.readers: list[str] = []


@contextmanager
def at_time(time: float) -> Iterator[None]:
    """Let the problems that are made meanwhile have clocks that run from this time."""
    before = getattr(_mode, "time", None)
    _mode.time = time
    try:
        yield
    finally:
        _mode.time = before


def with_time(data: Data, label: str, time: float | None) -> Data:
    """Give a scalar function of points alone, by putting any `time` for t."""
    if time is None or not names_time(data):
        return data
    function = PointFunction(data, label, (), ["t"])
    return lambda x: function(x, x.new_full((len(x),), time))


def names_time(data: Data) -> bool:
    """Say whether a formula names t, or a function needs it by keyword."""
    if isinstance(data, str):
        return _NAMES_TIME.search(data) is not None
    if isinstance(data, list | tuple):
        return any(map(names_time, data))
    if not callable(data):
        return False
    keywords = [each for each in signature_of(data) if each.kind is each.KEYWORD_ONLY]
    return any(each.name == "t" and each.default is each.empty for each in keywords)
