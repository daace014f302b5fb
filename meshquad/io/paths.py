"""Checking a path that the user typed, before any work depends on it."""

import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..support.errors import MeshquadError, suggest
from ..support.files import PathLike


def existing_file(path: PathLike, error: type[MeshquadError] = MeshquadError) -> Path:
    """Give `path` if it is a file that can be read, or else raise an `error` that says why not."""
    if not isinstance(path, str | os.PathLike):
        raise error(f"Expected the path of a file, not {type(path).__name__}.")
    file = Path(path)
    try:
        if file.is_file():
            file.open("rb").close()
            return file
        if file.is_dir():
            raise error(f"{path} is a folder, not a file.")
        if file.exists():
            raise error(f"{path} is not a file.")
    except OSError as cause:
        raise error(f"Cannot read {path}: {cause.strerror or cause}.") from cause
    neighbours = []
    with suppress(OSError, ValueError):
        neighbours = [each.name for each in file.parent.iterdir()]
    raise error(f"There is no file {path}.{suggest(file.name, neighbours)}")


def check_writable(paths: Iterable[Path]) -> None:
    """Refuse now the files that could not be written after a long run. This makes no folder."""
    for path in paths:
        try:
            if path.is_dir():
                raise MeshquadError(f"Cannot write {path}: it is a folder.")
            nearest = next(folder for folder in path.absolute().parents if folder.exists())
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as cause:
            raise MeshquadError(f"Cannot write {path}: {cause.strerror or cause}.") from cause
