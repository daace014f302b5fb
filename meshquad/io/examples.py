"""The small meshes that come with meshquad."""

from pathlib import Path

from ..mesh import Mesh
from ..support.errors import MeshError, listing, suggest
from .readers.reading import read

PREFIX = "example:"

_PACKAGE = Path(__file__).parent.parent
# A wheel has the folder inside the package, and a clone has it beside the package.
_FOLDER = _PACKAGE / "meshes" if (_PACKAGE / "meshes").is_dir() else _PACKAGE.parent / "meshes"


def example(name: str) -> Mesh:
    """Read one of the small meshes that come with meshquad.

    Parameters
    ----------
    name : str
        "plate" (2D, with holes), "channel" (2D, two materials), "dome" (a surface in space), "bracket" (a solid) or
        "mixed" (three unit cubes, in all four kinds of solid cell).

    Returns
    -------
    Mesh
        With named regions and boundaries, which `Mesh.groups` lists.

    Examples
    --------
    >>> import meshquad as mq
    >>> round(mq.example("mixed").measure, 9)
    3.0
    """
    return read(_example_file(name, [".msh"]))


def resolved(text: str) -> str:
    """Give a path as the user typed it, or the file for "example:bracket" or "example:bracket.step"."""
    if not text.lower().startswith(PREFIX):
        return text
    return str(_example_file(text[len(PREFIX) :], [".msh", ".step", ".geo"]))


def _example_file(name: str, extensions: list[str]) -> Path:
    files = {file.name.removesuffix(".msh"): file for each in extensions for file in sorted(_FOLDER.glob(f"*{each}"))}
    key = str(name).strip().lower().removesuffix(".msh")
    if key not in files:
        raise MeshError(f'There is no example "{name}".{suggest(name, files)} The examples: {listing(files)}.')
    return files[key]
