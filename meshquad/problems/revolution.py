"""Axisymmetry: a plane mesh as the section of a body of revolution, with x the radius and y the axis."""

import math

import numpy as np
from torch import Tensor

from ..mesh import Mesh
from ..support.errors import MeshquadError
from ..support.functions import format_point

ON_AXIS = 1e-8  # of the mesh's length: a smaller radius is rounding


class Revolution:
    """The axis of a section. `extent` holds the corners of the box around its cells."""

    def __init__(self, mesh: Mesh, extent: tuple[np.ndarray, np.ndarray]) -> None:
        if mesh.dim != 2 or mesh.points.shape[1] != 2:
            raise MeshquadError(
                f"axisymmetric=True needs a flat 2D section, with x the radius, and {mesh.name} is not one."
            )
        self.least_radius = ON_AXIS * float(np.ptp(extent, axis=0).max())
        if extent[0][0] < -self.least_radius:
            point = mesh.points[np.argmin(np.abs(mesh.points[:, 0] - extent[0][0]))]
            raise MeshquadError(
                f"With axisymmetric=True, x is the radius and cannot be negative, but {mesh.name} reaches "
                f"{format_point(point)}. Mesh only the half of the section in which x is 0 or more."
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
