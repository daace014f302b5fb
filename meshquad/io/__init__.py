"""Files, geometries and other libraries' meshes in, files and other libraries' meshes out."""

from ..support.devices import export
from .convert.meshio_meshes import from_meshio, to_meshio
from .convert.pyvista_meshes import from_pyvista, to_pyvista
from .examples import example
from .meshing.generate import generate
from .meshing.gmsh_models import from_gmsh
from .meshing.shapes import annulus, ball, disk, l_shape, polygon
from .readers.reading import read
from .writers.writing import write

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
export(__name__)
