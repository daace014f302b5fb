"""Exodus II. Element blocks, side sets, node sets and element sets become groups, by name and number."""

import re
from collections.abc import Iterator

import numpy as np

from ...convert.node_orders import EXODUS, cell_type, reordered
from ...file_groups import add_cell_set, add_node_sets
from ...model import MeshBuilder, Unreadable
from ..scanning.isolation import Item, read_hdf5
from ..scanning.numbers import as_ints
from ..scanning.source import Source, as_name
from .netcdf import read_netcdf
from .sides import ElementBlock, SideSet, add_side_sets

# In the names of variables, eb is an element block, ss a side set, ns a node set and els an element set.
_WANTED = (
    r"coord[xyz]?|(eb|ss|ns|els)_(names|prop1|status)|(connect|facconn|ebepecnt|(elem|side)_ss|node_ns|elem_els)\d+"
)
_SHAPES = {"HEX": "hexahedron", "TET": "tetra", "WED": "wedge", "PYR": "pyramid", "QUA": "quad", "TRI": "triangle"}
_SHAPES |= dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD", "LIN"], "line")
_SHAPES |= dict.fromkeys(["SPH", "CIR", "POI", "NOD", "PAR"], "vertex")


def read(source: Source, model: MeshBuilder) -> None:
    classic = not source.data.startswith(b"\x89HDF")
    items = read_netcdf(source.data, _WANTED) if classic else read_hdf5(source.path, _WANTED)
    if "coord" in items:
        axes = list(items["coord"].values)
    else:
        axes = [items[key].values for key in ("coordx", "coordy", "coordz") if key in items]
    if not axes:
        raise Unreadable("it has no coordinates")
    model.add_points(np.stack(axes, 1))
    if any(key.startswith("facconn") for key in items):
        model.unsupported("polyhedra")
    blocks = []
    n_elements = 0
    for index, name, number in _entries(items, "eb", "connect"):
        block = _block(items, index)
        labels = n_elements + np.arange(block.n_cells)
        if block.sizes is not None:
            model.add_polygons(block.nodes, block.sizes, labels)
        elif kind := _kind(block.element, block.nodes.shape[1], len(axes)):
            model.add(kind, reordered(kind, block.nodes, EXODUS), labels)
        else:
            model.unsupported(f"{block.element} elements of {block.nodes.shape[1]} nodes")
        add_cell_set(model, name, number, labels)
        blocks.append(block)
        n_elements += block.n_cells
    add_side_sets(model, blocks, list(_side_sets(items, n_elements)), len(axes))
    for index, name, number in _entries(items, "els", "elem_els"):
        add_cell_set(model, name or f"elemset {number}", None, _positions(items, f"elem_els{index}", n_elements))
    node_sets = []
    for index, name, number in _entries(items, "ns", "node_ns"):
        node_sets.append((name, number, _positions(items, f"node_ns{index}", model.n_points)))
    add_node_sets(model, node_sets)


def _block(items: dict[str, Item], index: int) -> ElementBlock:
    item = items[f"connect{index}"]
    element = as_name(np.asarray(item.attributes.get("elem_type", b"")).astype("S").tobytes()).upper()
    nodes = as_ints(item.values) - 1
    if element != "NSIDED":
        return ElementBlock(element, nodes, None)
    sizes = _variable(items, f"ebepecnt{index}")
    if sizes.min() < 0 or sizes.sum() != len(nodes):
        raise Unreadable(f"the sizes of the polygons in connect{index} do not add up")
    return ElementBlock(element, nodes, sizes)


def _kind(element: str, n_nodes: int, n_axes: int) -> str | None:
    """Name the cell type. An element's first three letters give its shape, but a shell's size does."""
    if not element.startswith("SHELL"):
        return cell_type(_SHAPES.get(element[:3], ""), n_nodes)
    if n_nodes == 2 or (n_nodes == 3 and n_axes == 2) or element.startswith(("SHELL_LINE", "SHELLLINE")):
        return cell_type("line", n_nodes)
    if n_nodes in (3, 6):
        return cell_type("triangle", n_nodes)
    return cell_type("quad", n_nodes)


def _entries(items: dict[str, Item], prefix: str, variable: str) -> Iterator[tuple[int, str | None, int]]:
    """Yield the index from 1, the name and the number of each block or set that is not empty."""

    def listed(what: str) -> np.ndarray:
        key = f"{prefix}_{what}"
        return items[key].values if key in items else np.zeros(0)

    matches = (re.fullmatch(variable + r"(\d+)", key) for key in items)
    indices = sorted(int(match[1]) for match in matches if match)
    declared = {index for index, status in enumerate(listed("status"), 1) if status == 1}
    if lost := declared - set(indices):
        raise Unreadable(f"it lacks the variable {variable}{min(lost)}, which it says it has")
    names, ids = listed("names"), listed("prop1")
    for index in indices:
        name = as_name(names[index - 1].tobytes()) if 0 < index <= len(names) else ""
        number = int(ids[index - 1]) if 0 < index <= len(ids) else index
        yield index, name or None, number


def _variable(items: dict[str, Item], key: str) -> np.ndarray:
    if key not in items:
        raise Unreadable(f"it lacks the variable {key}, so it is cut short or damaged")
    return as_ints(items[key].values)


def _positions(items: dict[str, Item], key: str, count: int) -> np.ndarray:
    positions = _variable(items, key) - 1
    wrong = positions[(positions < 0) | (positions >= count)]
    if len(wrong):
        raise Unreadable(f"its set {key} lists {wrong[0] + 1}, which is not between 1 and {count}")
    return positions


def _side_sets(items: dict[str, Item], n_elements: int) -> Iterator[SideSet]:
    for index, name, number in _entries(items, "ss", "elem_ss"):
        cells = _positions(items, f"elem_ss{index}", n_elements)
        sides = _variable(items, f"side_ss{index}") - 1
        if sides.shape != cells.shape or sides.min(initial=0) < 0:
            raise Unreadable(f"its side set {number} does not give a side, from 1 up, for each of its elements")
        yield SideSet(name, number, cells, sides)
