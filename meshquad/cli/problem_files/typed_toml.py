"""TOML as people type it, with errors that name the line and the cause."""

import re
import tomllib
from collections.abc import Collection, Iterator
from typing import Any

from ...io.paths import existing_file
from ...io.text import decode
from ...support.errors import MeshquadError
from ...support.files import PathLike

Keys = tuple[str, ...]  # the way to one value: its section, if it is in one, and its key

_MOST_BYTES = 1 << 20  # a larger file is something else, such as a mesh
_PART = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
_DOTTED = rf"{_PART}(?:\s*\.\s*{_PART})*"
_HEADER = re.compile(rf"\s*\[\s*({_DOTTED})\s*\]\s*(?:#.*)?$")
_ENTRY = re.compile(rf"\s*({_DOTTED})\s*=")
_WHOLE_LIST = r"=\s*\[[^\[\]]*\]\s*(#.*)?$"
_PATHS = re.compile(r'\A[^=]*=[ \t]*(?:"[^"\n]*"|\[(?:"[^"\n]*"|[^]"])*)')  # an entry with one path, or a list
_MEANT_ESCAPE = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8}")  # those that a program would write in a path

# The first pattern that a refused line has, with what to do about it.
_SLIPS = {
    r"^[^#]*[“”„‘’]": 'Use straight quotes, as in "x + 1"',
    r"""^[^#"']*[=\[,eE]\s*[−–—]\s*\d""": "It has a typeset minus sign or a dash: type a plain one, as in -2.5",
    r"^[^#]*[\xa0\u2000-\u200b\u202f\u3000]": "It has a no-break or invisible space: type the line again",
    r"""=[^#"']*[\u2212\u2010-\u2014]""": "It has a typeset minus sign or a dash: type a plain - in its place",
    r"^\s*(;|//|%)": "A comment starts with #",
    r"^\s*\[": "A section starts with a line like [dirichlet]",
    r"^[^=]*$": "Write each entry as key = value",
    r"""^\s*[^="'\s]*([^\w="'\s.-]|[^\x00-\x7f]|\s+[^=\s])[^="']*=""": (
        'Put a name with blanks, accents or signs in quotes, as in "hot wall" = 1'
    ),
    r"=\s*(#.*)?$": "The value is missing",
    r"=\s*[-+]?\d+,\d+\s*(#.*)?$": "Write decimals with a point, as in 1.5",
    r"=\s*[-+]?\d{1,3}([,.' ]\d{3})+([.,]\d+)?\s*(#.*)?$": "Leave out the marks between thousands, as in 3171600",
    _WHOLE_LIST: 'In a list, put commas between the entries, and quotes round a formula or a word, as in [8, "2*pi"]',
    r"=\s*[-+]?(\.\d+|\d+\.)([eE][-+]?\d+)?\s*(#.*)?$": "A decimal point needs a digit on each side, as in 0.5 or 5.0",
    r"=\s*(?i:true|false|yes|no|on|off)\s*(#.*)?$": "Write true or false, in small letters",
    r"=\s*\([^()]*,": "Write a list in square brackets, as in [10, 293]",
    r"""=\s*("[^"]*|'[^']*)$""": "The closing quote is missing",
    r"""=\s*[^\s"'\[{]""": 'Put a formula, a path or a word in quotes, as in "sin(pi*x)", and a number without a unit',
}


class Document:
    """A TOML file's values, and the lines that they stand on. `paths` are the keys that hold a file's path."""

    def __init__(self, path: PathLike, paths: Collection[str] = ()) -> None:
        self.path = path
        with existing_file(path).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
        text = decode(data) if len(data) <= _MOST_BYTES else None
        if text is None or "\0" in text or text.startswith("$MeshFormat"):
            raise MeshquadError(f'{path} is not a problem file: a short TOML text with a line like mesh = "part.msh".')
        self._text = text.split("\n")
        self.lines: dict[Keys, int] = {}
        repeats: dict[int, Keys] = {}
        for number, keys in _entries(self._text):
            if self.lines.setdefault(keys, number) != number:
                repeats[number] = keys
            if len(keys) == 1 and keys[0].lower() in paths:
                rest = "\n".join(self._text[number - 1 :])
                self._text[number - 1 :] = _PATHS.sub(_with_backslashes, rest, count=1).split("\n")
        try:
            self.values: dict[str, Any] = tomllib.loads("\n".join(self._text) + "\n")
        except RecursionError:
            raise self.error((), "Its brackets are nested too deeply.") from None
        except ValueError as error:
            raise self._syntax_error(str(error), repeats) from None

    def line(self, keys: Keys) -> int | None:
        """Find the line of a key or of the first key that it holds, or else of the nearest table that holds it."""
        if not keys:
            return None
        for other, line in self.lines.items():
            if other[: len(keys)] == keys:
                return line
        for length in range(len(keys) - 1, 0, -1):
            if keys[:length] in self.lines:
                return self.lines[keys[:length]]
        return None

    def error(self, keys: Keys, cause: str) -> MeshquadError:
        """Make an error that starts with the file, and with the line of the keys if that is known."""
        line = self.line(keys)
        if line is None:
            return MeshquadError(f"{self.path}: {cause}")
        return MeshquadError(f"{self.path}, line {line}: {cause}")

    def repeated(self, keys: Keys, first: Keys) -> MeshquadError:
        return self.error(keys, f'"{keys[-1]}" is given twice, first on line {self.line(first)}. Keep one of them.')

    def _syntax_error(self, message: str, repeats: dict[int, Keys]) -> MeshquadError:
        """Reword tomllib's `message`. `repeats` has, by line, the keys that were given before."""
        cause, _, place = message.partition(" (at ")
        found = re.match(r"line (\d+)", place)
        # tomllib notices an open bracket or quote only at the end.
        number = int(found[1]) if found else max(self.lines.values(), default=1)
        line = self._text[min(number, len(self._text)) - 1]
        if number in repeats:
            keys = repeats[number]
            cause = f'"{keys[-1]}" is given twice, first on line {self.lines[keys]}. Keep one of them.'
        else:
            cause = f"Cannot read `{line.strip()[:80]}`. {_advice(line, cause)}."
        return MeshquadError(f"{self.path}, line {number}: {cause}")


def leaves(keys: Keys, value: Any) -> Iterator[tuple[Keys, Any]]:
    """Yield each plain value within the `value` of some `keys`, with its own keys. A list's entries share theirs."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield from leaves((*keys, key), each)
    elif isinstance(value, list):
        for each in value:
            yield from leaves(keys, each)
    else:
        yield keys, value


def _advice(line: str, cause: str) -> str:
    """Say what to do about a refused line, or else repeat tomllib's `cause`."""
    # These causes are clear, and may not be this line's fault. But tomllib also calls [8; 16] unclosed.
    if cause.startswith(("Unclosed", "Cannot")) and not _has_faulty_list(line):
        return cause
    for slip, advice in _SLIPS.items():
        if re.search(slip, line[:200]):
            return advice
    return cause


def _has_faulty_list(line: str) -> bool:
    """Say whether a line holds a whole list, and is refused even on its own."""
    if not re.search(_WHOLE_LIST, line[:200]):
        return False
    try:
        tomllib.loads(line)
    except (ValueError, RecursionError):
        return True
    return False


def _entries(lines: list[str]) -> Iterator[tuple[int, Keys]]:
    """Yield the line number and the keys of each section and entry, which tomllib does not tell."""
    section: Keys = ()
    for number, line in enumerate(lines, 1):
        if header := _HEADER.match(line):
            section = _split(header[1])
            yield number, section
        elif entry := _ENTRY.match(line):
            yield number, section + _split(entry[1])


def _split(dotted: str) -> Keys:
    return tuple(part.strip("\"'") for part in re.findall(_PART, dotted))


def _with_backslashes(entry: re.Match[str]) -> str:
    """Escape paths that are spelt as Windows spells them. Left alone, "meshes\\new.msh" has a line break."""

    def escaped(path: re.Match[str]) -> str:
        return path[0].replace("\\", "\\\\") if "\\" in _MEANT_ESCAPE.sub("", path[0]) else path[0]

    return re.sub(r'"[^"\n]*"', escaped, entry[0])
