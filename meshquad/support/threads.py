"""Sharing work among as many threads as torch may use, and keeping NumPy's threads out of their way."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
_lock = threading.Lock()
_earlier: list[list[int]] = []  # for each user, the numbers of threads that it found


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map a function over items, in order, with autograd off.

    This pays if the function spends its time in large NumPy or torch calls, or in kernels. It must not call a user's
    code, which may not be safe in threads, and its result must not depend on the order of the calls. The caller
    makes a generator's later items while the threads work.
    """
    rest, threads = iter(items), torch.get_num_threads()
    items = list(islice(rest, 2))
    if len(items) < 2 or threads < 2 or getattr(_local, "is_worker", False):
        items += rest
        with torch.no_grad():
            return [function(item) for item in items]
    futures = []
    try:
        for item in chain(items, rest):
            futures.append(_workers(threads, os.getpid()).submit(function, item))
        return [future.result() for future in futures]
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise


def with_helpers(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map as `in_threads` does, for short tasks of kernels and NumPy's calls. The caller works too.

    It does whatever no helper has begun, so little is lost if they are slow to wake.
    """
    items, threads = list(items), torch.get_num_threads()
    if len(items) < 2 or threads < 2 or getattr(_local, "is_worker", False):
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = deque(enumerate(items))

    def work() -> None:
        while True:
            try:
                number, item = waiting.popleft()
            except IndexError:
                return
            results[number] = function(item)

    helpers = [_workers(threads, os.getpid()).submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        waiting.clear()
        begun = [helper for helper in helpers if not helper.cancel()]
        wait(begun)
    for helper in begun:
        helper.result()
    return results


@cache
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """Give a pool of this `process`'s own, since threads do not survive a fork."""
    return ThreadPoolExecutor(count, "meshquad", initializer=_start_worker)


def _start_worker() -> None:
    """Keep torch to this one thread. OpenMP's limit is each thread's own, so the caller's stays as it is."""
    _local.is_worker = True
    torch.set_grad_enabled(False)
    torch.get_num_threads()  # torch sets a new thread's limit at its first use
    for pool in _controller().select(user_api="openmp").lib_controllers:
        pool.set_num_threads(1)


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
    """Set the pools' sizes, from whichever thread comes first or leaves last, and claim no control over them.

    From threadpoolctl 3.8 on, the first thread to call `set_num_threads` owns OpenBLAS, and the others are ignored.
    """
    for pool, count in zip(_pools(), counts, strict=True):
        getattr(pool, "_real_set_num_threads", pool.set_num_threads)(count)


@cache
def _pools() -> list[Any]:
    """A build of OpenBLAS on OpenMP shares torch's pool, and has none to limit."""
    return _controller().select(threading_layer="pthreads").lib_controllers


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
