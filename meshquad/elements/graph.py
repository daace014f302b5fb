"""Finite element functions in plain torch, for derivatives of any order in x, and for those in their nodal values."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..mesh import core_of
from ..mesh.blocks import by_block
from ..mesh.maps import reference_of
from ..quadrature.mapped import LocatedPoints
from ..support.derivatives import pointwise
from .approximation import Approximation
from .basis import Lagrange
from .space import Space
from .subdivision import Subdivision

Graph = Callable[[LocatedPoints, Tensor], Tensor]  # gives values (N, m), with a graph to the points x (N, D)


def nodal_function(space: Space, values: Tensor, located: LocatedPoints, x: Tensor) -> Tensor:
    """Evaluate the function with some nodal `values`, as a `Graph` does."""
    return _at_local(space, values, *_find(space.subdivision, located, x))


def sum_with_trial(
    approximation: Approximation, trial: Graph, lifting: Graph, located: LocatedPoints, x: Tensor
) -> Tensor:
    """Evaluate an approximation as a `Graph` does, given those of its trial function and of its Dirichlet data."""
    space, share = approximation.space, approximation.share
    elements, local = _find(space.subdivision, located, x)
    u = _at_local(space, torch.from_numpy(approximation.values), elements, local)
    if share != 1:
        u = u + (1 - share) * _remainder(approximation, lifting, elements, local)
    if share:
        u = u + share * trial(located, x)
    return u


def _find(subdivision: Subdivision, located: LocatedPoints, x: Tensor) -> tuple[np.ndarray, Tensor]:
    """Find the element (N,) of each point, and its local coordinates (N, d) with a graph to x."""
    elements, local = subdivision.find(located)
    known = torch.tensor(subdivision.reference(elements, local))
    reference = reference_of(core_of(subdivision.mesh).geometry, subdivision.cells[elements], known, x)
    inverses = torch.from_numpy(np.linalg.inv(subdivision.frames(elements)[:, 1:]))
    return elements, torch.tensor(local) + torch.einsum("nd,ndi->ni", reference - known, inverses)


def _at_local(space: Space, values: Tensor, elements: np.ndarray, local: Tensor) -> Tensor:
    """Evaluate nodal values, (N, m), at one point (N, d) of each of `elements`."""
    found = local.new_zeros(len(elements), values.shape[1])
    for block, where, rows in by_block(space.subdivision.blocks, elements):
        functions = pointwise(partial(_tabulated, space.bases[block]), local[where])
        nodal = values[space.nodes[block][rows]]
        # Working from the first node keeps the digits of the derivatives in a tiny element.
        found[where] = nodal[:, 0] + torch.einsum("pn,pnm->pm", functions, nodal - nodal[:, :1])
    return found


def _tabulated(basis: Lagrange, local: Tensor, order: int) -> Tensor:
    return torch.from_numpy(basis.derivatives(local.numpy(), order))


def _remainder(approximation: Approximation, lifting: Graph, elements: np.ndarray, local: Tensor) -> Tensor:
    """Evaluate R, (N, m), as `Remainder.jets` does."""
    space, subdivision = approximation.space, approximation.space.subdivision
    columns = [local.new_zeros(len(elements))] * space.shape[1]
    for component, faces in approximation.remainder.faces.items():
        found = faces.blend(elements, local, 1.0, vertices=False)
        if found is None:
            continue
        owners = elements[found.points.numpy()]
        frames = torch.tensor(subdivision.frames(owners))
        reference = frames[:, 0] + torch.einsum("ni,nid->nd", found.reference, frames[:, 1:])
        x, _ = core_of(subdivision.mesh).geometry.at(subdivision.cells[owners], reference)
        located, _ = subdivision.place(owners, found.reference.detach().numpy())
        given = lifting(located, x)
        gap = given - _at_local(space, torch.from_numpy(approximation.remainder.data), owners, found.reference)
        columns[component] = columns[component].index_add(0, found.points, found.weight * gap[:, component])
    return torch.stack(columns, 1)
