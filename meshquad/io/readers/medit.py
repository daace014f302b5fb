"""Medit's .mesh and .meshb. References become groups."""

import re
from collections.abc import Iterator

from ...cells import ELEMENTS
from ..convert.node_orders import GMSH, MED, best_order
from ..file_groups import add_tags
from ..model import MeshBuilder, Unreadable
from .scanning.numbers import sections, without_comments
from .scanning.source import Source
from .scanning.streams import ByteStream, NumberStream, TextStream

# Each keyword's code in binary files, and its cell type.
_CELLS = {
    "edges": (5, "line"),
    "triangles": (6, "triangle"),
    "quadrilaterals": (7, "quad"),
    "tetrahedra": (8, "tetra"),
    "prisms": (9, "wedge"),
    "pentahedra": (9, "wedge"),
    "hexahedra": (10, "hexahedron"),
    "pyramids": (49, "pyramid"),
    "trianglesp2": (24, "triangle6"),
    "edgesp2": (25, "line3"),
    "quadrilateralsq2": (27, "quad9"),
    "tetrahedrap2": (30, "tetra10"),
    "hexahedraq2": (33, "hexahedron27"),
}
_END = 54
_CODES = {code: word for word, (code, _) in _CELLS.items()} | {3: "dimension", 4: "vertices", _END: "end"}
_CODES |= {46: "polygons", 47: "polyhedra"} | dict.fromkeys([*range(86, 94), *range(96, 104)], "elementsp3")
_OTHER_CELLS = re.compile(r"[a-z]+[pq][2-4](ordering)?|poly(gons|hedra)|hexaedra|tetraedra|quadrangles")
_NOT_CELLS = re.compile(
    r"version|required|corners|ridges|normal|tangent|sol|domain|vertex|vertices|geometr|identifier|angle|bounding|"
    r"private|periodic|cracked|equivalen|time|iteration|parallel|reference"
)
_KEYWORD = re.compile(rb"(?i)(?<!\S)(?!nan\b|inf\b)[a-z]\w*")


def read(source: Source, model: MeshBuilder) -> None:
    if source.data[:4] in (b"\1\0\0\0", b"\0\0\0\1"):
        version = max(source.data[4:8], default=0)  # in either byte order
        keywords = _binary(source.data, version)
    else:
        version = 2
        keywords = _text(source.text, model)
    real = "f4" if version == 1 else "f8"
    integer = "i8" if version == 4 else "i4"
    dim = 0
    for word, stream in keywords:
        if word == "end":
            break
        if word == "dimension":
            dim = stream.integer("i4")
        elif word == "vertices":
            if dim not in (1, 2, 3) or model.n_points:
                raise Unreadable("it needs a Dimension of 2 or 3, and then one list of Vertices")
            count = stream.integer(integer)
            model.add_points(stream.records(count, (real, dim), (integer, 1), what=word)[0])
            stream.check_end(word)
        elif word in _CELLS:
            _, kind = _CELLS[word]
            count = stream.integer(integer)
            rows, tags = stream.records(count, (integer, len(ELEMENTS[kind].nodes)), (integer, 1), what=word)
            # The format leaves the order of the mid-side nodes to the writer.
            model.add(kind, best_order(kind, rows - 1, model.points, [GMSH, MED]), tags[:, 0])
            stream.check_end(word)
        else:
            model.unsupported(f"elements under the keyword {word}")
    add_tags(model)


def _text(text: bytes, model: MeshBuilder) -> Iterator[tuple[str, NumberStream]]:
    """Yield each keyword of a text file that bears on the mesh, with its numbers."""
    for match, body in sections(re.sub(rb'"[^"\n]*"', b"", without_comments(text, b"#")), _KEYWORD):
        word = match[0].decode().lower()
        if word in _CODES.values() or word in _CELLS or _OTHER_CELLS.fullmatch(word):
            yield word, TextStream(b"" if word == "end" else body)
        elif not _NOT_CELLS.search(word):
            model.remarks.append(f'has the unknown keyword "{word[:40]}", and what follows it is skipped')


def _binary(data: bytes, version: int) -> Iterator[tuple[str, NumberStream]]:
    """Yield each keyword of a binary file that bears on the mesh. Its code comes with the position of the next."""
    stream = ByteStream(data, "<" if data[0] else ">", 8)
    while stream.at < len(data):
        code = stream.integer("i4")
        if code == _END:
            yield "end", stream
            return
        following = stream.integer("i8" if version > 2 else "i4")
        if not stream.at <= following <= len(data):
            raise Unreadable("it is cut short or damaged")
        if code in _CODES:
            yield _CODES[code], ByteStream(memoryview(data)[stream.at : following], stream.order)
        stream.at = following
    raise Unreadable("it has no End, so it is cut short")
