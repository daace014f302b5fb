"""Adapting a Quadrature's patches to one integrand, for a given number of nodes."""

import numpy as np
import torch

from ..cells import Shape
from ..rules import Stream, named_degree, rule_for
from .clusters import Clusters
from .core import QuadratureCore
from .patches import Patches, Strata, by_set, extra_cost, joined, measures_of, shares_within, subdivided
from .pilots.integrand import Integrand
from .pilots.patch_tree import PilotedPatches, PilotSampler, merged, smooth_order
from .pilots.schemes import TINY

Importance = tuple[list[Patches], list[np.ndarray]]

_ROUNDS, _PILOT_DRAWS = 3, 8
_NEYMAN_POWER = 1 / 3  # the variance for each node falls about as the cube of the nodes' density
_EVEN = 0.25  # the share of the nodes that ignore the integrand, since in training it will change
_INSET = 1e-4  # of the pilots' probes, as a share of the way from a vertex to the centroid
_MOST_BLUR = 1e-4  # patches stay so large that rounding will hardly ever put a node right on a singularity
# A round bisects the patches whose need is near the greatest, and at least one in so many, so that the rounds are few.
_NEAR_GREATEST, _ONE_IN = 0.4, 20


def adapted_strata(integrand: Integrand, rule: str, sets: list[Patches], points: int, stream: Stream) -> Importance:
    """Find patches and their shares of the nodes, on a mesh that has too many cells for the rule to be on each.

    The first guess goes by the integrand's size, which finds a narrow peak. Each round then draws a few times, and
    moves nodes to where the variance for each node is greatest, as in Neyman's allocation.
    """
    sampler = PilotSampler(integrand, "P1", stream, _INSET)
    pilots = [sampler.roots(patches, 0).pilot for patches in sets]
    sizes = np.hstack([pilot.mass + pilot.sigma for pilot in pilots])
    shares = (sizes / np.maximum(sizes.sum(1, keepdims=True), TINY)).mean(0)
    mesh = integrand.mesh
    for turn in range(_ROUNDS + 1):
        measures = measures_of(sets, mesh)
        shares = (1 - _EVEN) * shares / (shares.sum() or 1) + _EVEN * measures / (measures.sum() or 1)
        if turn == _ROUNDS or named_degree(rule) is None:
            break
        core = QuadratureCore(mesh, rule, sets, stream, points, by_set(shares, sets))
        layout = core.layouts[0]
        if not isinstance(layout, Strata | Clusters):
            break
        strata = layout if isinstance(layout, Strata) else layout.strata
        runs = core.independent_runs
        nodes = np.diff(runs, append=core.n_points)
        variances = np.repeat(_variances(integrand, core) / nodes, nodes)
        sets = strata.sets
        shares = shares_within(strata.labels, measures_of(sets, mesh) * strata.density)
        shares *= (variances[strata.labels] + TINY) ** _NEYMAN_POWER
    return sets, by_set(shares, sets)


@torch.no_grad()
def _variances(integrand: Integrand, core: QuadratureCore) -> np.ndarray:
    """Measure the variance of each cluster or stratum, with each entry of the integrand relative to its own mass."""
    draw = core.draw(_PILOT_DRAWS, core.stream)
    index, terms = [], []
    for own, patches, local in integrand.chunks_of(draw, core.mesh._geometry):
        values = integrand(patches, local, optional=1)
        index.append(own)
        terms.append(values.terms[:, 0].numpy() * values.rescaled(draw.weights.flatten().numpy()[own]))
    by_node = np.hstack(terms)[:, np.argsort(np.concatenate(index))]
    by_node /= np.maximum(np.abs(by_node).sum(1, keepdims=True), TINY)
    by_draw = by_node.reshape(len(by_node), _PILOT_DRAWS, -1)
    return np.add.reduceat(by_draw, core.independent_runs, 2).var(1).sum(0)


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
        needs.append((beyond_rounding / scale).max(0) * (pilot.rounding < _MOST_BLUR))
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
