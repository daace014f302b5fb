"""Geomview's OFF, as text. Colours and normals are skipped."""

import re

import numpy as np

from ..arrays import ranges
from ..model import MeshBuilder, Unreadable
from .scanning.numbers import Table, as_ints, check_room, without_comments
from .scanning.source import Source


def read(source: Source, model: MeshBuilder) -> None:
    text = without_comments(source.text, b"#")
    header = re.match(rb"(?i)\s*(?:(?:ST)?C?N?OFF)?\s*(\d+)\s+(\d+)[^\n]*", text)
    if header is None:
        raise Unreadable("it does not start with OFF and the numbers of vertices and faces, as text")
    n_points, n_faces = int(header[1]), int(header[2])
    table = Table(text[header.end() :])
    check_room(n_points + n_faces, len(table), "vertices and faces")
    if len(table) > n_points + n_faces:
        raise Unreadable("it has more vertices and faces than it declares")
    model.add_points(table.columns(3, "vertex", slice(n_points)))
    starts = table.starts[n_points:]
    sizes = np.maximum(as_ints(table.values[starts]), 0)
    table.require(np.minimum(sizes, len(table.values)) + 1, "face", slice(n_points, None))
    model.add_polygons(as_ints(table.values[ranges(starts + 1, sizes)]), sizes)
