"""MED, from Salome and Code_Aster. Each cell and node has a family, and each family lists its groups.

Its HDF5 paths are French abbreviations. ENS_MAA holds the meshes and FAS their families (FAM) and groups (GRO). In a
mesh, NOE has the nodes with their coordinates (COO), and MAI the cells with their nodes (NOD). POG is a polygon.
"""

import math
import re

import numpy as np

from ...cells import ELEMENTS
from ...support.errors import listing
from ..convert.node_orders import MED, reordered
from ..file_groups import add_cell_set, add_node_sets
from ..model import MeshBuilder, Unreadable
from .scanning.isolation import Item, read_hdf5
from .scanning.numbers import as_ints
from .scanning.source import Source, as_name

_TYPES = {
    **{"PO1": "vertex", "SE2": "line", "SE3": "line3", "SE4": "line4", "TR3": "triangle", "TR6": "triangle6"},
    **{"QU4": "quad", "QU8": "quad8", "QU9": "quad9", "TE4": "tetra", "T10": "tetra10", "PY5": "pyramid"},
    **{"P13": "pyramid13", "PE6": "wedge", "P15": "wedge15", "P18": "wedge18"},
    **{"HE8": "hexahedron", "H20": "hexahedron20", "H27": "hexahedron27"},
}
_NAME_BYTES = 80  # of a group's name
_POLYGON_NODES = 6  # a guess, which serves only to tell the larger of two meshes


def read(source: Source, model: MeshBuilder) -> None:
    items = _main_mesh(read_hdf5(source.path, r"(ENS_MAA|FAS)/.*"), model)
    mesh = items["ENS_MAA"].attributes
    steps = sorted(key.removesuffix("/NOE/COO") for key in items if key.endswith("/NOE/COO"))
    if not steps or mesh.get("TYP", 0) != 0 or mesh.get("REP", 0) != 0:
        raise Unreadable("it is not an unstructured mesh in Cartesian coordinates")
    if len(steps) > 1:
        model.remarks.append("has a mesh for each of several time steps. The first is read")
    root = steps[0]
    space = int(mesh.get("ESP", mesh.get("DIM", 3)))
    model.add_points(items[f"{root}/NOE/COO"].values.reshape(space, -1).T)
    for path in items:
        folder, _, code = path.rpartition("/")
        if folder == f"{root}/MAI":
            _add_cells(model, items, path, code)
    for name, numbers in _groups(items, "/ELEME/").items():
        add_cell_set(model, name, None, np.array(numbers))
    if f"{root}/NOE/FAM" in items:
        families = items[f"{root}/NOE/FAM"].values.reshape(model.n_points)
        groups = _groups(items, "/NOEUD/").items()
        add_node_sets(model, [(name, None, np.flatnonzero(np.isin(families, numbers))) for name, numbers in groups])


def _add_cells(model: MeshBuilder, items: dict[str, Item], path: str, code: str) -> None:
    """Add the cells of one type, labelled by their families."""
    families = as_ints(items[f"{path}/FAM"].values) if f"{path}/FAM" in items else None
    if code not in (*_TYPES, "POG") or f"{path}/NOD" not in items:
        model.unsupported(f"cells of MED type {code}", _dim(code))
        return
    nodes = as_ints(items[f"{path}/NOD"].values) - 1
    if code == "POG":
        sizes = np.diff(as_ints(items[f"{path}/INN"].values))
        if sizes.min() < 0 or sizes.sum() != len(nodes):
            raise Unreadable("the sizes of its polygons do not add up")
        model.add_polygons(nodes, sizes, families)
        return
    kind = _TYPES[code]
    rows = nodes.reshape(len(ELEMENTS[kind].nodes), -1).T
    if families is not None and len(families) != len(rows):
        raise Unreadable(f"it does not give a family for each {code} cell")
    model.add(kind, reordered(kind, rows, MED), families)


def _main_mesh(items: dict[str, Item], model: MeshBuilder) -> dict[str, Item]:
    """Pick the largest mesh of the highest dimension, and give its items with its name taken out of their paths."""
    meshes: dict[str, dict[str, Item]] = {}
    for key, item in items.items():
        folder, name, *rest = key.split("/")
        meshes.setdefault(name, {})["/".join([folder, *rest])] = item
    names = [name for name, own in meshes.items() if "ENS_MAA" in own]
    if not names:
        raise Unreadable("it holds no mesh")
    main = max(names, key=lambda name: _extent(meshes[name]))
    if others := [name.strip() for name in names if name != main]:
        model.remarks.append(
            f'holds several meshes. "{main.strip()}" is read, and these are left out: {listing(others)}. '
            "To use another, export it alone"
        )
    return meshes[main]


def _extent(items: dict[str, Item]) -> tuple[int, int]:
    """Give a mesh's dimension, and how many cells it has of that dimension."""
    counts = dict.fromkeys(range(4), 0)
    for key, item in items.items():
        if found := re.search(r"/MAI/(\w+)/NOD$", key):
            code = found[1]
            width = len(ELEMENTS[_TYPES[code]].nodes) if code in _TYPES else _POLYGON_NODES
            counts[_dim(code)] += math.ceil(item.values.size / width)
    return max(((dim, count) for dim, count in counts.items() if count), default=(-1, 0))


def _dim(code: str) -> int:
    if code in _TYPES:
        return ELEMENTS[_TYPES[code]].shape.dim
    return 2 if code in ("TR7", "POG", "PO2") else 3


def _groups(items: dict[str, Item], folder: str) -> dict[str, list[int]]:
    """List the families of each group."""
    groups: dict[str, list[int]] = {}
    for key, item in items.items():
        if folder not in key or not key.endswith("/GRO/NOM"):
            continue
        family = int(items[key.removesuffix("/GRO/NOM")].attributes["NUM"])
        names = item.values.tobytes()
        for start in range(0, len(names), _NAME_BYTES):
            if name := as_name(names[start : start + _NAME_BYTES]):
                groups.setdefault(name, []).append(family)
    return groups
