"""The formats that are left to meshio."""

import re
import tempfile
from pathlib import Path

from ..convert.meshio_meshes import add_meshio
from ..model import MeshBuilder, Unreadable
from .scanning.isolation import in_child
from .scanning.source import Source

_ALWAYS_TEXT = ("avsucd", "permas", "wkt")


def read(format: str, source: Source, model: MeshBuilder) -> None:
    if format == "ansys" and re.search(rb"\((?:[23]0)?13\s*\(\s*0*[1-9a-fA-F]", source.data):
        raise Unreadable("Fluent's meshes give cells only by their faces, which is not supported. Export it as Nastran")
    if format not in _ALWAYS_TEXT and not source.is_gzipped:
        add_meshio(in_child("meshio", source.path, format), model)
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, source.path.name.lower().removesuffix(".gz"))
        copy.write_bytes(source.text.strip() + b"\n" if format in _ALWAYS_TEXT else source.data)
        add_meshio(in_child("meshio", copy, format), model)
