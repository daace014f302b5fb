"""From a geometry file to a Mesh, through gmsh."""

import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...mesh import Mesh
from ...support.errors import MeshError, MeshquadError, listing
from ...support.files import PathLike
from ..paths import existing_file
from ..readers.reading import read_model
from ..text import decode
from .gmsh_models import mesh_of_model
from .gmsh_process import CellsFailed, checked_order, checked_size, run_gmsh
from .links import check_self_contained
from .names import Colour, painted
from .surfaces import filled
from .units import CAD_WITH_UNITS, scale_from_millimetres, step_tolerance

GEOMETRIES = {
    ".step": "step",
    ".stp": "step",
    ".brep": "brep",
    ".brp": "brep",
    ".iges": "iges",
    ".igs": "iges",
    ".stl": "surface",
    ".obj": "surface",
    ".ply": "surface",
    ".off": "surface",
    ".geo": "geo",
}
# Of a file that is cut short, gmsh would mesh whatever it got, or never end.
_ENDINGS = {"step": r"END-ISO-10303-21", "iges": r"(?m)^S[ \d]{7}G[ \d]{7}D", "brep": r"\*\s+[-+ie]\d+ +\d+"}
_TAIL = 100_000  # characters in which that ending is looked for
_STEP_SOLID = re.compile(r"\b(MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS)\s*\(")


def generate(
    path: PathLike | Sequence[PathLike] | Mesh,
    *,
    size: float | None = None,
    order: int | None = None,
    unit: str | None = None,
) -> Mesh:
    """Mesh a STEP, BREP or IGES file, fill a closed surface, or run a .geo script, which can do anything.

    Parameters
    ----------
    path : str, Path, list of them, or Mesh
        The geometry, whose extension says what it is. A surface is an STL, OBJ, PLY or OFF file, or a `Mesh`. Several
        files make up one surface, and each names a boundary: "inlet.stl" gives "inlet".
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
        With the figure, if the mesh's measure misses that of a CAD file or an OpenCASCADE script by more. For a
        surface, with what was repaired: cracks, pinholes, triangles of no area, or bodies that touch or overlap.

    Examples
    --------
    >>> from pathlib import Path
    >>> import meshquad as mq
    >>> _ = Path("plate.geo").write_text('SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1};')
    >>> round(mq.generate("plate.geo", size=0.5).measure, 9)
    2.0
    """
    size, order = checked_size(size), checked_order(order)
    if isinstance(path, Mesh):
        _check_no_unit(unit, path.name)
        return filled([(path, None)], path.name, size, order)
    if isinstance(path, Sequence) and not isinstance(path, str | bytes):
        return _filled_files(path, size, order, unit)
    file = existing_file(path, MeshError).absolute()
    format = GEOMETRIES.get(file.suffix.lower())
    if format is None:
        raise MeshError(
            f"Cannot mesh {path}: a geometry's name ends in {listing(GEOMETRIES)}. A mesh needs only to be read, and "
            "a closed surface in another format is filled by generate(read(path))."
        )
    if format not in CAD_WITH_UNITS:
        _check_no_unit(unit, file.name)
    if file.stat().st_size == 0:
        raise MeshError(f"{path} is empty.")
    if format == "surface":
        return filled([(read_model(file, file.suffix), None)], file.name, size, order)
    return mesh_of_model(_text_model(file, format, size, order, unit), file.name)


def _check_no_unit(unit: str | None, name: str) -> None:
    if unit is not None:
        raise MeshquadError(f"unit converts STEP and IGES files, but {name} does not say what unit it is in.")


def _filled_files(paths: Sequence[PathLike], size: float | None, order: int | None, unit: str | None) -> Mesh:
    """Fill the surface that some files make up, with a boundary for each."""
    files = [existing_file(path, MeshError) for path in paths]
    if not files:
        raise MeshError('The list of files is empty. Give the parts of one surface, as in ["inlet.stl", "wall.stl"].')
    for file in files:
        if GEOMETRIES.get(file.suffix.lower(), "surface") != "surface":
            raise MeshError(f"A list holds the parts of one surface, such as STL files. Give {file.name} by itself.")
    name = " + ".join(file.name for file in files[:3]) + " + ..." * (len(files) > 3)
    _check_no_unit(unit, name)
    return filled([(read_model(file), file.stem) for file in files], name, size, order)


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
        cad = {"path": str(source), "format": format, "names": names, "has_solids": False, "tolerance": 0.0}
        if format == "step":
            cad |= {"has_solids": _STEP_SOLID.search(text) is not None, "tolerance": step_tolerance(text)}
        try:
            return run_gmsh("cad", cad, file.name, size, order, scale)
        except CellsFailed:
            other_ways = [("cad", cad | {"as_step": True})] if format == "brep" else []
            for kind, job in [*other_ways, ("plain cad", cad)]:
                with suppress(MeshError):
                    return run_gmsh(kind, job, file.name, size, order, scale)
            raise


def _with_whole_paths(script: str, folder: Path) -> str:
    """Make a script find its files from another folder."""
    pattern = r'(\b(?:Include|Merge|ShapeFromFile)[\s(]*")([^"]*)'
    return re.sub(pattern, lambda found: found[1] + (folder / found[2]).as_posix(), script)
