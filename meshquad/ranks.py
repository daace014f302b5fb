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
_SECONDS_TO_WARN = 60
_WAIT_FOR_WRITER = timedelta(seconds=10)


class Ranks:
    """One of `size` processes, which meet in `store`. Alone, every exchange gives back what it was given."""

    def __init__(self, store: Any = None, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size
        self.bytes = 0  # the size of all that has been summed or broadcast
        self._store, self._groups = store, 0
        self._group: Any = None
        self._writes: Counter[str] = Counter()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Ranks, ()  # a copy has no connections

    def total(self, values: Tensor) -> Tensor:
        """The sum over the ranks."""
        return self._exchange(values, lambda own: self._group.allreduce([own]))

    def first(self, values: Tensor) -> Tensor:
        """Rank 0's values. The others give a tensor of the same shape."""
        return self._exchange(values, lambda own: self._group.broadcast([own]))

    def first_bytes(self, content: bytes) -> bytes:
        """Rank 0's bytes."""
        if self.size == 1:
            return content
        length = int(self.first(torch.tensor([len(content)])))
        own = torch.tensor(np.frombuffer(content[:length].ljust(length), np.uint8))
        return self.first(own).numpy().tobytes() if length else b""

    def gather(self, record: Any) -> list[Any]:
        """Each rank's record, which JSON must be able to hold."""
        if self.size == 1:
            return [record]
        text = np.frombuffer(json.dumps(record).encode(), np.uint8)
        lengths = self.total(len(text) * (torch.arange(self.size) == self.rank))
        texts = torch.zeros(int(lengths.sum()), dtype=torch.uint8)
        texts.split(lengths.tolist())[self.rank].copy_(torch.tensor(text))
        return [json.loads(part.numpy().tobytes()) for part in self.total(texts).split(lengths.tolist())]

    def agree(
        self, call: str, facts: dict[str, Any], numbers: dict[str, Any] | None = None, rtol: float = 1e-9
    ) -> bool:
        """Whether all ranks have the same `facts`, and nearly the same lists of `numbers`. If not, it warns."""
        (own, values), *others = self.gather([{"call": call} | facts, numbers or {}])
        unlike = [key for key in own if any(theirs.get(key) != own[key] for theirs, _ in others)]
        for key, mine in values.items() if not unlike else ():
            slack = rtol * np.abs(mine).max(initial=0)
            lists = [theirs[key] for _, theirs in others]
            unlike += [key for each in lists if len(each) != len(mine) or not np.allclose(each, mine, 0, slack)]
        if unlike:
            warn(
                f"The ranks differ in their {unlike[0]}, so each runs {call} alone. "
                "If that is intended, pass distributed=False."
            )
        return not unlike

    def write_once(self, name: str, write: Callable[[], None]) -> None:
        """Rank 0 writes and the others wait for it. If it makes no such call, they write the file themselves."""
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
        """A failure inside closes the connections, so that no rank waits for this one or pairs with its next call."""
        hint = (
            f"Rank {self.rank} is waiting for the other ranks to make the same call to meshquad. "
            "If they never do, pass distributed=False."
        )
        timer = threading.Timer(_SECONDS_TO_WARN, warn, [hint])
        try:
            timer.start()
            if self._group is None:
                self._groups += 1
                with self._watching():
                    store = dist.PrefixStore(f"group/{self._groups}", self._store)
                    self._group = dist.ProcessGroupGloo(store, self.rank, self.size, _PATIENCE)  # type: ignore[call-arg]
            self.total(torch.zeros(1))
            timer.cancel()
            yield
        except BaseException as error:
            with suppress(RuntimeError):
                self._store.compare_set(f"failure/{self._groups}", "", f"Rank {self.rank} stopped: {error!r}")
            self._group = None
            raise
        finally:
            timer.cancel()

    def _exchange(self, values: Tensor, operation: Callable[[Tensor], Any]) -> Tensor:
        if self.size == 1:
            return values
        own = values.detach().to("cpu", memory_format=torch.contiguous_format, copy=True)
        self.bytes += own.nbytes
        with self._watching():
            operation(own).wait()
        return own.to(values.device)

    @contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            cause, key = "Another rank has stopped or cannot be reached.", f"failure/{self._groups}"
            with suppress(RuntimeError):
                cause = self._store.get(key).decode() if self._store.check([key]) else cause
            raise MeshquadError(f"Rank {self.rank} cannot go on. {cause}") from error


ALONE = Ranks()
_state = threading.local()  # `ranks` once they are found, and `busy` during a call


@contextmanager
def together(distributed: bool) -> Iterator[Ranks]:
    """The ranks that share a call. One made inside another, as from an integrand or a callback, is not shared."""
    if not isinstance(distributed, bool):
        raise MeshquadError(f"distributed must be True or False, not {distributed!r}.")
    busy, _state.busy = getattr(_state, "busy", False), True
    try:
        ranks = _launched() if distributed and not busy else ALONE
        if ranks.size == 1:
            yield ranks
        else:
            with ranks.connected():
                yield ranks
    finally:
        _state.busy = busy


def _launched() -> Ranks:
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
