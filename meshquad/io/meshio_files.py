"""Reading through meshio's reader for one format. `meshio.read` itself prints and exits on an error."""

import io
import threading
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
from meshio._helpers import reader_map

from ..mesh import Mesh
from .meshio_meshes import from_meshio

# gmsh goes first: it shares .msh with ANSYS, which meshio would try before it.
MESHIO_EXTENSIONS = {
    name: tuple(extension for extension, names in meshio.extension_to_filetypes.items() if name in names)
    for name in ["gmsh", *reader_map]
}

_STREAMS = threading.Lock()  # two threads that swapped the streams at once could leave them swapped


def read_with_meshio(format: str, file: Path, name: str) -> Mesh:
    said = io.StringIO()
    with _STREAMS, redirect_stdout(said), redirect_stderr(said), warnings.catch_warnings(action="ignore"):
        found = reader_map[format](str(file))
    # meshio only remarks on this, and returns the part that it got.
    if "not closed by" in said.getvalue():
        raise EOFError("a section has no end")
    return from_meshio(found, name=name)
