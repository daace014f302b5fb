"""Choosing how to reach an answer with an unbiased rule, which depends on how fine the mesh is.

From the most careful strategy to the cheapest:

- adapt all the patches together, or, if they are too many to hold, one portion at a time;
- *sweep*: make one pair of draws on each patch, with no pilots;
- draw on clusters of cells, if the budget does not reach them all.

A *survey* of some of the patches first tells which step of the ladder to start from, and whether a sweep will do.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..cells import Shape
from ..mesh.blocks import chunks, dealt
from ..quadrature.patches import Patches, subdivided
from ..quadrature.pilots.patch_tree import PilotedPatches, PilotSampler
from ..quadrature.pilots.schemes import Scheme, schemes_for
from ..rules import Stream
from .adaptive import AdaptiveIntegration
from .non_adaptive import on_clusters
from .search import Search
from .sums import ROOM_TO_REPEAT, SURPRISE, FreshDraws, Sums, norm
from .tolerance import Tolerance

_LEAST_NODES = 250  # for each dimension in the first look, even with no search
_FEW = 32  # patches, among which a high degree is used without a survey
_MANY = 20_000  # patches, among which a survey may stand in for the pilot draws
_AT_ONCE = 1 << 17  # patches adapted together, for a scalar integrand
_RUN = 256  # neighbouring patches that go into the same portion
_FIRST_LOOK_SHARE = 0.9  # of the budget, the most that a pilot and a pair of draws on every patch may take
_DEGREES_BEYOND_DIGITS = 6  # the starting degree is at most the digits asked for, and this many more
_LEAST_FREEDOM = 100  # of a sweep's error bar; if fewer cells carry its variance, they hold what the survey missed
_PORTION_SHARE = 0.9  # of its part of the tolerance, which a portion works to, so that their sum seldom falls short
_PEAK = 4  # a portion whose value is this many times the mass guessed for the whole holds a peak that the guess missed

# A survey takes one patch in so many, within these numbers of patches and this share of the budget.
_SURVEY_ONE_IN, _SURVEY_LEAST, _SURVEY_MOST, _SURVEY_SHARE = 16, 12, 2048, 0.04
_SWEEP_MARGIN = 0.7  # a sweep will do if its predicted error is within this share of the target
_REFINING_COST = 1.2  # the guess at what a patch that falls short will cost, in first looks at the highest step


class _Survey(NamedTuple):
    step: int  # the best to start from
    sweep_will_do: bool  # whether one pair of draws on each patch should meet the tolerance
    guess: Sums  # a rough integral


class StrategySelector:
    """Integrates over some patches, by the strategy that suits their number and the budget.

    Parameters
    ----------
    fresh : FreshDraws
    search : Search
    rule : str or None
        An unbiased one, or None to choose patch by patch.
    tolerance : Tolerance
    limit : int
        The work ends before the integrand's count of evaluations passes this.
    stream : Stream
    """

    def __init__(
        self, fresh: FreshDraws, search: Search, rule: str | None, tolerance: Tolerance, limit: int, stream: Stream
    ) -> None:
        self._fresh, self._search, self._rule = fresh, search, rule
        self._tolerance, self._limit = tolerance, limit
        self._integrand = fresh.integrand
        pilot_stream, self._cluster_stream, self._survey_stream, self._zoom_stream = map(stream.child, range(4))
        self._sampler = PilotSampler(self._integrand, rule, pilot_stream, tolerance.inset)
        self._sets: list[Patches] = []
        self._least_steps: list[int] = []  # for each set, the lowest step that has the search's nodes
        # For each set, the patches on which a sweep saw the largest deviations, and those deviations.
        self._sightings: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}

    def sums(self, sets: list[Patches]) -> Sums:
        """Integrate over the patches, and record how finely they were searched."""
        tiles, followed_hints = self._search.tiles(sets, self._rule, self._budget)
        self._sets = [each.patches for each in tiles]
        self._least_steps = [each.step for each in tiles]
        if self._affords(0):
            self._subdivide(min(_LEAST_NODES * sets[0].shape.dim, self._budget // 8))
            survey = self._survey()
            step, sums = survey.step, self._after_survey(survey)
        elif self._cost(0, with_pilots=False) <= self._budget and self._count > _FEW:
            step, sums = 0, self._sweep(0)
            sums.unchecked = sums.rests_on_few(self._count)
        else:
            digits = self._tolerance.digits
            return on_clusters(self._fresh, self._rule, sets, self._search, digits, self._limit, self._cluster_stream)
        pairs = zip(self._sets, self._schemes(step), strict=True)
        sums.resolution = max(self._search.reached(patches, scheme.pair_cost(False)) for patches, scheme in pairs)
        if not followed_hints:
            sums.unchecked += 1
        return sums

    def _after_survey(self, survey: _Survey) -> Sums:
        """Sweep if that should do, and otherwise or if it does not, adapt."""
        step, guess = survey.step, survey.guess
        if survey.sweep_will_do and self._count > _MANY:
            guess = self._sweep(step)
            trusted = self._met(guess) and (guess.freedom >= _LEAST_FREEDOM).all()
            if trusted or not self._affords(step):
                return guess
        # Each further entry of the integrand counts as a quarter of a scalar's patch.
        n_portions = -(-self._count * (3 + self._integrand.width) // (4 * _AT_ONCE))
        if n_portions == 1 or self._count <= _RUN:
            everything = [np.arange(len(patches)) for patches in self._sets]
            return self._adaptation(everything, step, self._limit).run(self._tolerance.aim, self._tolerance.allowed)
        while True:
            before = self._integrand.n_points
            guess = self._in_portions(n_portions, step, guess)
            if self._met(guess) or self._budget < ROOM_TO_REPEAT * (self._integrand.n_points - before):
                return guess

    # Steps and their costs

    @property
    def _budget(self) -> int:
        return self._limit - self._integrand.n_points

    @property
    def _count(self) -> int:
        return sum(map(len, self._sets))

    def _scheme(self, shape: Shape, step: int) -> Scheme:
        ladder = schemes_for(self._rule, shape)
        return ladder[min(step, len(ladder) - 1)]

    def _steps(self, step: int) -> list[int]:
        """Give, for each set, the nearest to this step that its ladder and the search allow."""
        lasts = [len(schemes_for(self._rule, patches.shape)) - 1 for patches in self._sets]
        return np.clip(step, self._least_steps, lasts).tolist()

    def _schemes(self, step: int) -> list[Scheme]:
        return [self._scheme(patches.shape, own) for patches, own in zip(self._sets, self._steps(step), strict=True)]

    def _cost(self, step: int, with_pilots: bool = True, sizes: list[int] | None = None) -> int:
        """Count the evaluations in one pair of draws on each patch, or on `sizes` of each set's patches."""
        schemes = self._schemes(step)
        costs = np.array([scheme.pair_cost(False) for scheme in schemes])
        if with_pilots:
            costs += [scheme.pilot_cost(True) for scheme in schemes]
        return int(np.dot(costs, sizes or list(map(len, self._sets))))

    def _affords(self, step: int) -> bool:
        return self._cost(step) <= _FIRST_LOOK_SHARE * self._budget

    def _highest_step(self) -> int:
        """Find the highest step that half the budget covers and the tolerance may call for."""
        longest = max((schemes_for(self._rule, patches.shape) for patches in self._sets), key=len)
        most_degree = self._tolerance.digits + _DEGREES_BEYOND_DIGITS
        steps = [step for step, scheme in enumerate(longest) if scheme.degree <= most_degree]
        return max((step for step in steps if self._cost(step) <= self._budget / 2), default=0)

    def _met(self, sums: Sums) -> bool:
        return sums.within(self._tolerance.allowed(sums.value, sums.stderr, sums.mass))

    # The first look

    def _subdivide(self, points: int) -> None:
        """Bisect the patches until the first look has so many nodes.

        A few patches take a high degree. Many may take the lowest, and must have the nodes even then.
        """
        if self._cost(0, with_pilots=False) >= points and (self._count > _FEW or any(self._least_steps)):
            return
        top, before = self._highest_step(), self._count
        self._sets = subdivided(self._sets, points, lambda shape: self._scheme(shape, top).pilot_cost(True))
        if self._count > max(_FEW, before):
            self._sets = subdivided(self._sets, points, lambda shape: self._scheme(shape, 0).pair_cost(False))
        self._least_steps = [max(self._least_steps)] * len(self._sets)

    def _survey(self) -> _Survey:
        """Climb the ladder on a sample of the patches, to find the step from which an answer should cost least."""
        top, count = self._highest_step(), self._count
        guess = Sums.zero()
        if count <= _FEW:
            return _Survey(top, False, guess)
        rows = self._sample_for_survey(top)
        sizes = list(map(len, rows))
        weights = np.repeat(np.divide(list(map(len, self._sets)), sizes), sizes)  # the patches that each stands for
        best_step, least_cost = 0, np.inf
        for step in range(min(*self._least_steps, top), top + 1):
            cost: float = self._cost(step)
            if cost >= least_cost or self._cost(step, sizes=sizes) + cost > self._budget:
                break
            pilots = [each.pilot for each in self._roots(rows, step)]
            value = np.hstack([pilot.value for pilot in pilots])
            sigma = np.hstack([pilot.sigma for pilot in pilots])
            noise = np.hstack([pilot.noise for pilot in pilots])
            mass = np.hstack([pilot.mass for pilot in pilots])
            scatter = norm(np.abs(value - value.mean(1, keepdims=True)) * weights)
            guess = replace(Sums.zero(len(value)), value=value @ weights, sigma=scatter, mass=mass @ weights)

            # The standard error that an adaptation would aim for, which is about a third of the half-width.
            target = np.maximum(self._tolerance.allowed(guess.value, scatter, guess.mass) / 3, noise @ weights / 4)
            if (norm(sigma * np.sqrt(weights / 2)) <= _SWEEP_MARGIN * target).all():
                return _Survey(step, True, guess)
            falls_short = (sigma * np.sqrt(count / 4) > target[:, None]).any(0)
            cost += _REFINING_COST * self._cost(top) * (falls_short @ weights) / count
            if cost < least_cost:
                best_step, least_cost = step, cost
        return _Survey(best_step, False, guess)

    def _sample_for_survey(self, top: int) -> list[np.ndarray]:
        """Pick the same share of each set's patches, and give their sorted numbers."""
        wanted = min(max(self._count / _SURVEY_ONE_IN, _SURVEY_LEAST), _SURVEY_MOST)
        share = min(wanted / self._count, _SURVEY_SHARE * self._budget / self._cost(top))
        random = np.random.default_rng(self._survey_stream.seed)
        rows = []
        for patches in self._sets:
            size = int(np.ceil(share * len(patches)))
            rows.append(np.sort(random.choice(len(patches), size, replace=False)))
        return rows

    def _roots(self, rows: list[np.ndarray], step: int) -> Iterator[PilotedPatches]:
        """Pilot some of each set's patches, whose numbers are sorted, and tell them what a sweep saw there."""
        for number, (patches, own, own_step) in enumerate(zip(self._sets, rows, self._steps(step), strict=True)):
            if not len(own):
                continue
            roots = self._sampler.roots(patches.take(own), own_step)
            for seen, deviations in self._sightings.get(number, []):
                index = np.minimum(np.searchsorted(own, seen), len(own) - 1)
                known = np.maximum(roots.pilot.sigma[:, index], roots.pilot.noise[:, index])
                missed = (own[index] == seen) & (deviations > SURPRISE * known).any(0)
                roots.alarm(index[missed], deviations[:, missed])
            yield roots

    # The strategies

    def _adaptation(self, rows: list[np.ndarray], step: int, limit: int) -> AdaptiveIntegration:
        return AdaptiveIntegration(list(self._roots(rows, step)), self._sampler, self._fresh, limit, self._zoom_stream)

    def _sweep(self, step: int) -> Sums:
        """Make one pair of draws on each patch, and note where they differed most."""
        total = Sums.zero()
        for number, (patches, scheme) in enumerate(zip(self._sets, self._schemes(step), strict=True)):
            self._sightings[number] = []
            for part in chunks(len(patches), 16 * self._integrand.patches_at_once(scheme.pair_cost(False))):
                sums, deviations = self._fresh.pairs(scheme, patches.take(part), np.ones(part.stop - part.start, int))
                worst = np.unique(deviations.argmax(1))
                self._sightings[number].append((part.start + worst, deviations[:, worst]))
                total += sums
        return total

    def _in_portions(self, n_portions: int, step: int, guess: Sums) -> Sums:
        """Adapt one portion of the mesh at a time, each to its share of the variance, and keep only its sums."""
        total = Sums.zero()
        whole_cost = cost_left = self._cost(step)
        allowed = self._tolerance.allowed(guess.value, guess.stderr, guess.mass)
        for turn in range(n_portions):
            rows = [dealt(len(patches), turn, n_portions, _RUN) for patches in self._sets]
            cost = self._cost(step, sizes=list(map(len, rows)))
            if not cost:
                continue
            share = _PORTION_SHARE * np.sqrt(cost / whole_cost)

            def widths(value: np.ndarray, stderr: np.ndarray, mass: np.ndarray, share: float = share) -> np.ndarray:
                has_peak = np.abs(value) > _PEAK * guess.mass
                return share * np.maximum(allowed, self._tolerance.rtol * np.abs(value) * has_peak)

            limit = self._integrand.n_points + self._budget * cost // cost_left
            total += self._adaptation(rows, step, limit).run(widths, widths)
            cost_left -= cost
        return total
