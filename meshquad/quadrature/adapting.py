"""Adapting a Quadrature's patches to one integrand, for a given number of nodes."""

import numpy as np

from ..cells import Shape
from ..rules import Stream, rule_for
from .patches import Patches, by_set, extra_cost, joined, subdivided
from .pilots.integrand import Integrand
from .pilots.patch_tree import PilotedPatches, PilotSampler, merged, smooth_order
from .pilots.schemes import TINY

_EVEN = 0.25  # the share of the nodes that ignore the integrand, since in training it will change
_INSET = 1e-4  # of the pilots' probes, as a share of the way from a vertex to the centroid
_MOST_BLUR = 1e-4  # patches stay so large that rounding will hardly ever put a node right on a singularity
# A round bisects the patches whose need is near the greatest, and at least one in so many, so that the rounds are few.
_NEAR_GREATEST, _ONE_IN = 0.4, 20


def chances_for(integrand: Integrand, sets: list[Patches], stream: Stream) -> list[np.ndarray]:
    """Give each patch's chance in a mesh that must be subsampled, mostly by the size of the integrand there."""
    sampler = PilotSampler(integrand, "P1", stream, _INSET)
    pilots = [sampler.roots(patches, 0).pilot for patches in sets]
    sizes = np.hstack([pilot.mass + pilot.sigma for pilot in pilots])
    sizes = (sizes / np.maximum(sizes.sum(1, keepdims=True), TINY)).mean(0)
    measures = np.concatenate([pilot.measure for pilot in pilots])
    chances = (1 - _EVEN) * sizes + _EVEN * (measures / measures.sum() + 1 / len(measures)) / 2
    return by_set(chances, sets)


def adapted_patches(integrand: Integrand, rule: str, sets: list[Patches], points: int, stream: Stream) -> list[Patches]:
    """Bisect the patches of greatest variance until they hold about `points` nodes."""

    def cost(shape: Shape) -> int:
        return rule_for(rule, shape).n_points

    sampler = PilotSampler(integrand, rule, stream, _INSET)
    piloted = [sampler.roots(patches, 0) for patches in subdivided(sets, int(_EVEN * points), cost)]
    measure = sum(each.pilot.measure.sum() for each in piloted)
    while True:
        costs = np.repeat([extra_cost(each.patches.shape, cost) for each in piloted], list(map(len, piloted)))
        spare = points - sum(len(each) * cost(each.patches.shape) for each in piloted)
        chosen = _neediest(_needs(piloted), costs, spare)
        if not chosen.any():
            # If the rule is exact on the integrand, the remaining nodes are spread evenly.
            return subdivided(joined(each.patches for each in piloted), points, cost)
        marked = list(zip(piloted, by_set(chosen, piloted), strict=True))
        kept = [each.take(~mark) for each, mark in marked]
        halves = [_halves(sampler, each.take(mark), measure) for each, mark in marked if mark.any()]
        piloted = merged(kept + halves)


def _needs(sets: list[PilotedPatches]) -> np.ndarray:
    """Give each patch's deviation as a share of the whole integrand's mass, or 0 if it is not to be split."""
    scale = np.maximum(sum(each.pilot.mass.sum(1, keepdims=True) for each in sets), 1e-150)
    needs = []
    for pilot in (each.pilot for each in sets):
        beyond_rounding = pilot.sigma * (pilot.sigma > pilot.noise)
        needs.append((beyond_rounding / scale).max(0) * (pilot.blur < _MOST_BLUR))
    return np.concatenate(needs)


def _neediest(needs: np.ndarray, costs: np.ndarray, spare: int) -> np.ndarray:
    """Mark the patches to bisect in this round, with at most `spare` more nodes."""
    count = max(np.count_nonzero(needs >= _NEAR_GREATEST * needs.max()), len(needs) // _ONE_IN)
    order = np.argsort(-needs, kind="stable")[:count]
    chosen = np.zeros(len(needs), bool)
    chosen[order] = (np.cumsum(costs[order]) <= spare) & (needs[order] > 0)
    return chosen


def _halves(sampler: PilotSampler, parents: PilotedPatches, total_measure: float) -> PilotedPatches:
    halves = sampler.children(parents, bisections=1, step=0, total_measure=total_measure)
    # One pilot that comes out low by chance must not end a patch's refinement.
    rate = 2 ** -smooth_order(halves.scheme, halves.patches.shape)
    np.maximum(halves.pilot.sigma, 0.5 * rate * parents.pilot.sigma.repeat(2, 1), out=halves.pilot.sigma)
    return halves
