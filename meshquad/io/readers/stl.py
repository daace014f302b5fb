"""STL, as text or binary. Corners that coincide become one point, and named solids become groups."""

import re

import numpy as np

from ...mesh.blocks import first_rows, row_labels
from ..file_groups import add_cell_set
from ..model import MeshBuilder, Unreadable
from .scanning.numbers import Lines, Table
from .scanning.source import Source, as_name
from .scanning.streams import ByteStream

_TEXT = re.compile(rb"(?is)solid[^\n]*\s+(?:facet|endsolid)")
# A binary file has a title, a count of 4 bytes, and the triangles.
_TITLE_BYTES = 80
_HEADER_BYTES = _TITLE_BYTES + 4
_TRIANGLE_BYTES = 50


def is_binary(source: Source) -> bool:
    """Say whether the file has just the size that its count asks for. A binary title may start with "solid" too."""
    with source.path.open("rb") as file:
        count = int.from_bytes(file.read(_HEADER_BYTES)[_TITLE_BYTES:], "little")
    return count > 0 and source.path.stat().st_size == _HEADER_BYTES + _TRIANGLE_BYTES * count


def read(source: Source, model: MeshBuilder) -> None:
    if not is_binary(source) and _TEXT.match(source.head):
        corners, solids = _text(source.text, model)
    else:
        corners, solids = _binary(source.data), None
    places = row_labels((corners + 0.0).view(np.int64))  # adding zero turns -0.0 into 0.0
    first = first_rows(places)
    model.add_points(corners[np.sort(first)])
    numbers = np.argsort(np.argsort(first))  # of each place, in order of first appearance
    model.add("triangle", numbers[places].reshape(-1, 3), solids)


def _binary(data: bytes) -> np.ndarray:
    """Read the corners of all triangles, (3 C, 3)."""
    stream = ByteStream(data, "<", min(_TITLE_BYTES, len(data)))
    count = stream.integer("u4")
    _normals, corners, _attributes = stream.records(count, ("f4", 3), ("f4", 9), ("u2", 1), what="triangles")
    rest = data[stream.at :]
    if len(rest) >= _TRIANGLE_BYTES and rest.strip(b"\0"):
        raise Unreadable("it has more triangles than it declares")
    return corners.reshape(-1, 3)


def _text(text: bytes, model: MeshBuilder) -> tuple[np.ndarray, np.ndarray]:
    """Read the corners of all triangles, (3 C, 3), and each triangle's solid, from 1. Add the solids' groups."""
    lines = Lines(text.replace(b"end solid", b"endsolid"))
    solids, ends, facets, vertices = map(lines.starting, (b"solid", b"endsolid", b"facet", b"vertex"))
    if len(ends) == 0 or ends[-1] < max(solids.max(initial=0), facets.max(initial=0)):
        raise Unreadable('it does not end with "endsolid", so it is cut short')
    counts = np.bincount(np.searchsorted(facets, vertices), minlength=len(facets) + 1)
    if counts[0] or (counts[1:] != 3).any():
        wrong = 0 if counts[0] else np.argmax(counts[1:] != 3)
        raise Unreadable(f"facet {wrong} does not have three vertices")
    names = np.array([as_name(name) for name in lines.after(b"solid").split(b"\n")[:-1]])
    for name in filter(None, dict.fromkeys(names.tolist())):
        add_cell_set(model, name, None, 1 + np.flatnonzero(names == name))
    return Table(lines.after(b"vertex")).columns(3, "vertex"), np.searchsorted(solids, facets)
