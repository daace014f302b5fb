"""The mesh and groups of gmsh's current model, as plain values. Nothing here changes the model."""

import re
from typing import Any

import numpy as np

EntityGroup = tuple[str | None, int | None, int, list[int]]  # name, number, dimension and the entities in it

NOUNS = ("point", "edge", "face", "solid")
LAYER_MARK = " & & "  # which gmsh puts between the name of a part and that of its layer

# What exporters call the things that the user did not name.
_NO_NAME = re.compile(r"(?i)|shapes|none|solid|compound|shell|face|\d+|open cascade.*|=>.*")


def take_model(gmsh: Any, groups: list[EntityGroup] | None = None) -> dict[str, Any]:
    """Copy the mesh of the current model, with these groups or else its own.

    Returns
    -------
    dict
        "tags" and "points" are the nodes. "blocks" has, by entity, each type of cell with its nodes' tags in one run.
        "own" lists the entities that make up the mesh, "groups" the `EntityGroup`s, and "remarks" the warnings.
    """
    model = gmsh.model
    blocks = {}
    for entity in model.getEntities():
        kinds, _, nodes = model.mesh.getElements(*entity)
        if found := [(int(kind), rows) for kind, rows in zip(kinds, nodes, strict=True) if len(rows)]:
            blocks[entity] = found
    dim = max((each for each, _ in blocks), default=0)
    own = [tag for each, tag in blocks if each == dim]
    if groups is None:
        groups = _physical_groups(model) or entity_groups(model, dim)
    remarks = []
    tagged = {tag for _, _, each, tags in groups if each == dim for tag in tags}
    left = set(own) - tagged
    if left and tagged & set(own) and not gmsh.option.getNumber("Mesh.SaveAll"):
        own = [tag for tag in own if tag in tagged]
        remarks.append(
            f"what is in no physical group is left out, as gmsh leaves it out of a file: {len(left)} of the "
            f"{len(own) + len(left)} {NOUNS[dim]}s, starting with number {min(left)}. Set Mesh.SaveAll = 1 to keep it."
        )
    tags, points, _ = model.mesh.getNodes(returnParametricCoord=False)
    return {
        "tags": np.asarray(tags),
        "points": np.reshape(points, (-1, 3)),
        "blocks": blocks,
        "own": [(dim, tag) for tag in own],
        "groups": groups,
        "remarks": remarks,
    }


def entity_groups(model: Any, dim: int) -> list[EntityGroup]:
    """Make a group of each entity of this dimension and of the one below."""
    entities = [entity for entity in model.getEntities() if entity[0] in (dim - 1, dim)]
    return named_groups([(entity_name(model, each, tag), tag, each, [tag]) for each, tag in entities])


def named_groups(found: list[EntityGroup]) -> list[EntityGroup]:
    """Call what has no name of its own by its number, as in "face_3". A name that several share is one more group."""
    sharing: dict[tuple[str | None, int], list[list[int]]] = {}
    for name, _, dim, tags in found:
        sharing.setdefault((name, dim), []).append(tags)
    groups: list[EntityGroup] = []
    for (name, dim), parts in sharing.items():
        if name and len(parts) > 1:
            groups.append((name, None, dim, sorted({tag for tags in parts for tag in tags})))
    for name, number, dim, tags in found:
        if not name or len(sharing[name, dim]) > 1:
            name = f"{NOUNS[dim]}_{number}"
        groups.append((name, number, dim, tags))
    return groups


def entity_name(model: Any, dim: int, tag: int, with_layer: bool = False) -> str | None:
    """Get the name from the CAD program, which gmsh gives as a path through the assembly."""
    text = _text(model.getEntityName, dim, tag)
    path = text.split("/")
    if not with_layer:  # whose own name may hold a slash
        path = [part.partition(LAYER_MARK)[0] for part in text.rsplit(LAYER_MARK, 1)[0].split("/")]
    # A solid without a name goes by its part's, but a face does not.
    parts = path[::-1] if dim == model.getDimension() else path[-1:]
    return next((part.strip() for part in parts if not _NO_NAME.fullmatch(part.strip())), None)


def _physical_groups(model: Any) -> list[EntityGroup]:
    return [
        (_text(model.getPhysicalName, dim, tag) or None, tag, dim, list(model.getEntitiesForPhysicalGroup(dim, tag)))
        for dim, tag in model.getPhysicalGroups()
    ]


def _text(getter: Any, dim: int, tag: int) -> str:
    """Get a name from gmsh, whose wrapper fails on one that is not UTF-8."""
    try:
        return getter(dim, tag)
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", "replace")
