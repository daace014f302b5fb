"""Each kind of geometry into gmsh's model, and what meshes it there.

A loader takes the source, the size, the scale of the user's lengths and a list for remarks. It returns the groups,
or None for the model's own, and the size to mesh with. A mesher takes that size, the order and the scale. It yields
its remarks each time that the model holds a finished mesh.
"""

import re
from collections.abc import Callable, Iterator

import gmsh

from . import Refusal
from .cad import load_cad, load_plain_cad
from .filling import load_polyhedra, load_surface
from .meshing import plain_mesh, script_mesh
from .model import EntityGroup
from .refining import cad_meshes

Loader = Callable[..., tuple[list[EntityGroup] | None, float | None]]
Mesher = Callable[[float | None, int | None, float], Iterator[list[str]]]


def _load_script(path: str, size: float | None, scale: float, remarks: list[str]) -> tuple[None, float | None]:
    gmsh.logger.start()
    try:
        gmsh.open(path)
    except Exception as error:
        # gmsh is the script's interpreter, so its words tell the author which command to look at.
        words = " ".join(str(error).split()).rstrip(".")
        raise Refusal(f"a command in the script fails ({words}). Correct it, or open the script in gmsh.") from error
    # gmsh only warns of a missing Include or Merge, and goes on without it.
    for line in gmsh.logger.get():
        if missing := re.match(r"(?:Warning|Error).*Unable to open file '?([^']*)", line):
            raise Refusal(f"it needs the file {missing[1]}, which cannot be opened. Check its name and folder.")
    gmsh.logger.stop()
    return None, size


KINDS: dict[str, tuple[Loader, Mesher]] = {
    "script": (_load_script, script_mesh),
    "shape": (_load_script, plain_mesh),
    "cad": (load_cad, cad_meshes),
    "plain cad": (load_plain_cad, script_mesh),
    "surface": (load_surface, plain_mesh),
    "polyhedra": (load_polyhedra, lambda *_: iter([[]])),  # its loader makes the cells too
}
