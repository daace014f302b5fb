"""The training nodes: which rule to draw, and how to crowd it towards corners and the corrected layer."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...mesh import Mesh
from ...mesh.blocks import chunks
from ...quadrature import Draw, QuadratureCore
from ...quadrature.patches import Patches, joined, whole_cells
from ...quadrature.quadrature import nodes_on_cells
from ...rules import MONTE_CARLO, Stream, named_degree, rule_for
from ...support.threads import in_threads
from ..network.features import Singularity
from ..trial import TrialFunction
from ..trial.cutoff import MeshCutoff

RULES = ("P7", "P5", "P2", "P1")  # best first; on a solid P7 has too many nodes
PATCHES_AT_ONCE = 1 << 13


@dataclass(frozen=True)
class NodeOptions:
    """Each cell's share of the nodes is its share of the measure, and more as these say."""

    patches_per_corner: int = 60
    """Grading towards a strong singularity adds about so many patches, which a rule must also cover."""
    max_corners: int = 6
    """Only so many count for that, since more of them share the nodes."""
    max_nodes_for_named_rule: int = 100_000
    """A rule that the user names may take this many nodes in order to reach every cell."""
    even_share: float = 0.2
    """This further share is dealt out equally among the cells, since a mesh is graded towards what matters."""
    layer_share: float = 0.5
    """The corrected cells at the wall hold the network to its data, so they get this however thin they are."""
    strong_power: float = 0.9
    """A singularity r^α is strong if α is below this."""
    mild_power: float = 1.5
    """Otherwise it is mild if α is below this."""
    strong_share: float = 1.0
    """The nodes that crowd towards all the strong singularities, over those that are spread by the shares."""
    mild_share: float = 0.5
    """The same for the mild ones."""
    min_strong: float = 2.5
    """Fewer strong singularities than this get only their part of those nodes."""
    min_mild: int = 4
    """The same for the mild ones."""
    finest: float = 1e-4
    """Nodes crowd no closer to a corner than this share of its own scale."""
    max_excess: float = 1.4
    """Bisect a patch that should have this many times the nodes of an average one."""


OPTIONS = NodeOptions()


class _Weighed(NamedTuple):
    patches: Patches
    densities: np.ndarray  # (1 + S, C) each patch's part of the cells' shares, and of each singularity's nodes


def affordable_rule(function: TrialFunction, points: int, rule: str | None, leeway: float) -> tuple[str, int]:
    """Choose the best rule for about `points` nodes, or up to `leeway` times that many. Give the number that it needs.

    A rule on every cell does best, since the trial function has kinks between some cells. A finer mesh gets clusters.
    """
    mesh = function.formulation.mesh
    if rule:
        candidates: tuple[str, ...] = (rule,)
        most: float = max(OPTIONS.max_nodes_for_named_rule, points)
    else:
        candidates = RULES[1:] if mesh.dim == 3 else RULES
        most = leeway * points
    corners = min(sum(map(_is_strong, function.singularities)), OPTIONS.max_corners)
    for name in candidates:
        needed = nodes_on_cells(mesh, name) * (1 + OPTIONS.patches_per_corner * corners / mesh.n_cells)
        if needed <= most:
            return name, max(points, int(needed))
    return rule or "P2", points


def nodes_in_domain(function: TrialFunction, rule: str, points: int | None) -> QuadratureCore:
    """Arrange about `points` nodes, crowded towards corners and holes. With None, put the rule once on each cell."""
    mesh = function.formulation.mesh
    in_layer = np.zeros(mesh.n_cells, bool)
    for _, faces in [] if isinstance(function.cutoff, MeshCutoff) else function.corrections:
        in_layer[faces.cells] = True
    lacking = max(0.0, OPTIONS.layer_share - mesh.cell_measures[in_layer].sum() / mesh.measure)
    for_layer = lacking * in_layer / max(in_layer.sum(), 1)
    shares = mesh.cell_measures / mesh.measure + OPTIONS.even_share / mesh.n_cells + for_layer
    sets = whole_cells(mesh._geometry)
    return _graded(mesh, sets, shares, function.singularities, rule, points, Stream(0), in_layer)


def nodes_on_facets(
    function: TrialFunction, facets: Mesh, chosen: np.ndarray, domain: QuadratureCore
) -> QuadratureCore | None:
    """Arrange nodes on the `chosen` facets, if there are any, somewhat closer together than those of the `domain`."""
    sets = joined(each.take(chosen[each.cells]) for each in whole_cells(facets._geometry))
    if not sets:
        return None
    mesh = function.formulation.mesh
    if mesh.dim == 1:
        return QuadratureCore(facets, "P0", sets, domain.stream)
    rule, domain_points = domain.rule, domain.n_points
    measure = facets.cell_measures[chosen].sum()
    at_domain_spacing = measure * (domain_points / mesh.measure) ** (1 - 1 / mesh.dim)
    points = int(np.clip(2 * at_domain_spacing, domain_points / 6 + 1, domain_points / 2 + 1))
    on_every_facet = sum(len(patches) * rule_for(rule, patches.shape).n_points for patches in sets)
    if rule != MONTE_CARLO and on_every_facet <= domain_points:
        points = max(points, on_every_facet)
    shares = facets.cell_measures / measure + OPTIONS.even_share / chosen.sum()
    return _graded(facets, sets, shares, function.singularities, rule, points, domain.stream)


def measuring_draw(function: TrialFunction, points: int) -> Draw:
    """Give about `points` nodes of Gauss's rule, always the same, on which to measure an error."""
    quadrature = nodes_in_domain(function, "gauss5", points)
    return quadrature.draw(None, quadrature.stream)


def _is_strong(singularity: Singularity) -> bool:
    return bool(singularity.inner) or (not singularity.is_pole and singularity.leading_power < OPTIONS.strong_power)


def _is_mild(singularity: Singularity) -> bool:
    return not (_is_strong(singularity) or singularity.is_pole) and 0 < singularity.leading_power < OPTIONS.mild_power


def _graded(
    mesh: Mesh,
    sets: list[Patches],
    shares: np.ndarray,
    singularities: list[Singularity],
    rule: str,
    points: int | None,
    stream: Stream,
    apart: np.ndarray | bool = False,
) -> QuadratureCore:
    """Spread the nodes by the cells' `shares`, and crowd them towards the singularities."""
    strong = list(filter(_is_strong, singularities))
    mild = list(filter(_is_mild, singularities))
    if points is None or rule == MONTE_CARLO or not strong + mild:
        return QuadratureCore(mesh, rule, sets, stream, points, [shares[each.cells] for each in sets], apart=apart)

    def weigh(patches: Patches) -> _Weighed:
        pieces = [patches.take(part) for part in chunks(len(patches), PATCHES_AT_ONCE)]
        densities = in_threads(lambda piece: _densities(mesh, piece, shares, strong + mild), pieces)
        return _Weighed(patches, np.concatenate(densities, 1))

    for_strong = [OPTIONS.strong_share / max(len(strong), OPTIONS.min_strong)] * len(strong)
    for_mild = [OPTIONS.mild_share / max(len(mild), OPTIONS.min_mild)] * len(mild)
    mixture = np.array([1, *for_strong, *for_mild])
    wanted_patches = points / np.mean([rule_for(rule, patches.shape).n_points for patches in sets])
    on_every_patch = rule != "P0" and sum(map(len, sets)) <= wanted_patches
    if not on_every_patch and named_degree(rule) is not None:
        wanted_patches = points  # one stratum for each node
    weighed = [weigh(patches) for patches in sets]
    while True:
        weights = mixture / mixture.sum() / sum(each.densities.sum(1) for each in weighed)
        kept, halves = _bisect_heavy(weighed, weights, OPTIONS.max_excess / wanted_patches)
        if not halves:
            break
        weighed = kept + [weigh(patches) for patches in halves]

    graded = joined(each.patches for each in weighed)
    if on_every_patch:
        return QuadratureCore(mesh, rule, graded, stream)
    importance = [
        np.concatenate([weights @ each.densities for each in weighed if _alike(each.patches, patches)])
        for patches in graded
    ]
    return QuadratureCore(mesh, rule, graded, stream, points, importance, apart=apart)


def _bisect_heavy(weighed: list[_Weighed], weights: np.ndarray, most: float) -> tuple[list[_Weighed], list[Patches]]:
    """Give the patches whose weighted densities are at `most` so much, and the halves of the others."""
    kept, halves = [], []
    for patches, densities in weighed:
        heavy = weights @ densities > most
        halves += patches.take(heavy).bisected()
        if not heavy.any():
            kept.append(_Weighed(patches, densities))
        elif not heavy.all():
            kept.append(_Weighed(patches.take(~heavy), densities.compress(~heavy, 1)))
    return kept, joined(halves)


def _alike(one: Patches, other: Patches) -> bool:
    return (one.block, one.affine, one.shape) == (other.block, other.affine, other.shape)


def _densities(mesh: Mesh, patches: Patches, shares: np.ndarray, singularities: list[Singularity]) -> np.ndarray:
    """Give the `densities` of `_Weighed`. Those of a singularity fall with a power of the distance from it."""
    centres = patches.positions(patches.shape.centroid[None])[:, 0].numpy().T.copy()
    reach = patches.diameters() / 4
    measures = patches.portions(mesh.cell_measures)
    across = min(mesh.dim - mesh.points.shape[1] + 2, 2)  # the patches' dimension in the singular plane
    densities = np.empty((1 + len(singularities), len(patches)))
    densities[0] = patches.portions(shares)
    for row, each in zip(densities[1:], singularities, strict=True):
        z = np.array(each.frame) @ (centres - np.array(each.origin)[:, None])
        distance = np.sqrt(z[0] * z[0] + z[1] * z[1]) + reach * np.linalg.norm(each.frame[0])
        if each.is_pole:
            row[:] = measures * np.maximum(distance, 1) ** -(across + 0.5)
        else:
            row[:] = measures * (distance + OPTIONS.finest) ** (0.5 - across) / (1 + distance)
    return densities


def sobol_members(size: int, count: int, stream: Stream) -> Tensor:
    """Draw the scaled parameters (count, size) of some members: scrambled Sobol points, with Chebyshev's density."""
    engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=int(stream.seed.generate_state(1)[0]))
    return -torch.cos(torch.pi * engine.draw(count, dtype=torch.float64))
