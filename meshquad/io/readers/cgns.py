"""CGNS in HDF5. Zones, sections, boundary conditions and their families become groups."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ...cells import ELEMENTS
from ..arrays import by_value, lattice, windows
from ..convert.node_orders import CGNS, reordered
from ..file_groups import add_cell_set, add_node_sets
from ..model import MeshBuilder, Unreadable
from . import others
from .scanning.isolation import read_hdf5
from .scanning.numbers import as_ints
from .scanning.records import counted_lists, record_starts
from .scanning.source import Source, as_name

# By the number of CGNS's ElementType_t.
_TYPES = {
    **{2: "vertex", 3: "line", 4: "line3", 5: "triangle", 6: "triangle6", 7: "quad", 8: "quad8", 9: "quad9"},
    **{10: "tetra", 11: "tetra10", 12: "pyramid", 13: "pyramid14", 14: "wedge", 15: "wedge15", 16: "wedge18"},
    **{17: "hexahedron", 18: "hexahedron20", 19: "hexahedron27", 21: "pyramid13"},
    **{24: "line4", 26: "triangle10", 28: "quad16", 30: "tetra20"},
}
_MIXED, _POLYGONS, _POLYHEDRA = 20, 22, 23
# By the same number, the count of nodes, or -1. The last entry answers for all higher numbers.
_SIZES = np.array([len(ELEMENTS[_TYPES[code]].nodes) if code in _TYPES else -1 for code in range(max(_TYPES) + 2)])
# Every node of the tree, but of the arrays only those that describe the mesh.
_WANTED = r"(?!.*/ data$).*|([^/]+/){1,3} data|.*/(Coordinate.|Element\w+|Point\w+|GridLocation|FamilyName)/ data"


@dataclass
class _Node:
    """A node of the CGNS tree. Its label is its type, such as "Zone_t"."""

    name: str = ""
    label: str = ""
    data: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int8))
    children: dict[str, "_Node"] = field(default_factory=dict)

    def having(self, *labels: str) -> list["_Node"]:
        return [child for child in self.children.values() if child.label in labels]

    def integers(self, child: str) -> np.ndarray:
        return as_ints(self.children.get(child, _Node()).data.ravel())

    def text(self, child: str) -> str:
        return as_name(self.children.get(child, _Node()).data.tobytes())


class _Groups:
    """By name, the labels of cells and the positions of points. Zones may share a name."""

    def __init__(self) -> None:
        self.cells: dict[str, list[np.ndarray]] = defaultdict(list)
        self.points: dict[str, list[np.ndarray]] = defaultdict(list)

    def extend(self, name: str, other: str) -> None:
        """Add the members of the group `other` to the group `name`."""
        for members in (self.cells, self.points):
            if name and other in members and name != other:
                members[name] += members[other]


def read(source: Source, model: MeshBuilder) -> None:
    if b"ADF Database" in source.start[:32]:
        raise Unreadable('it is stored as ADF, not HDF5. Convert it with "cgnsconvert -h"')
    bases = [base for base in _tree(source).having("CGNSBase_t") if base.having("Zone_t")]
    if not bases:  # meshio writes a layout of its own
        others.read("cgns", source, model)
        return
    base = max(bases, key=lambda each: each.data[0])
    if len(bases) > 1:
        model.remarks.append(f'has several bases. Only "{base.name}" is read')
    groups = _Groups()
    first_label = 0
    for zone in base.having("Zone_t"):
        first_label = _add_zone(model, groups, zone, int(base.data[0]), first_label)
    for family in base.having("Family_t"):
        for parent in family.having("FamilyName_t"):  # as gmsh gives physical names
            groups.extend(family.text(parent.name), family.name)
    for name, labels in groups.cells.items():
        add_cell_set(model, name, None, np.concatenate(labels))
    add_node_sets(model, [(name, None, np.concatenate(points)) for name, points in groups.points.items()])


def _tree(source: Source) -> _Node:
    """Read the tree. Each node is an HDF5 group, whose array is its data set " data"."""
    nodes = {"": _Node()}
    items = read_hdf5(source.path, _WANTED)
    for path in sorted(items, key=lambda path: path.count("/")):
        parent, _, name = path.rpartition("/")
        values, attributes = items[path]
        if values is None:
            nodes[path] = _Node(name, as_name(bytes(attributes.get("label", b""))))
            nodes[parent].children[name] = nodes[path]
        elif name == " data":
            nodes[parent].data = values
    return nodes[""]


def _add_zone(model: MeshBuilder, groups: _Groups, zone: _Node, dim: int, first_label: int) -> int:
    """Add a zone whose element n is labelled `first_label` + n, and return the first label for the next."""
    # Each has one count for an unstructured zone, and one along each axis for a structured one.
    sizes, n_cells = as_ints(zone.data).reshape(3, -1)[:2]
    first_point = model.add_points(_coordinates(zone, dim, sizes.prod()))
    first_piece = len(model.pieces)
    structured = zone.text("ZoneType") == "Structured"
    if structured:
        model.check_limit(int(n_cells.prod()))
        kind, rows = lattice(sizes.tolist())
        model.add(kind, first_point + rows, first_label + 1 + np.arange(len(rows)))
    sections = {
        section.name: _add_section(model, section, dim, first_point, first_label)
        for section in zone.having("Elements_t")
    }

    labelled = [(piece.dim, piece.labels) for piece in model.pieces[first_piece:] if piece.labels is not None]
    own = np.unique(np.concatenate([np.zeros(0, np.int64), *(labels for each, labels in labelled if each == dim)]))
    if len(own) < n_cells.prod():
        raise Unreadable(f'zone "{zone.name}" declares {n_cells.prod():,} cells, and holds {len(own):,}')
    last_label = max((int(labels.max()) for _, labels in labelled), default=first_label)

    found = dict.fromkeys(_names(zone), own) | sections
    conditions = [each for holder in zone.having("ZoneBC_t") for each in holder.having("BC_t")]
    for condition in conditions + zone.having("ZoneSubRegion_t"):
        on_points = _is_on_points(condition)
        members = _members(condition, sizes if on_points else np.array([last_label - first_label]), model)
        if members is None or (structured and not on_points):
            model.remarks.append(f'gives the place of "{condition.name}" in a way that is not read, so it is no group')
        elif on_points:
            for name in _names(condition):
                groups.points[name].append(first_point + members)
        else:
            found.pop(condition.name, None)  # it says more exactly than a section of that name what was meant
            for name in _names(condition):
                groups.cells[name].append(first_label + 1 + members)
    for name, labels in found.items():
        groups.cells[name].append(labels)
    return last_label


def _coordinates(zone: _Node, dim: int, n_points: int) -> np.ndarray:
    grid = zone.children.get("GridCoordinates", _Node()).children
    axes = [grid[f"Coordinate{axis}"].data.ravel() for axis in "XYZ" if f"Coordinate{axis}" in grid]
    if len(axes) < dim or any(len(axis) != n_points for axis in axes):
        raise Unreadable(f'zone "{zone.name}" needs Cartesian coordinates in the file itself, without rind planes')
    return np.stack(axes, axis=1)


def _is_on_points(condition: _Node) -> bool:
    lists_elements = "ElementRange" in condition.children or "ElementList" in condition.children
    return condition.text("GridLocation") in ("", "Vertex") and not lists_elements


def _names(node: _Node) -> list[str]:
    """List a node's own name and that of its family."""
    return list(dict.fromkeys(filter(None, (node.name, node.text("FamilyName")))))


def _add_section(model: MeshBuilder, section: _Node, dim: int, first_point: int, first_label: int) -> np.ndarray:
    """Add a section's cells, and return their labels."""
    code = int(section.data[0])
    values = section.integers("ElementConnectivity")
    if code == _POLYHEDRA or (code == _POLYGONS and dim == 3):
        raise Unreadable("it has polyhedra, which are not supported. Export it with standard cells")
    if code == _POLYGONS:
        sizes = np.diff(section.integers("ElementStartOffset"))
        if len(sizes) == 0:  # older files have no offsets, and start each polygon with its size
            values, sizes = counted_lists(values, "polygon")
        labels = _labels(section, len(sizes), first_label)
        model.add_polygons(_points(model, values, first_point), sizes, labels)
        return labels
    if code == _MIXED:
        starts, _ = record_starts(len(values), lambda at: 1 + _SIZES.take(values[at], mode="clip"), "element")
        codes = values[starts]
        starts = starts + 1
    elif code in _TYPES:
        starts = np.arange(len(values) // _SIZES[code]) * _SIZES[code]
        codes = np.full(len(starts), code)
    else:
        raise Unreadable(f"it has elements of type {code}, which are not supported. Export it with order 1 or 2")
    labels = _labels(section, len(starts), first_label)
    for own, which in by_value(codes):
        rows = _points(model, windows(values, starts[which], _SIZES[own]), first_point)
        model.add(_TYPES[own], reordered(_TYPES[own], rows, CGNS), labels[which])
    return labels


def _labels(section: _Node, count: int, first_label: int) -> np.ndarray:
    first, last = section.integers("ElementRange")
    if last - first + 1 != count:
        raise Unreadable(f'section "{section.name}" declares {last - first + 1:,} elements, and holds {count:,}')
    return first_label + np.arange(first, last + 1)


def _points(model: MeshBuilder, listed: np.ndarray, first_point: int) -> np.ndarray:
    wrong = listed[(listed < 1) | (listed > model.n_points - first_point)]
    if len(wrong):
        raise Unreadable(f"an element lists point {wrong[0]}, which its zone does not have")
    return first_point + listed - 1


def _members(condition: _Node, sizes: np.ndarray, model: MeshBuilder) -> np.ndarray | None:
    """Find the places from 0 that a list or range picks in a grid of these sizes. The first index runs fastest."""
    for child in ("PointList", "ElementList", "PointRange", "ElementRange"):
        listed = condition.integers(child) - 1
        if len(listed) == 0 or len(listed) % len(sizes):
            continue
        indices = listed.reshape(-1, len(sizes)).T
        if indices.min() < 0 or (indices.max(1) >= sizes).any():
            return None
        if child.endswith("Range"):
            if np.ptp(indices) > model.n_points + model.n_cells:
                return None
            indices = np.array(np.meshgrid(*(np.arange(ends.min(), ends.max() + 1) for ends in indices)))
        return np.ravel_multi_index(tuple(indices), tuple(sizes), order="F").ravel()
    return None
