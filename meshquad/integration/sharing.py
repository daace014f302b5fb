"""One integral among several ranks: each integrates its own cells, and their sums and variances add."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ..mesh.blocks import dealt
from ..quadrature.patches import Patches, compact_order, subdivided
from ..quadrature.pilots.integrand import Integrand
from ..support.ranks import Ranks
from .sums import ROOM_TO_REPEAT, Sums
from .tolerance import Tolerance

# From patches, a tolerance, the count of evaluations not to pass, and the round's number: the sums over those patches.
Strategy = Callable[[list[Patches], Tolerance, int, int], Sums]

_LEAST_RUNS, _LONGEST_RUN = 4, 256  # patches are dealt in runs: so many to each rank at least, of at most this length
_RANKS_SHARE = 0.95  # of the tolerance, which the ranks work to, so that their sum seldom falls short
_MOST_ROUNDS = 3
_MOST_SORTED = 100_000  # patches; a larger mesh is taken in its own order
_MOST_NUMBERS = 1000  # in an array or list that enters a fingerprint
# The first fields of `Sums`, in order.
_ARRAYS = ("value", "sigma", "fourth", "mass", "floor", "carry", "divergent", "unchecked", "resolution")


def shared_sums(
    ranks: Ranks, strategy: Strategy, sets: list[Patches], tolerance: Tolerance, guess: Sums, limit: int, per_cell: bool
) -> Sums:
    """Give every rank the same sums, from a `guess` that all have. The integrand's count ends as that of all ranks."""
    integrand = tolerance.integrand
    own = _own_patches(ranks, sets)
    share = _RANKS_SHARE / np.sqrt(ranks.size)
    # No rank knows the total yet, so each works to its share of the tolerance on the guess, or on its own part.
    sure = np.maximum(np.abs(guess.value) - 2 * guess.stderr, 0)
    tolerance_here = replace(tolerance, share=share, least=share * tolerance.allowed(sure, 0 * sure, 0 * sure))
    sums = strategy(own, tolerance_here, limit // ranks.size, 0)
    costs = counts = _counts(ranks, integrand)
    # Now that the total is known, the ranks that fell short of their share try again.
    for number in range(1, _MOST_ROUNDS + 1):
        parts = _gathered(ranks, sums)
        total = sum(parts, Sums.zero())
        allowed = tolerance.allowed(total.value, total.stderr, total.mass)
        short = np.array([not part.within(share * allowed) for part in parts])
        room = (limit - counts.sum()) // max(short.sum(), 1)
        again = short & (room > ROOM_TO_REPEAT * costs)
        if total.within(allowed) or not again.any() or number == _MOST_ROUNDS:
            break
        if again[ranks.rank]:
            exact = replace(tolerance, least=share * allowed, most=share * allowed)
            sums = strategy(own, exact, integrand.n_points + int(room), number)
        before, counts = counts, _counts(ranks, integrand)
        costs = np.where(again, counts - before, costs)
    integrand.n_points = int(counts.sum())
    if per_cell:
        by_cell = ranks.total(sums.by_cell(integrand.mesh.n_cells, integrand.width))
        total.shares = [(np.arange(len(by_cell)), by_cell.T)]
    return total


def fingerprint(data: object, depth: int = 3) -> object:
    """Describe an integrand by its formula, or by the numbers that its function refers to, for the ranks to compare.

    Its values at a few points would miss a narrow feature.
    """
    if isinstance(data, str | int | float | complex | np.number):
        return repr(data)
    if isinstance(data, np.ndarray | torch.Tensor) and np.prod(data.shape) <= _MOST_NUMBERS:
        return repr(data.tolist())
    parts: Iterable[object] = ()
    if isinstance(data, tuple | list) and len(data) <= _MOST_NUMBERS:
        parts = data
    elif isinstance(data, partial):
        parts = data.func, *data.args, *data.keywords.values()
    elif inspect.isfunction(data):
        with suppress(ValueError):  # if it refers to a variable that is not yet set
            names = inspect.getclosurevars(data)
            defaults = *(data.__defaults__ or ()), *(data.__kwdefaults__ or {}).values()
            used = {**names.globals, **names.nonlocals}
            parts = data.__qualname__, data.__code__.co_firstlineno, *defaults, *map(used.get, sorted(used))
    return [fingerprint(each, depth - 1) for each in parts] if depth else None


def _own_patches(ranks: Ranks, sets: list[Patches]) -> list[Patches]:
    """Deal this rank its patches, in compact runs: adapting a patch draws on what its neighbours have seen."""
    least_runs = _LEAST_RUNS * ranks.size
    sets = subdivided(sets, least_runs, lambda shape: 1)
    count = sum(map(len, sets))
    run = int(np.clip(count // least_runs, 1, _LONGEST_RUN))
    found, runs_dealt = [], 0
    for patches in sets:
        rows = dealt(len(patches), (ranks.rank - runs_dealt) % ranks.size, ranks.size, run)
        runs_dealt += -(-len(patches) // run)
        if not len(rows):
            continue
        if count <= _MOST_SORTED:
            rows = np.sort(compact_order([patches], -(-len(patches) // run))[rows])
        found.append(patches.take(rows))
    return found


def _counts(ranks: Ranks, integrand: Integrand) -> np.ndarray:
    return np.array(ranks.gather(int(integrand.n_points)))


def _gathered(ranks: Ranks, sums: Sums) -> list[Sums]:
    """Give every rank's sums, in order."""
    table = np.zeros((ranks.size, len(_ARRAYS), len(sums.value)))
    table[ranks.rank] = np.broadcast_arrays(*(getattr(sums, name) for name in _ARRAYS))
    return [Sums(*rows) for rows in ranks.total(torch.from_numpy(table)).numpy()]
