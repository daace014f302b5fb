"""The ways in which files mark groups: tags, sets of cells, sets of sides, sets of nodes and integer arrays.

Each function only notes what to do. The work waits until the user asks for a group.
"""

import re
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ..cells import ELEMENTS
from ..mesh import Group, Mesh
from ..mesh.blocks import Cells
from ..mesh.groups import merged
from ..mesh.topology import side_cells
from .model import MeshBuilder, Piece, Unreadable

# In place of a side's number:
WHOLE = -1  # the cell itself
FREE = -2  # those of its sides that are boundary

Faces = Mapping[str, str]  # by shape, a word for each side in the format's order: the side's vertices
Tagged = Sequence[tuple[Piece, np.ndarray]]  # pieces, each with a tag for each of its cells
NodeSet = tuple[str | None, int | None, np.ndarray]  # a name, a number, and the positions of points

MOST_VALUES = 2000  # an array with more distinct values numbers the cells, and does not group them
# The arrays in which meshio keeps a format's tags. In these, zero means no group.
_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "nastran:ref", "su2:tag", "ugrid:ref", "netgen:index", "avsucd:material")
_ENTITY_ARRAY = "gmsh:geometrical"
# Other arrays that are known to hold the numbers of groups, and those that are known not to.
_USUAL_NAMES = re.compile(
    r"(?i)cellentityids|(mat|material|region|subdomain|block|object)s?[ _]?(ids?)?|attribute|.*:ref"
)
_BOOKKEEPING = re.compile(r"vtk[A-Z].*|gmsh:(?!physical).*|(Global|Pedigree)ElementId|cell_ids|HigherOrderDegrees")


def add_tags(
    model: MeshBuilder, names: Mapping[tuple[int, int | None], str] | None = None, tags: np.ndarray | None = None
) -> None:
    """Add a group for each tag but zero. A cell's tag is its label, or what `tags` has at its label.

    `names` is by number and dimension, or by number and None for any.
    """
    pieces = list(model.pieces)
    known = names or {}

    def make(mesh: Mesh, earlier: list[Group]) -> list[Group]:
        return [
            Group(known.get((tag, dim), known.get((tag, None))), tag, dim, partial(_cells_with_tag, tagged, tag))
            for (dim, tag), tagged in _by_tag(_tags_of(pieces, tags)).items()
            if tag
        ]

    model.group_makers.append(make)


def add_named_tags(model: MeshBuilder, names: Mapping[int, str], tags: np.ndarray) -> None:
    """Add a group with no number for each tag that has a name, unless an earlier group has that name."""
    pieces = list(model.pieces)

    def make(mesh: Mesh, earlier: list[Group]) -> list[Group]:
        taken = {(group.name, group.dim) for group in earlier}
        return [
            Group(names[tag], None, dim, partial(_cells_with_tag, tagged, tag))
            for (dim, tag), tagged in _by_tag(_tags_of(pieces, tags)).items()
            if tag in names and (names[tag], dim) not in taken
        ]

    model.group_makers.append(make)


def add_array_groups(model: MeshBuilder, names: Mapping[tuple[int, int], str] | None = None) -> None:
    """Add a group for each value of each integer cell array, called "array=value".

    The one array of a dimension, or else the one that is known for it, gives plain numbers. Where nothing else makes
    a group, gmsh's numbers for the parts of its geometry do.
    """
    pieces = list(model.pieces)

    def make(mesh: Mesh, earlier: list[Group]) -> list[Group]:
        groups = []
        for dim in sorted({piece.dim for piece in pieces}):
            arrays = _integer_arrays([piece for piece in pieces if piece.dim == dim])
            taken = {group.number for group in earlier if group.dim == dim}
            groups += _array_groups(arrays, names or {}, taken)
        if groups or earlier:
            return groups
        return _entity_groups(pieces)

    model.group_makers.append(make)


def add_cell_set(model: MeshBuilder, name: str | None, number: int | None, labels: np.ndarray) -> None:
    """Add a group of the cells that have one of these labels."""
    add_side_set(model, name, number, {WHOLE: labels}, {})


def add_side_set(
    model: MeshBuilder, name: str | None, number: int | None, labels: Mapping[int, np.ndarray], faces: Faces
) -> None:
    """Add a group of sides. `labels` has, by a side's number from 0, the labels of the cells whose side is meant."""
    pieces = model.pieces

    def members(side: int) -> list[tuple[Piece, np.ndarray]]:
        found = [(piece, piece.having(labels[side])) for piece in pieces]
        return [(piece, rows) for piece, rows in found if len(rows)]

    for side in (side for side in labels if side >= 0):
        for piece, _ in members(side):
            if side >= len(ELEMENTS[piece.kind].facets):
                raise Unreadable(f'the group "{name or number}" lists a side that a {piece.kind} cell does not have')

    def make(mesh: Mesh, earlier: list[Group]) -> list[Group]:
        parts = [_sides(mesh, piece, rows, side, faces) for side in labels for piece, rows in members(side)]
        cells = {kind: rows for kind, rows in merged(parts).items() if len(rows)}
        dims = {kind: ELEMENTS[kind].shape.dim for kind in cells}
        return [
            Group(name, number, dim, {kind: rows for kind, rows in cells.items() if dims[kind] == dim}.copy)
            for dim in sorted(set(dims.values()))
        ]

    model.group_makers.append(make)


def add_node_sets(model: MeshBuilder, sets: Sequence[NodeSet]) -> None:
    """Add a group for each set of nodes: the boundary facets that it covers or, if there are none, its points.

    Add these last. A group of facets that has the same name or number says more exactly what was meant.
    """
    if sets:
        model.group_makers.append(partial(_node_set_groups, sets))


def _node_set_groups(sets: Sequence[NodeSet], mesh: Mesh, earlier: list[Group]) -> list[Group]:
    boundary = side_cells(mesh._blocks, mesh._topology.sides.take(mesh._topology.is_boundary))[0]
    is_vertex = np.zeros(len(mesh.points), bool)
    for block in mesh._blocks:
        is_vertex[block.vertices] = True
    groups = []
    for name, number, nodes in sets:
        cells = _covered(boundary, nodes, is_vertex)
        if any(map(len, cells.values())):
            dim = mesh.dim - 1
            rivals = [group for group in earlier if group.dim == dim]
        else:
            cells = {"vertex": np.unique(nodes)[:, None]}
            dim = 0
            rivals = earlier
        if number is not None and any(group.number == number for group in rivals):
            name = name or f"nodeset {number}"
            number = None
        name_is_taken = name and any((group.name or "").casefold() == name.casefold() for group in rivals)
        if len(nodes) and not name_is_taken:
            groups.append(Group(name, number, dim, cells.copy))
    return groups


def _covered(facets: Cells, nodes: np.ndarray, is_vertex: np.ndarray) -> Cells:
    """Pick the facets whose nodes are all in a set. A set that has no mid-side node at all is judged by the corners."""
    in_set = np.zeros(len(is_vertex), bool)
    in_set[nodes] = True
    corners_only = is_vertex[nodes].all()
    covered = {}
    for kind, rows in facets.items():
        judged = rows[:, : len(ELEMENTS[kind].shape.vertices)] if corners_only else rows
        covered[kind] = rows[in_set[judged].all(1)]
    return covered


def _sides(mesh: Mesh, piece: Piece, chosen: np.ndarray, side: int, faces: Faces) -> Cells:
    """Give one side of the chosen cells of a piece, as cells. `side` is the format's number, WHOLE or FREE."""
    element = ELEMENTS[piece.kind]
    rows = piece.rows[chosen]
    if side == WHOLE or (side == FREE and piece.dim < mesh.dim):
        return {piece.kind: rows}
    if side == FREE:
        every = merged([{facet.name: rows[:, nodes]} for facet, nodes in element.facets])
        topology = mesh._topology
        places = {kind: topology.find({kind: each}) for kind, each in every.items()}
        return {kind: every[kind][(at >= 0) & topology.is_boundary[at]] for kind, at in places.items()}
    if element.shape.name in faces:
        wanted = set(map(int, faces[element.shape.name].split()[side]))
        side = [set(facet) for facet in element.shape.facets].index(wanted)
    facet, nodes = element.facets[side]
    return {facet.name: rows[:, nodes]}


def _integer_arrays(pieces: list[Piece]) -> dict[str, Tagged]:
    """Find, by name, the cell arrays that can stand for groups."""
    arrays: dict[str, list[tuple[Piece, np.ndarray]]] = {}
    for piece in pieces:
        for key, values in piece.data.items():
            whole = values.dtype.kind in "biu" or (key in _TAG_ARRAYS and np.isfinite(values).all())
            if whole and values.size == len(values) and not _BOOKKEEPING.fullmatch(key):
                arrays.setdefault(key, []).append((piece, values.ravel()))
    return {
        key: tagged
        for key, tagged in arrays.items()
        if key in _TAG_ARRAYS or len(np.unique(np.concatenate([tags for _, tags in tagged]))) <= MOST_VALUES
    }


def _main_array(keys: list[str]) -> str | None:
    """Choose the array whose values are the groups' numbers, if one stands out."""
    likely = [key for key in keys if key in _TAG_ARRAYS] or [key for key in keys if _USUAL_NAMES.fullmatch(key)]
    if len(likely) == 1:
        return likely[0]
    if len(keys) == 1:
        return keys[0]
    return None


def _array_groups(
    arrays: dict[str, Tagged], names: Mapping[tuple[int, int], str], taken: set[int | None]
) -> list[Group]:
    """Make the groups of the arrays of one dimension, in which earlier groups have `taken` some numbers."""
    main = _main_array(list(arrays))
    groups = []
    for key, array in arrays.items():
        for (dim, tag), tagged in _by_tag(array).items():
            if tag == 0 and key in _TAG_ARRAYS:
                continue
            cells = partial(_cells_with_tag, tagged, tag)
            if key != main:
                groups.append(Group(f"{key}={tag}", None, dim, cells))
            elif tag in taken:
                continue
            elif len(arrays) == 1 or key in _TAG_ARRAYS:
                groups.append(Group(names.get((tag, dim)), tag, dim, cells))
            else:
                groups.append(Group(f"{key}={tag}", tag, dim, cells))
    return groups


def _entity_groups(pieces: list[Piece]) -> list[Group]:
    arrays = [(piece, piece.data[_ENTITY_ARRAY].ravel()) for piece in pieces if _ENTITY_ARRAY in piece.data]
    found = _by_tag(
        [(piece, tags) for piece, tags in arrays if len(tags) == len(piece.rows) and np.isfinite(tags).all()]
    )
    return [Group(None, tag, dim, partial(_cells_with_tag, tagged, tag)) for (dim, tag), tagged in found.items() if tag]


def _tags_of(pieces: list[Piece], tags: np.ndarray | None) -> Tagged:
    labelled = [(piece, piece.labels) for piece in pieces if piece.labels is not None]
    return labelled if tags is None else [(piece, tags[labels]) for piece, labels in labelled]


def _by_tag(tagged: Tagged) -> dict[tuple[int, int], Tagged]:
    """Sort pieces by each dimension and tag that occurs in them."""
    found: dict[tuple[int, int], list[tuple[Piece, np.ndarray]]] = {}
    for piece, tags in tagged:
        for tag in np.unique(tags):
            found.setdefault((piece.dim, int(tag)), []).append((piece, tags))
    return {key: found[key] for key in sorted(found)}


def _cells_with_tag(tagged: Tagged, tag: int) -> Cells:
    return merged([{piece.kind: piece.rows[tags == tag]} for piece, tags in tagged])
