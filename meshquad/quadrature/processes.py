"""Noticing that random numbers have been inherited by a process that must not repeat them."""

import os

from torch.utils.data import get_worker_info

# Keys of child streams that no other user of a stream reaches.
_WORKER = 0x776F726B  # "work"
_FORK = 0x666F726B  # "fork"


class _Ancestry:
    """Numbers forked processes by the order of their birth, which repeats from run to run as their ids do not."""

    def __init__(self) -> None:
        self.line: tuple[int, ...] = ()  # which child of its parent each ancestor was, and then this process
        self.children = 0

    def before_fork(self) -> None:
        self.children += 1

    def in_child(self) -> None:
        self.line = (*self.line, self.children)
        self.children = 0


_ancestry = _Ancestry()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_ancestry.before_fork, after_in_child=_ancestry.in_child)


class Owner:
    """The process that last drew from a stream.

    A pickled copy belongs to the process that loads it, unless that is another DataLoader worker.
    """

    def __init__(self) -> None:
        worker = get_worker_info()
        self._worker_seed = None if worker is None else worker.seed
        self._settle()

    def __getstate__(self) -> dict[str, int | None]:
        return {"worker_seed": self._worker_seed}

    def __setstate__(self, state: dict[str, int | None]) -> None:
        self._worker_seed = state["worker_seed"]
        self._settle()

    def take_over(self) -> tuple[int, ...]:
        """Become the present process. If it is a new one, return the key of its own stream, and otherwise nothing."""
        worker = get_worker_info()
        if worker is not None and worker.seed != self._worker_seed:
            # torch gives each worker of each epoch a seed, from the loader's generator or else its global one.
            self._worker_seed = worker.seed
            key: tuple[int, ...] = (_WORKER, worker.seed)
        elif _ancestry.line is not self._line:
            child, *descendants = _ancestry.line[len(self._line) :]
            key = (_FORK, child - self._earlier_children, *descendants)
        else:
            return ()
        self._settle()
        return key

    def _settle(self) -> None:
        self._line, self._earlier_children = _ancestry.line, _ancestry.children
