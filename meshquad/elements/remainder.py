"""What the elements' nodal values miss of the Dirichlet data, carried into the elements that touch the boundary."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..mesh.blocks import chunks
from ..mesh.faces import FaceSet
from ..quadrature.mapped import LocatedPoints
from .space import Space

Function = Callable[[LocatedPoints], Tensor]  # gives jets (m, 1 + D, N)

ROUNDING = 1e-14  # nodal values that differ by less than this share are one constant
POINTS_AT_ONCE = 1 << 11  # each has a term for up to 18 faces, and those should stay in cache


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
        given = [each.values[component] for each in space.formulation.constraints]
        if any(function is not None and function.constant is None for function in given):
            return np.ones(len(sides.cell), bool)
        varying = np.zeros(len(sides.cell), bool)
        for block, facet, where, rows in sides.by_facet(space.subdivision.blocks):
            values = self.data[space.facet_nodes(block, rows, facet), component]
            varying[where] = np.ptp(values, axis=1) > ROUNDING * np.abs(values).max(1)
        return varying

    def jets(self, elements: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Evaluate R and its local derivatives, (P, m, 1 + d), at one point (P, d) of each of `elements`."""
        jets = np.zeros((len(elements), self._space.shape[1], 1 + local.shape[1]))
        reached = np.flatnonzero(self.reaches[elements])
        for part in chunks(len(reached), POINTS_AT_ONCE):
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
