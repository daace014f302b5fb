"""What every way out of a Mesh needs."""

import numpy as np

from ..mesh import Mesh


def points_in_space(mesh: Mesh) -> np.ndarray:
    """A copy (P, 3) of the points."""
    return np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
