"""The sum u = α T + (1 - α) R + w of a trial function and a finite element function, wherever it is evaluated.

The remainder R is what the nodal values miss of the Dirichlet data, carried into the elements that touch the boundary.

The sum has a quick form with first derivatives. Its form in plain torch gives derivatives of any order in x, and those
in the nodal values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..mesh.blocks import by_block, chunks
from ..mesh.faces import FaceSet
from ..mesh.maps import dual_basis, reference_of
from ..problems import Formulation
from ..quadrature.mapped import LocatedPoints
from ..support.derivatives import pointwise
from ..support.threads import in_threads, one_blas_thread
from .basis import Lagrange
from .batches import OPTIONS as CHUNKS
from .space import Space
from .subdivision import Simplices, Subdivision, Tree, triangulate

Function = Callable[[LocatedPoints], Tensor]  # gives jets (m, 1 + D, N)
Graph = Callable[[LocatedPoints, Tensor], Tensor]  # gives values (N, m), with a graph to the points x (N, D)


def local_jets(jets: Tensor, tangents: np.ndarray) -> np.ndarray:
    """Turn jets (m, 1 + D, N) in space into jets (N, m, 1 + d) along the local axes' `tangents` (N, d, D)."""
    own = jets.numpy()
    result = np.empty((own.shape[2], len(own), 1 + tangents.shape[1]))
    result[:, :, 0] = own[:, 0].T
    result[:, :, 1:] = np.einsum("mkn,nik->nmi", own[:, 1:], tangents)
    return result


class Remainder:
    """The function R that equals g - I g on the Dirichlet boundary, where I g interpolates the data g at the nodes.

    It is Gordon and Hall's transfinite interpolant, and is zero if the data are constant.

    Parameters
    ----------
    space : Space
    lifting : function
        Any function that meets the data. It is read on the Dirichlet boundary only, and differentiated along that.

    Attributes
    ----------
    data : ndarray (N, m)
        The nodal values of I g, with zeros at the free nodes.
    faces : dict
        By component, the elements' faces on which its data vary.
    reaches : ndarray (E,)
        Whether R may be other than zero in each element.
    """

    def __init__(self, space: Space, lifting: Function) -> None:
        self._space, self._lifting = space, lifting
        self.data = np.zeros(space.shape)
        nodes = np.flatnonzero(space.fixed.any(1))
        given = lifting(space.node_points(nodes))[:, 0].numpy().T
        self.data[nodes] = given * space.fixed[nodes]

        subdivision = space.subdivision
        self.faces: dict[int, FaceSet] = {}
        self.reaches = np.zeros(len(subdivision), bool)
        for component, sides in enumerate(space.fixed_sides):
            varying = self._varying(component)
            if varying.any():
                faces = FaceSet(subdivision.blocks, np.arange(len(subdivision.points)), sides.take(varying))
                self.faces[component] = faces
                self.reaches[faces.cells_with_an_edge()] = True

    def _varying(self, component: int) -> np.ndarray:
        """Say on which of the component's fixed sides its data vary. Constants do so where a jump is bridged."""
        space, sides = self._space, self._space.fixed_sides[component]
        given = [each.values[component] for each in space.formulation.constraints.on_facets]
        if any(function is not None and function.constant is None for function in given):
            return np.ones(len(sides.cell), bool)
        varying = np.zeros(len(sides.cell), bool)
        for block, facet, where, rows in sides.by_facet(space.subdivision.blocks):
            values = self.data[space.facet_nodes(block, rows, facet), component]
            varying[where] = np.ptp(values, axis=1) > 1e-14 * np.abs(values).max(1)  # beyond rounding
        return varying

    def jets(self, elements: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Evaluate R and its local derivatives, (P, m, 1 + d), at one point (P, d) of each of `elements`."""
        jets = np.zeros((len(elements), self._space.shape[1], 1 + local.shape[1]))
        reached = np.flatnonzero(self.reaches[elements])
        for part in chunks(len(reached), CHUNKS.remainder_points):
            jets[reached[part]] = self._jets(elements[reached[part]], local[reached[part]])
        return jets

    def _jets(self, elements: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Project each point onto its element's Dirichlet faces, and blend the values of g - I g there."""
        space = self._space
        jets = np.zeros((len(elements), space.shape[1], 1 + local.shape[1]))
        for component, faces in self.faces.items():
            # The data are interpolated at the vertices, so their terms are zero.
            found = faces.project(elements, torch.from_numpy(local), 1.0, vertices=False)
            if found is None:
                continue
            owners, projected = elements[found.points], found.reference.numpy()
            located, tangents = space.subdivision.place(owners, projected)
            gap = local_jets(self._lifting(located), tangents)[:, component]
            gap -= space.jets(self.data[:, [component]], owners, projected)[:, 0]
            # The chain rule through the projection, and then the product rule with the blending weight.
            gap[:, 1:] = np.einsum("nij,nj->ni", found.directions.numpy(), gap[:, 1:])
            np.add.at(jets[:, component], found.points, np.einsum("nij,nj->ni", found.blend.numpy(), gap))
        return jets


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
        space = Space(formulation, Subdivision.of(formulation.mesh), 4 if formulation.mesh.dim < 3 else 2)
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

        in_threads(fill_gradient, chunks(len(own), CHUNKS.maps))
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
    if not 1 <= int(record["degree"]) <= 20:  # far above any that a solve reaches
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
    reference = reference_of(subdivision.mesh._geometry, subdivision.cells[elements], known, x)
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
        x, _ = subdivision.mesh._geometry.at(subdivision.cells[owners], reference)
        located, _ = subdivision.place(owners, found.reference.detach().numpy())
        given = lifting(located, x)
        gap = given - _at_local(space, torch.from_numpy(approximation.remainder.data), owners, found.reference)
        columns[component] = columns[component].index_add(0, found.points, found.weight * gap[:, component])
    return torch.stack(columns, 1)
