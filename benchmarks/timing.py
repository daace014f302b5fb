"""What the benchmarks share."""

import ctypes
import gc
import multiprocessing
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path


def best_seconds(*functions, repeats=7):
    """The least time of each function. They take turns, so that a slow spell of the machine hits all alike."""
    best = [float("inf")] * len(functions)
    for _ in range(repeats + 1):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


class Stopwatch:
    """Within `with`, it measures the `seconds` that pass, and the `processor_seconds` of all threads."""

    def __enter__(self):
        self._start = time.perf_counter(), time.process_time()
        return self

    def __exit__(self, *_):
        self.seconds = time.perf_counter() - self._start[0]
        self.processor_seconds = time.process_time() - self._start[1]


def print_row(*cells):
    """Print a row of a Markdown table, with 2.1 % for 2.1%, and 1e-3 for 1e-03."""
    row = re.sub(r"(?<=\d)e(-?)\+?0*(?=\d)", r"e\1", " | ".join(map(str, cells)))
    print("| " + re.sub(r"(?<=\d)%", " %", row) + " |", flush=True)


def print_header(*names):
    """Begin a Markdown table."""
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def in_own_process(function, *arguments):
    """Call a function of a script in a new interpreter, so that its memory shows."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def forget_peak():
    """Hand freed memory back, and count the peak from what is then held. Only Linux with glibc can."""
    gc.collect()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")


def peak_bytes():
    """The most memory that this process has held. On Linux `getrusage` would count its parent's too."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
