"""What the benchmarks share."""

import time


def best_seconds(*functions, repeats=7):
    """The least time of each function. They take turns, so that a slow spell of the machine hits all alike."""
    best = [float("inf")] * len(functions)
    for _ in range(repeats + 1):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - start)
    return best
