"""Threads for NumPy's work. There are as many as torch is set to use, and that setting is never changed."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")

_lock, _limits, _users = threading.Lock(), ExitStack(), [0]


def in_threads(jobs: Iterable[Callable[[], _Result]]) -> list[_Result]:
    """The jobs' results, in order. The jobs are made in this thread, and only a few ahead of those that are done."""
    count = torch.get_num_threads()
    if count == 1:
        return [job() for job in jobs]
    results: list[_Result] = []
    waiting: deque[Future[_Result]] = deque()
    with one_blas_thread(), ThreadPoolExecutor(count) as pool:
        for job in jobs:
            waiting.append(pool.submit(job))
            results += [waiting.popleft().result()] if len(waiting) > 2 * count else []
        return results + [each.result() for each in waiting]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's OpenBLAS to one thread meanwhile. torch's threads are left as they are.

    The idle threads of both pools spin, and with calls that alternate between them a step takes twice as long.
    """
    with _lock:
        _users[0] += 1
        if _users[0] == 1:
            _limits.enter_context(_numpys_blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _users[0] -= 1
            if not _users[0]:
                _limits.close()


@cache
def _numpys_blas() -> ThreadpoolController:
    """A build of OpenBLAS on OpenMP shares torch's pool, and has none to limit."""
    return ThreadpoolController().select(threading_layer="pthreads")
