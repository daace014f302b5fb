"""A finite element space on the refined mesh, in which the error of a solution is measured."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..cells import ELEMENTS, Element, Shape, gauss_rule, linear_element, regular_children
from ..mesh.blocks import chunks
from ..mesh.faces import FaceSet
from ..mesh.maps import dual_basis, stretch
from ..mesh.refine import fingerprints, position_labels
from ..problems import Formulation
from ..quadrature.located import LocatedPoints
from ..quadrature.patches import Patches, joined, whole_cells

_ENOUGH = {1: 2, 2: 6, 3: 4}  # nodes for each parameter of the function, so that its error is resolved
_MOST_QUADRATIC = 400_000  # nodes; a mesh that would have more is fine enough for linear elements
_AT_ONCE = 8192


class Batch(NamedTuple):
    """J Gauss points in each of C elements, or on one facet of each."""

    nodes: np.ndarray  # (C, n) the elements' nodes
    basis: Tensor  # (C, J, 1 + D, n) their shape functions' jets
    weights: Tensor  # (C J,)
    points: LocatedPoints
    facets: np.ndarray | None = None  # (C J,) numbers in the problem's boundary
    normals: Tensor | None = None  # (C J, D)


class Space:
    """Continuous quadratic elements on the mesh, refined regularly until it has enough of them.

    Parameters
    ----------
    formulation : Formulation
    n_parameters : int
        Of the function whose error the elements must resolve.
    fixed_faces : sequence of (FaceSet, ndarray (m,))
        Faces, and which components are fixed on them.
    corners : sequence of points
        Where that function's gradient is infinite.
    """

    def __init__(
        self,
        formulation: Formulation,
        n_parameters: int,
        fixed_faces: Sequence[tuple[FaceSet, np.ndarray]],
        corners: Sequence[Sequence[float]],
    ) -> None:
        self._formulation, self._corners = formulation, corners
        mesh = formulation.mesh
        sets = whole_cells(mesh._geometry)
        nodes = sum(len(block) * 2**mesh.dim * block.element.shape.measure for block in mesh._blocks)
        self._order = 2 if nodes * formulation.components < _MOST_QUADRATIC else 1
        size = np.clip(n_parameters / formulation.components, 200, 800)
        while nodes < _ENOUGH[mesh.dim] * size:
            sets, nodes = joined(part for patches in sets for part in patches.refined()), nodes * 2**mesh.dim
        self._sets = sets

        prints, marks, fixed, points = fingerprints(len(mesh.points)), [], [], []
        for patches in sets:
            own, shape = self._element(patches.shape).nodes, patches.block.element.shape
            at = patches.in_cell(torch.from_numpy(own)).expand(len(patches), -1, -1)
            weights = linear_element(shape).values(at.numpy())  # (C, n, V)
            marks.append(
                (weights @ prints[mesh._topology.vertex_ids[patches.block.vertices[patches.rows]]]).reshape(-1, 2)
            )
            points.append(patches.positions(own).flatten(0, 1).numpy())
            held = np.zeros((len(marks[-1]), formulation.components), bool)
            for faces, mask in fixed_faces:
                on_faces = faces.contains(np.repeat(patches.cells, len(own)), weights.reshape(len(held), -1), shape)
                held[on_faces] |= mask
            fixed.append(held)
        labels = position_labels(np.concatenate(marks))
        parts = np.split(labels, np.cumsum(list(map(len, marks)))[:-1])
        self._nodes = [part.reshape(len(patches), -1) for part, patches in zip(parts, sets, strict=True)]
        self.points = np.empty((labels.max() + 1, mesh.points.shape[1]))
        self.points[labels] = np.concatenate(points)
        self.fixed = np.zeros((len(self.points), formulation.components), bool)
        self.fixed[labels] = np.concatenate(fixed)

    def _element(self, shape: Shape) -> Element:
        return next(e for e in ELEMENTS.values() if e.shape is shape and e.order == self._order and not e.serendipity)

    def _degree(self, exact: bool) -> int:
        """The residual is a small difference of large terms, and needs a finer rule than the stiffness."""
        if not exact:
            return 2 * self._order - 1 + (self._order == 2 and any(not each.shape.is_simplex for each in self._sets))
        return (
            3
            if self._order == 1
            else 5
            if len(self.points) > (60_000 if self._formulation.mesh.dim < 3 else 2000)
            else 7
        )

    def cost(self) -> int:
        """How many points the residual takes."""
        return sum(len(each) * len(gauss_rule(each.shape, self._degree(True))[1]) for each in self._sets)

    def domain(self, exact: bool) -> Iterator[Batch]:
        for patches, nodes in zip(self._sets, self._nodes, strict=True):
            rule = gauss_rule(patches.shape, max(self._degree(exact), 2))
            sharp = self._sharp(patches) if exact else np.zeros(len(patches), bool)
            for chosen in (~sharp, sharp):
                local, shares = _towards_corners(patches.shape) if chosen is sharp and sharp.any() else rule
                rows = np.flatnonzero(chosen)
                for part in chunks(len(rows), _AT_ONCE // len(shares)):
                    points, tangents, basis = self._sample(patches.take(rows[part]), local)
                    weights = stretch(tangents.movedim((2, 3), (0, 1))) * torch.from_numpy(
                        shares * patches.shape.measure
                    )
                    yield Batch(nodes[rows[part]], basis, weights.flatten(), points)

    def _sharp(self, patches: Patches) -> np.ndarray:
        """(C,) whether the element has a vertex at which the gradient is infinite."""
        if patches.shape.dim != 2 or not self._corners:
            return np.zeros(len(patches), bool)
        vertices = patches.positions(patches.shape.vertices).numpy()
        gaps = KDTree(self._corners).query(vertices)[0].min(1)
        return gaps < 1e-3 * patches.diameters()

    def boundary(self, chosen: np.ndarray) -> Iterator[Batch]:
        """On the `chosen` facets of the problem's boundary."""
        formulation = self._formulation
        sides = formulation.boundary._sides
        assert sides is not None
        numbers = np.full((formulation.mesh.n_cells, 6), -1, np.int32)
        numbers[sides.cell[chosen], sides.facet[chosen]] = np.flatnonzero(chosen)
        for whole, all_nodes in zip(self._sets, self._nodes, strict=True):
            near = np.flatnonzero((numbers[whole.cells] >= 0).any(1))
            patches, shape = whole.take(near), whole.shape
            normals, offsets = patches.block.element.shape.halfspaces
            for number, (facet, frame) in enumerate(zip(shape.facet_shapes, shape.facet_frames, strict=True)):
                middle = patches.in_cell(torch.from_numpy(frame[0] + facet.centroid @ frame[1:])[None]).reshape(
                    -1, shape.dim
                )
                on_side = np.abs(middle.numpy() @ normals.T - offsets) < 1e-9
                facets = np.where(on_side, numbers[patches.cells, : len(offsets)], -1).max(1, initial=-1)
                rows, (at, shares) = np.flatnonzero(facets >= 0), gauss_rule(facet, self._degree(True))
                for part in chunks(len(rows), _AT_ONCE // len(shares)):
                    points, tangents, basis = self._sample(patches.take(rows[part]), frame[0] + at @ frame[1:])
                    size = stretch((torch.from_numpy(frame[1:]) @ tangents).movedim((2, 3), (0, 1)))
                    outward = (torch.from_numpy(shape.halfspaces[0][number]) @ dual_basis(tangents)).flatten(0, 1)
                    yield Batch(
                        all_nodes[near[rows[part]]],
                        basis,
                        (size * torch.from_numpy(shares * facet.measure)).flatten(),
                        points,
                        np.repeat(facets[rows[part]], len(shares)),
                        torch.nn.functional.normalize(outward, eps=1e-300),
                    )

    def _sample(self, patches: Patches, local: np.ndarray) -> tuple[LocatedPoints, Tensor, Tensor]:
        """At points (J, d) of each element: their locations, the element's tangents (C, J, d, D), and its basis."""
        at = torch.from_numpy(local)
        reference = patches.in_cell(at)
        x, tangents = patches.geometry.evaluate(patches.block, patches.rows, reference)
        if patches.frames is not None:
            tangents = patches.frames[:, None, 1:] @ tangents
        own = self._element(patches.shape).basis(at)
        gradients = torch.einsum("cjdk,jdn->cjkn", dual_basis(tangents), own[:, 1:])
        basis = torch.cat([own[:, :1].expand(len(patches), -1, -1, -1), gradients], 2)
        reference = reference.expand(len(patches), -1, -1).flatten(0, 1)
        return LocatedPoints(np.repeat(patches.cells, len(local)), reference, x.flatten(0, 1)), tangents, basis


@cache
def _towards_corners(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss rule on pieces that halve towards each vertex of a 2D cell."""
    nodes, shares = gauss_rule(shape, 7)
    waiting, done = [shape.frame_onto(shape.vertices)], []
    for _ in range(9):
        children = [
            np.vstack([f[0] + c.frame[0] @ f[1:], c.frame[1:] @ f[1:]])
            for f in waiting
            for c in regular_children(shape)
        ]
        at_corner = [
            np.abs((f[0] + shape.vertices @ f[1:])[:, None] - shape.vertices).sum(2).min() < 1e-12 for f in children
        ]
        waiting = [frame for frame, flag in zip(children, at_corner, strict=True) if flag]
        done += [frame for frame, flag in zip(children, at_corner, strict=True) if not flag]
    frames = np.array(done + waiting)
    sizes = np.abs(np.linalg.det(frames[:, 1:]))
    return (frames[:, :1] + nodes @ frames[:, 1:]).reshape(-1, 2), np.outer(sizes, shares).ravel()
