"""Files, geometries and other libraries' meshes in, files and other libraries' meshes out."""

from .examples import example
from .generate import generate
from .gmsh_models import from_gmsh
from .meshio_meshes import from_meshio, to_meshio
from .pyvista_meshes import from_pyvista, to_pyvista
from .reading import read
from .shapes import annulus, ball, disk, l_shape, polygon
from .writing import write

__all__ = [
    "annulus",
    "ball",
    "disk",
    "example",
    "from_gmsh",
    "from_meshio",
    "from_pyvista",
    "generate",
    "l_shape",
    "polygon",
    "read",
    "to_meshio",
    "to_pyvista",
    "write",
]
