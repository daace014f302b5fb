"""Wavefront OBJ: faces and polylines, with objects, groups and materials as groups."""

import re

import numpy as np

from ..file_groups import add_cell_set
from ..model import MeshBuilder, Unreadable
from .scanning.numbers import Lines, Table, as_ints, without_comments
from .scanning.source import Source, as_name


def read(source: Source, model: MeshBuilder) -> None:
    lines = Lines(without_comments(source.text, b"#").replace(b"\\\n", b" "))
    for word, dim in ((b"surf", 2), (b"curv", 1)):
        if len(lines.starting(word)):
            model.unsupported("free-form curves or surfaces", dim)
    points = Table(lines.after(b"v"))
    if len(points) != len(lines.starting(b"v")):
        raise Unreadable("a vertex has no coordinates")
    space = 2 if (points.sizes == 2).all() else 3
    model.add_points(points.columns(space, "vertex"))
    model.add_polygons(*_lists(lines, b"f", "face", least=3))
    model.add_strips("line", *_lists(lines, b"l", "polyline", least=2))
    _add_groups(model, lines)


def _lists(lines: Lines, word: bytes, what: str, least: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Read the faces or the polylines: their nodes in one run, their sizes, and their line numbers as labels."""
    places = lines.starting(word)
    table = Table(re.sub(rb"/\S*", b"", lines.after(word)))  # after a slash come texture coordinates and normals
    table.require(least, what)
    if len(table) != len(places):
        raise Unreadable("a face or polyline has no corners")
    listed = as_ints(table.values)
    # A negative number counts back from the last vertex so far.
    so_far = np.searchsorted(lines.starting(b"v"), places).repeat(table.sizes)
    return np.where(listed < 0, listed + so_far, listed - 1), table.sizes, places


def _add_groups(model: MeshBuilder, lines: Lines) -> None:
    """Add each object, group and material. It holds from its own line to the next that has the same word."""
    spans: dict[str, list[np.ndarray]] = {}
    for word in (b"o", b"g", b"usemtl"):
        bounds = [*lines.starting(word), len(lines.starts)]
        for i, text in enumerate(lines.after(word).split(b"\n")[:-1]):
            names = text.split() if word == b"g" else [text]
            for name in filter(None, map(as_name, names)):
                spans.setdefault(name, []).append(np.arange(bounds[i], bounds[i + 1]))
    for name, parts in spans.items():
        add_cell_set(model, name, None, np.concatenate(parts))
