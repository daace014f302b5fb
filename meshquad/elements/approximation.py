"""The sum of a trial function and a finite element function, wherever it is evaluated."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..mesh.blocks import chunks
from ..mesh.maps import dual_basis
from ..problems import Formulation
from ..quadrature.mapped import LocatedPoints
from ..support.threads import in_threads, one_blas_thread
from .remainder import Function, Remainder
from .space import Space
from .subdivision import Simplices, Subdivision, Tree, triangulate

POINTS_AT_ONCE = 1 << 13  # so that their maps stay in cache
TRIAL_ALONE_DEGREE = {1: 4, 2: 4, 3: 2}  # by dimension, of the elements that stand beside a trial function alone
MOST_STORED_DEGREE = 20  # far above any that a solve reaches, so a record with more is damaged


@dataclass(frozen=True)
class Approximation:
    """u = α T + (1 - α) R + w, which meets the Dirichlet data exactly for any `share` α.

    T is the `trial` function, and R the `remainder`. w has the nodal `values`, which are (1 - α) g where u is given.
    """

    space: Space
    values: np.ndarray  # (N, m)
    share: float
    trial: Function
    remainder: Remainder

    @classmethod
    def of_trial(cls, formulation: Formulation, trial: Function, lifting: Function) -> "Approximation":
        """Give the trial function alone, beside elements on the mesh's cells that are all zero."""
        space = Space(formulation, Subdivision.of(formulation.mesh), TRIAL_ALONE_DEGREE[formulation.mesh.dim])
        return cls(space, np.zeros(space.shape), 1.0, trial, Remainder(space, lifting))

    def jets(self, located: LocatedPoints) -> Tensor:
        """Evaluate u and ∇u, (m, 1 + D, N)."""
        jets = self.element_jets(located)
        if self.share:
            return jets + self.share * self.trial(located)
        return jets

    @one_blas_thread()
    def u(self, located: LocatedPoints) -> Tensor:
        """Evaluate u alone, (m, N)."""
        elements, local = self.space.subdivision.find(located)
        own = self.space.values(self.values, elements, local)
        if self.share != 1:
            own += (1 - self.share) * self.remainder.jets(elements, local)[:, :, 0]
        u = torch.from_numpy(own.T)
        if self.share:
            return u + self.share * self.trial(located)[:, 0]
        return u

    @one_blas_thread()
    def element_jets(self, located: LocatedPoints) -> Tensor:
        """Evaluate u - α T and its gradient, (m, 1 + D, N)."""
        subdivision = self.space.subdivision
        elements, local = subdivision.find(located)
        own = self.space.jets(self.values, elements, local)
        if self.share != 1:
            own += (1 - self.share) * self.remainder.jets(elements, local)
        jets = np.empty((own.shape[1], 1 + located.x.shape[1], len(own)))
        jets[:, 0] = own[:, :, 0].T

        def fill_gradient(part: slice) -> None:
            _, tangents = subdivision.place(elements[part], local[part])
            inverse_jacobians = dual_basis(torch.from_numpy(tangents)).numpy()
            jets[:, 1:, part] = (own[part, :, 1:] @ inverse_jacobians).transpose(1, 2, 0)

        in_threads(fill_gradient, chunks(len(own), POINTS_AT_ONCE))
        return torch.from_numpy(jets)

    def record(self) -> dict[str, np.ndarray]:
        """Give the arrays from which `restore` makes it again."""
        return function_record(self.space, self.values) | {"share": np.array(self.share)}

    @classmethod
    def restore(
        cls, record: dict[str, Any], formulation: Formulation, trial: Function, lifting: Function
    ) -> "Approximation":
        """Make it again from its `record`. Raise IndexError if the arrays do not fit together."""
        space = recorded_space(record, formulation)
        return cls(space, record["values"], float(record["share"]), trial, Remainder(space, lifting))


def function_record(space: Space, values: np.ndarray) -> dict[str, np.ndarray]:
    """Give the arrays that describe a finite element function."""
    subdivision = space.subdivision
    record = {"degree": np.array(space.degree), "values": values}
    if subdivision.simplices is not None and subdivision.tree is not None:
        record |= {"points": subdivision.points} | subdivision.simplices._asdict() | subdivision.tree._asdict()
    return record


def recorded_space(record: dict[str, Any], formulation: Formulation) -> Space:
    """Make the space of a `function_record`. Raise IndexError if the arrays do not fit together."""
    subdivision = Subdivision.of(formulation.mesh)
    if "points" in record:
        simplices = Simplices(*(record[name] for name in Simplices._fields))
        tree = Tree(*(record[name] for name in Tree._fields))
        _check_tree(tree, simplices, subdivision.mesh)
        subdivision = replace(subdivision, points=record["points"], simplices=simplices, tree=tree)
    if not 1 <= int(record["degree"]) <= MOST_STORED_DEGREE:
        raise IndexError(f"no elements have degree {record['degree']}")
    space = Space(formulation, subdivision, int(record["degree"]))
    if record["values"].shape != space.shape:
        raise IndexError(f"the elements have {len(space)} nodes, and values of shape {record['values'].shape}")
    return space


def _check_tree(tree: Tree, simplices: Simplices, mesh: Mesh) -> None:
    """Raise IndexError for whatever would lead a kernel outside its arrays, since kernels check no index."""
    count, dim = len(tree.children), mesh.dim
    shapes = tree.children.shape, tree.edges.shape, simplices.corners.shape
    expected = (count,), (count, 2), (len(simplices.cells), dim + 1, dim)
    if shapes != expected or count < len(triangulate(mesh).cells):
        raise IndexError("the elements are not those of the mesh")
    if tree.children.dtype.kind != "i" or tree.edges.dtype.kind != "i":
        raise IndexError("the elements' numbers are not whole")
    if ((tree.children >= 0) & (tree.children <= np.arange(count))).any():
        raise IndexError("an element lies within itself")
    if (tree.children >= count - 1).any() or ((tree.edges < 0) | (tree.edges > dim)).any():
        raise IndexError("an element is halved in a way that does not exist")
