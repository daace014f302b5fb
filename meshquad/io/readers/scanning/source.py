"""The file being read, and the files that it names."""

import gzip
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path, PureWindowsPath

from ....support.errors import MeshError, warn
from ....support.files import most_unpacked, too_compressed
from ...model import Unreadable
from ...text import decode

_MOST_INCLUDES = 2000
_GZIP = b"\x1f\x8b\x08"
HEAD_BYTES = 1 << 16  # from which a format is told
_CHUNK = 1 << 24  # bytes that are unpacked between two checks of the limit


class Source:
    """One file, unpacked if it is gzipped. `main` is the one that the user named, if another file named this one."""

    def __init__(self, path: Path, main: "Source | None" = None) -> None:
        self.path = path
        self._main = main
        self._sizes = {path.resolve(): path.stat().st_size}  # in the main one, of every file so far
        self._unpacked = 0

    def unpacking(self, size: int) -> None:
        """Count bytes that are about to be unpacked. One limit holds for a file and all that it names."""
        main = self._main or self
        main._unpacked += size
        if main._unpacked > most_unpacked(sum(main._sizes.values())):
            raise MeshError(too_compressed(self.path, "unpack it first, or save it without compression"))

    @cached_property
    def is_gzipped(self) -> bool:
        with self.path.open("rb") as file:
            return file.read(3) == _GZIP

    @cached_property
    def data(self) -> bytes:
        """All the file's bytes."""
        if not self.is_gzipped:
            return self.path.read_bytes()
        parts = []
        with self._gunzipped() as file:
            while part := file.read(_CHUNK):
                self.unpacking(len(part))
                parts.append(part)
        return b"".join(parts)

    @cached_property
    def start(self) -> bytes:
        """The first of `data`, without reading the rest."""
        opened = self._gunzipped() if self.is_gzipped else self.path.open("rb")
        with opened as file:
            return file.read(HEAD_BYTES)

    @contextmanager
    def _gunzipped(self) -> Iterator[gzip.GzipFile]:
        try:
            with gzip.GzipFile(self.path) as file:
                yield file
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise MeshError(f"{self.path} is compressed with gzip, and is cut short or damaged.") from None

    @cached_property
    def text(self) -> bytes:
        """All the file's text, as `plain` gives it."""
        return plain(self.data)

    @cached_property
    def head(self) -> bytes:
        """Enough of the text to tell its format."""
        data = self.start
        # Binary values after a header of text could pass for UTF-16.
        if b"\0" not in data[:16]:
            data = data.partition(b"\0")[0]
        return plain(data).lstrip()

    def beside(self, name: str) -> "Source":
        """Open a file that this one names, perhaps as Windows spells it, or by its path on another machine."""
        given = PureWindowsPath(name.strip())
        for path in (self.path.parent / given.as_posix(), self.path.parent / given.name):
            if path.is_file():
                return self._named(path)
            if path.parent.is_dir():
                alike = [each for each in path.parent.iterdir() if _folded(each.name) == _folded(path.name)]
                if len(alike) == 1 and alike[0].is_file():
                    return self._named(alike[0])
        raise Unreadable(f'it needs the file "{name.strip()}", which is not beside it')

    def _named(self, path: Path) -> "Source":
        main = self._main or self
        place = path.resolve()
        if place not in main._sizes and not place.is_relative_to(main.path.parent.resolve()):
            warn(f"{main.path.name} takes in {place}, which lies outside its folder.")
        main._sizes[place] = place.stat().st_size
        return Source(path, main)

    def with_includes(self, statement: re.Pattern[bytes]) -> bytes:
        """Give the text, with each statement replaced by the file that the pattern's last matching group names."""
        count = 0

        def expand(source: Source, parents: tuple[Path, ...]) -> bytes:
            def included(match: re.Match[bytes]) -> bytes:
                nonlocal count
                count += 1
                name = re.sub(r"\s*\n\s*", "", match[match.lastindex or 0].decode())
                try:
                    other = self.beside(name)
                except Unreadable:
                    other = source.beside(name)
                if other.path.resolve() in parents or count > _MOST_INCLUDES:
                    raise Unreadable(f'"{name}" includes itself, or there are over {_MOST_INCLUDES} includes')
                return b"\n" + expand(other, (*parents, other.path.resolve())) + b"\n"

            return statement.sub(included, source.text)

        return expand(self, (self.path.resolve(),))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def plain(data: bytes) -> bytes:
    """Recode text as UTF-8 with "\\n" line ends, however it was saved."""
    if data.isascii() and not any(mark in data for mark in (b"\r", b"\0", b"\x1a")):
        return data
    return decode(data).replace("\xa0", " ").encode()


def as_name(raw: bytes) -> str:
    """Decode a name as a file stores it, and strip its padding and quotes."""
    return decode(raw.partition(b"\0")[0]).strip().strip('"').strip()
