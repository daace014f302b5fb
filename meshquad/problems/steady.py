"""Whether a Poisson problem has one steady solution, and what balances a body whose level nothing fixes."""

import numpy as np

from ..quadrature import Quadrature
from ..quadrature.quadrature import nodes_on_cells
from ..support.errors import MeshquadError, listing, warn
from .builder import Builder
from .terms import Coefficients, Term
from .values import TIME

# The net flow into a floating body, as shares of the gross flow.
MOST_IMBALANCE = 1e-2  # less than this is put down to the mesh's approximate geometry
SILENT_IMBALANCE = 1e-4  # less than this is not worth a warning
BALANCE_POINTS = 200_000  # the fewest nodes with which it is integrated


class NoSteadyState(MeshquadError):
    """The problem is well stated, but `solve` cannot take it."""


def check_timeless(builder: Builder) -> None:
    """Refuse data that use the time."""
    if TIME in builder.users:
        raise NoSteadyState(
            f"The problem has no steady solution: the time t is in {listing(dict.fromkeys(builder.users[TIME]))}. "
            "Follow it in time with evolve, or put a number in place of t."
        )


def is_floating(builder: Builder, inside: Coefficients, outside: Coefficients) -> bool:
    """Say whether nothing fixes the level of u. Only a mesh in one part may float.

    `inside` and `outside` are the coefficients on the domain's probe and on the boundary's.
    """
    topology = builder.mesh._topology
    held_cells = [topology.sides.cell[constraint.sides] for constraint in builder.constraints]
    if "c" in inside:
        cells = builder.domain.probe.cells
        held_cells.append(cells[(inside["c"] > 0).expand(len(cells))].numpy())
    facets = builder.domain.boundary_probe.cells
    cooled = (outside["h"] + outside.get("emission", 0) > 0).expand(len(facets))
    held_cells.append(topology.sides.cell[builder.domain.boundary_sides[facets[cooled].numpy()]])

    parts = topology.components
    free_cells = np.flatnonzero(~np.isin(parts, parts[np.concatenate(held_cells)]))
    if not len(free_cells):
        return False
    if parts.max() > 0:
        raise NoSteadyState(
            f"The problem has no unique solution: {builder.mesh.name} is in {parts.max() + 1} separate "
            f"parts, and the one with cell {free_cells[0]} has no dirichlet, robin or reaction data to fix its level."
        )
    return True


def excess_source(builder: Builder, diffusion: Term, exchange: Term) -> float:
    """Find what must be taken off the source of a floating body to balance it, and refuse a large imbalance."""
    net = gross = volume = 0.0
    for mesh, term, key in ((builder.mesh, diffusion, "f"), (builder.domain.boundary, exchange, "q")):
        if not mesh.n_cells:  # a closed surface has no boundary
            continue
        points = max(nodes_on_cells(mesh, "gauss5"), BALANCE_POINTS)
        draw = Quadrature(mesh, "gauss5", points=points).draw(normals=mesh is builder.domain.boundary)
        flow = term.coefficients(draw.nodes, draw.cells.numpy(), draw.normals)[key] * draw.weights
        net += float(flow.sum())
        gross += float(flow.abs().sum())
        if mesh is builder.mesh:
            volume = float((builder.domain.weight(draw.nodes) * draw.weights).sum())

    if abs(net) > MOST_IMBALANCE * gross:
        raise NoSteadyState(
            "The problem has no solution: with no dirichlet, robin or reaction data, the source and the neumann "
            f"inflow must balance (the compatibility condition), but they add up to {net:.6g}."
        )
    if abs(net) > SILENT_IMBALANCE * gross:
        warn(f"The source and the neumann inflow add up to {net:.3g}, not 0. That much is taken off the source.")
    if gross == 0:
        raise NoSteadyState(
            "The problem has no unique solution: with no source and no boundary data, any constant solves it."
        )
    return net / volume
