"""The search for narrow features: the patches that make the first sample of an integrand dense and even.

The search has no draws of its own. It cuts the mesh so finely that the first pilots have the nodes asked for, and
refinement follows up whatever those find. Its *resolution* is the width of the smallest feature that those nodes can
be trusted to meet. Towards given points, the patches are graded ever smaller.
"""

import math
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..mesh import Mesh
from ..mesh.blocks import chunks
from ..mesh.maps import CHUNK
from ..quadrature.patches import Patches, joined
from ..quadrature.pilots.patch_tree import Moves
from ..quadrature.pilots.schemes import Scheme, schemes_for

BALLS = (1.0, math.pi / 4, math.pi / 6)  # the length, area and volume of a ball of width 1


@dataclass(frozen=True)
class SearchOptions:
    """The choices of the search for narrow features."""

    default_nodes: int = 28_000
    """The fewest nodes of a search by default. Bisection makes up to twice as many."""
    nodes_in_feature: float = 3
    """A feature as wide as the resolution holds so many nodes on average. Even independent ones then meet it 95 times
    in 100."""
    max_degree: int = 5
    """A rule of this degree leaves so little of a smooth background that the far flank of a peak stands out."""
    default_share: float = 0.4
    """The share of the budget that a search may take by default."""
    asked_share: float = 0.8
    """The same, if a resolution was asked for."""
    hint_share: float = 0.6
    """The share of the budget that grading towards the hints may take."""
    hint_radius: float = 1e-9
    """The radius of the patches at a hint, as a share of the mesh's width."""
    reach: float = 1.2
    """A point within so many radii of a patch's centre is near it, since a curved patch bulges and a peak has
    flanks."""
    min_width: float = 1024
    """The least width of a patch, in rounding errors, so that refinement can still go on from there."""
    max_patches: int = 1 << 22
    """The most patches to add, which take about half a gigabyte."""
    max_measured: int = 1 << 17
    """In a larger set the patches are taken to be round, since measuring their shapes costs as much as an integral."""


OPTIONS = SearchOptions()


class Grading:
    """Bisects the patches near some points.

    Parameters
    ----------
    points : ndarray (H, D)
    radii : ndarray (H,)
        How small the patches at each point are to be.
    """

    def __init__(self, points: np.ndarray, radii: np.ndarray) -> None:
        self._tree, self._radii = cKDTree(points), radii

    def too_large(self, patches: Patches) -> np.ndarray:
        """Say for each patch whether it is near a point, and larger than it should be there."""
        found = np.zeros(len(patches), bool)
        for part in chunks(len(patches), CHUNK):
            corners = patches.take(part).positions(patches.shape.vertices).numpy()
            centres = corners.mean(1)
            radii = np.linalg.norm(corners - centres[:, None], axis=2).max(1)
            distances, nearest = self._tree.query(centres)
            found[part] = (distances <= OPTIONS.reach * radii) & (radii > self._radii[nearest])
        return found

    def __call__(self, sets: list[Patches], spare: float) -> tuple[list[Patches], bool]:
        """Grade the patches, with at most `spare` more of them. Also say whether those were enough."""
        finished: list[Patches] = []
        while sets:
            marks = [self.too_large(patches) for patches in sets]
            spare -= sum(map(np.count_nonzero, marks))
            if spare < 0 and any(mark.any() for mark in marks):
                return joined(finished + sets), False
            finished += [patches.take(~mark) for patches, mark in zip(sets, marks, strict=True)]
            sets = [patches.take(mark).halves() for patches, mark in zip(sets, marks, strict=True) if mark.any()]
        return joined(finished), True


def section_measures(patches: Patches, measures: np.ndarray) -> dict[int, np.ndarray]:
    """Measure patches in each number of dimensions.

    In a patch thinner than a feature, it is the length or the area that the nodes must cover, and not the volume.

    Parameters
    ----------
    patches : Patches
    measures : ndarray (C,)
        Of the patches.

    Returns
    -------
    dict
        For each k up to the dimension, (C,) about the largest k-dimensional measure of a section of the patch.
    """
    shape = patches.shape
    found = {shape.dim: measures}
    if shape.dim == 1 or len(patches) > OPTIONS.max_measured:
        return found
    arm = 0.125  # in reference coordinates: a step from the centroid that stays inside every cell
    steps = arm * np.eye(1 + shape.dim, shape.dim, -1)
    points = patches.positions(shape.centroid + steps).numpy()
    side = shape.measure ** (1 / shape.dim)  # of the cube as large as the reference cell
    axes = (points[:, 1:] - points[:, :1]) * (side / arm)
    found[1] = np.linalg.norm(axes, axis=2).max(1)
    if shape.dim == 3:
        found[2] = np.linalg.norm(np.cross(axes, np.roll(axes, 1, axis=1)), axis=2).max(1)
    return found


def nodes_for(resolution: float, sizes: dict[int, np.ndarray]) -> np.ndarray:
    """Count the nodes (C,) that patches need for a resolution, from their `section_measures`."""
    return np.max(
        [OPTIONS.nodes_in_feature / BALLS[k - 1] * (size ** (1 / k) / resolution) ** k for k, size in sizes.items()], 0
    )


def resolution_of(nodes: float, sizes: dict[int, np.ndarray]) -> float:
    """Give the resolution of so many nodes on each of some patches, from their `section_measures`."""
    return max(
        float(OPTIONS.nodes_in_feature / BALLS[k - 1] * size.max() / nodes) ** (1 / k) for k, size in sizes.items()
    )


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
        share = OPTIONS.default_share if self.resolution is None else OPTIONS.asked_share
        allowed = least + share * max(budget - least, 0)
        scale = 1.0  # the share of the nodes asked for that the budget covers
        while True:
            needs = [self._needs(patches) for patches in sets]
            while True:
                moves = [self._moves(patches, scale * need, rule) for patches, need in zip(sets, needs, strict=True)]
                if _fits(sets, moves, rule, allowed):
                    break
                scale *= 0.8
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
        return resolution_of(nodes, section_measures(patches, self._measures(patches)))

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
        return np.maximum(needs, nodes_for(max(self.resolution, self.rounding), section_measures(patches, measures)))

    def _graded(self, sets: list[Patches], rule: str | None, budget: int) -> tuple[list[Patches], bool]:
        """Make the patches ever smaller towards the hints, and say whether the budget was enough."""
        if not len(self.hints):
            return sets, True
        cost = max(_costs(patches, rule)[0] for patches in sets)
        spare = min(OPTIONS.hint_share * (budget / cost - sum(map(len, sets))), OPTIONS.max_patches)
        radius = max(OPTIONS.hint_radius * self.width, OPTIONS.min_width * self.rounding)
        return Grading(self.hints, np.full(len(self.hints), radius))(sets, spare)

    def _moves(self, patches: Patches, needs: np.ndarray, rule: str | None) -> Moves:
        """Choose how many times to bisect each patch, and the step that its parts then need."""
        nodes = [scheme.pair_cost(False) for scheme in _ladder(patches, rule)]
        if needs.max() <= nodes[0]:
            return Moves(*np.zeros((2, len(patches)), np.int8))
        room = self._measures(patches) / (OPTIONS.min_width * self.rounding) ** self.mesh.dim
        parts = np.minimum(needs / nodes[-1], room / 2)
        bisections = np.ceil(np.log2(np.maximum(parts, 1))).astype(int)
        return Moves(bisections, np.searchsorted(nodes[:-1], needs / 2.0**bisections))


def _ladder(patches: Patches, rule: str | None) -> list[Scheme]:
    """Give the schemes that the search may use."""
    first, *others = schemes_for(rule, patches.shape)
    return [first, *(scheme for scheme in others if scheme.degree <= OPTIONS.max_degree)]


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
    return cost <= allowed and added <= OPTIONS.max_patches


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
