"""The syntax of Abaqus and CalculiX input: keywords with options and data lines."""

import re
from collections.abc import Collection
from typing import NamedTuple

from ...model import Unreadable
from ..scanning.numbers import Table, sections
from ..scanning.source import Source, as_name

GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "symmetricmodelgeneration")
# The keywords that shape a mesh, each with its parameters. A deck may shorten any of these words.
_PARAMETERS = {
    "node": "input nset system",
    "element": "elset input type",
    "nset": "elset generate input instance internal nset unsorted",
    "elset": "elset generate input instance internal unsorted",
    "surface": "combine crop name type",
    "part": "name",
    "instance": "name part",
} | dict.fromkeys(("system", "assembly", "endpart", "endinstance", "endassembly", *GENERATORS), "")
_FULLY_LISTED = ("node", "nset", "elset")  # any other parameter of these is a slip, and may change their meaning
_SHORTEST_KEYWORD = 3  # fewer letters also start keywords that are not listed here


def _shortened(word: bytes, least: int) -> bytes:
    """Make a pattern for the word, and for each start of it that has enough letters."""
    return b"(?:" + b"|".join(word[:size] for size in range(len(word), least - 1, -1)) + b")"


_FILE = _shortened(b"input", 1) + rb"""[ \t]*=[ \t]*(?:"([^"\n]+)"|([^,\n]+))"""
_INCLUDE = re.compile(rb"(?im)^[ \t]*\*[ \t]*" + _shortened(b"include", 4) + rb"[ \t]*,\s*" + _FILE + rb"[^\n]*")
_FLAGS = b"|".join(_shortened(word, 3) for word in (b"generate", b"internal", b"unsorted"))
_OPTIONS = rb"[ \t]*(?:[a-z][\w ]*=|(?:" + _FLAGS + rb")[ \t]*(?:,|$))"
# A keyword line that ends in a comma goes on, if the next line looks like options and not like data.
_KEYWORD = re.compile(rb"(?im)^[ \t]*\*((?:[^\n]*,[ \t]*\n(?=" + _OPTIONS + rb"))*[^\n]*)")


class Keyword(NamedTuple):
    """A keyword line, with the data lines under it."""

    name: str  # in full, in lower case and without blanks, as are the names of the options
    options: dict[str, str]
    body: bytes

    def table(self) -> Table:
        """Read the data lines as numbers. An empty field is zero."""
        text = self.body
        if re.search(rb",[ \t]*,", text):
            text = re.sub(rb",(?=[ \t]*,[ \t,]*[^\s,])", b",0", text)
        return Table(text.replace(b",", b" "))

    def says(self, option: str, value: str) -> bool:
        """Say whether the option has this value, or a start of it."""
        given = _key(self.options.get(option, ""))
        return bool(given) and value.startswith(given)


def keywords(source: Source, remarks: list[str]) -> list[Keyword]:
    """List the keywords of a deck and of the files that it includes."""
    text = source.with_includes(_INCLUDE) if b"incl" in source.text.lower() else source.text
    found = []
    for match, body in sections(re.sub(rb"(?m)^[ \t]*\*\*[^\n]*\n?", b"", text), _KEYWORD):
        first, *rest = re.findall(rb'(?:"[^"]*"|[^,])+', match[1]) or [b""]
        name = _key(first.decode())
        if len(name) >= _SHORTEST_KEYWORD:
            name = _in_full(name, _PARAMETERS)
        if name == "include":
            raise Unreadable("it has an *Include that does not start with its file, as in *Include, input=nodes.inp")
        options = _options(name, rest, remarks)
        if name in ("node", "element", "nset", "elset") and "input" in options:
            body = re.sub(rb"(?m)^[ \t]*\*\*[^\n]*", b"", source.beside(options["input"]).text)
        found.append(Keyword(name, options, body))
    if not found:
        raise Unreadable("it has no keywords, such as *Node")
    return found


def _options(name: str, entries: list[bytes], remarks: list[str]) -> dict[str, str]:
    known = _PARAMETERS.get(name, "").split()
    options = {}
    for entry in filter(bytes.strip, entries):
        word, _, value = entry.partition(b"=")
        key = _in_full(_key(word.decode()), known)
        if name in _FULLY_LISTED and key not in known:
            remarks.append(f'gives *{name.upper()} the unknown parameter "{as_name(word)[:40]}", which is ignored')
        options[key] = as_name(value)
    return options


def _in_full(word: str, choices: Collection[str]) -> str:
    """Give the one choice that starts with the word, or else the word."""
    fitting = [choice for choice in choices if choice.startswith(word)]
    return fitting[0] if len(fitting) == 1 else word


def _key(word: str) -> str:
    return "".join(word.lower().split())
