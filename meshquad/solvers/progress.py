"""One bar for all the stages of a solve."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_LAYOUT = "{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"


class Stage:
    """The part of a bar from `start` to `end`."""

    def __init__(self, bar: tqdm, start: float, end: float) -> None:
        self._bar, self._start, self._end = bar, start, end

    def advance(self, share: float) -> None:
        """Move to a share of the stage, but never back."""
        position = self._start + min(share, 1) * (self._end - self._start)
        self._bar.update(max(position - self._bar.n, 0))

    def say(self, text: str, at_once: bool = False) -> None:
        """Put some text beside the bar: `at_once`, or when it is next drawn."""
        self._bar.set_postfix_str(text, refresh=at_once)


@contextmanager
def stages(progress: bool | None, training_share: float) -> Iterator[tuple[Stage, Stage]]:
    """Give the stages of the training and of the elements. By default they show in a terminal or a notebook."""
    hidden = None  # tqdm then shows it only on a terminal
    if progress is not None:
        hidden = not progress
    elif "ipykernel" in sys.modules:
        hidden = False
    with tqdm(total=1, bar_format=_LAYOUT, disable=hidden, smoothing=0.1, miniters=0) as bar:
        last = Stage(bar, training_share, 1)
        yield Stage(bar, 0, training_share), last
        last.advance(1)
