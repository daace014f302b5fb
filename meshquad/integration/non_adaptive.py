"""The non-adaptive strategies: Monte Carlo, a budget too small for the mesh, and the rules that fail on purpose."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..mesh import core_of, detached
from ..mesh.blocks import chunks
from ..quadrature.clusters import OPTIONS
from ..quadrature.core import SLACK, QuadratureCore
from ..quadrature.patches import Patches, measures_of, subdivided
from ..quadrature.pilots.integrand import Integrand, Values
from ..quadrature.pilots.schemes import TINY, AnyScheme
from ..rules import MONTE_CARLO, Stream, named_degree, rule_for
from ..support.errors import MeshquadError
from .search import Search
from .sums import ROOM_TO_REPEAT, FreshDraws, Sums
from .tolerance import Tolerance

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
    still = [replace(patches, geometry=core_of(mesh).geometry) for patches in sets]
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
