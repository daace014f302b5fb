"""Checking a path that the user typed, before anything tries to parse the file."""

import os
from contextlib import suppress
from pathlib import Path

from ..errors import MeshquadError, suggest
from ..files import PathLike


def existing_file(path: PathLike, error: type[MeshquadError] = MeshquadError) -> Path:
    """`path` if it is a file that can be read, or else an `error` that says why not."""
    if not isinstance(path, str | os.PathLike):
        raise error(f"Expected the path of a file, not {type(path).__name__}.")
    file = Path(path)
    try:
        if file.is_file():
            file.open("rb").close()
            return file
        if file.exists():
            raise error(f"{path} is {'a folder, ' * file.is_dir()}not a file.")
    except OSError as cause:
        raise error(f"Cannot read {path}: {cause.strerror or cause}.") from cause
    neighbours = []
    with suppress(OSError, ValueError):
        neighbours = [each.name for each in file.parent.iterdir()]
    raise error(f"There is no file {path}.{suggest(file.name, neighbours)}")
