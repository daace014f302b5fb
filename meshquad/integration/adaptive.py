"""Integrating some patches to a tolerance: refine on pilot draws, then answer from fresh ones.

The next evaluations go into more draws or into better patches. With variances in units of the target, a patch's *need*
is w = sqrt(variance of a pair / cost of a pair). At an *effort* p, Neyman's allocation gives it w p pairs. Past a few
pairs it is cheaper to split the patch or raise its degree.

A patch's *excess* is how many times too large its deviation is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..quadrature.patches import by_set
from ..quadrature.pilots.patch_tree import Moves, PilotedPatches, PilotSampler, merged, smooth_order, too_coarse
from ..quadrature.pilots.schemes import TINY, Pilot, typical_size
from ..rules import Stream
from .search import Grading
from .singularities import Singularities, Tails, examine
from .sums import ROOM_TO_REPEAT, SURPRISE, FreshDraws, Sums, norm

_WORTH_IF_SMOOTH, _WORTH_IF_ROUGH = 1.5, 3.0  # the pairs beyond which a patch is better refined
_BINS_AN_E = 16  # to each factor of e in the need
_LEAST_NEED, _MOST_NEED = 1e-20, 1e40  # the ends of the histogram
_OVERSHOOT = 1.05  # a little more than `_crossing` may overshoot by

# From an estimate's value, standard error and mass, the half-width (K,) that it should have.
Widths = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

# The answer.
_MARGIN = 2.9  # the half-width aimed for, in standard errors, so that the fresh draws seldom fall short
_MARGIN_GROWTH, _MOST_MARGIN = 1.15, 10 * _MARGIN  # each time that they do, and where the run gives up
_PAIRS = 24  # the fewest pairs from which to take an error bar
_BLANK = 1 << 14  # the nodes spread evenly if the pilots saw only a constant
_LEAST_UNSEEN = 3  # the mass taken to hide in a rough patch that cannot be split, in units of that seen there

# Refinement.
_MEMORY = 1 << 25  # the numbers that the patch tree may hold
_NUMBERS_A_PATCH, _NUMBERS_AN_ENTRY = 20, 4  # that it holds beside the fits
_MOST_WASTE = 0.1  # of the run's cost; refining pays once more than this would go to patches that are better refined
_MOST_ROUGH_EXCESS = 3  # more draws are no cure for a rough patch, whose variance may be far larger than it looks
_LEAST_PROGRESS = 1.5  # the excess that the worst patch is given at least, so that a round refines something
_FEW = 500  # patches, among which a single one can spoil the answer, so that their edges are probed too
_SOURCE_EXCESS = 0.02  # a bisected patch with more than this makes its far larger neighbours split
_MANY_SOURCES = 10 * _FEW  # among which the search for such neighbours is slow, and waits until their number changes
_CHANGE, _LAST_CHANGE = 0.5, 0.02  # in the logarithm of that number; the second once nothing else needs refining
_MOST_STEPS = 16  # no ladder has more

# Small features and singularities.
_GLIMPSES = 16  # rough patches; so few, among as many times more, may be only parts of a small feature
_CLOSER = 16  # how far the deviation of such patches must fall, whatever the tolerance, until its outline is known
_EXAMINATIONS = 4  # the most times that a run zooms in on its rough patches
_EARLY = 4  # rounds of refinement, after which it does so for the first time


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
        self._margin = _MARGIN
        self._sources_when_balanced = 1
        self._examinations = 0
        self._examined = False  # whether another examination would find nothing new
        self._undecided = False  # whether the budget cut one short
        self._tails = Tails.none(self._integrand)
        self._has_glimpse = self._few_are_rough()
        self._glimpsed = np.zeros(self._integrand.width)  # the largest deviation that a glimpsed feature has shown

    def run(self, aim: Widths, allowed: Widths) -> Sums:
        """Refine towards the half-widths `aim`, until an answer is within those `allowed` or the budget is spent."""
        rounds = 0
        while True:
            rounds += 1
            for each in self._sets:
                self._tails.mark(each)
            plan = Allocation(self._sets, self._tails.deviations(self._sets), self._target(aim), self._fitted)

            # Refining may use up the budget, and is wasted if the integral diverges, so one examination comes early.
            due = rounds > _EARLY or self._budget < (self._limit - self._start) / 2
            if due and not self._examinations and self._examine():
                if not self._tails.anywhere.any():
                    self._examined = False  # finer patches may yet show a singularity
                continue
            if not self._tails.divergent.all() and (self._refine(plan) or self._examine()):
                continue

            before = self._integrand.n_points
            sums, surprised = self._answer(plan)
            if sums.within(allowed(sums.value, sums.stderr, sums.mass)) and not surprised:
                return sums
            if self._budget < ROOM_TO_REPEAT * (self._integrand.n_points - before) or self._margin > _MOST_MARGIN:
                return sums

            # Draws that fall short, or that find what the pilots missed, have become pilots themselves.
            if surprised:
                self._examined = False
            else:
                self._margin *= _MARGIN_GROWTH
            self._has_glimpse |= self._few_are_rough()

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
        n_bisected = sum(int(each.history.has_parent.sum()) for each in self._sets)
        self._sampler.probing = self._sampler.probing._replace(typical=typical, edges=n_bisected < _FEW)

        target = aim(value, np.hypot(sigma, floor), mass.sum(1)) / self._margin
        target = np.minimum(target, self._closer_look(sigma))
        # The floor takes its part of the variance, but draws far below it would be wasted.
        floors_part = np.square(np.minimum(floor, target) / (target + TINY))
        target = target * np.sqrt(np.maximum(1 - floors_part, 0))
        target = np.maximum(target, floor / 2)
        target = np.maximum(target, 1e-30 * sigma + TINY)  # keeps the needs finite
        # No work helps an entry that diverges, so its target is one that is met already.
        return np.where(self._tails.divergent, np.maximum(target, 1e3 * sigma), target)

    def _unresolved(self) -> np.ndarray:
        """Give an allowance (K,) for patches that cannot be split. At a singularity most of their mass is unseen."""
        total = np.zeros(self._integrand.width)
        for each in self._sets:
            stuck = each.stuck
            if stuck.any():
                seen = each.pilot.mass[:, stuck & each.pilot.rough].sum(1)
                total += norm(each.pilot.sigma[:, stuck]) + np.maximum(_LEAST_UNSEEN, self._tails.odds) * seen
        return total

    def _few_are_rough(self) -> bool:
        rough = sum(int(each.pilot.rough.sum()) for each in self._sets)
        return 0 < rough <= min(_GLIMPSES, sum(map(len, self._sets)) / _GLIMPSES)

    def _closer_look(self, sigma: np.ndarray) -> np.ndarray:
        """Give the standard error (K,) at which a glimpsed feature has been seen whole, from all the patches' `sigma`.

        A loose tolerance would leave its other parts unseen in the patches next door, and out of the error bar.
        """
        if not self._has_glimpse:
            return np.full(len(sigma), np.inf)
        rough = norm(np.hstack([each.pilot.sigma[:, each.pilot.rough] for each in self._sets]))
        self._glimpsed = np.maximum(self._glimpsed, np.where(rough > sigma / 2, rough, 0))
        bounded = self._tails.anywhere == 0
        return np.where((self._glimpsed > 0) & bounded, self._glimpsed / _CLOSER, np.inf)

    # Singularities and hidden peaks

    def _examine(self) -> bool:
        """Look for singularities and hidden peaks in the rough patches, and say whether the plan must change."""
        if self._examined or self._examinations == _EXAMINATIONS:
            return False
        if not any(each.suspect.any() for each in self._sets):
            return False
        self._examinations += 1
        singularities = examine(self._sets, self._integrand, self._stream, self._spare())
        self._tails |= singularities.tails
        self._undecided = singularities.undecided
        has_new_patches = bool(singularities.peaks) and self._grade(singularities)
        self._examined = not has_new_patches
        return True

    def _grade(self, singularities: Singularities) -> bool:
        """Cut the patches near hidden peaks down to the peaks' size, and say whether there were any."""
        grading = Grading(np.vstack(singularities.peaks), np.concatenate(singularities.radii))
        before = self._integrand.n_points
        for _ in range(len(self._sets)):
            each = self._sets.pop(0)
            near = grading.too_large(each.patches) & ~each.stuck
            cost = self._sampler.costs(each.patches.shape, self._fitted, edges=True)[0]
            spare_patches = (self._spare() - self._cost_of_pairs(each)) / (2 * cost) - near.sum()
            if spare_patches > 0:
                graded, finished = grading([each.patches.take(near)], spare_patches)
                self._sets.append(each.take(~near))
                self._sets += [self._sampler.roots(patches, 0) for patches in graded]
            else:
                finished = not near.any()
                self._sets.append(each)
            self._undecided |= not finished
        self._sets = merged(self._sets)
        return self._integrand.n_points > before

    # Refinement

    def _refine(self, plan: Allocation) -> bool:
        """Improve the patches that need it, and say whether any did."""
        if sum(map(_numbers_held, self._sets)) > _MEMORY:
            return False
        effort = min(plan.effort(refining=False), plan.affordable(self._budget, refining=False))
        present = [
            effort * need / pairs_worth(each.pilot.rough) for each, need in zip(self._sets, plan.needs, strict=True)
        ]
        excesses = self._excesses(plan, present, effort)
        forced = self._forced(present, last=all((excess <= 1).all() for excess in excesses))
        moves = [each.moves(excess, mark) for each, excess, mark in zip(self._sets, excesses, forced, strict=True)]
        if not self._trim(moves, excesses, plan):
            return False
        found = []
        for own in moves:
            found += self._moved(self._sets.pop(0), own)  # each old set is freed as soon as it has been replaced
        self._sets = merged(found)
        return True

    def _moved(self, piloted: PilotedPatches, moves: Moves) -> list[PilotedPatches]:
        """Carry out a set's moves, all those of one kind together."""
        found = []
        kinds = _MOST_STEPS * moves.bisections + moves.steps
        for kind in np.flatnonzero(np.bincount(kinds)).tolist():
            bisections, step = divmod(kind, _MOST_STEPS)
            part = piloted.take(kinds == kind)
            if bisections:
                part = self._sampler.children(part, bisections, step, self._measure)
            elif step != piloted.step:
                part = self._sampler.raised(part, step)
            found.append(part)
        return found

    def _excesses(self, plan: Allocation, present: list[np.ndarray], effort: float) -> list[np.ndarray]:
        """Give each patch's excess, allowing for what refining the others will gain.

        `present` is the excess at the `effort` that an answer would take with no more refining.
        """
        cost, waste = plan.costs(effort)
        worst = max(excess.max() for excess in present)
        roughest = max((excess * each.pilot.rough).max() for excess, each in zip(present, self._sets, strict=True))
        share = 0.0  # of that effort, which the refined patches will take
        if waste > _MOST_WASTE * (cost + self._integrand.n_points - self._start) or roughest > _MOST_ROUGH_EXCESS:
            share = max(plan.effort(refining=True) / effort, _LEAST_PROGRESS / worst)
            share = min(share, plan.affordable(self._budget, refining=True) / effort, 1)
        return [np.maximum(np.minimum(each, 1), share * each) for each in present]

    def _forced(self, present: list[np.ndarray], last: bool) -> list[np.ndarray]:
        """Mark the patches to split whatever their variance: the urgent, and those beside far smaller ones."""
        marks = [each.history.urgent for each in self._sets]
        sources = [
            each.history.has_parent & (excess > _SOURCE_EXCESS)
            for each, excess in zip(self._sets, present, strict=True)
        ]
        count = sum(map(np.count_nonzero, sources))
        least_change = _LAST_CHANGE if last else _CHANGE
        if count < _MANY_SOURCES or abs(np.log(count / self._sources_when_balanced)) > least_change:
            marks = [mark | coarse for mark, coarse in zip(marks, too_coarse(self._sets, sources), strict=True)]
            self._sources_when_balanced = max(count, 1)
        return [mark & ~each.stuck for mark, each in zip(marks, self._sets, strict=True)]

    def _trim(self, moves: list[Moves], excesses: list[np.ndarray], plan: Allocation) -> bool:
        """Drop the least pressing moves, until the budget covers the rest and an answer. Say whether any are left."""
        prices = []
        for each, (bisections, steps) in zip(self._sets, moves, strict=True):
            costs = self._sampler.costs(each.patches.shape, self._fitted)
            changed = (bisections > 0) | (steps != each.step)
            prices.append(np.where(changed, costs[steps] << bisections, 0))
        price = np.concatenate(prices)
        spare = self._budget - sum(len(each) * cost for each, cost in zip(self._sets, plan.pair_costs, strict=True))
        spare -= min(self._budget // 4, _PAIRS * max(plan.pair_costs))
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

    def _counts(self, plan: Allocation) -> list[np.ndarray]:
        """Choose the number of pairs of fresh draws on each patch."""
        if all(_saw_a_constant(each.pilot) for each in self._sets):
            density = _BLANK / (self._measure or 1)
            wanted = [density * each.pilot.measure / each.scheme.pair_cost(self._fitted) for each in self._sets]
        else:
            effort = max(plan.effort(refining=False), plan.effort_for(_PAIRS))
            effort = min(effort, plan.affordable(self._budget, refining=False))
            wanted = [need * effort for need in plan.needs]
        least = _PAIRS / sum(map(len, self._sets))  # among few patches, one low pilot must not decide the error bar
        wanted = [each.clip(least) for each in wanted]
        while True:
            counts = [np.maximum(np.rint(each), 1).astype(np.int64) for each in wanted]
            spent = sum(int(each.sum()) * cost for each, cost in zip(counts, plan.pair_costs, strict=True))
            if spent <= self._budget or all(each.max() == 1 for each in counts):
                return counts
            wanted = [0.95 * each for each in wanted]

    def _answer(self, plan: Allocation) -> tuple[Sums, bool]:
        """Sum fresh draws, and say whether they met something that the pilots had not."""
        counts = self._counts(plan)
        sums, expected, seen = Sums.zero(), [], []
        for each, count, sigma in zip(self._sets, counts, self._tails.deviations(self._sets), strict=True):
            fit = each.pilot.fit if self._fitted else None
            part, deviations = self._fresh.pairs(each.scheme, each.patches, count, fit)
            sums += part
            seen.append(deviations)
            expected.append(sigma / np.sqrt(2 * count))
        predicted = norm(np.hstack(expected))

        surprised = False
        for each, deviations, count in zip(self._sets, seen, counts, strict=True):
            surprised |= _learn_from_draws(each, deviations, count, predicted)
        sums.sigma = np.maximum(sums.sigma, predicted)
        sums.floor = sums.floor + self._unresolved()
        sums.divergent = self._tails.divergent.astype(float)
        sums.unchecked = float(self._undecided)
        return sums, surprised


def _learn_from_draws(piloted: PilotedPatches, deviations: np.ndarray, pairs: np.ndarray, stderr: np.ndarray) -> bool:
    """Raise the pilots to the largest deviations (K, C) in so many `pairs` (C,), and say whether any is alarming.

    It is if the pilot had no hint of it, and it moves the answer by more than the `stderr` (K,) that was predicted.
    """
    pilot = piloted.pilot
    unforeseen = deviations > SURPRISE * np.maximum(pilot.sigma, pilot.noise)
    alarming = (unforeseen & (deviations / pairs > stderr[:, None])).any(0) & ~piloted.stuck
    piloted.alarm(alarming, (deviations / np.sqrt(pairs))[:, alarming])
    # The largest of n deviations is about sqrt(1 + log n) typical ones.
    np.maximum(pilot.sigma, deviations / np.sqrt(1 + np.log(pairs)), out=pilot.sigma)
    return bool(alarming.any())


def _saw_a_constant(pilot: Pilot) -> bool:
    return bool((pilot.sigma <= pilot.noise).all() and (np.abs(pilot.fit) <= pilot.noise[:, None]).all())


def _numbers_held(piloted: PilotedPatches) -> int:
    n_entries = len(piloted.pilot.value)
    return piloted.pilot.fit.size + len(piloted) * (_NUMBERS_A_PATCH + _NUMBERS_AN_ENTRY * n_entries)
