"""An OpenFOAM case, with its patches and its fields at the last time, which VTK turns into a .vtm file."""

import tempfile
from pathlib import Path

from ..model import MeshBuilder, Unreadable
from .scanning.isolation import in_child
from .scanning.source import Source
from .vtk import xml


def read(source: Source, model: MeshBuilder) -> None:
    """Read the case of a file such as case.foam, whose content does not matter, or of a system/controlDict."""
    path = source.path.absolute()
    case = path.parent.parent if path.name == "controlDict" else path.parent
    files = [each for each in (case / "constant" / "polyMesh").glob("*") if each.is_file()]
    if not files:
        raise Unreadable("there is no constant/polyMesh beside it. If the case is decomposed, run reconstructPar first")
    model.name = case.name if path.name == "controlDict" else model.name
    with tempfile.TemporaryDirectory(prefix="meshquad-") as scratch:
        blocks = Path(scratch, "case.vtm")
        if in_child("openfoam", path, str(blocks), size=sum(each.stat().st_size for each in files)):
            model.remarks.append("has fields that cannot be read, and are left out")
        xml.read(Source(blocks), model)
