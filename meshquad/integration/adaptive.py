"""Adaptive stratified sampling: patches are refined on pilot draws, and fresh draws give the answer.

Let V be the variance of a pair of draws on a patch, in units of the target, and c the cost of that pair. Neyman's
allocation gives the patch p w pairs, where w = sqrt(V / c) is its weight, and the multiplier p is the least that meets
the target. A patch that would get more than a few pairs is cheaper to bisect, or to give a higher degree. The factor by
which it is over that limit is called its excess.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..quadrature.patches import by_set
from ..quadrature.pilots.patch_tree import Moves, PilotedPatches, PilotSampler, merged, smooth_order, too_coarse
from ..quadrature.pilots.schemes import TINY, Pilot, typical_size
from ..rules import Stream
from .search import Grading
from .singularities import Singularities, Tails, zoom
from .sums import OPTIONS as SUMS
from .sums import FreshDraws, Sums, norm

# From an estimate's value, standard error and mass, the half-width (K,) that it should have.
Widths = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class AdaptiveOptions:
    """The choices of the adaptive integrator."""

    max_pairs_if_smooth: float = 1.5
    """Refine a smooth patch, rather than give it more pairs of draws than this."""
    max_pairs_if_rough: float = 3.0
    """The same for a rough patch, on which refining gains less."""
    max_wasted_share: float = 0.1
    """Refine if the pairs beyond those limits would take more than this share of the run's evaluations."""
    max_rough_excess: float = 3
    """Also refine if a rough patch has a greater excess, since its variance may be far larger than it looks."""
    min_worst_excess: float = 1.5
    """Take the worst patch to have at least this excess, so that each round refines something."""
    max_edge_probed: int = 500
    """Probe the edges of new patches too, until so many have been made by bisection."""
    balancing_excess: float = 0.02
    """Bisect the far larger neighbours of a bisected patch that has more excess than this."""
    max_always_balanced: int = 5000
    """Among more such patches, look for those neighbours only once their number has changed, since that is slow."""
    max_numbers: int = 1 << 25
    """Stop refining once the patches hold so many numbers."""
    max_feature_patches: int = 16
    """So few rough patches, among as many times more, are taken for the visible part of a small feature."""
    feature_reduction: float = 16
    """Cut the deviation on such patches by this factor whatever the tolerance, which reveals the rest of the
    feature."""
    max_zooms: int = 4
    """The most times that a run zooms in on its rough patches."""
    rounds_before_zoom: int = 4
    """Zoom after so many rounds of refinement at the latest, since refining a divergent integral is wasted."""
    margin: float = 2.9
    """Aim for a standard error this many times below the half-width, so that the fresh draws seldom fall short."""
    margin_growth: float = 1.15
    """Widen that margin by this factor each time that they do, and give up once it is ten times as wide."""
    min_pairs: int = 24
    """The fewest pairs of draws from which to take an error bar."""
    nodes_if_constant: int = 1 << 14
    """Spread so many fresh nodes evenly if the pilots saw only a constant."""
    min_unseen_mass: float = 3
    """A rough patch that is too small to bisect is taken to hide this many times the mass that it shows."""


OPTIONS = AdaptiveOptions()


class _Bins(NamedTuple):
    """A histogram of patches. Those in one bin share their set and their roughness, and about their weight."""

    weight: np.ndarray
    size: np.ndarray  # the number of patches
    pair_cost: np.ndarray
    pilot_cost: np.ndarray
    max_pairs: np.ndarray  # the pairs beyond which a patch is better refined
    smooth_growth: np.ndarray  # cutting a smooth patch's weight by x takes x ** smooth_growth patches
    growth: np.ndarray  # the same for the patches as they are, smooth or rough


class Allocation:
    """The cost and the variance at each multiplier. It works from a histogram, so many patches cost it hardly more.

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
    weights : list of ndarray (C,)
    pair_costs : list of int
        For each set, the evaluations in one pair of draws on one patch.
    """

    def __init__(self, sets: list[PilotedPatches], sigmas: list[np.ndarray], target: np.ndarray, fitted: bool) -> None:
        self.pair_costs = [each.scheme.pair_cost(fitted) for each in sets]
        self.weights = []
        histograms = []
        for each, sigma, cost in zip(sets, sigmas, self.pair_costs, strict=True):
            weight = (sigma / target[:, None]).max(0) / np.sqrt(2 * cost) * ~each.too_small
            self.weights.append(weight)
            histograms.append(_histogram(each, weight, cost))
        self._bins = _Bins(*np.hstack(histograms))

    def multiplier(self, refining: bool) -> float:
        """Find the least multiplier that meets the target, with the patches as they are or after `refining`."""
        bins = self._bins

        def variance(multipliers: np.ndarray) -> np.ndarray:
            pairs = np.maximum(bins.weight * multipliers, 1)
            each = bins.weight**2 / pairs
            if refining:
                excess = pairs / bins.max_pairs
                each = np.where(excess > 1, excess**bins.smooth_growth * bins.max_pairs / multipliers**2, each)
            return each @ (bins.size * bins.pair_cost)

        return _crossing(lambda multipliers: variance(multipliers) <= 1)

    def affordable(self, budget: float, refining: bool) -> float:
        """Find the greatest multiplier within the budget."""
        bins = self._bins

        def cost(multipliers: np.ndarray) -> np.ndarray:
            pairs = np.maximum(bins.weight * multipliers, 1)
            each = pairs * bins.pair_cost
            if refining:
                excess = pairs / bins.max_pairs
                cost_of_part = 2 * bins.pilot_cost + bins.max_pairs * bins.pair_cost
                each = np.where(excess > 1, excess**bins.growth * cost_of_part, each)
            return each @ bins.size

        return _crossing(lambda multipliers: cost(multipliers) > budget) / 1.05  # more than the search may overshoot by

    def multiplier_for(self, pairs: int) -> float:
        """Give the multiplier at which the patches that carry the variance share so many pairs."""
        return pairs / (self._bins.weight @ self._bins.size)

    def costs(self, multiplier: float) -> tuple[float, float]:
        """Give the cost of answering now, and the part of it that goes to patches that would be better refined."""
        pairs = np.maximum(self._bins.weight * multiplier, 1)
        costs = self._bins.size * self._bins.pair_cost
        return pairs @ costs, np.maximum(pairs - self._bins.max_pairs, 0) @ costs


def max_pairs(rough: np.ndarray) -> np.ndarray:
    """Give the number of pairs beyond which each patch is better refined."""
    return np.where(rough, OPTIONS.max_pairs_if_rough, OPTIONS.max_pairs_if_smooth)


def _histogram(piloted: PilotedPatches, weight: np.ndarray, pair_cost: int) -> _Bins:
    lowest, per_e = 1e-20, 16  # the weight of the first bin, and the bins to each factor of e
    levels = np.rint(per_e * np.log(np.clip(weight, lowest, 1e40) / lowest)).astype(int)
    counts = np.bincount(2 * levels + piloted.pilot.rough)  # each level has a smooth bin and a rough one
    keys = np.flatnonzero(counts)
    rough = keys % 2 == 1
    shape = piloted.patches.shape
    smooth_growth = 1 / smooth_order(piloted.ladder[-1], shape)
    return _Bins(
        weight=lowest * np.exp(keys // 2 / per_e),
        size=counts[keys],
        pair_cost=np.full(len(keys), pair_cost),
        pilot_cost=np.where(rough, piloted.ladder[0].pilot_cost(False), piloted.scheme.pilot_cost(False)),
        max_pairs=max_pairs(rough),
        smooth_growth=np.full(len(keys), smooth_growth),
        growth=np.where(rough & (shape.dim > 1), 1 - 1 / shape.dim, smooth_growth),
    )


def _crossing(test: Callable[[np.ndarray], np.ndarray]) -> float:
    """Find where a test of multipliers (n, 1) turns true, to about 3 %, on ever finer grids of logarithms."""
    low, step, count = -45.0, 8.0, 16
    for _ in range(3):
        passed = test(np.exp(low + step * np.arange(1, count + 1))[:, None])
        failures = passed.argmax() if passed.any() else count - 1
        low += step * failures
        step /= count
    return float(np.exp(low + count * step))


class AdaptiveIntegration:
    """One adaptive run.

    Parameters
    ----------
    sets : list of PilotedPatches
        The roots of the patch tree.
    sampler : PilotSampler
    fresh : FreshDraws
    limit : int
        The run ends before the integrand's count of evaluations passes this.
    stream : Stream
        For the zooms on singularities.
    """

    def __init__(
        self, sets: list[PilotedPatches], sampler: PilotSampler, fresh: FreshDraws, limit: int, stream: Stream
    ) -> None:
        self._sets = merged(sets)
        self._sampler, self._fresh, self._limit, self._stream = sampler, fresh, limit, stream
        self._integrand = sampler.integrand
        self._start = self._integrand.n_points
        self._measure = sum(each.pilot.measure.sum() for each in sets)
        self._margin = OPTIONS.margin
        self._sources_when_balanced = 1
        self._zooms = 0
        self._zoom_is_current = False  # whether another zoom would find nothing new
        self._zoom_cut_short = False  # whether the budget cut one short
        self._tails = Tails.none(self._integrand)
        self._has_small_feature = self._few_are_rough()
        self._feature_sigma = np.zeros(self._integrand.width)  # the largest deviation that a small feature has shown

    def run(self, aim: Widths, allowed: Widths) -> Sums:
        """Refine towards the half-widths `aim`, until an answer is within those `allowed` or the budget is spent."""
        rounds = 0
        while True:
            rounds += 1
            for each in self._sets:
                self._tails.mark(each)
            allocation = Allocation(self._sets, self._tails.deviations(self._sets), self._target(aim), self._fitted)

            # Refining may use up the budget, and is wasted if the integral diverges, so one zoom comes early.
            due = rounds > OPTIONS.rounds_before_zoom or self._budget < (self._limit - self._start) / 2
            if due and not self._zooms and self._zoom():
                if not self._tails.anywhere.any():
                    self._zoom_is_current = False  # finer patches may yet show a singularity
                continue
            if not self._tails.divergent.all() and (self._refine(allocation) or self._zoom()):
                continue

            before = self._integrand.n_points
            sums, found_feature = self._answer(allocation)
            if sums.within(allowed(sums.value, sums.stderr, sums.mass)) and not found_feature:
                return sums
            if (
                self._budget < SUMS.room_to_repeat * (self._integrand.n_points - before)
                or self._margin > 10 * OPTIONS.margin
            ):
                return sums

            # Draws that fall short, or that find what the pilots missed, have become pilots themselves.
            if found_feature:
                self._zoom_is_current = False
            else:
                self._margin *= OPTIONS.margin_growth
            self._has_small_feature |= self._few_are_rough()

    @property
    def _budget(self) -> int:
        return self._limit - self._integrand.n_points

    @property
    def _fitted(self) -> bool:
        """Whether the fresh draws can reuse the pilots' fixed nodes, which carry no gradients."""
        return not self._integrand.has_gradients

    def _cost_of_pairs(self, piloted: PilotedPatches) -> int:
        """Count the evaluations in one pair of draws on each patch of a set."""
        return len(piloted) * piloted.scheme.pair_cost(self._fitted)

    def _spare(self) -> int:
        """Give the budget beyond the cheapest answer."""
        return self._budget - sum(map(self._cost_of_pairs, self._sets))

    # The target

    def _target(self, aim: Widths) -> np.ndarray:
        """Give the standard error (K,) that the draws are to have, and tell later pilots what is known by now."""
        pilots = [each.pilot for each in self._sets]
        value = np.hstack([pilot.value for pilot in pilots]).sum(1)
        mass = np.hstack([pilot.mass for pilot in pilots])
        sigma = norm(np.hstack([pilot.sigma for pilot in pilots]))
        floor = sum(pilot.noise.sum(1) for pilot in pilots) / 4 + self._unresolved()

        typical = typical_size(mass, np.concatenate([pilot.measure for pilot in pilots]))
        n_bisected = sum(int(each.ancestry.has_parent.sum()) for each in self._sets)
        self._sampler.probing = self._sampler.probing._replace(
            typical=typical, edges=n_bisected < OPTIONS.max_edge_probed
        )

        target = aim(value, np.hypot(sigma, floor), mass.sum(1)) / self._margin
        target = np.minimum(target, self._target_for_feature(sigma))
        # The floor takes its part of the variance, but draws far below it would be wasted.
        floors_part = np.square(np.minimum(floor, target) / (target + TINY))
        target = target * np.sqrt(np.maximum(1 - floors_part, 0))
        target = np.maximum(target, floor / 2)
        target = np.maximum(target, 1e-30 * sigma + TINY)  # keeps the weights finite
        # No work helps an entry that diverges, so its target is one that is met already.
        return np.where(self._tails.divergent, np.maximum(target, 1e3 * sigma), target)

    def _unresolved(self) -> np.ndarray:
        """Give an allowance (K,) for patches that cannot be split. At a singularity most of their mass is unseen."""
        total = np.zeros(self._integrand.width)
        for each in self._sets:
            too_small = each.too_small
            if too_small.any():
                seen = each.pilot.mass[:, too_small & each.pilot.rough].sum(1)
                total += (
                    norm(each.pilot.sigma[:, too_small])
                    + np.maximum(OPTIONS.min_unseen_mass, self._tails.unseen_ratio) * seen
                )
        return total

    def _few_are_rough(self) -> bool:
        rough = sum(int(each.pilot.rough.sum()) for each in self._sets)
        return 0 < rough <= min(OPTIONS.max_feature_patches, sum(map(len, self._sets)) / OPTIONS.max_feature_patches)

    def _target_for_feature(self, sigma: np.ndarray) -> np.ndarray:
        """Give the standard error (K,) at which a small feature has been seen whole, from all the patches' `sigma`.

        A loose tolerance would leave its other parts unseen in the patches next door, and out of the error bar.
        """
        if not self._has_small_feature:
            return np.full(len(sigma), np.inf)
        rough = norm(np.hstack([each.pilot.sigma[:, each.pilot.rough] for each in self._sets]))
        self._feature_sigma = np.maximum(self._feature_sigma, np.where(rough > sigma / 2, rough, 0))
        bounded = self._tails.anywhere == 0
        return np.where((self._feature_sigma > 0) & bounded, self._feature_sigma / OPTIONS.feature_reduction, np.inf)

    # Singularities and hidden peaks

    def _zoom(self) -> bool:
        """Look for singularities and hidden peaks in the rough patches, and say whether the allocation must change."""
        if self._zoom_is_current or self._zooms == OPTIONS.max_zooms:
            return False
        if not any(each.ever_rough.any() for each in self._sets):
            return False
        self._zooms += 1
        singularities = zoom(self._sets, self._integrand, self._stream, self._spare())
        self._tails |= singularities.tails
        self._zoom_cut_short = singularities.cut_short
        has_new_patches = bool(singularities.peaks) and self._grade(singularities)
        self._zoom_is_current = not has_new_patches
        return True

    def _grade(self, singularities: Singularities) -> bool:
        """Cut the patches near hidden peaks down to the peaks' size, and say whether there were any."""
        grading = Grading(np.vstack(singularities.peaks), np.concatenate(singularities.radii))
        before = self._integrand.n_points
        for _ in range(len(self._sets)):
            each = self._sets.pop(0)
            near = grading.too_large(each.patches) & ~each.too_small
            cost = self._sampler.costs(each.patches.shape, self._fitted, edges=True)[0]
            spare_patches = (self._spare() - self._cost_of_pairs(each)) / (2 * cost) - near.sum()
            if spare_patches > 0:
                graded, finished = grading([each.patches.take(near)], spare_patches)
                self._sets.append(each.take(~near))
                self._sets += [self._sampler.roots(patches, 0) for patches in graded]
            else:
                finished = not near.any()
                self._sets.append(each)
            self._zoom_cut_short |= not finished
        self._sets = merged(self._sets)
        return self._integrand.n_points > before

    # Refinement

    def _refine(self, allocation: Allocation) -> bool:
        """Improve the patches that call for it, and say whether any did."""
        if sum(map(_numbers_held, self._sets)) > OPTIONS.max_numbers:
            return False
        multiplier = min(allocation.multiplier(refining=False), allocation.affordable(self._budget, refining=False))
        present = [
            multiplier * weight / max_pairs(each.pilot.rough)
            for each, weight in zip(self._sets, allocation.weights, strict=True)
        ]
        excesses = self._excesses(allocation, present, multiplier)
        forced = self._forced(present, last=all((excess <= 1).all() for excess in excesses))
        moves = [each.moves(excess, mark) for each, excess, mark in zip(self._sets, excesses, forced, strict=True)]
        if not self._fit_budget(moves, excesses, allocation):
            return False
        found = []
        for own in moves:
            found += self._moved(self._sets.pop(0), own)  # each old set is freed as soon as it has been replaced
        self._sets = merged(found)
        return True

    def _moved(self, piloted: PilotedPatches, moves: Moves) -> list[PilotedPatches]:
        """Carry out a set's moves, all those of one kind together."""
        found = []
        n_steps = len(piloted.ladder)
        kinds = n_steps * moves.bisections + moves.steps
        for kind in np.flatnonzero(np.bincount(kinds)).tolist():
            bisections, step = divmod(kind, n_steps)
            part = piloted.take(kinds == kind)
            if bisections:
                part = self._sampler.children(part, bisections, step, self._measure)
            elif step != piloted.step:
                part = self._sampler.raised(part, step)
            found.append(part)
        return found

    def _excesses(self, allocation: Allocation, present: list[np.ndarray], multiplier: float) -> list[np.ndarray]:
        """Give each patch's excess, allowing for what refining the others will gain.

        `present` is the excess at the `multiplier` that an answer would take with no more refining.
        """
        cost, waste = allocation.costs(multiplier)
        worst = max(excess.max() for excess in present)
        roughest = max((excess * each.pilot.rough).max() for excess, each in zip(present, self._sets, strict=True))
        share = 0.0  # of that multiplier, which the refined patches will take
        if (
            waste > OPTIONS.max_wasted_share * (cost + self._integrand.n_points - self._start)
            or roughest > OPTIONS.max_rough_excess
        ):
            share = max(allocation.multiplier(refining=True) / multiplier, OPTIONS.min_worst_excess / worst)
            share = min(share, allocation.affordable(self._budget, refining=True) / multiplier, 1)
        return [np.maximum(np.minimum(each, 1), share * each) for each in present]

    def _forced(self, present: list[np.ndarray], last: bool) -> list[np.ndarray]:
        """Mark the patches to split whatever their variance: those that must be, and those beside far smaller ones."""
        marks = [each.ancestry.must_split for each in self._sets]
        sources = [
            each.ancestry.has_parent & (excess > OPTIONS.balancing_excess)
            for each, excess in zip(self._sets, present, strict=True)
        ]
        count = sum(map(np.count_nonzero, sources))
        least_change = 0.02 if last else 0.5  # in the logarithm of their number
        if count < OPTIONS.max_always_balanced or abs(np.log(count / self._sources_when_balanced)) > least_change:
            marks = [mark | coarse for mark, coarse in zip(marks, too_coarse(self._sets, sources), strict=True)]
            self._sources_when_balanced = max(count, 1)
        return [mark & ~each.too_small for mark, each in zip(marks, self._sets, strict=True)]

    def _fit_budget(self, moves: list[Moves], excesses: list[np.ndarray], allocation: Allocation) -> bool:
        """Drop the least pressing moves, until the budget covers the rest and an answer. Say whether any are left."""
        prices = []
        for each, (bisections, steps) in zip(self._sets, moves, strict=True):
            costs = self._sampler.costs(each.patches.shape, self._fitted)
            changed = (bisections > 0) | (steps != each.step)
            prices.append(np.where(changed, costs[steps] << bisections, 0))
        price = np.concatenate(prices)
        spare = self._budget - sum(
            len(each) * cost for each, cost in zip(self._sets, allocation.pair_costs, strict=True)
        )
        spare -= min(self._budget // 4, OPTIONS.min_pairs * max(allocation.pair_costs))
        if price.sum() > spare:
            order = np.argsort(-np.concatenate(excesses), kind="stable")
            dropped = np.zeros(len(order), bool)
            dropped[order] = np.cumsum(price[order]) > spare
            for each, own, mark in zip(self._sets, moves, by_set(dropped, self._sets), strict=True):
                own.bisections[mark] = 0
                own.steps[mark] = each.step
            price[dropped] = 0
        return bool(price.any())

    # The answer

    def _counts(self, allocation: Allocation) -> list[np.ndarray]:
        """Choose the number of pairs of fresh draws on each patch."""
        if all(_saw_a_constant(each.pilot) for each in self._sets):
            density = OPTIONS.nodes_if_constant / (self._measure or 1)
            wanted = [density * each.pilot.measure / each.scheme.pair_cost(self._fitted) for each in self._sets]
        else:
            multiplier = max(allocation.multiplier(refining=False), allocation.multiplier_for(OPTIONS.min_pairs))
            multiplier = min(multiplier, allocation.affordable(self._budget, refining=False))
            wanted = [weight * multiplier for weight in allocation.weights]
        least = OPTIONS.min_pairs / sum(
            map(len, self._sets)
        )  # among few patches, one low pilot must not decide the error bar
        wanted = [each.clip(least) for each in wanted]
        while True:
            counts = [np.maximum(np.rint(each), 1).astype(np.int64) for each in wanted]
            spent = sum(int(each.sum()) * cost for each, cost in zip(counts, allocation.pair_costs, strict=True))
            if spent <= self._budget or all(each.max() == 1 for each in counts):
                return counts
            wanted = [0.95 * each for each in wanted]

    def _answer(self, allocation: Allocation) -> tuple[Sums, bool]:
        """Sum fresh draws, and say whether they met something that the pilots had not."""
        counts = self._counts(allocation)
        sums, expected, seen = Sums.zero(), [], []
        for each, count, sigma in zip(self._sets, counts, self._tails.deviations(self._sets), strict=True):
            fit = each.pilot.fit if self._fitted else None
            part, deviations = self._fresh.pairs(each.scheme, each.patches, count, fit)
            sums += part
            seen.append(deviations)
            expected.append(sigma / np.sqrt(2 * count))
        predicted = norm(np.hstack(expected))

        found_feature = False
        for each, deviations, count in zip(self._sets, seen, counts, strict=True):
            found_feature |= _learn_from_draws(each, deviations, count, predicted)
        sums.sigma = np.maximum(sums.sigma, predicted)
        sums.floor = sums.floor + self._unresolved()
        sums.divergent = self._tails.divergent.astype(float)
        sums.unchecked = float(self._zoom_cut_short)
        return sums, found_feature


def _learn_from_draws(piloted: PilotedPatches, deviations: np.ndarray, pairs: np.ndarray, stderr: np.ndarray) -> bool:
    """Raise the pilots to the largest deviations (K, C) in so many `pairs` (C,). Say whether any shows a feature.

    One does if the pilot had no hint of it, and it moves the answer by more than the `stderr` (K,) that was predicted.
    """
    pilot = piloted.pilot
    unforeseen = deviations > SUMS.new_feature_ratio * np.maximum(pilot.sigma, pilot.noise)
    missed = (unforeseen & (deviations / pairs > stderr[:, None])).any(0) & ~piloted.too_small
    piloted.mark_missed(missed, (deviations / np.sqrt(pairs))[:, missed])
    # The largest of n deviations is about sqrt(1 + log n) typical ones.
    np.maximum(pilot.sigma, deviations / np.sqrt(1 + np.log(pairs)), out=pilot.sigma)
    return bool(missed.any())


def _saw_a_constant(pilot: Pilot) -> bool:
    return bool((pilot.sigma <= pilot.noise).all() and (np.abs(pilot.fit) <= pilot.noise[:, None]).all())


def _numbers_held(piloted: PilotedPatches) -> int:
    """Count them roughly: the fits, some for each patch, and some more for each entry of the integrand."""
    n_entries = len(piloted.pilot.value)
    return piloted.pilot.fit.size + len(piloted) * (20 + 4 * n_entries)
