"""The container of solutions and checkpoints: a zip of NumPy arrays and one JSON header. Nothing is pickled or run."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..support.errors import MeshquadError
from ..support.files import PathLike, most_unpacked, replacing, too_compressed

VERSION = 3

Arrays = dict[str, np.ndarray]
Header = dict[str, Any]  # or a part of one; JSON can hold it


def write_archive(path: PathLike, kind: str, header: Header, arrays: Arrays) -> None:
    """Write a file of some `kind`, which replaces an earlier one only once it is whole."""
    text = json.dumps({"format": kind, "version": VERSION, **header})
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("header.json", text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def read_archive(path: PathLike, kind: str, content: bytes | None = None) -> tuple[Header, Arrays]:
    """Read a file that must be of some `kind`. `content` is the file's, if it has been read already."""
    try:
        with _opened(path, content) as archive:
            header = json.loads(archive.read("header.json"))
            found, version = header["format"], header["version"]
            if found != kind:
                raise MeshquadError(f"{path} is not a {kind}: it is a {found}.")
            if version > VERSION:
                raise MeshquadError(
                    f"{path} has format version {version}, and this meshquad reads up to {VERSION}. Upgrade it."
                )
            arrays = {}
            for name in archive.namelist():
                if name.endswith(".npy"):
                    with archive.open(name) as file:
                        arrays[name.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
    except MeshquadError:
        raise
    except OSError as error:
        raise MeshquadError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, EOFError, MemoryError, RuntimeError):
        raise MeshquadError(f"{path} is not a {kind}, or is damaged.") from None
    return header, arrays


@contextmanager
def _opened(path: PathLike, content: bytes | None) -> Iterator[zipfile.ZipFile]:
    """Open the zip, and refuse one that would unpack to far more than its own size."""
    source: PathLike | io.BytesIO
    if content is None:
        source, size = path, Path(path).stat().st_size
    else:
        source, size = io.BytesIO(content), len(content)
    with zipfile.ZipFile(source) as archive:
        if sum(each.file_size for each in archive.infolist()) > most_unpacked(size):
            raise MeshquadError(too_compressed(path, "unzip it, and zip its contents again without compression"))
        yield archive


def put_arrays(values: Mapping[str, np.ndarray], arrays: Arrays) -> dict[str, str]:
    """Add some values to an archive's `arrays`, and give the name there of each. Python objects are stored as text."""
    names = {}
    for key, array in values.items():
        names[key] = f"array{len(arrays)}"
        arrays[names[key]] = array.astype(str) if array.dtype == object else array
    return names


def get_arrays(names: Mapping[str, str], arrays: Arrays) -> Arrays:
    """Find the values for which `put_arrays` gave these names."""
    return {key: arrays[name] for key, name in names.items()}
