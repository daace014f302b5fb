"""Writing a file so that a failure never costs the user the one that was there, and the limit on unpacking one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import MeshquadError

PathLike = str | os.PathLike[str]

UNPACKED_FREELY = 100_000_000  # bytes that any file may unpack to, however small it is
MOST_RATIO = 100  # further bytes for each of its own; real meshes shrink by a factor of 3 to 30


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a scratch path with the same extension, and move it onto `path` once the block has written it."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{secrets.token_hex(4)}.part{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise MeshquadError(f"Cannot write {path}: {error.strerror or error}.") from error


def most_unpacked(packed: int) -> int:
    """Give the most bytes to which compressed files of `packed` bytes may unpack."""
    return UNPACKED_FREELY + MOST_RATIO * packed


def too_compressed(path: PathLike, way_out: str) -> str:
    """Word the refusal of a file that passes `most_unpacked`."""
    return (
        f"{path} would unpack to more than {UNPACKED_FREELY // 10**6} MB plus {MOST_RATIO} times its size, which is "
        f"the limit for compressed input. If you trust it, {way_out}."
    )
