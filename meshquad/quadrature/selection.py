"""Which patches a draw uses: all of them, one from each stratum, or any at random.

This is decided once, and holds wherever the mesh's points move.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..cells import Shape
from ..mesh.blocks import chunks
from .hilbert import along_curve
from .patches import Patches

NODES_AT_ONCE = 1 << 16  # so that a chunk's work stays in cache
_CELLS_AT_ONCE = 1 << 13  # affine ones, at least: a draw has dozens of small operations, whose overhead needs thousands
_MOST_ROUNDS = 20  # of finding the patches that are always used, each of which makes the other strata smaller


class Selection(NamedTuple):
    """The patches of one sampler.

    Without `picks`, a draw uses every patch of the one set. With them, it picks one from each of that many strata of
    equal `importance`. Without that, as in Monte Carlo, the picks are independent and go by measure.
    """

    sets: list[Patches]
    picks: int | None = None
    importance: np.ndarray | None = None


def every_patch(sets: list[Patches], cost: Callable[[Shape], int]) -> Iterator[Selection]:
    """Use all the patches, in chunks, at `cost` nodes a patch."""
    for patches in sets:
        size = NODES_AT_ONCE // cost(patches.shape)
        if patches.affine:
            size = max(2 * size, _CELLS_AT_ONCE)
        for part in chunks(len(patches), size):
            yield Selection([patches.take(part)])


def by_strata(
    sets: list[Patches], importance: list[np.ndarray], points: float, cost: Callable[[Shape], int]
) -> Iterator[Selection]:
    """Use about `points` nodes, fewer than all the patches hold. A patch as important as a stratum is always used."""
    costs = [cost(patches.shape) for patches in sets]
    sure = [np.zeros(len(patches), bool) for patches in sets]
    stratum = np.inf  # the importance in each
    for _ in range(_MOST_ROUNDS):
        rest = sum(each * values[~mark].sum() for each, values, mark in zip(costs, importance, sure, strict=True))
        spare = points - sum(each * mark.sum() for each, mark in zip(costs, sure, strict=True))
        if spare <= 0 or rest / spare >= stratum:
            break
        stratum = rest / spare
        sure = [(values >= stratum) & (values > 0) for values in importance]
    for patches, values, mark in zip(sets, importance, sure, strict=True):
        yield from every_patch([patches.take(mark)], cost)
        rows = np.flatnonzero(~mark & (values > 0))
        if len(rows):
            rows = rows[along_curve(patches.take(rows))]
            picks = max(1, round(values[rows].sum() / stratum))
            yield Selection([patches.take(rows)], picks, values[rows])
