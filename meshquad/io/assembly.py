"""What every way out of a Mesh needs."""

import numpy as np

from ..errors import MeshError
from ..mesh import Mesh


def check_mesh(mesh: object) -> None:
    if not isinstance(mesh, Mesh):
        raise MeshError(f"Expected a Mesh, not {type(mesh).__name__}. Make one with read() or from_meshio().")


def points_in_space(mesh: Mesh) -> np.ndarray:
    """A copy (P, 3) of the points."""
    return np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
