"""Everything that the commands print: results on standard output, remarks on standard error."""

import json
import math
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

from ..support.errors import printable


def say(line: str = "") -> None:
    _write(line, sys.stdout)


def remark(kind: str, message: str) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        sys.stderr.write("\r\x1b[K")  # wipes a progress bar off the line
    _write(f"meshquad: {kind}: {message}", sys.stderr)


def report(fields: Mapping[str, Any], as_json: bool) -> None:
    """Print a result as one JSON object, or with a line for each field."""
    if as_json:
        say(json.dumps(_for_json(fields), allow_nan=False))
        return
    rows = []
    for key, value in fields.items():
        if isinstance(value, Mapping):
            heading = key
            for name, each in value.items():
                rows.append([heading, f"{name}: {shown(each)}"])
                heading = ""
        elif value is not None:
            rows.append([key, shown(value)])
    table(rows)


def table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows with their columns aligned."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = [cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        say("  ".join(padded).rstrip())


def shown(value: Any, digits: int = 6) -> str:
    """Write a number, a word or a list of them, for people."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return "[" + ", ".join(shown(each, digits) for each in value) + "]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float | complex):
        return f"{value:.{digits}g}"
    return str(value)


def _for_json(value: Any) -> Any:
    """Replace what JSON lacks: arrays of NumPy or torch, complex numbers, NaN and infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _for_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(each) for each in value]
    if isinstance(value, complex):
        return _for_json({"real": value.real, "imag": value.imag})
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _write(line: str, stream: TextIO | None) -> None:
    if stream is not None:
        encoding = stream.encoding or "utf-8"
        stream.write(printable(line).encode(encoding, "backslashreplace").decode(encoding) + "\n")


def _width(text: str) -> int:
    """Count the columns that a terminal gives the text."""
    letters = [each for each in text if not unicodedata.combining(each)]
    wide = [each for each in letters if unicodedata.east_asian_width(each) in ("W", "F")]
    return len(letters) + len(wide)
