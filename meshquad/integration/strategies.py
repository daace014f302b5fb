"""The strategies that reach an answer, and the choice among them, which depends on how fine the mesh is.

Monte Carlo and the rules that are biased on purpose do not adapt. Any other rule has three strategies. From the most
careful to the cheapest, they are:

- adapt all the patches together, or, if they are too many to hold, one portion at a time;
- *sweep*: make one pair of draws on each patch, with no pilots;
- draw on clusters of cells, if the budget does not reach them all.

A *survey* of some of the patches first tells which degree to start from, and whether a sweep will do.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape
from ..mesh import detached
from ..mesh.blocks import chunks, dealt
from ..quadrature.clusters import OPTIONS as CLUSTERS
from ..quadrature.core import SLACK, QuadratureCore
from ..quadrature.patches import Patches, measures_of, subdivided
from ..quadrature.pilots.integrand import Integrand, Values
from ..quadrature.pilots.patch_tree import PilotedPatches, PilotSampler
from ..quadrature.pilots.schemes import TINY, AnyScheme, Scheme, schemes_for
from ..rules import MONTE_CARLO, Stream, named_degree, rule_for
from ..support.errors import MeshquadError
from .adaptive import AdaptiveIntegration
from .search import Search
from .sums import OPTIONS as SUMS
from .sums import FreshDraws, Sums, Tolerance, norm


@dataclass(frozen=True)
class StrategyOptions:
    """The choice among the strategies, and the settings of those that do not adapt."""

    min_nodes: int = 250
    """The first pilots have so many nodes for each dimension, even with no search."""
    max_first_share: float = 0.9
    """Adapt only if a pilot and a pair of draws on every patch take no more than this share of the budget."""
    spare_degrees: int = 6
    """The first degree is at most the number of digits asked for, and this many more."""
    max_unsurveyed: int = 32
    """So few patches take a high degree without a survey."""
    survey_one_in: int = 16
    """A survey takes one patch in so many."""
    survey_sizes: tuple[int, int] = (12, 2048)
    """The fewest and the most patches in a survey."""
    survey_share: float = 0.04
    """The share of the budget that a survey may take."""
    refining_cost: float = 1.2
    """A survey expects a patch that falls short to cost this many times its pilot and pair at the highest degree."""
    min_swept: int = 20_000
    """Among more patches than this, a sweep may stand in for the pilot draws."""
    sweep_margin: float = 0.7
    """It does if the survey predicts an error within this share of the target."""
    min_sweep_freedom: float = 100
    """Distrust a sweep whose error bar has fewer degrees of freedom: a few cells hold what the survey missed."""
    portion_size: int = 1 << 17
    """The most patches that are adapted together, for a scalar integrand."""
    run_length: int = 256
    """So many neighbouring patches go into the same portion."""
    portion_margin: float = 0.9
    """A portion works to this share of its part of the tolerance, so that the sum seldom falls short."""
    min_peak_ratio: float = 4
    """A portion whose value is this many times the mass guessed for the whole holds a peak that the guess missed."""
    monte_carlo_nodes: int = 1 << 14
    """The nodes in Monte Carlo's first round, unless the search or the budget says otherwise."""
    monte_carlo_margin: float = 1.3
    """Each later round aims for an interval this many times narrower than is allowed."""
    monte_carlo_growth: float = 4
    """The next round is at least this many times as large, if a few draws carry the variance."""
    min_pairs: int = 4
    """Refuse a budget that does not cover so many pairs of draws on one cell."""
    min_clusters: int = 16
    """Lower the degree until there are so many clusters, since each gives the error bar one degree of freedom."""
    cluster_degrees: tuple[int, int] = (2, 5)
    """The range of degrees on clusters, from which the tolerance chooses. A higher one takes long to set up."""
    max_cluster_nodes: int = 1 << 15
    """The most nodes in one draw on clusters. A larger budget repeats the draw."""
    singular_ratio: float = 10
    """Suspect a singularity if a few strata differ by this many times the integrand's mean size. A smooth one gives
    about 4, and a singular one 30 or more."""
    max_biased_patches: int = 1 << 20
    """The most patches that a biased rule is given."""


OPTIONS = StrategyOptions()


def at_points(fresh: FreshDraws, sets: list[Patches]) -> Sums:
    """Integrate over a mesh of vertices, where the integral is a sum."""
    return _everywhere(fresh, "P0", sets)


def monte_carlo(
    fresh: FreshDraws, sets: list[Patches], search: Search, tolerance: Tolerance, limit: int, stream: Stream
) -> Sums:
    """Use independent uniform points. Each round tells how many the next needs, and only the last gives the answer."""
    most_at_first = limit // 8 if search.resolution is None else limit // 3
    pairs = math.ceil(min(max(OPTIONS.monte_carlo_nodes, search.nodes_on(sets)), most_at_first) / 2)
    is_pilot = True
    while True:
        sums = _by_measure(fresh, sets, pairs, stream)
        allowed = sums.attainable(tolerance.allowed(sums.value, sums.stderr, sums.mass))
        unsure = sums.rests_on_few(pairs)
        met = (sums.half_width <= allowed).all() and not unsure
        pairs_left = (limit - fresh.integrand.n_points) // 2
        if not is_pilot and (met or pairs_left < SUMS.room_to_repeat * pairs):
            return replace(sums, resolution=search.reached_at_random(sets, 2 * pairs), unchecked=unsure)
        allowed = np.maximum(allowed, 1e-20 * sums.half_width + TINY)  # keeps the growth finite
        growth = np.square(OPTIONS.monte_carlo_margin * sums.half_width / allowed).max()
        growth = max(growth, OPTIONS.monte_carlo_growth if unsure else 1)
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
    if budget < 2 * OPTIONS.min_pairs * cost:
        raise MeshquadError(
            f'max_points is too small for an error bar with the rule "{rule or "P0"}". '
            f"It needs {2 * OPTIONS.min_pairs * cost}."
        )
    pairs = math.ceil(budget / (2 * OPTIONS.max_cluster_nodes))
    points = wanted = budget // (2 * pairs)
    degree = int(np.clip(digits - 1, *OPTIONS.cluster_degrees)) if rule is None else named_degree(rule)
    if degree is not None:
        space = integrand.mesh.points.shape[1]
        while degree and points < OPTIONS.min_clusters * CLUSTERS.nodes_per_polynomial * math.comb(
            space + degree, degree
        ):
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
    unchecked = bool(
        (by_stratum.fourth * strata > OPTIONS.singular_ratio * total.mass).any()
    ) and by_stratum.rests_on_few(strata)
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
        # The next round has about twice the nodes.
        spent = limit - fresh.integrand.n_points < 2.5 * cost() or sum(map(len, sets)) > OPTIONS.max_biased_patches
        if (sums.half_width <= allowed).all() or spent:
            return sums
        sets = subdivided(sets, 2 * cost(), lambda shape: rule_for(rule, shape).n_points)


def rough_integral(fresh: FreshDraws, sets: list[Patches], stream: Stream) -> tuple[Sums, np.ndarray]:
    """Guess at the integral from about 256 nodes, however fine the mesh. Give its terms (K, n) too."""
    random = np.random.default_rng(stream.seed)
    count = 2 + 256 // len(sets)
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
    for part in chunks(pairs, max(integrand.patches_at_once(2), 1 << 12)):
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
        self._largest_deviations: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}

    def sums(self, sets: list[Patches]) -> Sums:
        """Integrate over the patches, and record how finely they were searched."""
        tiles, followed_hints = self._search.tiles(sets, self._rule, self._budget)
        self._sets = [each.patches for each in tiles]
        self._least_steps = [each.step for each in tiles]
        if self._affords(0):
            self._subdivide(min(OPTIONS.min_nodes * sets[0].shape.dim, self._budget // 8))
            survey = self._survey()
            step, sums = survey.step, self._after_survey(survey)
        elif self._cost(0, with_pilots=False) <= self._budget and self._count > OPTIONS.max_unsurveyed:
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
        if survey.sweep_will_do and self._count > OPTIONS.min_swept:
            guess = self._sweep(step)
            trusted = self._met(guess) and (guess.freedom >= OPTIONS.min_sweep_freedom).all()
            if trusted or not self._affords(step):
                return guess
        # Each further entry of the integrand counts as a quarter of a scalar's patch.
        n_portions = -(-self._count * (3 + self._integrand.width) // (4 * OPTIONS.portion_size))
        if n_portions == 1 or self._count <= OPTIONS.run_length:
            everything = [np.arange(len(patches)) for patches in self._sets]
            return self._adaptation(everything, step, self._limit).run(self._tolerance.aim, self._tolerance.allowed)
        while True:
            before = self._integrand.n_points
            guess = self._in_portions(n_portions, step, guess)
            if self._met(guess) or self._budget < SUMS.room_to_repeat * (self._integrand.n_points - before):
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
        return self._cost(step) <= OPTIONS.max_first_share * self._budget

    def _highest_step(self) -> int:
        """Find the highest step that half the budget covers and the tolerance may call for."""
        longest = max((schemes_for(self._rule, patches.shape) for patches in self._sets), key=len)
        most_degree = self._tolerance.digits + OPTIONS.spare_degrees
        steps = [step for step, scheme in enumerate(longest) if scheme.degree <= most_degree]
        return max((step for step in steps if self._cost(step) <= self._budget / 2), default=0)

    def _met(self, sums: Sums) -> bool:
        return sums.within(self._tolerance.allowed(sums.value, sums.stderr, sums.mass))

    # The first pilots

    def _subdivide(self, points: int) -> None:
        """Bisect the patches until the first pilots have so many nodes.

        A few patches take a high degree. Many may take the lowest, and must have the nodes even then.
        """
        if self._cost(0, with_pilots=False) >= points and (
            self._count > OPTIONS.max_unsurveyed or any(self._least_steps)
        ):
            return
        top, before = self._highest_step(), self._count
        self._sets = subdivided(self._sets, points, lambda shape: self._scheme(shape, top).pilot_cost(True))
        if self._count > max(OPTIONS.max_unsurveyed, before):
            self._sets = subdivided(self._sets, points, lambda shape: self._scheme(shape, 0).pair_cost(False))
        self._least_steps = [max(self._least_steps)] * len(self._sets)

    def _survey(self) -> _Survey:
        """Try rising degrees on a sample of the patches, to find the step from which an answer should cost least."""
        top, count = self._highest_step(), self._count
        guess = Sums.zero()
        if count <= OPTIONS.max_unsurveyed:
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
            if (norm(sigma * np.sqrt(weights / 2)) <= OPTIONS.sweep_margin * target).all():
                return _Survey(step, True, guess)
            falls_short = (sigma * np.sqrt(count / 4) > target[:, None]).any(0)
            cost += OPTIONS.refining_cost * self._cost(top) * (falls_short @ weights) / count
            if cost < least_cost:
                best_step, least_cost = step, cost
        return _Survey(best_step, False, guess)

    def _sample_for_survey(self, top: int) -> list[np.ndarray]:
        """Pick the same share of each set's patches, and give their sorted numbers."""
        wanted = min(max(self._count / OPTIONS.survey_one_in, OPTIONS.survey_sizes[0]), OPTIONS.survey_sizes[1])
        share = min(wanted / self._count, OPTIONS.survey_share * self._budget / self._cost(top))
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
            for seen, deviations in self._largest_deviations.get(number, []):
                index = np.minimum(np.searchsorted(own, seen), len(own) - 1)
                known = np.maximum(roots.pilot.sigma[:, index], roots.pilot.noise[:, index])
                missed = (own[index] == seen) & (deviations > SUMS.new_feature_ratio * known).any(0)
                roots.mark_missed(index[missed], deviations[:, missed])
            yield roots

    # The strategies

    def _adaptation(self, rows: list[np.ndarray], step: int, limit: int) -> AdaptiveIntegration:
        return AdaptiveIntegration(list(self._roots(rows, step)), self._sampler, self._fresh, limit, self._zoom_stream)

    def _sweep(self, step: int) -> Sums:
        """Make one pair of draws on each patch, and note where they differed most."""
        total = Sums.zero()
        for number, (patches, scheme) in enumerate(zip(self._sets, self._schemes(step), strict=True)):
            self._largest_deviations[number] = []
            for part in chunks(len(patches), 16 * self._integrand.patches_at_once(scheme.pair_cost(False))):
                sums, deviations = self._fresh.pairs(scheme, patches.take(part), np.ones(part.stop - part.start, int))
                worst = np.unique(deviations.argmax(1))
                self._largest_deviations[number].append((part.start + worst, deviations[:, worst]))
                total += sums
        return total

    def _in_portions(self, n_portions: int, step: int, guess: Sums) -> Sums:
        """Adapt one portion of the mesh at a time, each to its share of the variance, and keep only its sums."""
        total = Sums.zero()
        whole_cost = cost_left = self._cost(step)
        allowed = self._tolerance.allowed(guess.value, guess.stderr, guess.mass)
        for turn in range(n_portions):
            rows = [dealt(len(patches), turn, n_portions, OPTIONS.run_length) for patches in self._sets]
            cost = self._cost(step, sizes=list(map(len, rows)))
            if not cost:
                continue
            share = OPTIONS.portion_margin * np.sqrt(cost / whole_cost)

            def widths(value: np.ndarray, stderr: np.ndarray, mass: np.ndarray, share: float = share) -> np.ndarray:
                has_peak = np.abs(value) > OPTIONS.min_peak_ratio * guess.mass
                return share * np.maximum(allowed, self._tolerance.rtol * np.abs(value) * has_peak)

            limit = self._integrand.n_points + self._budget * cost // cost_left
            total += self._adaptation(rows, step, limit).run(widths, widths)
            cost_left -= cost
        return total
