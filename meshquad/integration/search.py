"""The search for narrow features: the patches that make the first look at an integrand dense and even.

The search has no draws of its own. It cuts the mesh so finely that the first pilots have the nodes asked for, and
refinement follows up whatever those glimpse.
"""

from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..mesh import Mesh
from ..quadrature.patches import Patches, joined
from ..quadrature.pilots.patch_tree import Moves
from ..quadrature.pilots.schemes import Scheme, schemes_for
from .grading import Grading
from .resolution import bulks, nodes_for, resolution_of

DEFAULT_NODES = 28_000  # at least; bisection makes up to twice as many
DEGREE = 5  # leaves so little of a smooth background that the far flank of a peak stands out
DEFAULT_SHARE, ASKED_SHARE = 0.4, 0.8  # of the budget, for a search by default and for one that was asked for
HINT_SHARE = 0.6  # of the budget
HINT_RADIUS = 1e-9  # of the patches at a hint, as a share of the mesh's width
ROOM = 1024  # the least width of a patch, in rounding errors, so that refinement can still go on from there
MOST_PATCHES = 1 << 22  # which take about half a gigabyte
RETREAT = 0.8  # the factor on the nodes, until the budget covers them


class Tiles(NamedTuple):
    """Patches, and the lowest step of their ladder of schemes that has enough nodes."""

    patches: Patches
    step: int


@dataclass(frozen=True)
class Search:
    """What to look for in a mesh.

    Attributes
    ----------
    mesh : Mesh
    nodes : int
        To spread by measure over the whole mesh, as far as the budget allows.
    resolution : float or None
        The width of the features to meet, if one was asked for.
    hints : ndarray (H, D)
        Where to look at every scale.
    width : float
        Of the mesh.
    rounding : float
        The error in the position of a node.
    """

    mesh: Mesh
    nodes: int
    resolution: float | None
    hints: np.ndarray
    width: float
    rounding: float

    def tiles(self, sets: list[Patches], rule: str | None, budget: int) -> tuple[list[Tiles], bool]:
        """Cut patches for the search. Also say whether the budget let it follow the hints to the end."""
        sets, followed = self._graded(sets, rule, budget)
        if not self.nodes and self.resolution is None:
            return [Tiles(patches, 0) for patches in sets], followed
        least = _least_cost(sets, rule)
        share = DEFAULT_SHARE if self.resolution is None else ASKED_SHARE
        allowed = least + share * max(budget - least, 0)
        scale = 1.0  # the share of the nodes asked for that the budget covers
        while True:
            needs = [self._needs(patches) for patches in sets]
            while True:
                moves = [self._moves(patches, scale * need, rule) for patches, need in zip(sets, needs, strict=True)]
                if _fits(sets, moves, rule, allowed):
                    break
                scale *= RETREAT
            if not any(own.bisections.any() for own in moves):
                return _by_step(sets, [own.steps for own in moves]), followed
            cut = [_cut(patches, own.bisections) for patches, own in zip(sets, moves, strict=True)]
            sets = joined(chain.from_iterable(cut))
            allowed = max(allowed, _least_cost(sets, rule))

    def nodes_on(self, sets: list[Patches]) -> float:
        """Count the nodes that the search asks for on these patches."""
        return sum(float(self._needs(patches).sum()) for patches in sets)

    def reached(self, patches: Patches, nodes: float) -> float:
        """Give the resolution of so many nodes on each patch."""
        return resolution_of(nodes, bulks(patches, self._measures(patches)))

    def reached_at_random(self, sets: list[Patches], nodes: int) -> float:
        """Give the resolution of so many nodes in all, spread by measure."""
        measure = sum(self._measures(patches).sum() for patches in sets)
        return resolution_of(nodes, {self.mesh.dim: np.array(measure)})

    def _measures(self, patches: Patches) -> np.ndarray:
        return patches.portions(self.mesh.cell_measures)

    def _needs(self, patches: Patches) -> np.ndarray:
        """Count the nodes (C,) that each patch should have."""
        measures = self._measures(patches)
        needs = measures * (self.nodes / (self.mesh.measure or 1))
        if self.resolution is None:
            return needs
        return np.maximum(needs, nodes_for(max(self.resolution, self.rounding), bulks(patches, measures)))

    def _graded(self, sets: list[Patches], rule: str | None, budget: int) -> tuple[list[Patches], bool]:
        """Make the patches ever smaller towards the hints, and say whether the budget was enough."""
        if not len(self.hints):
            return sets, True
        cost = max(_costs(patches, rule)[0] for patches in sets)
        spare = min(HINT_SHARE * (budget / cost - sum(map(len, sets))), MOST_PATCHES)
        radius = max(HINT_RADIUS * self.width, ROOM * self.rounding)
        return Grading(self.hints, np.full(len(self.hints), radius))(sets, spare)

    def _moves(self, patches: Patches, needs: np.ndarray, rule: str | None) -> Moves:
        """Choose how many times to bisect each patch, and the step that its parts then need."""
        nodes = [scheme.pair_cost(False) for scheme in _ladder(patches, rule)]
        if needs.max() <= nodes[0]:
            return Moves(*np.zeros((2, len(patches)), np.int8))
        room = self._measures(patches) / (ROOM * self.rounding) ** self.mesh.dim
        parts = np.minimum(needs / nodes[-1], room / 2)
        bisections = np.ceil(np.log2(np.maximum(parts, 1))).astype(int)
        return Moves(bisections, np.searchsorted(nodes[:-1], needs / 2.0**bisections))


def _ladder(patches: Patches, rule: str | None) -> list[Scheme]:
    """Give the schemes that the search may use."""
    first, *others = schemes_for(rule, patches.shape)
    return [first, *(scheme for scheme in others if scheme.degree <= DEGREE)]


def _costs(patches: Patches, rule: str | None) -> np.ndarray:
    """Give, for each of those schemes, what a pilot and a pair of draws cost on one patch."""
    return np.array([scheme.pilot_cost(True) + scheme.pair_cost(False) for scheme in _ladder(patches, rule)])


def _least_cost(sets: list[Patches], rule: str | None) -> int:
    return sum(len(patches) * _costs(patches, rule)[0] for patches in sets)


def _fits(sets: list[Patches], moves: list[Moves], rule: str | None, allowed: float) -> bool:
    """Say whether the patches that these moves would make fit into `allowed` evaluations, and into memory."""
    cost = added = 0.0
    for patches, (bisections, steps) in zip(sets, moves, strict=True):
        parts = np.exp2(bisections, dtype=float)
        cost += parts @ _costs(patches, rule)[steps]
        added += parts.sum() - len(patches)
    return cost <= allowed and added <= MOST_PATCHES


def _cut(patches: Patches, times: np.ndarray) -> list[Patches]:
    """Bisect each patch so many times over."""
    found = []
    for count in np.unique(times):
        part = patches.take(times == count)
        for _ in range(count):
            part = part.halves()
        found.append(part)
    return found


def _by_step(sets: list[Patches], steps: list[np.ndarray]) -> list[Tiles]:
    found = []
    for patches, own in zip(sets, steps, strict=True):
        if own.min() == own.max():
            found.append(Tiles(patches, int(own[0])))
        else:
            found += [Tiles(patches.take(own == step), int(step)) for step in np.unique(own)]
    return found
