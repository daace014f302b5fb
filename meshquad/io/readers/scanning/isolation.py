"""Reading in a child process, where a library that meets a damaged file can crash, hang or print without harm."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from ....support.errors import MeshError
from ....support.files import most_unpacked, too_compressed
from ...model import Unreadable

_SECONDS = 6  # of processor time for any file, and as much again for each megabyte
_MEMORY = 1 << 30  # bytes, for the libraries themselves
_COPIES = 8  # of the unpacked content, that they may hold
_WALL_TIME = 20  # times the processor time, which allows for a busy machine or a slow disk
_TOO_COMPRESSED = "too compressed"  # as child.py says it


class Item(NamedTuple):
    """An object of an HDF5 or netCDF file."""

    values: Any  # an array, or None for a group
    attributes: dict[str, Any]


def in_child(task: str, file: Path, argument: str, size: int | None = None) -> Any:
    """Run one of the tasks in `child.py`, and give its result. The limits go by `size`, by default the file's."""
    size = size or file.stat().st_size
    megabytes = size >> 20
    seconds = _SECONDS * (1 + megabytes)
    memory = _MEMORY + _COPIES * most_unpacked(size)
    # With -P the readers' own modules do not shadow others, and nor does the user's folder.
    script = [sys.executable, "-P", str(Path(__file__).with_name("child.py"))]
    try:
        done = subprocess.run(
            [*script, task, str(file), argument, str(seconds), str(memory), str(most_unpacked(size))],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=dict(os.environ) | {"OPENBLAS_NUM_THREADS": "1", "PYTHONUTF8": "1"},
            timeout=_WALL_TIME * seconds,
            check=True,
        )
    except subprocess.SubprocessError:
        raise Unreadable("the library that reads it crashed or did not finish, so it is probably damaged") from None
    result, failure = pickle.loads(done.stdout)
    if failure == _TOO_COMPRESSED:
        raise MeshError(too_compressed(file, "save it without compression, as with h5repack -f NONE"))
    if failure is not None:
        raise Unreadable(failure.rstrip("."))
    return result


def read_hdf5(file: Path, wanted: str) -> dict[str, Item]:
    """Read the groups and data sets whose paths match a regular expression."""
    return {name: Item(*pair) for name, pair in in_child("hdf5", file, wanted).items()}
