"""The processes that share one call under torchrun, and what they tell each other.

They talk through a gloo group of meshquad's own, so a program's default process group is neither needed nor touched.
"""

import json
import multiprocessing
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .errors import MeshquadError, warn
from .launch import launched_rank

_PATIENCE = timedelta(days=1)  # with a slow rank; one that dies is noticed at once
_SECONDS_TO_WARN = 60  # of waiting for the other ranks to make the same call
_WAIT_FOR_WRITER = timedelta(seconds=10)  # for rank 0 to start on a file, before another rank writes it itself


class Ranks:
    """One of `size` processes, which meet in `store`. Alone, every exchange gives back what it was given."""

    def __init__(self, store: Any = None, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size
        self.bytes = 0  # the size of all that has been summed or broadcast
        self._store = store
        self._groups_made = 0  # a failure ends a group, and the next call makes another
        self._group: Any = None
        self._writes: Counter[str] = Counter()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Ranks, ()  # a copy has no connections

    def total(self, values: Tensor) -> Tensor:
        """Sum the values over the ranks."""
        return self._exchange(values, lambda own: self._group.allreduce([own]))

    def first(self, values: Tensor) -> Tensor:
        """Give every rank the values of rank 0. The others pass a tensor of the same shape."""
        return self._exchange(values, lambda own: self._group.broadcast([own]))

    def first_bytes(self, content: bytes) -> bytes:
        """Give every rank the bytes of rank 0."""
        if self.size == 1:
            return content
        length = int(self.first(torch.tensor([len(content)])))
        own = torch.tensor(np.frombuffer(content[:length].ljust(length), np.uint8))
        return self.first(own).numpy().tobytes() if length else b""

    def gather(self, record: Any) -> list[Any]:
        """Give every rank the records of all, in the order of their ranks. JSON must be able to hold a record."""
        if self.size == 1:
            return [record]
        text = np.frombuffer(json.dumps(record).encode(), np.uint8)
        # Each rank fills its own part of an array of zeros, so a sum puts the parts together.
        lengths = torch.zeros(self.size, dtype=torch.int64)
        lengths[self.rank] = len(text)
        lengths = self.total(lengths)
        texts = torch.zeros(int(lengths.sum()), dtype=torch.uint8)
        texts.split(lengths.tolist())[self.rank].copy_(torch.tensor(text))
        return [json.loads(part.numpy().tobytes()) for part in self.total(texts).split(lengths.tolist())]

    def agree(
        self, call: str, facts: dict[str, Any], numbers: dict[str, Any] | None = None, rtol: float = 1e-9
    ) -> bool:
        """Say whether all ranks have the same `facts`, and nearly the same lists of `numbers`. If not, warn."""
        records = self.gather([{"call": call} | facts, numbers or {}])
        difference = _first_difference(records, rtol)
        if difference is not None:
            warn(
                f"The ranks differ in their {difference}, so each runs {call} alone. "
                "If that is intended, pass distributed=False."
            )
        return difference is None

    def write_once(self, name: str, write: Callable[[], None]) -> None:
        """Have rank 0 write a file while the others wait. If it makes no such call, they write it themselves."""
        if self.size == 1:
            return write()
        self._writes[name] += 1
        key = f"write/{self._writes[name]}/{name}"
        if self.rank == 0:
            self._store.set(key, "")
            outcome = "failed"
            try:
                write()
                outcome = "written"
            finally:
                self._store.set(f"{key}/end", outcome)
            return None
        with suppress(RuntimeError):
            self._store.wait([key], _WAIT_FOR_WRITER)
            self._store.wait([f"{key}/end"], _PATIENCE)
            if self._store.get(f"{key}/end") == b"written":
                return None
        return write()

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Wait for all ranks to enter the block.

        A failure inside closes the connections, so that no rank waits for this one or pairs with its next call.
        """
        hint = (
            f"Rank {self.rank} is waiting for the other ranks to make the same call to meshquad. "
            "If they never do, pass distributed=False."
        )
        timer = threading.Timer(_SECONDS_TO_WARN, warn, [hint])
        try:
            timer.start()
            if self._group is None:
                self._groups_made += 1
                with self._watching():
                    store = dist.PrefixStore(f"group/{self._groups_made}", self._store)
                    self._group = dist.ProcessGroupGloo(store, self.rank, self.size, _PATIENCE)  # type: ignore[call-arg]
            self.total(torch.zeros(1))
            timer.cancel()
            yield
        except BaseException as error:
            with suppress(RuntimeError):
                self._store.compare_set(f"failure/{self._groups_made}", "", f"Rank {self.rank} stopped: {error!r}")
            self._group = None
            raise
        finally:
            timer.cancel()

    def _exchange(self, values: Tensor, operation: Callable[[Tensor], Any]) -> Tensor:
        """Run a collective operation, which works in place, on a copy of the values on the CPU."""
        if self.size == 1:
            return values
        own = values.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        self.bytes += own.nbytes
        with self._watching():
            operation(own).wait()
        return own.to(values.device)

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Turn a broken connection into the user's error, with the cause that the rank which failed has left."""
        try:
            yield
        except RuntimeError as error:
            cause = "Another rank has stopped or cannot be reached."
            key = f"failure/{self._groups_made}"
            with suppress(RuntimeError):
                if self._store.check([key]):
                    cause = self._store.get(key).decode()
            raise MeshquadError(f"Rank {self.rank} cannot go on. {cause}") from error


def _first_difference(records: list[Any], rtol: float) -> str | None:
    """Find the key of the first fact, or else of the first list of numbers, in which a rank differs from rank 0."""
    (facts, numbers), *others = records
    for key, fact in facts.items():
        if any(their_facts.get(key) != fact for their_facts, _ in others):
            return key
    for key, values in numbers.items():
        slack = rtol * np.abs(values).max(initial=0)
        for _, their_numbers in others:
            theirs = their_numbers[key]
            if len(theirs) != len(values) or not np.allclose(theirs, values, rtol=0, atol=slack):
                return key
    return None


ALONE = Ranks()
_state = threading.local()  # `ranks` once they are found, and `busy` during a call


@contextmanager
def together(distributed: bool) -> Iterator[Ranks]:
    """Give the ranks that share a call. One made inside another, as from an integrand or a callback, is not shared."""
    if not isinstance(distributed, bool):
        raise MeshquadError(f"distributed must be True or False, not {distributed!r}.")
    was_busy = getattr(_state, "busy", False)
    _state.busy = True
    try:
        ranks = _launched() if distributed and not was_busy else ALONE
        if ranks.size == 1:
            yield ranks
        else:
            with ranks.connected():
                yield ranks
    finally:
        _state.busy = was_busy


def _launched() -> Ranks:
    """Find this process's partners, from the program's own process group or else from torchrun's environment."""
    if hasattr(_state, "ranks"):
        return _state.ranks
    # A rank's other threads and the processes that it starts see its environment, but have no partners.
    if not dist.is_available() or threading.current_thread() is not threading.main_thread():
        return ALONE
    if dist.is_initialized() and torch.utils.data.get_worker_info() is None:
        store, rank, size = dist.distributed_c10d._get_default_store(), dist.get_rank(), dist.get_world_size()
    elif multiprocessing.parent_process() is None and launched_rank() is not None:
        try:
            store, rank, size = next(dist.rendezvous("env://"))
        except (RuntimeError, ValueError) as error:
            raise MeshquadError(f"RANK and WORLD_SIZE are set, but the ranks cannot meet: {error}") from error
    else:
        return ALONE
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")  # torchrun keeps its store when it restarts a job
    _state.ranks = Ranks(dist.PrefixStore(f"meshquad/{attempt}", store), rank, size)
    return _state.ranks
