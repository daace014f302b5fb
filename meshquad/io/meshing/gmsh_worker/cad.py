"""STEP, BREP and IGES files into the model, with touching solids joined and a group for each face and solid."""

from typing import Any

import gmsh
import numpy as np

from . import Refusal
from .model import EntityGroup, entity_name, named_groups
from .sewing import fingerprint, loose_entities, sew_solids

Entity = tuple[int, int]  # gmsh's dimension and tag


def load_cad(
    source: tuple[str, str, Any, bool], size: float | None, scale: float, remarks: list[str]
) -> tuple[list[EntityGroup], float | None]:
    """Load a CAD file. `source` has its path, its format, the names for its colours, and whether it has solids."""
    path, format, painted, has_solids = source
    occ = gmsh.model.occ
    try:
        occ.importShapes(path, highestDimOnly=False, format=format)
    except Exception as error:
        raise Refusal(f"it cannot be read as {format.upper()}. It may be cut short or in another format.") from error
    occ.synchronize()
    if gmsh.model.getDimension() < 1:
        raise Refusal(f"it holds no curves, faces or solids. It may be cut short, or not {format.upper()}.")
    if has_solids and gmsh.model.getDimension() < 3:
        raise Refusal("the faces of its solids do not close. Repair it in the CAD program, and export it again.")
    if format == "iges" and gmsh.model.getDimension() == 2:
        sew_solids(remarks)
    _drop_construction(remarks)
    return _joined_groups(painted, remarks), size


def _drop_construction(remarks: list[str]) -> None:
    """Remove the faces, lines and points that bound no body. An axis would count towards the model's extent."""
    model = gmsh.model
    for dim in reversed(range(model.getDimension())):
        if loose := loose_entities(dim):
            if dim == 2:
                remarks.append(f"{len(loose)} of its faces belong to no solid, and are left out.")
            model.occ.remove(loose, recursive=True)
            model.occ.synchronize()


def _joined_groups(painted: dict[tuple[int, tuple[int, ...]], str], remarks: list[str]) -> list[EntityGroup]:
    """Make the bodies share the faces on which they touch, and follow the names through that.

    `painted` has the names that dimensions and colours stand for.
    """
    model = gmsh.model
    dim = model.getDimension()
    bodies, sides = model.getEntities(dim), model.getEntities(dim - 1)
    labels = {entity: entity_name(model, *entity) for entity in bodies + sides}
    # gmsh hands a part's name down to those of its sides that have a colour.
    labels |= {side: None for side in sides if labels[side] in {labels[body] for body in bodies}}
    names = {each: painted.get((each[0], tuple(model.getColor(*each)[:3])), label) for each, label in labels.items()}
    if len(bodies) > 1:
        pieces = _join(bodies, sides, [side for side in sides if names[side]])
    else:
        pieces = {entity: [entity] for entity in names}
    model.occ.synchronize()

    side_names: dict[int, str] = {}
    for side in sides:
        # A name on a face that another body partly covers means the part that is still a wall.
        walls = [piece for piece in pieces[side] if len(model.getAdjacencies(*piece)[0]) == 1]
        if name := names[side]:
            side_names |= {tag: name for _, tag in walls or pieces[side]}
    groups: list[EntityGroup] = [(side_names.get(tag), tag, each, [tag]) for each, tag in model.getEntities(dim - 1)]
    parts: dict[str, list[int]] = {}  # a solid with a name of its own still belongs to its part
    for body in bodies:
        tags = [tag for _, tag in pieces[body]]
        groups.append((names[body], body[1], dim, tags))
        part = labels[body]
        if part and part != names[body]:
            parts.setdefault(part, []).extend(tags)
    return named_groups(groups) + [(part, None, dim, sorted(set(tags))) for part, tags in parts.items()]


def _join(bodies: list[Entity], sides: list[Entity], named_sides: list[Entity]) -> dict[Entity, list[Entity]]:
    """Cut the bodies and their sides where they meet, and give the pieces that each has become."""
    occ = gmsh.model.occ
    fingerprints = {side: fingerprint(*side) for side in named_sides}
    try:
        _, fragments = occ.fragment(bodies, sides)
    except Exception as error:
        raise Refusal(
            f"its {len(bodies)} bodies cannot be joined where they touch. Unite them in the CAD program, or export "
            "them one by one."
        ) from error
    pieces = dict(zip(bodies + sides, fragments, strict=True))
    # gmsh loses track of the sides that it gives a new number but leaves as they were.
    if lost := [side for side in named_sides if not pieces[side]]:
        side_dim, _ = lost[0]
        now = occ.getEntities(side_dim)
        found = np.array([fingerprint(*side) for side in now])
        pieces |= {side: [now[np.abs(found - fingerprints[side]).sum(1).argmin()]] for side in lost}
    return pieces
