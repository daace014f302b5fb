"""The outline of one material: its corners or edges, its hollows, and where there is room outside it."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ...mesh import core_of
from ...mesh.blocks import row_labels
from ...mesh.faces import facets_on, sides_of_facets
from ...mesh.maps import dual_basis
from ...mesh.topology import centres_and_normals, normals_at
from ...problems import Formulation

_Filter = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # marks discs, from their x, y and radii
_ROOM = 1.001  # a factor on those radii, for rounding


class Ridges(NamedTuple):
    """Where two facets meet: a vertex in 2D, an edge in 3D. The material runs from `start` towards `turn`."""

    position: np.ndarray  # (n, D)
    facets: np.ndarray  # (n, 2)
    start: np.ndarray  # (n, D) the unit vector across the ridge into the first facet
    turn: np.ndarray  # (n, D) the first facet's inward normal
    angle: np.ndarray  # (n,)


class Outline:
    """The facets around the cells of one material.

    Attributes
    ----------
    material : int
    facets : Mesh
        Of the F facets.
    sides : ndarray (F,)
        The position of each among the sides of the mesh's topology.
    across : ndarray (F,)
        The material on the other side of each, or -1.
    """

    def __init__(self, formulation: Formulation, material: int) -> None:
        self.material = material
        self._mesh = formulation.mesh
        self._materials = formulation.materials

        topology = core_of(self._mesh).topology
        behind = self._materials[topology.sides.cell]  # the material of each side's own cell
        across = np.full(len(topology.labels), -1)
        a, b = topology.neighbours
        across[a], across[b] = behind[b], behind[a]
        self.facets = facets_on(self._mesh, np.flatnonzero((behind == material) & (across != material)))
        self.sides = sides_of_facets(self._mesh, self.facets)
        self.across = across[self.sides]

    @cached_property
    def ridges(self) -> Ridges:
        """The places where just two of the facets meet."""
        core = core_of(self.facets)
        labels, pairs = core.topology.labels, core.topology.neighbours
        pairs = pairs[:, np.bincount(labels)[labels[pairs[0]]] == 2]
        count = pairs.shape[1]

        # Each ridge is seen from its first facet, and then from its second: its middle, and the way into the facet.
        sides = core.topology.sides.take(pairs.ravel())
        middles, inwards = np.empty((2, 2 * count, self.facets.dim))
        for block, facet, where, _ in sides.by_facet(core.blocks):
            shape = block.element.shape
            middles[where] = shape.vertices[list(shape.facets[facet])].mean(0)
            inwards[where] = -shape.halfspaces[0][facet]
        reference = torch.from_numpy(middles)
        x, tangents = core.geometry.at(sides.cell, reference)
        into = np.einsum("nd,ndk->nk", inwards, dual_basis(tangents).numpy())
        start, end = np.split(into / np.maximum(np.linalg.norm(into, axis=1, keepdims=True), 1e-300), 2)

        turn = -normals_at(core.geometry, core.outward, sides.cell, reference).numpy()[:count]
        angle = np.arctan2((turn * end).sum(1), (start * end).sum(1)) % (2 * np.pi)
        return Ridges(x.numpy()[:count], sides.cell.reshape(2, -1).T, start, turn, angle)

    @cached_property
    def middles(self) -> tuple[np.ndarray, np.ndarray]:
        """Each facet's centre and outward normal, (F, D) each."""
        core = core_of(self.facets)
        return centres_and_normals(core.geometry, core.outward, np.arange(self.facets.n_cells))

    @cached_property
    def _polygons(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each block's corners (C, V, D), in order round each facet, and the centres and radii of balls about them."""
        found = []
        for block in core_of(self.facets).blocks:
            corners = self.facets.points[block.vertices]
            centres = corners.mean(1)
            found.append((corners, centres.T.copy(), np.linalg.norm(corners - centres[:, None], axis=2).max(1)))
        return found

    def _shadows(self, origin: np.ndarray, axes: np.ndarray, matters: _Filter) -> Iterator[np.ndarray]:
        """Project the facets that may matter on the plane of `axes` (2, D), as complex corners (C, V)."""
        stretch = _ROOM * np.linalg.norm(axes, 2)
        for corners, centres, radii in self._polygons:
            real, imaginary = axes @ centres - (axes @ origin)[:, None]
            yield (corners[matters(real, imaginary, stretch * radii)] - origin) @ (axes[0] + 1j * axes[1])

    def _covers(self, origin: np.ndarray, axes: np.ndarray, z: complex) -> bool:
        """Say whether the material holds the point z of the plane, or in 3D any point of the line through it."""
        if self._mesh.dim == 2:
            point = origin + np.linalg.solve(axes, [z.real, z.imag])
            cell = core_of(self._mesh).locator.locate(point[None])[0][0]
            return bool(cell >= 0 and self._materials[cell] == self.material)

        def may_hold_z(x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
            return (np.abs(x - z.real) <= radii) & (np.abs(y - z.imag) <= radii)

        for corners in self._shadows(origin, axes, may_hold_z):
            # Twice the signed areas of the triangles from z to each side. They share a sign if z is inside.
            areas = ((corners - z).conj() * (np.roll(corners, -1, 1) - z)).imag
            not_edge_on = np.abs(areas.sum(1)) > 1e-9 * np.abs(corners - corners[:, :1]).max(1) ** 2
            if (not_edge_on & ((areas >= 0).all(1) | (areas <= 0).all(1))).any():
                return True
        return False

    def free_ray(self, origin: np.ndarray, axes: np.ndarray, near: float) -> float:
        """Measure how far the plane's real axis runs from an origin on the outline before it meets the material.

        Crossings within the distance `near` are the origin's own.
        """
        free = np.inf
        for a in self._shadows(origin, axes, lambda x, y, r: np.abs(y) <= r):
            b = np.roll(a, -1, 1)
            crossing = (a.imag > 0) != (b.imag > 0)
            a, b = a[crossing], b[crossing]
            hits = a.real + (b.real - a.real) * a.imag / (a.imag - b.imag)
            free = min(free, hits[hits > near].min(initial=np.inf))
        early_point = complex(min(free / 2, 1e3 * near))
        if self._covers(origin, axes, early_point):  # the ray starts within the material
            return 0.0
        return float(free)

    def clearance(self, origin: np.ndarray, axes: np.ndarray) -> float:
        """Measure the distance in the plane from the origin to the material."""

        def may_be_nearest(x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
            distances = np.sqrt(x * x + y * y)
            return distances - radii <= (distances + radii).min()

        least = np.inf
        for a in self._shadows(origin, axes, may_be_nearest):
            edge = np.roll(a, -1, 1) - a
            along = np.clip(-(a * edge.conj()).real / np.maximum(np.abs(edge) ** 2, 1e-300), 0, 1)
            least = min(least, np.abs(a + along * edge).min())
        if self._covers(origin, axes, 0j):
            return 0.0
        return float(least)

    def conditions(self, formulation: Formulation) -> tuple[np.ndarray, np.ndarray]:
        """Say which components are fixed on each facet, (F, m), and label the facets, (F,), by their data."""
        fixed = np.zeros((len(self.sides), formulation.components), bool)
        for constraint in formulation.constraints:
            fixed[np.isin(self.sides, constraint.sides)] |= constraint.mask
        labels = np.full((len(core_of(formulation.mesh).topology.labels), len(formulation.condition_labels)), -1)
        for column, pieces in zip(labels.T, formulation.condition_labels, strict=True):
            column[formulation.boundary_sides] = pieces
        return fixed, row_labels(np.c_[fixed, labels[self.sides], self.across])
