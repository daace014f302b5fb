"""Where the next evaluations should go: into more draws, or into better patches.

With variances in units of the target, a patch's *need* is w = sqrt(variance of a pair / cost of a pair). At an *effort*
p, Neyman's allocation gives it w p pairs. Past a few pairs it is cheaper to split the patch or raise its degree.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..quadrature.pilots.patch_tree import PilotedPatches, smooth_order

_WORTH_IF_SMOOTH, _WORTH_IF_ROUGH = 1.5, 3.0  # the pairs beyond which a patch is better refined
_CAUTION = 1.5  # on the need above degree 1, where it is cheap: refining leaves behind the pilots that came out low
_BINS_AN_E = 16  # to each factor of e in the need
_LEAST_NEED, _MOST_NEED = 1e-20, 1e40  # the ends of the histogram
_OVERSHOOT = 1.05  # a little more than `_crossing` may overshoot by


class _Bins(NamedTuple):
    """A histogram of patches. Those in one bin share their set and their roughness, and about their need."""

    need: np.ndarray
    size: np.ndarray  # the number of patches
    pair_cost: np.ndarray
    pilot_cost: np.ndarray
    worth: np.ndarray  # the pairs beyond which a patch is better refined
    smooth_growth: np.ndarray  # cutting a smooth patch's need by x takes x ** smooth_growth patches
    growth: np.ndarray  # the same for the patches as they are, smooth or rough


class Allocation:
    """The cost and the variance at each effort. It works from a histogram, so many patches cost it hardly more.

    Parameters
    ----------
    sets : list of PilotedPatches
    sigmas : list of ndarray (K, C)
        For each set, the deviation of one draw.
    target : ndarray (K,)
        The standard error to reach.
    fitted : bool
        Whether the draws can reuse the pilots' fixed nodes.

    Attributes
    ----------
    needs : list of ndarray (C,)
    pair_costs : list of int
        For each set, the evaluations in one pair of draws on one patch.
    """

    def __init__(self, sets: list[PilotedPatches], sigmas: list[np.ndarray], target: np.ndarray, fitted: bool) -> None:
        self.pair_costs = [each.scheme.pair_cost(fitted) for each in sets]
        self.needs = []
        histograms = []
        for each, sigma, cost in zip(sets, sigmas, self.pair_costs, strict=True):
            need = (sigma / target[:, None]).max(0) / np.sqrt(2 * cost) * ~each.stuck
            if each.scheme.degree > 1:
                need *= _CAUTION
            self.needs.append(need)
            histograms.append(_histogram(each, need, cost))
        self._bins = _Bins(*np.hstack(histograms))

    def effort(self, refining: bool) -> float:
        """Find the least effort that meets the target, with the patches as they are or as refining might leave them."""
        bins = self._bins

        def variance(efforts: np.ndarray) -> np.ndarray:
            pairs = np.maximum(bins.need * efforts, 1)
            each = bins.need**2 / pairs
            if refining:
                excess = pairs / bins.worth
                each = np.where(excess > 1, excess**bins.smooth_growth * bins.worth / efforts**2, each)
            return each @ (bins.size * bins.pair_cost)

        return _crossing(lambda efforts: variance(efforts) <= 1)

    def affordable(self, budget: float, refining: bool) -> float:
        """Find the greatest effort within the budget."""
        bins = self._bins

        def cost(efforts: np.ndarray) -> np.ndarray:
            pairs = np.maximum(bins.need * efforts, 1)
            each = pairs * bins.pair_cost
            if refining:
                excess = pairs / bins.worth
                cost_of_part = 2 * bins.pilot_cost + bins.worth * bins.pair_cost
                each = np.where(excess > 1, excess**bins.growth * cost_of_part, each)
            return each @ bins.size

        return _crossing(lambda efforts: cost(efforts) > budget) / _OVERSHOOT

    def effort_for(self, pairs: int) -> float:
        """Give the effort at which the patches that carry the variance share so many pairs."""
        return pairs / (self._bins.need @ self._bins.size)

    def costs(self, effort: float) -> tuple[float, float]:
        """Give the cost of answering now, and the part of it that goes to patches that would be better refined."""
        pairs = np.maximum(self._bins.need * effort, 1)
        weights = self._bins.size * self._bins.pair_cost
        return pairs @ weights, np.maximum(pairs - self._bins.worth, 0) @ weights


def pairs_worth(rough: np.ndarray) -> np.ndarray:
    """Give the number of pairs beyond which each patch is better refined."""
    return np.where(rough, _WORTH_IF_ROUGH, _WORTH_IF_SMOOTH)


def _histogram(piloted: PilotedPatches, need: np.ndarray, pair_cost: int) -> _Bins:
    levels = np.rint(_BINS_AN_E * np.log(np.clip(need, _LEAST_NEED, _MOST_NEED) / _LEAST_NEED)).astype(int)
    counts = np.bincount(2 * levels + piloted.pilot.rough)  # each level has a smooth bin and a rough one
    keys = np.flatnonzero(counts)
    rough = keys % 2 == 1
    shape = piloted.patches.shape
    smooth_growth = 1 / smooth_order(piloted.ladder[-1], shape)
    return _Bins(
        need=_LEAST_NEED * np.exp(keys // 2 / _BINS_AN_E),
        size=counts[keys],
        pair_cost=np.full(len(keys), pair_cost),
        pilot_cost=np.where(rough, piloted.ladder[0].pilot_cost(False), piloted.scheme.pilot_cost(False)),
        worth=pairs_worth(rough),
        smooth_growth=np.full(len(keys), smooth_growth),
        growth=np.where(rough & (shape.dim > 1), 1 - 1 / shape.dim, smooth_growth),
    )


def _crossing(test: Callable[[np.ndarray], np.ndarray]) -> float:
    """Find the effort at which a test of efforts (n, 1) turns true, to about 3 %, on ever finer grids of logarithms."""
    low, step, count = -45.0, 8.0, 16
    for _ in range(3):
        passed = test(np.exp(low + step * np.arange(1, count + 1))[:, None])
        failures = passed.argmax() if passed.any() else count - 1
        low += step * failures
        step /= count
    return float(np.exp(low + count * step))
