"""A file that may be a mesh or a geometry, as a problem's may."""

from pathlib import Path
from typing import Any

from ...mesh import Mesh
from ...support.errors import MeshquadError
from ...support.files import PathLike
from ..readers.reading import read
from .generate import GEOMETRIES, generate

_CAD = ("step", "brep", "iges")


def generate_or_read(path: PathLike | list[PathLike], format: str | None = None, **options: Any) -> Mesh:
    """Mesh a geometry, or read a mesh. `options` are those of `generate` that the user gave."""
    if isinstance(path, list):
        if format is not None:
            raise MeshquadError("format is for one mesh file, and not for a list of surfaces.")
        return generate(path, **options)
    if is_geometry(path, format, **options):
        return generate(path, **with_curved_cells(path, options))
    if options:
        raise MeshquadError(
            f"{next(iter(options))} is for a geometry, such as a STEP file, but {Path(path).name} is read as a mesh."
        )
    return read(path, format)


def with_curved_cells(path: PathLike, options: dict[str, Any]) -> dict[str, Any]:
    """Give a CAD file curved cells, unless the user chose otherwise. Straight ones would cut into every hole."""
    if GEOMETRIES.get(Path(path).suffix.lower()) in _CAD:
        return {"order": 2} | options
    return options


def is_geometry(path: PathLike, format: str | None = None, **options: Any) -> bool:
    """Say whether a file is to be meshed. A surface is a mesh already, unless the options ask to fill it."""
    kind = GEOMETRIES.get(Path(path).suffix.lower())
    return format is None and kind is not None and (kind != "surface" or bool(options))
