"""From a path to a Mesh: which format the file has, and which reader takes it."""

import os
from pathlib import Path

import numpy as np

from ...mesh import Mesh
from ...support.errors import MeshError, MeshquadError, listing, suggest, whole_number
from ...support.files import PathLike
from ..model import MAX_CELLS, MeshBuilder, Unreadable
from ..paths import existing_file
from .formats import FORMATS, by_content, by_extension, what_else
from .scanning.source import HEAD_BYTES, Source


def read(path: PathLike, format: str | None = None, *, max_cells: int = MAX_CELLS) -> Mesh:
    """Read a mesh file, with its groups and data.

    The cells of the highest dimension are the mesh, and lower ones are there only through their groups. The file is
    never run as a script. For a geometry, such as a STEP file, use `generate`.

    Parameters
    ----------
    path : str or Path
        A file in one of the formats of docs/formats.md: gmsh, VTK, XDMF, Abaqus, Nastran, Exodus, MED, STL and others.
        An OpenFOAM case is given by its folder or its .foam file.
    format : str, optional
        A format's name or its usual extension, such as "nastran" or ".bdf". By default the content and the extension
        tell it.
    max_cells : int, default 100,000,000
        A file of more cells is refused.

    Returns
    -------
    Mesh

    Raises
    ------
    MeshError
        With the file's name and the cause, if it is missing, damaged or has cells that are not supported.

    Examples
    --------
    >>> import meshquad as mq
    >>> mq.box((2, 2)).write("square.msh")
    >>> square = mq.read("square.msh")
    >>> round(square.group("left").measure, 9)
    1.0
    """
    return read_model(path, format, max_cells).mesh()


def read_model(path: PathLike, format: str | None = None, max_cells: int = MAX_CELLS) -> MeshBuilder:
    """Read all that a file holds. Its bytes are freed on return, before the mesh needs the memory."""
    if isinstance(path, str | os.PathLike) and os.path.isfile(control := Path(path, "system", "controlDict")):  # noqa: PTH113
        path, format = control, "openfoam"
    source = Source(existing_file(path, MeshError))
    model = MeshBuilder(source.path.name, whole_number("max_cells", max_cells))
    name = _detected(source) if format is None else _named(format)
    try:
        with np.errstate(all="ignore"):  # the Mesh refuses coordinates that are not finite
            FORMATS[name].read(source, model)
    except MeshquadError:
        raise
    except Exception as error:  # a parser that meets a broken file can fail in any way
        if what := what_else(source):
            raise MeshError(f"{path} {what}.") from None
        if isinstance(error, Unreadable):
            raise MeshError(f"Cannot read {path} as {name}: {error}.") from None
        raise MeshError(f"Cannot read {path} as {name}: {_cause(error)}.") from error
    return model


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if isinstance(error, PermissionError):
        return f"there is no permission to read {error.filename}"
    return "it is cut short, damaged or in another format. Export it again, or name its format with format="


def _detected(source: Source) -> str:
    """Tell a file's format, from its content and its extension together if they agree."""
    if FORMATS["openfoam"].is_named(source.path.name):  # such a file only marks a case, and is mostly empty
        return "openfoam"
    if source.path.stat().st_size < HEAD_BYTES and not source.head:
        raise MeshError(f"{source.path} is empty.")
    fitting = by_content(source)
    named = by_extension(source.path.name)
    agreed = [name for name in named if name in fitting]
    # A format that has no signature cannot be ruled out by another's. These three are known by other marks.
    unsigned = [name for name in named if FORMATS[name].signature is None and name not in ("exodus", "med", "freefem")]
    if names := agreed or unsigned or fitting or named:
        return names[0]
    if what := what_else(source):
        raise MeshError(f"{source.path} {what}.")
    raise MeshError(
        f"Cannot tell the format of {source.path} from its content or its extension. "
        f"If it is a mesh, give format= one of: {listing(FORMATS, len(FORMATS))}."
    )


def _named(format: str) -> str:
    """Find the format that the user means by a name or an extension."""
    word = str(format).strip().lower()
    if word in FORMATS:
        return word
    if names := by_extension("." + word.removeprefix(".")):
        return names[0]
    raise MeshError(
        f'There is no format "{format}".{suggest(format, FORMATS)} The formats: {listing(FORMATS, len(FORMATS))}.'
    )
