"""The XML of old DOLFIN. Markers become groups, from the file and from those that dolfin-convert puts beside it."""

import glob
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...cells import ELEMENTS
from ..convert.node_orders import TENSOR, reordered
from ..file_groups import add_array_groups
from ..model import MeshBuilder, Unreadable
from .scanning.numbering import Numbering
from .scanning.numbers import as_ints, numbers
from .scanning.roster import UNTAGGED, Roster
from .scanning.source import Source

_KINDS = {"interval": "line", "triangle": "triangle", "tetrahedron": "tetra"}
_KINDS |= {"quadrilateral": "quad", "hexahedron": "hexahedron"}
_SIMPLICES = ("vertex", "line", "triangle", "tetra")
_REGIONS = ("physical_region", "facet_region")
_UNSET = 2**32 - 1  # and above: the largest unsigned number, which marks nothing
_CHANCE = 0.01  # below this, marks are not all on the boundary by accident
_LOOSE_ENDS = 4  # that the marked lines inside a small mesh may have


class Tag(NamedTuple):
    """An XML element."""

    attributes: dict[str, str]
    content: bytes


def read(source: Source, model: MeshBuilder) -> None:
    text = _text(source)
    mesh, vertices, cells = (next(_tags(text, name), None) for name in ("mesh", "vertices", "cells"))
    if not (mesh and vertices and cells) or mesh.attributes.get("celltype") not in _KINDS:
        raise Unreadable("it has no <mesh> with a celltype, <vertices> and <cells>. If it holds markers, read its mesh")
    kind = _KINDS[mesh.attributes["celltype"]]
    cell_dim = ELEMENTS[kind].shape.dim

    listed = _columns(vertices, ["index", *"xyz"[: int(mesh.attributes.get("dim", 3))]])
    model.add_points(listed[:, 1:])
    nodes = Numbering(as_ints(listed[:, 0]), "vertex")
    listed = as_ints(_columns(cells, ["index", *(f"v{i}" for i in range(len(ELEMENTS[kind].nodes)))]))
    ids, corners = listed[:, 0], listed[:, 1:]
    rows = nodes.rows(corners, ids)
    places = Numbering(ids, "cell")

    collections = [tag for _, domains in _tags(text, "domains") for tag in _tags(domains, "mesh_value_collection")]
    beside, data, on_facets = _read_siblings(source, ids, cell_dim)
    tags = np.full(len(rows), UNTAGGED)
    marked_parts = []
    for collection in collections + beside:
        dim, owners, local, values = _markers(collection, places)
        if dim == cell_dim:
            tags[owners] = values
        elif kind in _SIMPLICES:
            marked_parts.append((_SIMPLICES[dim], nodes.find(_parts(corners[owners], dim, local)), values))
        else:
            model.remarks.append(f"marks parts of {kind} cells, which give no groups")

    if on_facets is not None:
        facets = _numbered_facets(corners[np.argsort(ids)], on_facets) if kind in _SIMPLICES else None
        if facets is None:
            model.remarks.append("has a facet_region file whose numbers do not fit its facets, and gives no groups")
        else:
            marked = (on_facets != 0) & (on_facets < _UNSET)  # dolfin-convert gives 0 to all the other facets
            marked_parts.append((_SIMPLICES[cell_dim - 1], nodes.find(facets[marked]), as_ints(on_facets[marked])))

    roster = Roster(model)
    roster.add(kind, reordered(kind, rows, TENSOR), tags=tags)
    for part_kind, part_rows, values in marked_parts:
        roster.add(part_kind, part_rows, tags=values)
    roster.finish()
    roster.group_by_tag()
    if model.pieces:
        model.pieces[0].data.update(data)
    add_array_groups(model)


def _read_siblings(
    source: Source, ids: np.ndarray, dim: int
) -> tuple[list[Tag], dict[str, np.ndarray], np.ndarray | None]:
    """Read the files beside the mesh: collections of markers, data on the cells with these numbers, and on facets."""
    markers = []
    data = {}
    on_facets = None
    for name, text in _siblings(source):
        collections = list(_tags(text, "mesh_value_collection"))
        function = next(_tags(text, "mesh_function"), None) or next(_tags(text, "meshfunction"), None)
        if collections and name in _REGIONS:
            markers += collections
        elif function and function.attributes.get("dim") == str(dim):
            indices, values = _columns(function, ["index", "value"]).T
            data[name] = values[Numbering(as_ints(indices), "cell").rows(ids[:, None], ids)[:, 0]]
        elif function and name in _REGIONS:
            indices, values = _columns(function, ["index", "value"]).T
            on_facets = values[np.argsort(indices)]
    return markers, data, on_facets


def _numbered_facets(simplices: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """List the facets' vertices in the order of a file's `values`, or give None if no known order fits them.

    DOLFIN numbers facets in the sorted order of their vertices, and its early versions as the cells first show them.
    A file does not say which, but in the wrong order the marks are strewn over the inside of the mesh.
    """
    width = simplices.shape[1]
    sides = _parts(simplices.repeat(width, 0), width - 2, np.tile(np.arange(width), len(simplices)))
    facets, first, counts = np.unique(sides, axis=0, return_index=True, return_counts=True)
    if len(facets) != len(values):
        return None
    marked, inner = (values != 0) & (values < _UNSET), counts > 1
    if marked.all():  # the inside has a value too
        marked = values != max(np.unique(values), key=lambda value: (values == value).sum())
    orders = [np.arange(len(facets)), np.argsort(first)]
    on_boundary = [not inner[order[marked]].any() for order in orders]
    if on_boundary[0] or (on_boundary[1] and (1 - inner.mean()) ** marked.sum() < _CHANCE):
        return facets[orders[on_boundary.index(True)]]

    def strewn(order: np.ndarray) -> int:
        """Count the marked facets inside the mesh that have a vertex which no other marked facet has."""
        chosen = facets[order[marked]]
        return int(((np.bincount(chosen.ravel())[chosen] == 1).any(1) & inner[order[marked]]).sum())

    return next((facets[order] for order in orders if strewn(order) <= max(_LOOSE_ENDS, marked.sum() / 5)), None)


def _text(source: Source) -> bytes:
    if b"</dolfin>" not in source.text:
        raise Unreadable("it has no </dolfin>, so it is cut short or is not DOLFIN's")
    return re.sub(rb"(?s)<!--.*?-->", b"", source.text)


def _tags(text: bytes, name: str) -> Iterator[Tag]:
    """Yield the elements of this name that are not empty. A tree of every vertex would take far more memory."""
    for match in re.finditer(rb"<%b(\s[^>]*)?(?<!/)>" % name.encode(), text):
        attributes = dict(re.findall(r"(\w+)\s*=\s*[\"']([^\"']*)", (match[1] or b"").decode()))
        end = text.index(b"</" + name.encode(), match.end())
        yield Tag(attributes, text[match.end() : end])


def _columns(tag: Tag, names: list[str]) -> np.ndarray:
    """Read these attributes of an element's children, as an array (children, names)."""
    attributes, content = tag
    columns = [numbers(b" ".join(re.findall(rb"\s%b\s*=\s*[\"']([^\"']*)" % name.encode(), content))) for name in names]
    count = int(attributes.get("size", len(columns[0])))
    for name, column in zip(names, columns, strict=True):
        if len(column) != count:
            raise Unreadable(f'a list of {count:,} entries has {len(column):,} values of "{name}", so it is damaged')
    return np.stack(columns, axis=1)


def _siblings(source: Source) -> Iterator[tuple[str, bytes]]:
    """For mesh.xml, yield the name and text of each function in a file mesh_name.xml."""
    stem = source.path.name.removesuffix(".gz").removesuffix(".xml")
    for path in sorted(source.path.parent.glob(glob.escape(stem) + "_*.xml*")):
        match = re.fullmatch(r"_([^.]+)\.xml(\.gz)?", path.name.removeprefix(stem))
        if not (match and path.is_file()):
            continue
        other = source.beside(path.name)
        if not re.search(rb"<dolfin[^>]*>\s*<mesh_?(function|value_collection)", other.head):
            continue
        # Those of mesh_fine.xml are not this mesh's.
        name, gz = match.groups("")
        owners = (f"{stem}_{name[:end]}.xml{gz}" for end in range(len(name)))
        if not any(path.with_name(owner).exists() for owner in owners):
            yield name, _text(other)


def _markers(collection: Tag, places: Numbering) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """Read the dimension of what is marked, and for each marker the cell, which of its parts, and the value."""
    listed = _columns(collection, ["cell_index", "local_entity", "value"])
    cells, local = as_ints(listed[:, :2]).T
    values = np.where(listed[:, 2] < _UNSET, as_ints(np.minimum(listed[:, 2], _UNSET)), UNTAGGED)
    return int(collection.attributes["dim"]), places.rows(cells[:, None], cells)[:, 0], local, values


def _parts(simplices: np.ndarray, dim: int, local: np.ndarray) -> np.ndarray:
    """Give the vertices of one part of each simplex. DOLFIN sorts them, and its facet k is opposite vertex k."""
    parts = np.array(list(itertools.combinations(range(simplices.shape[1]), dim + 1)))
    if ((local < 0) | (local >= len(parts))).any():
        raise Unreadable("it marks a part that its cells do not have")
    chosen = parts[::-1][local] if dim else parts[local]
    return np.take_along_axis(np.sort(simplices, axis=1), chosen, axis=1)
