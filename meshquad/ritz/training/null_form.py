"""Terms with a mean of zero, which take most of the noise out of the energy's gradient.

For any field σ that is smooth in each material, ∫ σ·∇v + (div σ) v equals its terms on the boundary and the interfaces.
Taking the one from the gradient and adding the other changes no mean. With σ the network's own flux, what is left is
the residual of the equation and of its boundary conditions, which vanishes at a solution, and the noise with it.
While that residual is large the swap may add noise instead, so the optimiser measures both forms.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...mesh import Mesh, core_of
from ...mesh.faces import facets_on, reference_normals, sides_of_facets
from ...mesh.maps import dual_basis
from ...mesh.topology import Sides
from ...problems import Formulation
from ...quadrature.mapped import LocatedPoints, points_at

ROUNDING = 1e-16  # a one-sided difference does best with a step of its root


class Neighbours(NamedTuple):
    """One point beside each of N nodes, at which σ is read too."""

    located: LocatedPoints
    factor: Tensor  # (D, N) of σ there: a difference quotient's, or the normal beyond an interface


class FluxInterfaces(NamedTuple):
    """The facets across which σ jumps: between materials, and on a surface wherever it has a crease."""

    facets: Mesh
    beyond: Sides  # for each facet, the side of the cell that is not its parent


def flux_interfaces_of(formulation: Formulation) -> FluxInterfaces | None:
    mesh = formulation.mesh
    topology = core_of(mesh).topology
    pairs = topology.neighbours
    if mesh.dim == mesh.points.shape[1]:
        one, other = formulation.materials[topology.sides.cell[pairs]]
        pairs = pairs[:, one != other]
    if not pairs.size:
        return None
    facets = facets_on(mesh, pairs[1])
    partners = np.zeros(len(topology.labels), int)
    partners[pairs[1]] = pairs[0]
    return FluxInterfaces(facets, topology.sides.take(partners[sides_of_facets(mesh, facets)]))


def displaced(formulation: Formulation, located: LocatedPoints) -> list[Neighbours]:
    """Move points a little along each axis, for div σ by differences.

    That is good to about seven digits, and needs nothing of the model or the data.
    """
    mesh = formulation.mesh
    low, high = formulation.extent
    farthest = np.abs([low, high]).max()
    step = formulation.length * np.sqrt(ROUNDING * (4 + farthest / formulation.length))
    found = []
    if mesh.dim == located.x.shape[1]:
        for axis, middle in enumerate((low + high) / 2):
            x = located.x.clone()
            x[:, axis] += torch.where(x[:, axis] < middle, step, -step)
            factor = x.new_zeros(mesh.dim, len(x))
            factor[axis] = 1 / (x[:, axis] - located.x[:, axis])
            found.append(Neighbours(located._replace(x=x), factor))
        return found
    # On a surface or a curve the points move along the cells' own axes.
    _, tangents = core_of(mesh).geometry.at(located.cells, located.reference)
    for axis, dual in enumerate(dual_basis(tangents).permute(1, 2, 0)):
        steps = step / tangents[:, axis].norm(dim=1).clamp(min=1e-300)
        reference = located.reference.clone()
        reference[:, axis] += steps
        found.append(Neighbours(points_at(mesh, located.cells, reference), dual / steps))
    return found


def across(mesh: Mesh, sides: Sides, x: Tensor) -> Neighbours:
    """Locate points (N, D) of interfaces in the cells beyond, whose `sides` they lie on, with outward normals."""
    core = core_of(mesh)
    reference = core.locator.invert(x.numpy(), sides.cell)[0]
    _, tangents = core.geometry.at(sides.cell, reference)
    outward = (torch.from_numpy(reference_normals(mesh, sides))[:, :, None] * dual_basis(tangents)).sum(1)
    normals = torch.nn.functional.normalize(outward, eps=1e-300)
    return Neighbours(LocatedPoints(sides.cell, reference, x), normals.T)


def domain_cotangent(flux: Tensor, nearby: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Give -(div σ, σ), (m, 1 + D, N), from σ (m, D, N) at the nodes, and σ and its factor at each neighbour."""
    differences = [(theirs - flux) * factor for theirs, factor in nearby]
    divergence = torch.stack(differences).sum((0, 2))
    return -torch.cat([divergence[:, None], flux], 1)


def facet_cotangent(flux: Tensor, normals: Tensor, nearby: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Give the same on facets: the flux out of the cells at their sides, and nothing for the gradient."""
    outflow = sum((theirs * factor for theirs, factor in nearby), flux * normals)
    return torch.cat([outflow.sum(1, keepdim=True), torch.zeros_like(flux)], 1)
