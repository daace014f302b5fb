"""Keeping NumPy's threads out of the way of torch's."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_earlier: list[list[int]] = []  # for each user, the numbers of threads that it found


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's OpenBLAS to one thread meanwhile. torch's threads are left as they are.

    The idle threads of both pools spin, and with calls that alternate between them a step takes twice as long.
    """
    with _lock:
        _earlier.append([pool.get_num_threads() for pool in _pools()])
        _set([1] * len(_pools()))
    try:
        yield
    finally:
        with _lock:
            _set(_earlier.pop())


def _set(counts: list[int]) -> None:
    for pool, count in zip(_pools(), counts, strict=True):
        pool.set_num_threads(count)


@cache
def _pools() -> list[Any]:
    """A build of OpenBLAS on OpenMP shares torch's pool, and has none to limit."""
    return ThreadpoolController().select(threading_layer="pthreads").lib_controllers
