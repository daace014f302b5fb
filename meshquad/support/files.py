"""Writing files so that a failure never costs the user those that were there, and the limit on unpacking one."""

import itertools
import os
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from html import escape
from pathlib import Path

from .errors import MeshquadError

PathLike = str | os.PathLike[str]

UNPACKED_FREELY = 100_000_000  # bytes that any file may unpack to, however small it is
MOST_RATIO = 100  # further bytes for each of its own; real meshes shrink by a factor of 3 to 30
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6)  # seconds, between tries at moving a file that another program holds


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a scratch path with the same extension, and move it onto `path` once the block has written it."""
    target = Path(os.path.realpath(path))
    scratch = _scratch_beside(target)
    try:
        with _blaming(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            _move(scratch, target)
    finally:
        _discard([scratch])


def write_series(writers: Mapping[Path, Callable[[Path], object]], obsolete: Iterable[Path] = ()) -> None:
    """Replace several files and remove the `obsolete` ones, or if any of that fails, leave them all as they were.

    Each writer is given a scratch path, which it writes through `replacing`. The last file is the index of the others.
    It is the first to go and the last to come, so that even after a kill no index names a mixture of old and new.
    """
    targets = {path: Path(os.path.realpath(path)) for path in writers} | {path: path for path in obsolete}
    new = {path: _scratch_beside(targets[path]) for path in writers}
    try:
        for path, write in writers.items():
            try:
                write(new[path])
            except MeshquadError as error:
                raise MeshquadError(str(error).replace(str(new[path]), str(path))) from error
        old = {path: _scratch_beside(targets[path]) for path in [*reversed(new), *targets] if targets[path].is_file()}
        moves = [(path, targets[path], aside) for path, aside in old.items()]
        _move_all(moves + [(path, scratch, targets[path]) for path, scratch in new.items()])
        _discard(old.values())
    finally:
        _discard(new.values())


def remove(path: Path) -> None:
    """Delete a file if it is there, or say why that cannot be done."""
    with _blaming(path, "remove"):
        _patiently(lambda: path.unlink(missing_ok=True))


def _move_all(moves: list[tuple[Path, Path, Path]]) -> None:
    """Make each move, which is a name for errors, a source and a destination. If one fails, undo those before it."""
    done = []
    try:
        for name, source, destination in moves:
            with _blaming(name):
                _move(source, destination)
            done.append((source, destination))
    except BaseException:
        with suppress(OSError):  # if a file cannot go back, then the index stays away too
            for source, destination in reversed(done):
                _move(destination, source)
        raise


def _move(source: Path, destination: Path) -> None:
    _patiently(lambda: source.replace(destination))


def _patiently(change: Callable[[], object]) -> None:
    """Try a change to a file for a second. Windows refuses it while a reader, such as a virus scanner, has the file."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            change()
            return
        time.sleep(pause)
    change()


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(8)}.part{target.suffix}")


def _discard(scratches: Iterable[Path]) -> None:
    for scratch in scratches:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def _blaming(path: PathLike, action: str = "write") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MeshquadError(f"Cannot {action} {path}: {error.strerror or error}.") from error


def most_unpacked(packed: int) -> int:
    """Give the most bytes to which compressed files of `packed` bytes may unpack."""
    return UNPACKED_FREELY + MOST_RATIO * packed


def too_compressed(path: PathLike, way_out: str) -> str:
    """Word the refusal of a file that passes `most_unpacked`."""
    return (
        f"{path} would unpack to more than {UNPACKED_FREELY // 10**6} MB plus {MOST_RATIO} times its size, which is "
        f"the limit for compressed input. If you trust it, {way_out}."
    )


def write_collection(path: PathLike, frames: Sequence[tuple[float, Callable[[Path], object]]]) -> None:
    """Write a series for ParaView: a numbered .vtu file for each time and writer, and the .pvd file that lists them."""
    path = Path(path)
    if path.suffix.lower() != ".pvd":
        raise MeshquadError(f"A series is written as a .pvd file, and {path} is not one.")
    files = (path.with_name(f"{path.stem}-{number}.vtu") for number in itertools.count(1))
    by_file = {next(files): frame for frame in frames}

    def write_index(target: Path) -> None:
        lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<VTKFile type="Collection" version="0.1">', "<Collection>"]
        lines += [f'<DataSet timestep="{at!r}" file="{escape(file.name)}"/>' for file, (at, _) in by_file.items()]
        with replacing(target) as scratch:
            scratch.write_text("\n".join([*lines, "</Collection>", "</VTKFile>", ""]), encoding="utf-8")

    # ParaView also groups numbered files by itself, so a shorter series must not end in the earlier one.
    earlier = ""
    with suppress(OSError, ValueError):
        earlier = path.read_text(encoding="utf-8")
    surplus = itertools.takewhile(lambda file: f'"{escape(file.name)}"' in earlier, files)
    write_series({file: write for file, (_, write) in by_file.items()} | {path: write_index}, surplus)
