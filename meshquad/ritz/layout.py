"""Where the solver puts its nodes."""

import numpy as np

from ..mesh import Mesh
from ..quadrature import Quadrature
from ..quadrature.patches import Patches, joined, whole_cells
from ..rules import MONTE_CARLO, Stream
from .trial import Trial


def body_quadrature(trial: Trial, rule: str, points: int | None, stream: Stream) -> Quadrature:
    mesh = trial.problem.mesh
    sets = whole_cells(mesh._geometry)
    layer = np.zeros(mesh.n_cells, bool)
    for faces in [each.faces for each in trial._fixed] + [faces for _, faces in trial._joins]:
        layer[faces.cells] = True
    # However thin the corrected layer of cells is, it holds the network to its data, so it gets a share of its own.
    weights = mesh.cell_measures / mesh.measure + 0.3 / mesh.n_cells + 0.6 * layer / max(layer.sum(), 1)
    return Quadrature._on_patches(mesh, rule, sets, stream, points, [weights[each.cells] for each in sets])


def facet_quadrature(
    trial: Trial, facets: Mesh, chosen: np.ndarray, rule: str, body_points: int, stream: Stream
) -> Quadrature | None:
    """Over the `chosen` facets, with nodes about as far apart as in the body."""
    sets: list[Patches] = joined(each.take(chosen[each.cells]) for each in whole_cells(facets._geometry))
    if not sets:
        return None
    mesh = trial.problem.mesh
    if mesh.dim == 1:
        return Quadrature._on_patches(facets, "P0", sets, stream)
    spaced = facets.cell_measures[chosen].sum() * (body_points / mesh.measure) ** (1 - 1 / mesh.dim)
    points = int(np.clip(3 * spaced, body_points / 8 + 1, body_points / 2 + 1))
    whole = Quadrature._on_patches(facets, rule, sets, stream)
    if rule != MONTE_CARLO and points <= whole.n_points <= body_points:
        return whole
    return Quadrature._on_patches(facets, rule, sets, stream, points)
