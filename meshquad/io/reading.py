"""From a path to a Mesh: which format the file has, and which reader takes it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..errors import MeshError, MeshquadError, listing, suggest
from ..files import PathLike
from ..mesh import Mesh
from .meshio_files import MESHIO_EXTENSIONS, read_with_meshio
from .paths import existing_file


@dataclass(frozen=True)
class Format:
    """`read` takes the file and the mesh's name. It may raise anything, and is not to print."""

    extensions: tuple[str, ...]
    read: Callable[[Path, str], Mesh]


# Formats that share an extension are tried in this order.
FORMATS = {name: Format(extensions, partial(read_with_meshio, name)) for name, extensions in MESHIO_EXTENSIONS.items()}


def read(path: PathLike, format: str | None = None) -> Mesh:
    """Read a mesh with its groups and data. `format` is meshio's name for it, if the extension does not tell."""
    file = existing_file(path, MeshError)
    if file.stat().st_size == 0:
        raise MeshError(f"{path} is empty.")
    failures = []
    for name in _candidates(file, format):
        try:
            return FORMATS[name].read(file, file.name)
        except MeshquadError:
            raise
        except (Exception, SystemExit) as error:  # a parser that meets a broken file can fail in any way
            failures.append((name, error))
    name, cause = failures[0]
    detail = " ".join(str(cause).split())[:200].rstrip(".") if isinstance(cause, Exception) else ""
    raise MeshError(
        f"Cannot read {path} as {name}{f' ({detail})' if detail else ''}. "
        "The file may be cut short, damaged or in another format."
    ) from cause


def _candidates(file: Path, format: str | None) -> list[str]:
    if format is not None:
        if (name := str(format).strip().lower()) in FORMATS:
            return [name]
        ending = "." + name.removeprefix(".")
    else:
        ending = file.name.lower()
    if names := [name for name, each in FORMATS.items() if ending.endswith(each.extensions)]:
        return names
    if format is not None:
        raise MeshError(
            f'There is no format "{format}".{suggest(format, FORMATS)} The formats: {listing(FORMATS, 50)}.'
        )
    known = sorted({extension for each in FORMATS.values() for extension in each.extensions})
    raise MeshError(f"Cannot tell the format of {file} from its extension. Mesh files end in: {listing(known, 60)}.")
