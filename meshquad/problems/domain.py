"""The domain of a problem: a mesh with its boundary, which may be the section of a body of revolution.

In shapes, C counts the cells of the mesh, and F the facets of its boundary.
"""

import math
from functools import cached_property

import numpy as np
from torch import Tensor

from ..mesh import Mesh, checked_mesh, detached
from ..mesh.conformity import warn_unless_conforming
from ..mesh.faces import sides_of_facets
from ..quadrature import Draw, Quadrature
from ..quadrature.mapped import LocatedPoints, points_of
from ..support.errors import MeshquadError
from ..support.functions import format_point
from .family import Member
from .morph import Morph, MovedTerm
from .terms import Term

# The fewest nodes of the probes, so that those of a coarse mesh still sample its data.
LEAST_PROBES = 2000
LEAST_BOUNDARY_PROBES = 500
FEW_PROBES = 4000  # enough for a mean or a range to two digits
ON_AXIS = 1e-8  # of the mesh's length: a smaller radius is rounding


class Domain:
    """Where a problem is stated. If it is `axisymmetric`, x is the radius and y the axis.

    Attributes
    ----------
    mesh : Mesh
    source : Mesh
        The user's own. If its points are learnable, `mesh` is a copy of it as it was.
    boundary : Mesh
        Of the F outer facets.
    boundary_sides : ndarray (F,)
        The position of each among the sides of the mesh's topology.
    revolution : Revolution or None
    axis : ndarray
        Those of the sides that lie on the axis of revolution.
    morph : Morph or None
        How the points move in a family whose shape varies.
    """

    def __init__(self, mesh: Mesh, axisymmetric: object = False) -> None:
        self.source = checked_mesh(mesh)
        self.mesh = detached(mesh)
        self.boundary = self.mesh.boundary()
        warn_unless_conforming(self.mesh)
        self.boundary_sides = sides_of_facets(self.mesh, self.boundary)
        if not isinstance(axisymmetric, bool | np.bool_):
            raise MeshquadError(f"axisymmetric must be True or False, not {axisymmetric!r}.", key="axisymmetric")
        self.revolution: Revolution | None = None
        self.axis = self.boundary_sides[:0]
        self.morph: Morph | None = None
        if axisymmetric:
            self.revolution = Revolution(self.mesh, self.extent)
            self.axis = self.boundary_sides[self.revolution.on_axis(self.boundary)]

    @property
    def moves(self) -> bool:
        """Whether the mesh's points are learnable."""
        return self.source is not self.mesh

    def moved_term(self, term: Term, located: LocatedPoints, member: Member) -> Term:
        """Let a member's term take jets on the unmoved mesh, at these points alone."""
        return term if self.morph is None else MovedTerm(term, self.morph.move(located, member))

    @cached_property
    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the box around the cells."""
        used = np.concatenate([self.mesh.points[np.unique(block.cells)] for block in self.mesh._blocks])
        return used.min(0), used.max(0)

    @property
    def length(self) -> float:
        """The longest side of the box around the cells."""
        return float((self.extent[1] - self.extent[0]).max())

    @cached_property
    def probe(self) -> Draw:
        """A fixed draw with a node in every cell, for checks and rough sizes."""
        return Quadrature(self.mesh, "P0", points=max(self.mesh.n_cells, LEAST_PROBES), seed=0).draw()

    @cached_property
    def boundary_probe(self) -> Draw:
        """A fixed draw with a node on every facet of the boundary, and the normals there."""
        count = max(self.boundary.n_cells, LEAST_BOUNDARY_PROBES)
        return Quadrature(self.boundary, "P0", points=count, seed=0).draw(normals=True)

    @cached_property
    def few_probes(self) -> tuple[LocatedPoints, Tensor]:
        """A few thousand of the probe's nodes, and their weights."""
        rows = slice(None, None, max(len(self.probe.weights) // FEW_PROBES, 1))
        return points_of(self.probe).take(rows), self.probe.weights[rows]

    def weight(self, x: Tensor) -> Tensor:
        """Give the factor, (N,) or (1,), that the terms' coefficients carry: 2πx in a body of revolution, or else 1."""
        return weight(self.revolution, x)


class Revolution:
    """The axis of a section. `extent` holds the corners of the box around its cells."""

    def __init__(self, mesh: Mesh, extent: tuple[np.ndarray, np.ndarray]) -> None:
        if mesh.dim != 2 or mesh.points.shape[1] != 2:
            raise MeshquadError(
                f"axisymmetric=True needs a flat 2D section, with x the radius, and {mesh.name} is not one.",
                key="axisymmetric",
            )
        self.least_radius = ON_AXIS * float(np.ptp(extent, axis=0).max())
        if extent[0][0] < -self.least_radius:
            point = mesh.points[np.argmin(np.abs(mesh.points[:, 0] - extent[0][0]))]
            raise MeshquadError(
                f"With axisymmetric=True, x is the radius and cannot be negative, but {mesh.name} reaches "
                f"{format_point(point)}. Mesh only the half of the section in which x is 0 or more.",
                key="axisymmetric",
            )

    def on_axis(self, facets: Mesh) -> np.ndarray:
        """Say which of a mesh of facets (F,) lie on the axis."""
        found = [(facets.points[rows, 0] <= self.least_radius).all(1) for rows in facets.cells.values()]
        return np.concatenate([np.zeros(0, bool), *found])

    def hoop_factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Give a and b (N,) of the hoop strain a u_r + b ∂u_r/∂r. It is u_r / r, with its limit on the axis."""
        on_axis = x[:, 0] <= self.least_radius
        return ~on_axis / x[:, 0].clamp(min=self.least_radius), on_axis.to(x)


def weight(revolution: Revolution | None, x: Tensor) -> Tensor:
    """Give the factor on a density at points (N, D): the length (N,) of the full turn, or else 1 as (1,)."""
    if revolution is None:
        return x.new_ones(1)
    return 2 * math.pi * x[:, 0].clamp(min=0)


def weighted(data: dict[str, Tensor], revolution: Revolution | None, x: Tensor) -> dict[str, Tensor]:
    """Multiply coefficients (..., N or 1) by the `weight`."""
    if revolution is None:
        return data
    factor = weight(revolution, x)
    return {key: values * factor for key, values in data.items()}
