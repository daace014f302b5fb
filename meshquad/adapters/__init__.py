"""A mesh in the form that a training library asks for. Such a library is optional, and loads on first use."""

from typing import Any

from ..mesh import Mesh, checked_mesh
from ..support.errors import MeshquadError

__all__ = ["to_deepxde"]


# No `cpu_default` here: importing DeepXDE may set torch's default device, which torch refuses within another.
def to_deepxde(mesh: Mesh) -> Any:
    """Make a DeepXDE geometry of a mesh.

    Parameters
    ----------
    mesh : Mesh
        An interval, a region of the plane or a solid, with straight or curved cells. Learnable points are taken as they
        are now.

    Returns
    -------
    deepxde.geometry.Geometry
        It has one more method: `on(name, ...)` gives the `on_boundary` function of a condition on named boundaries.

    Examples
    --------
    >>> import meshquad as mq
    >>> geometry = mq.to_deepxde(mq.box(4, "triangle"))
    >>> geometry.inside([(0.5, 0.5), (1.5, 0.5)]).tolist()
    [True, False]
    >>> on_left = geometry.on("left")  # for a condition, as in deepxde.icbc.DirichletBC(geometry, values, on_left)
    >>> on_left((0, 0.3), True), on_left((1, 0.3), True)
    (True, False)
    """
    checked_mesh(mesh)
    try:
        from .deepxde_geometry import MeshGeometry
    except ModuleNotFoundError as error:
        if error.name != "deepxde":
            raise
        raise MeshquadError("to_deepxde needs DeepXDE, which is not installed: pip install deepxde") from None
    return MeshGeometry(mesh)
