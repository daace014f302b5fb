"""A count of the evaluations on standard error, once a run has lasted long enough to need one."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

DELAY = 2.0  # seconds before the bar appears


@contextmanager
def counting(shown: bool | None, budget: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each batch's size. If `shown` is None, only a terminal gets the bar."""
    start = time.monotonic()
    done, bar = 0, None

    def advance(count: int) -> None:
        nonlocal done, bar
        if bar is None and shown is not False and time.monotonic() - start >= DELAY:
            from tqdm import tqdm

            options = {"unit": " points", "unit_scale": True, "leave": False, "disable": False if shown else None}
            bar = stack.enter_context(tqdm(desc="integrating (share of budget)", total=budget, initial=done, **options))
        done += count
        if bar is not None:
            bar.update(count)

    with ExitStack() as stack:
        yield advance
