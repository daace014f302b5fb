"""STEP, BREP and IGES files into the model, with touching solids joined and a group for each face and solid."""

import gmsh

from . import Refusal
from .meshing import diagonal
from .model import NOUNS, EntityGroup, entity_name
from .sewing import sew_solids

_PER_CIRCLE = 12


def load_cad(source: tuple[str, str], size: float | None, remarks: list[str]) -> tuple[list[EntityGroup], float]:
    path, format = source
    occ = gmsh.model.occ
    try:
        occ.importShapes(path, highestDimOnly=False, format=format)
    except Exception as error:
        raise Refusal(f"it cannot be read as {format.upper()}. It may be cut short or in another format.") from error
    occ.synchronize()
    if gmsh.model.getDimension() < 1:
        raise Refusal(f"it holds no curves, faces or solids. It may be cut short, or not {format.upper()}.")
    if format == "iges" and gmsh.model.getDimension() == 2:
        sew_solids(remarks)
    groups = _joined_groups(remarks)

    size = size or diagonal() / 15
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _PER_CIRCLE)
    gmsh.option.setNumber("Mesh.MeshSizeMin", min(size, diagonal()) / 10)  # or each tiny fillet costs a million cells
    return groups, size


def _joined_groups(remarks: list[str]) -> list[EntityGroup]:
    """Make the bodies share the faces on which they touch, and follow the names through that."""
    model, dim = gmsh.model, gmsh.model.getDimension()
    bodies, sides = model.getEntities(dim), model.getEntities(dim - 1)
    if loose := [side for side in sides if not len(model.getAdjacencies(*side)[0])]:
        if dim == 3:
            remarks.append(f"{len(loose)} of its faces belong to no solid, and are left out.")
        model.occ.remove(loose, recursive=True)
        sides = sorted(set(sides) - set(loose))
    names = {entity: entity_name(model, *entity) for entity in bodies + sides}
    pieces = {entity: [entity] for entity in names}
    if len(bodies) > 1:
        pieces = dict(zip(names, model.occ.fragment(bodies, sides)[1], strict=True))
    model.occ.synchronize()

    side_names: dict[int, str] = {}
    for side in sides:
        # A name on a face that another body partly covers means the part that is still a wall.
        walls = [piece for piece in pieces[side] if len(model.getAdjacencies(*piece)[0]) == 1]
        if name := names[side]:
            side_names |= {tag: name for _, tag in walls or pieces[side]}
    groups: list[EntityGroup] = [
        (side_names.get(tag, f"{NOUNS[each]}_{tag}"), tag, each, [tag]) for each, tag in model.getEntities(dim - 1)
    ]
    for body in bodies:
        groups.append((names[body] or f"{NOUNS[dim]}_{body[1]}", body[1], dim, [tag for _, tag in pieces[body]]))
    return groups
