"""STEP, BREP and IGES files into the model, with touching solids joined and a group for each face and solid."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from . import Refusal
from .model import LAYER_MARK, EntityGroup, entity_name, named_groups
from .sewing import fingerprint, loose_entities, sew_solids

Entity = tuple[int, int]  # gmsh's dimension and tag

_OWN_TOLERANCE = 1e-7  # OpenCASCADE's, which always holds
_OF_THICKNESS = 0.1  # of the thinnest body: a tolerance above this could swallow that body


def load_cad(
    source: dict[str, Any], size: float | None, scale: float, remarks: list[str]
) -> tuple[list[EntityGroup], float | None]:
    """Load a CAD file.

    `source` has its "path" and "format", the "names" for its colours, whether it "has_solids", and its "tolerance".
    With "as_step", the model is written as STEP and read again.
    """
    _import(source)
    if source.get("as_step") or (source["format"] == "brep" and any(map(_is_ring, gmsh.model.getEntities(2)))):
        # OpenCASCADE's STEP reader rebuilds the seams of closed faces, which gmsh may fail on as BREP keeps them.
        with tempfile.TemporaryDirectory() as folder:
            gmsh.write(copy := str(Path(folder, "copy.step")))
            _import(source | {"path": copy, "format": "step", "has_solids": gmsh.model.getDimension() == 3})
    if source["format"] == "iges" and gmsh.model.getDimension() == 2 and not sew_solids(remarks, drop_both=True):
        # A face that came twice was not between two bodies: one copy is the profile that a body was swept from.
        _import(source)
        sew_solids(remarks, drop_both=False)
    _drop_construction(remarks)
    return _joined_groups(source["names"], source["tolerance"]), size


def load_plain_cad(
    source: dict[str, Any], size: float | None, scale: float, remarks: list[str]
) -> tuple[list[EntityGroup], float | None]:
    """Load a CAD file as gmsh itself does, with nothing sewn or joined."""
    _import(source)
    dim = gmsh.model.getDimension()
    remarks.append("it could be meshed only as gmsh does by default, with sizes that do not follow its curvature.")
    if len(gmsh.model.getEntities(dim)) > 1:
        remarks.append("its parts are not joined where they touch, and an overlap counts twice.")
    if dim == 2 and source["format"] == "iges":
        remarks.append("it is meshed as a surface. If it is a solid, export it as STEP.")
    return _joined_groups(source["names"], None), size


def _import(source: dict[str, Any]) -> None:
    """Make a file's shapes the whole model."""
    format = source["format"]
    gmsh.clear()
    try:
        gmsh.model.occ.importShapes(source["path"], highestDimOnly=False, format=format)
    except Exception as error:
        raise Refusal(f"it cannot be read as {format.upper()}. It may be cut short or in another format.") from error
    gmsh.model.occ.synchronize()
    if gmsh.model.getDimension() < 1:
        raise Refusal(f"it holds no curves, faces or solids. It may be cut short, or not {format.upper()}.")
    if source["has_solids"] and gmsh.model.getDimension() < 3:
        raise Refusal("the faces of its solids do not close. Repair it in the CAD program, and export it again.")


def _is_ring(face: Entity) -> bool:
    """Say whether a face closes on itself both ways, and is not a plain torus. A seam comes twice in its boundary."""
    edges = Counter(abs(tag) for _, tag in gmsh.model.getBoundary([face], False, True))
    return list(edges.values()).count(2) > 1 and gmsh.model.getType(*face) != "Torus"


def _drop_construction(remarks: list[str]) -> None:
    """Remove the faces, lines and points that bound no body. An axis would count towards the model's extent."""
    model = gmsh.model
    for dim in reversed(range(model.getDimension())):
        if loose := loose_entities(dim):
            if dim == 2:
                remarks.append(f"{len(loose)} of its faces belong to no solid, and are left out.")
            model.occ.remove(loose, recursive=True)
            model.occ.synchronize()


def _joined_groups(painted: dict[tuple[int, tuple[int, ...]], str], tolerance: float | None) -> list[EntityGroup]:
    """Make the bodies share the faces on which they touch, and follow the names through that.

    `painted` has the names that dimensions and colours stand for. Bodies touch if they are closer than the
    `tolerance`, and without one they are left as they are.
    """
    model = gmsh.model
    dim = model.getDimension()
    bodies, sides = model.getEntities(dim), model.getEntities(dim - 1)
    labels = {entity: entity_name(model, *entity) for entity in bodies + sides}
    # gmsh hands a part's name down to those of its sides that have a colour.
    labels |= {side: None for side in sides if labels[side] in {labels[body] for body in bodies}}
    names = {each: painted.get((each[0], tuple(model.getColor(*each)[:3])), label) for each, label in labels.items()}
    with_layers = {body: entity_name(model, dim, body[1], with_layer=True) or "" for body in bodies}
    if len(bodies) > 1 and tolerance is not None:
        pieces = _join(bodies, sides, [side for side in sides if names[side]], tolerance)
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
    # "nut & & 7" finds the group "nut". Where that holds other bodies than those on layer 7, it is a group of its own.
    for full in dict.fromkeys(name for name in with_layers.values() if LAYER_MARK in name):
        on_layer = [body for body in bodies if with_layers[body] == full]
        if on_layer != [body for body in bodies if full.rpartition(LAYER_MARK)[0] in (labels[body], names[body])]:
            parts[full] = [tag for body in on_layer for _, tag in pieces[body]]
    return named_groups(groups) + [(part, None, dim, sorted(set(tags))) for part, tags in parts.items()]


def _join(
    bodies: list[Entity], sides: list[Entity], named_sides: list[Entity], tolerance: float
) -> dict[Entity, list[Entity]]:
    """Cut the bodies and their sides where they meet, and give the pieces that each has become."""
    occ = gmsh.model.occ
    fingerprints = {side: fingerprint(*side) for side in named_sides}
    if tolerance > _OWN_TOLERANCE and bodies[0][0] > 1:
        thinnest = min(
            2
            * abs(occ.getMass(*body))
            / sum(occ.getMass(*side) for side in gmsh.model.getBoundary([body], False, False))
            for body in bodies
        )
        gmsh.option.setNumber("Geometry.ToleranceBoolean", min(tolerance, _OF_THICKNESS * thinnest))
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
