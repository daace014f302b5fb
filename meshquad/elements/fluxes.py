"""Reactions: the flow or force through each named boundary, and the forces on supports at points and edges.

A support at a point or an edge has no stiffness in the limit. Under a force, finer elements there only add energy
without end.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..mesh.groups import Key
from ..problems import Formulation
from ..support.derivatives import linear
from .approximation import Approximation
from .basis import table
from .batches import Batch, boundary_batches
from .energy import DiscreteEnergy, EnergyBatch
from .minimise import Minimum
from .space import NODAL, Space


def pin_forces(vertices: Space, reactions: Tensor) -> tuple[dict[Key, Tensor], Tensor]:
    """Take each pin's forces (K, m) out of the reactions (N, m) of a linear space. Also give those that are left."""
    forces = {}
    for pin, nodes in zip(vertices.formulation.constraints.pins, vertices.pinned, strict=True):
        # At each node, a matrix picks the part of the reaction that neither a slip boundary nor a fixed face bears.
        projections = np.tile(np.eye(len(pin.mask)), (len(nodes), 1, 1))
        if vertices.sliding is not None:
            stops = vertices.sliding.stops
            _, in_pin, in_slip = np.intersect1d(nodes, stops.nodes, return_indices=True)
            projections[in_pin] = stops.unborne()[in_slip]
        projections *= (pin.mask & ~vertices.fixed_on_sides[nodes])[..., None]
        forces[pin.key] = (torch.from_numpy(projections) @ reactions[nodes][..., None])[..., 0]
        reactions = reactions.index_add(0, torch.from_numpy(nodes), -forces[pin.key])
    return forces, reactions


def loaded_pins(formulation: Formulation, forces: dict[Key, float], norm: float) -> tuple[int, ...]:
    """Number the pins whose gross `forces` matter to a solution with this energy `norm`."""
    if not formulation.constraints.pins:
        return ()
    stress = norm * math.sqrt(formulation.scales.stiffness / formulation.mesh.measure)
    # Less than a thousandth of the typical stress on a section is put down to the mesh.
    least = 1e-3 * stress * formulation.thickness ** (formulation.mesh.dim - 1)
    return tuple(number for number, pin in enumerate(formulation.constraints.pins) if forces[pin.key] > least)


def away_from_pins(space: Space, loaded: Sequence[int], squares: np.ndarray) -> np.ndarray:
    """Leave out the squared errors (E,) in the cells at loaded pins, so that the work goes where it converges."""
    for number in loaded:
        cells = space.faces_of(space.formulation.constraints.pins[number]).cells
        squares = np.where(np.isin(space.subdivision.cells, cells), 0, squares)
    return squares


def boundary_fluxes(minimum: Minimum, approximation: Approximation) -> tuple[dict[Key, np.ndarray], dict[Key, float]]:
    """Integrate the flux over each named boundary.

    Returns
    -------
    dict
        By group, an array (components,): the flow into the domain, or the force on it.
    dict
        By pin, the sum of the sizes of its forces, which a couple has too.
    """
    stiffness, state = minimum.stiffness, minimum.state
    formulation = stiffness.space.formulation
    if not formulation.named_boundaries:
        return {}, {}
    # One more coarse step leaves no residual at the free vertices, however roughly the rest was solved.
    gradient = minimum.evaluation.gradient
    step = -minimum.solver.coarse_correction(gradient)
    state = state + step
    gradient = gradient + stiffness @ step

    def load(part: EnergyBatch) -> Tensor:
        return part.term.derivative(part.data, part.jets(state))[:, 0]

    def flux(part: EnergyBatch, x: Tensor, cells: np.ndarray) -> Tensor:
        return formulation.flux(x, cells, part.jets(state))

    fluxes, gross = balanced_fluxes(stiffness.energy, approximation, torch.from_numpy(gradient), load, flux)
    return {key: values.numpy() for key, values in fluxes.items()}, gross


def balanced_fluxes(
    energy: DiscreteEnergy,
    approximation: Approximation,
    gradient: Tensor,
    load: Callable[[EnergyBatch], Tensor],
    flux: Callable[[EnergyBatch, Tensor, np.ndarray], Tensor],
) -> tuple[dict[Key, Tensor], dict[Key, float]]:
    """Give the flux through each named boundary, (m,), with a graph to whatever has one, and each pin's gross force.

    Where u is free, the boundary condition gives the flux. Where u is fixed or slides, its own flux is corrected
    by the reactions at the vertices, so that the fluxes balance the source.

    Parameters
    ----------
    energy : DiscreteEnergy
    approximation : Approximation
        The solution, on that energy's space.
    gradient : Tensor
        The energy's, in a state.
    load : function
        Gives the derivative in u of a part of the boundary term, (m, N).
    flux : function
        Gives the flux (m, D, N) on a part of the fixed boundary, from its points and their cells.
    """
    space, formulation = energy.space, energy.space.formulation
    vertices = Space(formulation, space.subdivision, 1)
    embedding = space.embedding(vertices)
    reactions = linear(embedding.T.dot, embedding.dot, gradient[NODAL].view(space.shape))

    # Where u is free.
    by_facet = gradient.new_zeros(formulation.domain.boundary.n_cells, formulation.components)
    for part in energy.boundary:
        weights = torch.from_numpy(part.batch.weights)
        given = load(part).reshape(-1, *weights.shape) * weights
        by_facet = _added(by_facet, part.batch.labels, -given.sum(2).T)

    # Where it is supported, u's own flux explains most of the reactions. Each facet has a weight in the rest.
    total_shares = gradient.new_zeros(vertices.shape)
    facet_shares = []
    for part in _supported_parts(energy, approximation):
        batch, normals = part.batch, part.batch.normals
        assert normals is not None
        cells = np.repeat(space.subdivision.problem_cells[batch.elements], len(batch.rule))
        normal_flux = (flux(part, torch.from_numpy(batch.x).flatten(0, 1), cells) * normals.T).sum(1)
        borne, share_weights = _borne(formulation, batch, normal_flux)
        hats = torch.from_numpy(table(vertices.bases[batch.block], batch.rule)[0])
        nodes = vertices.nodes[batch.block][batch.rows]
        shares = (share_weights @ hats**2).permute(1, 2, 0)  # (E, n, m)
        by_facet = _added(by_facet, batch.labels, borne.sum(2).T)
        reactions = _added(reactions, nodes, -(borne @ hats).permute(1, 2, 0))
        total_shares = _added(total_shares, nodes, shares)
        facet_shares.append((batch.labels, nodes, shares))

    # The pins take their part of the rest, and the facets share what is left by their weights.
    on_pins, reactions = pin_forces(vertices, reactions)
    held = torch.tensor(vertices.fixed_on_sides)
    if vertices.sliding is not None:
        held[vertices.sliding.stops.nodes] = True
    held &= total_shares > 0
    per_share = reactions * torch.where(held, 1 / total_shares, 0)
    for facets, nodes, shares in facet_shares:
        by_facet = _added(by_facet, facets, (shares * per_share[nodes]).sum(1))

    fluxes = {key: by_facet[facets].sum(0) for key, facets in formulation.named_boundaries.items()}
    gross = {key: float(forces.detach().norm(dim=1).sum()) for key, forces in on_pins.items()}
    return fluxes | {key: forces.sum(0) for key, forces in on_pins.items()}, gross


def _supported_parts(energy: DiscreteEnergy, approximation: Approximation) -> list[EnergyBatch]:
    """Cover the facets where u is fixed or slides, with parts on which the whole of u can be evaluated."""
    formulation = energy.space.formulation
    supported = formulation.constraints.fixed.any(0) | formulation.constraints.slides
    batches = boundary_batches(formulation, energy.space.subdivision, energy.degree, supported)
    parts = [energy.part(batch, formulation.terms.domain) for batch in batches]
    energy.sample_remainder(approximation.remainder, parts)
    if approximation.share:
        energy.sample_trial(approximation.trial, parts)
    return parts


def _borne(formulation: Formulation, batch: Batch, outflow: Tensor) -> tuple[Tensor, Tensor]:
    """Give what the supports bear of an `outflow` (m, E J), and their weights in sharing the reactions.

    Both are (m, E, J), and carry the rule's weights. A slip boundary takes part only along its normal.
    """
    weights = torch.from_numpy(batch.weights)
    fixed = torch.from_numpy(formulation.constraints.fixed[:, batch.labels, None])
    outflow = outflow.reshape(-1, *weights.shape)
    if formulation.constraints.slip is None:
        return outflow * (weights * fixed), weights * fixed
    assert batch.normals is not None
    slides = torch.from_numpy(formulation.constraints.slides[batch.labels, None])
    normals = batch.normals.T.reshape(outflow.shape) * slides
    borne = torch.where(fixed, outflow, normals * (normals * outflow).sum(0))
    # A reaction along a slip boundary is only an error, but it must go somewhere.
    shares = torch.where(fixed, 1, normals**2 + 1e-9 * slides)
    return borne * weights, shares * weights


def _added(total: Tensor, rows: np.ndarray, values: Tensor) -> Tensor:
    """Add values to some rows of a total, out of place, for autograd's sake."""
    return total.index_add(0, torch.tensor(rows.ravel()), values.reshape(rows.size, -1))
