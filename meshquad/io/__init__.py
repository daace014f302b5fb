"""Files and other libraries' meshes in, files and other libraries' meshes out."""

from .meshio_meshes import from_meshio, to_meshio
from .pyvista_meshes import from_pyvista, to_pyvista
from .reading import read
from .writing import write

__all__ = ["from_meshio", "from_pyvista", "read", "to_meshio", "to_pyvista", "write"]
