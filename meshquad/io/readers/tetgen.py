"""The .node and .ele files of TetGen and Triangle. Regions and boundary markers become groups."""

import numpy as np

from ..arrays import by_value
from ..convert.node_orders import GMSH, NETGEN, TETGEN, best_order, cell_type
from ..file_groups import add_node_sets, add_tags
from ..model import MeshBuilder, Unreadable
from .scanning.numbering import Numbering
from .scanning.numbers import Table, as_ints, check_room, without_comments
from .scanning.source import Source


def read(source: Source, model: MeshBuilder) -> None:
    nodes, dim, markers = _add_nodes(model, _table(source, ".node"))
    curved = _add_cells(model, nodes, _table(source, ".ele"), dim)
    # The cells are the model's first piece, and each file that marks facets adds another.
    if dim == 3:
        _add_marked(model, nodes, source, ".face", curved)
        _add_marked(model, nodes, source, ".edge", curved)
    else:
        for extension in (".edge", ".poly"):
            if len(model.pieces) == 1:
                _add_marked(model, nodes, source, extension, curved)
    add_tags(model)
    if markers is not None and len(model.pieces) == 1:
        add_node_sets(model, [(f"marker {marker}", None, points) for marker, points in by_value(markers) if marker])


def _add_nodes(model: MeshBuilder, table: Table) -> tuple[Numbering, int, np.ndarray | None]:
    """Add the points, and give their numbering, their dimension and any boundary markers."""
    _, dim, n_attributes, has_markers = _header(table, 0, (0, 3, 0, 0))
    if dim not in (2, 3):
        raise Unreadable(f"its .node file gives the dimension {dim}, not 2 or 3")
    width = 1 + dim + n_attributes
    if has_markers:
        width += 1
    listed = _records(table, 0, width, "node")
    data = {f"tetgen:attr{i + 1}": listed[:, 1 + dim + i].astype(float) for i in range(n_attributes)}
    markers = None
    if has_markers:
        data["tetgen:ref"] = listed[:, -1]
        if (listed[:, -1] % 1 == 0).all():  # meshio writes any point data in the marker's place
            markers = data["tetgen:ref"] = as_ints(listed[:, -1])
    model.add_points(listed[:, 1 : 1 + dim], data)
    return Numbering(as_ints(listed[:, 0])), dim, markers


def _table(source: Source, extension: str) -> Table:
    """Read the file that has the source's name and this extension, gzipped if the source is."""
    name = source.path.name.removesuffix(".gz").rpartition(".")[0] + extension
    if source.path.name.endswith(".gz"):
        name += ".gz"
    return Table(without_comments(source.beside(name).text, b"#").replace(b",", b" "))


def _header(table: Table, line: int, defaults: tuple[int, ...]) -> list[int]:
    """Read the numbers on a line, with defaults for those that it leaves out."""
    if line >= len(table):
        raise Unreadable("one of its files is empty or cut short")
    given = as_ints(table.values[table.starts[line] :][: table.sizes[line]]).tolist()
    return [*given, *defaults[len(given) :]][: len(defaults)]


def _records(table: Table, line: int, width: int, what: str) -> np.ndarray:
    """Read the lines that the header on this line counts, as an array (lines, width)."""
    (count,) = _header(table, line, (0,))
    check_room(count, len(table) - line - 1, f"{what}s")
    return table.columns(width, what, slice(line + 1, line + 1 + count))


def _add_cells(model: MeshBuilder, nodes: Numbering, table: Table, dim: int) -> bool:
    """Add the cells, and tell whether they have mid-side nodes. Their last attribute, if whole, is the region."""
    count, size, n_attributes = _header(table, 0, (0, dim + 1, 0))
    shape = "tetra" if dim == 3 and size not in (3, 6) else "triangle"
    kind = cell_type(shape, size)
    if kind not in ("triangle", "triangle6", "tetra", "tetra10"):
        raise Unreadable(f"its elements have {size} nodes, which is not supported")
    if len(table) - 1 > count:
        raise Unreadable("it has more elements than it declares")
    listed = _records(table, 0, 1 + size + n_attributes, "element")
    rows = nodes.rows(as_ints(listed[:, 1 : 1 + size]), listed[:, 0])
    keys = ["tetgen:ref", *(f"tetgen:ref{number}" for number in range(2, listed.shape[1]))]
    data = dict(zip(keys, listed[:, 1 + size :].T, strict=False))
    regions = as_ints(listed[:, -1]) if n_attributes and (listed[:, -1] % 1 == 0).all() else None
    # The order of a tetrahedron's mid-side nodes differs between versions.
    model.add(kind, best_order(kind, rows, model.points, [TETGEN, NETGEN, GMSH]), regions, data)
    return size > dim + 1


def _add_marked(model: MeshBuilder, nodes: Numbering, source: Source, extension: str, curved: bool) -> None:
    """Add the faces or edges that have a marker, if there is such a file. Their sides are straight."""
    try:
        table = _table(source, extension)
    except Unreadable:
        return
    is_poly = extension == ".poly"
    line = 1 if is_poly else 0  # a .poly first counts its own points
    if len(table) <= line + 1 or (is_poly and table.values[0] != 0):  # one that has any is the input
        return
    _, has_markers = _header(table, line, (0, 0))
    if not has_markers:
        return
    kind, corners, middles = ("triangle", 3, 3) if extension == ".face" else ("line", 2, 1)
    width = 2 + corners  # with its number and its marker
    if curved and table.sizes[line + 1] >= width + middles:
        width += middles
    listed = as_ints(_records(table, line, width, f"{extension} element"))
    listed = listed[listed[:, -1] != 0]
    model.add(kind, nodes.rows(listed[:, 1 : 1 + corners], listed[:, 0]), listed[:, -1])
