"""The strategies that reach an answer, and the choice among them, which depends on how fine the mesh is.

Monte Carlo and the rules that are biased on purpose do not adapt. Any other rule has a ladder of strategies.

From the most careful strategy to the cheapest:

- adapt all the patches together, or, if they are too many to hold, one portion at a time;
- *sweep*: make one pair of draws on each patch, with no pilots;
- draw on clusters of cells, if the budget does not reach them all.

A *survey* of some of the patches first tells which step of the ladder to start from, and whether a sweep will do.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape
from ..mesh import detached
from ..mesh.blocks import chunks, dealt
from ..quadrature.clusters import OPTIONS
from ..quadrature.core import SLACK, QuadratureCore
from ..quadrature.patches import Patches, measures_of, subdivided
from ..quadrature.pilots.integrand import Integrand, Values
from ..quadrature.pilots.patch_tree import PilotedPatches, PilotSampler
from ..quadrature.pilots.schemes import TINY, AnyScheme, Scheme, schemes_for
from ..rules import MONTE_CARLO, Stream, named_degree, rule_for
from ..support.errors import MeshquadError
from .adaptive import AdaptiveIntegration
from .search import Search
from .sums import ROOM_TO_REPEAT, SURPRISE, FreshDraws, Sums, Tolerance, norm

_FIRST_NODES = 1 << 14  # of Monte Carlo's first round, unless the search or the budget says otherwise
_OVERSHOOT = 1.3  # each later round aims for an interval this many times narrower than is allowed
_GROWTH_IF_UNSURE = 4  # the least factor on the next round, if a few draws carry the variance
_LEAST_PAIRS = 4  # that give an error bar
_LEAST_CLUSTERS = 16  # the degree is lowered until there are so many, since each gives the error bar one freedom
_CLUSTER_DEGREES = 2, 5  # the range from which the tolerance chooses; a higher one takes long to set up
_MOST_CLUSTERED = 1 << 15  # nodes in one draw; a larger budget repeats it
_LEAST_PAIRS_AT_ONCE = 1 << 12
_ROUGH_NODES = 256  # of a rough integral
_MOST_PATCHES = 1 << 20  # that a biased rule is given
_ROOM_TO_DOUBLE = 2.5  # its next round has about twice the nodes, and needs a budget of this many times
_STANDS_OUT = 10  # times the integrand's mean size; a smooth one gives about 4, and a singular one 30 or more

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


def at_points(fresh: FreshDraws, sets: list[Patches]) -> Sums:
    """Integrate over a mesh of vertices, where the integral is a sum."""
    return _everywhere(fresh, "P0", sets)


def monte_carlo(
    fresh: FreshDraws, sets: list[Patches], search: Search, tolerance: Tolerance, limit: int, stream: Stream
) -> Sums:
    """Use independent uniform points. Each round tells how many the next needs, and only the last gives the answer."""
    most_at_first = limit // 8 if search.resolution is None else limit // 3
    pairs = math.ceil(min(max(_FIRST_NODES, search.nodes_on(sets)), most_at_first) / 2)
    is_pilot = True
    while True:
        sums = _by_measure(fresh, sets, pairs, stream)
        allowed = sums.attainable(tolerance.allowed(sums.value, sums.stderr, sums.mass))
        unsure = sums.rests_on_few(pairs)
        met = (sums.half_width <= allowed).all() and not unsure
        pairs_left = (limit - fresh.integrand.n_points) // 2
        if not is_pilot and (met or pairs_left < ROOM_TO_REPEAT * pairs):
            return replace(sums, resolution=search.reached_at_random(sets, 2 * pairs), unchecked=unsure)
        allowed = np.maximum(allowed, 1e-20 * sums.half_width + TINY)  # keeps the growth finite
        growth = np.square(_OVERSHOOT * sums.half_width / allowed).max()
        growth = max(growth, _GROWTH_IF_UNSURE if unsure else 1)
        pairs = int(min(pairs * growth, pairs_left))
        is_pilot = False


def on_clusters(
    fresh: FreshDraws, rule: str | None, sets: list[Patches], search: Search, digits: float, limit: int, stream: Stream
) -> Sums:
    """Spend a budget that cannot reach every cell on pairs of draws, whose clusters' differences give the error."""
    integrand, budget = fresh.integrand, limit - fresh.integrand.n_points
    cost = 1
    if rule is not None and named_degree(rule) is None:
        cost = max(rule_for(rule, patches.shape).n_points for patches in sets)
    if budget < 2 * _LEAST_PAIRS * cost:
        raise MeshquadError(
            f'max_points is too small for an error bar with the rule "{rule or "P0"}". '
            f"It needs {2 * _LEAST_PAIRS * cost}."
        )
    pairs = math.ceil(budget / (2 * _MOST_CLUSTERED))
    points = wanted = budget // (2 * pairs)
    degree = int(np.clip(digits - 1, *_CLUSTER_DEGREES)) if rule is None else named_degree(rule)
    if degree is not None:
        space = integrand.mesh.points.shape[1]
        while degree and points < _LEAST_CLUSTERS * OPTIONS.nodes_per_polynomial * math.comb(space + degree, degree):
            degree -= 1
        rule = f"P{degree}"
    assert rule is not None
    # The weights are numbers here. Gradients to learnable points come through the integrand's Jacobians.
    mesh = detached(integrand.mesh)
    still = [replace(patches, geometry=mesh._geometry) for patches in sets]
    while (core := QuadratureCore(mesh, rule, still, stream, wanted)).n_points > points and wanted > 1:
        wanted = int(wanted / SLACK)

    total = by_stratum = Sums.zero()
    for _ in range(pairs):
        draw = core.draw(2, stream)
        weights = draw.weights.numpy() / (2 * pairs)
        found = None  # the integrand (K, 2 N), made once it has shown its width
        for index, patches, local in integrand.chunks_of(draw, sets[0].geometry):
            terms, values = fresh.draw(partial(_at_nodes, integrand, patches, local), len(index))
            factors = values.rescaled(weights.ravel()[index])
            total += fresh.sums(patches, terms * torch.from_numpy(np.sign(factors)), values, np.abs(factors))
            if found is None:
                found = np.zeros((len(terms), weights.size))
            found[:, index] = values.rescaled(terms.detach().numpy())
        assert found is not None
        first, second = np.split(found, 2, axis=1)
        gaps = np.add.reduceat(first * weights[0] - second * weights[1], core.independent_runs, 1)
        total += Sums.of_errors(np.abs(gaps))
        by_stratum += Sums.of_errors(np.abs(first - second) * np.abs(weights).mean(0))
    # Next to a singularity, a few strata's differences are far larger than the integrand's mean.
    strata = pairs * core.n_points
    unchecked = bool((by_stratum.fourth * strata > _STANDS_OUT * total.mass).any()) and by_stratum.rests_on_few(strata)
    resolution = search.reached_at_random(sets, 2 * strata)
    return replace(total, resolution=resolution, unchecked=unchecked or len(search.hints) > 0)


def _at_nodes(integrand: Integrand, patches: Patches, local: Tensor, stream: Stream) -> tuple[Tensor, Values]:
    values = integrand(patches, local, keep_graph=True)
    return values.terms[:, 0], values


def with_biased_rule(
    reference: Sums, fresh: FreshDraws, rule: str, sets: list[Patches], tolerance: Tolerance, limit: int
) -> Sums:
    """Use a biased rule on ever smaller patches. Its draws cannot show its error, so an unbiased `reference` does."""
    allowed = reference.attainable(tolerance.allowed(reference.value, reference.stderr, reference.mass))

    def cost() -> int:
        return sum(len(patches) * rule_for(rule, patches.shape).n_points for patches in sets)

    if fresh.integrand.n_points + cost() > limit:
        raise MeshquadError(f'max_points is too small for the rule "{rule}" on every cell. It needs {2 * cost():,}.')
    while True:
        sums = _everywhere(fresh, rule, sets)
        gap = np.abs(sums.value + sums.carry - reference.value - reference.carry)
        sums = replace(
            sums,
            sigma=gap / 2 + reference.half_width,
            floor=reference.floor,
            divergent=reference.divergent,
            unchecked=reference.unchecked,
            resolution=reference.resolution,
        )
        spent = limit - fresh.integrand.n_points < _ROOM_TO_DOUBLE * cost() or sum(map(len, sets)) > _MOST_PATCHES
        if (sums.half_width <= allowed).all() or spent:
            return sums
        sets = subdivided(sets, 2 * cost(), lambda shape: rule_for(rule, shape).n_points)


def rough_integral(fresh: FreshDraws, sets: list[Patches], stream: Stream) -> tuple[Sums, np.ndarray]:
    """Guess at the integral, at a cost that does not depend on the mesh. Give its terms (K, n) too."""
    random = np.random.default_rng(stream.seed)
    count = 2 + _ROUGH_NODES // len(sets)
    total, terms = Sums.zero(), []
    for patches in sets:
        picked = patches.take(random.integers(len(patches), size=count))
        sums, values = _once(fresh, "P0", picked, len(patches) / count)
        total += sums + Sums.of_errors(np.abs(values - values.mean(1, keepdims=True)))
        terms.append(values)
    return total, np.hstack(terms)


def _by_measure(fresh: FreshDraws, sets: list[Patches], pairs: int, stream: Stream) -> Sums:
    """Draw pairs of independent uniform points."""
    integrand = fresh.integrand
    measures = measures_of(sets, integrand.mesh)
    bounds = np.cumsum(measures)
    if not bounds[-1]:
        return Sums.zero(integrand.width)
    starts = np.cumsum([0, *map(len, sets)])[:-1]
    total = Sums.zero()
    for part in chunks(pairs, max(integrand.patches_at_once(2), _LEAST_PAIRS_AT_ONCE)):
        u = stream.uniform(2, part.stop - part.start).numpy()
        picks = np.searchsorted(bounds, u.ravel() * bounds[-1])
        terms: np.ndarray | None = None  # (K, 2 n), made once the integrand has shown its width
        for patches, start in zip(sets, starts, strict=True):
            own = np.flatnonzero((picks >= start) & (picks < start + len(patches)))
            if not len(own):
                continue
            weights = bounds[-1] / (2 * pairs * measures[picks[own]])
            sums, values = _once(fresh, MONTE_CARLO, patches.take(picks[own] - start), weights)
            total += sums
            if terms is None:
                terms = np.zeros((len(values), len(picks)))
            terms[:, own] = values
        assert terms is not None
        first, second = np.split(terms, 2, axis=1)
        total += Sums.of_errors(np.abs(first - second))
    return total + Sums.zero(integrand.width)


def _everywhere(fresh: FreshDraws, rule: str, sets: list[Patches]) -> Sums:
    """Make one draw on every patch."""
    total = Sums.zero()
    for patches in sets:
        size = fresh.integrand.patches_at_once(rule_for(rule, patches.shape).n_points)
        parts = (_once(fresh, rule, patches.take(part), 1.0)[0] for part in chunks(len(patches), size))
        total += sum(parts, Sums.zero())
    return total


def _once(fresh: FreshDraws, rule: str, patches: Patches, weights: np.ndarray | float) -> tuple[Sums, np.ndarray]:
    """Make one draw on each of a chunk of patches. Give the weighted sums, with no variance, and their terms (K, C)."""
    scheme = AnyScheme(rule_for(rule, patches.shape))
    function = partial(scheme.draws, fresh.integrand, patches, count=1, keep_graph=True)
    draws, values = fresh.draw(function, len(patches) * scheme.rule.n_points)
    return fresh.sums(patches, draws[:, 0], values, weights), draws[:, 0].detach().numpy() * weights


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
