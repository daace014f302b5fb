"""From a geometry file to a Mesh, through gmsh."""

import re
import tempfile
from pathlib import Path
from typing import Any

from ...devices import cpu_default
from ...errors import MeshError, MeshquadError, listing
from ...files import PathLike
from ...mesh import Mesh
from ..paths import existing_file
from ..readers.reading import read
from ..text import decode
from .gmsh_models import mesh_of_model
from .gmsh_process import run_gmsh
from .links import check_self_contained
from .names import Colour, painted
from .surfaces import closed_surface
from .units import CAD_WITH_UNITS, scale_from_millimetres

GEOMETRIES = {
    ".step": "step",
    ".stp": "step",
    ".brep": "brep",
    ".brp": "brep",
    ".iges": "iges",
    ".igs": "iges",
    ".stl": "stl",
    ".geo": "geo",
}
# Of a file that is cut short, gmsh would mesh whatever it got, or never end.
_ENDINGS = {"step": r"END-ISO-10303-21", "iges": r"(?m)^S[ \d]{7}G[ \d]{7}D", "brep": r"\*\s+[-+ie]\d+ +\d+"}
_TAIL = 100_000  # characters in which that ending is looked for
_STEP_SOLID = re.compile(r"\b(MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS)\s*\(")


@cpu_default
def generate(path: PathLike, *, size: float | None = None, order: int | None = None, unit: str | None = None) -> Mesh:
    """Mesh a STEP, BREP or IGES file, fill a closed STL surface, or run a .geo script, which can do anything.

    Parameters
    ----------
    path : str or Path
        The geometry, whose extension says what it is.
    size : float, optional
        The length that edges aim at; they are shorter on tight curves. By default a script decides. A CAD file's
        default follows its curvature and thickness, and is refined until the mesh's measure is within 2 % of the
        geometry's at order 1, and 0.1 % at a higher order.
    order : int, optional
        1 for straight cells, and 2 or 3 for curved ones. By default a script's own, or else 1.
    unit : str, optional
        Converts a STEP or IGES file to "m", "cm", "mm", "um", "in" or "ft". By default lengths are in the file's unit.

    Returns
    -------
    Mesh
        With a group for each face and solid, or with a script's physical groups.

    Warns
    -----
    MeshquadWarning
        With the figure, if the mesh's measure misses that of a CAD file or an OpenCASCADE script by more.

    Examples
    --------
    >>> from pathlib import Path
    >>> import meshquad as mq
    >>> _ = Path("plate.geo").write_text('SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1};')
    >>> round(mq.generate("plate.geo", size=0.5).measure, 9)
    2.0
    """
    file = existing_file(path, MeshError).absolute()
    format = GEOMETRIES.get(file.suffix.lower())
    if format is None:
        raise MeshError(
            f"Cannot mesh {path}: a geometry's name ends in {listing(GEOMETRIES)}. A mesh needs only to be read."
        )
    if unit is not None and format not in CAD_WITH_UNITS:
        raise MeshquadError(f"unit converts STEP and IGES files, but {file.name} does not say what unit it is in.")
    if file.stat().st_size == 0:
        raise MeshError(f"{path} is empty.")
    if format == "stl":
        source, scale = closed_surface(read(path, "stl"))
        return mesh_of_model(run_gmsh("surface", source, file.name, size, order, scale), file.name)
    return mesh_of_model(_text_model(file, format, size, order, unit), file.name)


def _text_model(file: Path, format: str, size: float | None, order: int | None, unit: str | None) -> dict[str, Any]:
    """Check and prepare a CAD file or a script, and have gmsh mesh it."""
    data = file.read_bytes()
    text = decode(data)
    if format in _ENDINGS and not re.search(_ENDINGS[format], text[-_TAIL:]):
        raise MeshError(f"Cannot mesh {file.name}: it is cut short, or it is not {format.upper()}.")
    names: dict[tuple[int, Colour], str] = {}
    if format == "step":
        check_self_contained(text, file.name)
        text, names = painted(text)
    if format == "geo" and text.rpartition("\n")[2].count(";") > 1:
        text += "\n"  # gmsh runs only the first command of a last line that has no end
    with tempfile.TemporaryDirectory(prefix="meshquad-") as scratch:
        # gmsh reads only plain UTF-8. Such a file stays where it is, among the files that it refers to.
        source = file
        if text.encode() != data.replace(b"\r\n", b"\n"):
            source = Path(scratch, file.name)
            if format == "geo":
                text = _with_whole_paths(text, file.parent)
            source.write_bytes(text.encode())
        if format == "geo":
            return run_gmsh("script", str(source), file.name, size, order, folder=file.parent)
        scale = scale_from_millimetres(text, format, unit, file.name) if format in CAD_WITH_UNITS else 1.0
        has_solids = format == "step" and _STEP_SOLID.search(text) is not None
        return run_gmsh("cad", (str(source), format, names, has_solids), file.name, size, order, scale)


def _with_whole_paths(script: str, folder: Path) -> str:
    """Make a script find its files from another folder."""
    pattern = r'(\b(?:Include|Merge|ShapeFromFile)[\s(]*")([^"]*)'
    return re.sub(pattern, lambda found: found[1] + (folder / found[2]).as_posix(), script)
