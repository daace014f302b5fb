"""The flow or force through each named boundary."""

import numpy as np
import torch

from ..mesh.groups import Key
from .approximation import Approximation
from .basis import table
from .batches import boundary_batches
from .minimise import Minimum
from .space import Space


def boundary_fluxes(minimum: Minimum, approximation: Approximation) -> dict[Key, np.ndarray]:
    """Integrate the flux over each named boundary.

    Where u is free, the boundary condition gives the flux. Where u is fixed, its own flux is corrected by the
    reactions at the vertices, so that the fluxes balance the source.

    Returns
    -------
    dict
        By group, an array (components,): the flow into the domain, or the force on it.
    """
    stiffness, state = minimum.solver.stiffness, minimum.state
    energy, space = stiffness.energy, stiffness.space
    formulation = space.formulation
    if not (named := formulation.named_boundaries()):
        return {}
    vertices = Space(formulation, space.subdivision, 1)
    # One more coarse step leaves no residual at the free vertices, however roughly the rest was solved.
    gradient = minimum.evaluation.gradient
    step = -minimum.solver.coarse_correction(gradient)
    state, gradient = state + step, gradient + stiffness @ step
    reactions = space.embedding(vertices).T @ gradient[:-2].reshape(space.shape)

    by_facet = np.zeros((formulation.boundary.n_cells, formulation.components))
    for part in energy.parts[len(energy.domain) :]:
        derivative = part.term.derivative(part.data, part.batch.in_space(part.local_jets(state)))[:, 0].numpy()
        given = derivative.reshape(-1, *part.batch.weights.shape) * part.batch.weights
        np.add.at(by_facet, part.batch.labels, -given.sum(2).T)

    batches = boundary_batches(formulation, space.subdivision, energy.degree, formulation.fixed.max(0))
    parts = [energy.part(batch, formulation.domain_term) for batch in batches]
    energy.sample_remainder(approximation.remainder, parts)
    if approximation.share:
        energy.sample_trial(approximation.trial, parts)
    supports, shares = np.zeros(vertices.shape), []
    for part in parts:
        batch, normals = part.batch, part.batch.normals
        assert normals is not None
        cells = np.repeat(space.subdivision.problem_cells[batch.elements], len(batch.rule))
        x, jets = torch.from_numpy(batch.x).flatten(0, 1), batch.in_space(part.local_jets(state))
        flux = (formulation.flux(x, cells, jets) * normals.T).sum(1).numpy().reshape(-1, *batch.weights.shape)
        weights = batch.weights * formulation.fixed[:, batch.labels, None]  # (m, E, J)
        hats, nodes = table(vertices.bases[batch.block], batch.rule)[0], vertices.nodes[batch.block][batch.rows]
        np.add.at(by_facet, batch.labels, (flux * weights).sum(2).T)
        np.add.at(reactions, nodes, -((flux * weights) @ hats).transpose(1, 2, 0))
        shares.append((batch.labels, nodes, (weights @ hats**2).transpose(1, 2, 0)))
        np.add.at(supports, nodes, shares[-1][2])
    reactions = np.divide(reactions, supports, out=np.zeros_like(supports), where=vertices.fixed & (supports > 0))
    for facets, nodes, sizes in shares:
        np.add.at(by_facet, facets, (sizes * reactions[nodes]).sum(1))
    return {key: by_facet[facets].sum(0) for key, facets in named.items()}
