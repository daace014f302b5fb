"""The syntax of Tecplot's text: the names of the variables, and each zone's settings and numbers."""

import re
from collections.abc import Iterator

import numpy as np

from ...model import Unreadable
from ..scanning.numbers import sections, without_comments
from ..scanning.source import as_name

_STRING = rb'"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\''
_RECORD = re.compile(
    rb"(?im)^[ \t]*(?:(?:TITLE|FILETYPE)[ \t]*=[ \t]*(?:" + _STRING + rb"|\w+)[ \t,]*)?"
    rb"(VARIABLES|ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA|TITLE|FILETYPE)\b"
)
_SETTING = re.compile(rb"(?i)[\s,]*((?:AUXDATA\s+)?[a-z][\w.]*)\s*=\s*(" + _STRING + rb"|\([^)]*\)|\[[^]]*\]|[^\s,]+)")
_REPEAT = re.compile(rb"(?<!\S)(\d+)\*(\S+)")
_MOST_REPEATS = 200  # for each byte of a zone


class Zone:
    """A zone's settings, such as N=4, by their names in upper case, and the text of its numbers."""

    def __init__(self, text: bytes) -> None:
        self.settings: dict[str, str] = {}
        at = 0
        while match := _SETTING.match(text, at):
            self.settings[match[1].decode().upper()] = as_name(match[2].strip(b"'"))
            at = match.end()
        self._text = text[at:]

    def word(self, *keys: str) -> str:
        """Give the first of these settings that the zone has, in upper case, or else ""."""
        return next((self.settings[key].upper() for key in keys if key in self.settings), "")

    def count(self, *keys: str) -> int:
        word = self.word(*keys) or "0"
        if not word.isdigit():
            raise Unreadable(f"a zone has {keys[0]}={word}, where a whole number belongs")
        return int(word)

    def variables(self, key: str, count: int) -> dict[int, str]:
        """Read a setting such as ([1,3-4]=2, [5]), as a value for each of the `count` variables that it lists."""
        found = {}
        for listed, value in re.findall(r"\[([^]]*)\](?:\s*=\s*(\w+))?", self.word(key)):
            for first, last in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", listed):
                for variable in range(int(first) - 1, min(int(last or first), count)):
                    found[variable] = value
        return found

    def numbers(self) -> bytes:
        """Give the text of the numbers, with repeats such as 3*1.5 written out."""
        text = without_comments(self._text, b"#").replace(b",", b" ")
        if b"*" in text:
            if np.array([count for count, _ in _REPEAT.findall(text)], float).sum() > _MOST_REPEATS * len(text):
                raise Unreadable("it repeats values too many times with *. Write them out")
            text = _REPEAT.sub(lambda match: (match[2] + b" ") * int(match[1]), text)
        return text


def records(text: bytes) -> tuple[list[str], list[Zone]]:
    """Find the names of the variables, and the zones."""
    names, zones = [], []
    for match, body in sections(re.sub(rb"(?m)^[ \t]*#.*", b"", text), _RECORD):
        if match[1].upper() == b"VARIABLES":
            names = list(_words(body))
        elif match[1].upper() == b"ZONE":
            zones.append(Zone(body))
    return names, zones


def _words(text: bytes) -> Iterator[str]:
    return (as_name(word.strip(b"'")) for word in re.findall(_STRING + rb"|[^\s,=]+", text))
