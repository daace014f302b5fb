"""Solids from loose faces, which is all that most IGES files keep of them."""

from collections import Counter

import gmsh
import numpy as np

from . import Refusal
from .meshing import diagonal

_SAME_PLACE = 1e-6  # of the model's diagonal
_PARALLEL = 1 - 1e-9  # the least cosine between the normals of faces in one plane
_WHOLLY = 1 - 1e-4  # the share of its volume by which a solid lies inside another


def sew_solids(remarks: list[str], drop_both: bool) -> bool:
    """Sew the model's faces together, and fill each closed shell that is not the wall of a cavity.

    Of a face that comes twice, one copy is dropped, or both. Give False if dropping both has left a shell open.
    """
    model, occ = gmsh.model, gmsh.model.occ
    span = diagonal()
    pairs = _repeated_faces(span)
    if pairs:
        occ.remove([face for pair in pairs for face in pair[not drop_both :]], recursive=True)
    occ.healShapes([], _SAME_PLACE * span, False, False, False, sewFaces=True, makeSolids=False)
    occ.synchronize()
    shells = _shells(span)
    closed = [faces for faces, is_closed in shells if is_closed]
    if pairs and drop_both:
        if len(closed) < len(shells):
            return False
        remarks.append("solids that share a whole face have become one. To keep them apart as regions, export as STEP.")
    if not closed:
        normals = np.array([model.getNormal(tag, _middle(2, tag)) for _, tag in model.getEntities(2)])
        if np.abs(normals @ normals[0]).min() < _PARALLEL:
            remarks.append("its faces do not close, so it is meshed as a surface. If it is a solid, export it as STEP.")
        return True
    if len(closed) < len(shells):
        raise Refusal("some of its faces close into solids and others do not. Export it as STEP, which keeps solids.")

    solids = [occ.addVolume([occ.addSurfaceLoop(faces)]) for faces in closed]
    solids = sorted(solids, key=lambda solid: -occ.getMass(3, solid))
    # A solid inside an odd number of others is a cavity of the innermost of them.
    around = [[j for j in range(i) if _holds(solids[j], solid)] for i, solid in enumerate(solids)]
    for i, solid in enumerate(solids):
        depth = len(around[i])
        cavities = [(3, solids[j]) for j, outer in enumerate(around) if i in outer and len(outer) == depth + 1]
        if cavities and depth % 2 == 0:
            occ.cut([(3, solid)], cavities)
    occ.synchronize()
    # Making a solid may copy its faces.
    occ.remove(loose_entities(2), recursive=True)
    occ.synchronize()
    return True


def loose_entities(dim: int) -> list[tuple[int, int]]:
    """List the entities of this dimension that bound nothing."""
    return [entity for entity in gmsh.model.getEntities(dim) if not len(gmsh.model.getAdjacencies(*entity)[0])]


def fingerprint(dim: int, tag: int) -> list[float]:
    """Give lengths that tell an entity from any other of its model: its centre, its box and a root of its measure."""
    occ = gmsh.model.occ
    return [
        *occ.getCenterOfMass(dim, tag),
        *occ.getBoundingBox(dim, tag),
        abs(occ.getMass(dim, tag)) ** (1 / max(dim, 1)),
    ]


def _repeated_faces(span: float) -> list[list[tuple[int, int]]]:
    """Find the pairs of faces that coincide. With them, sewing could not tell what goes together."""
    occ = gmsh.model.occ
    faces = gmsh.model.getEntities(2)
    # The box of a trimmed spline is too loose to compare, so the moments stand for a face's extent.
    moments = np.array(
        [
            [*occ.getCenterOfMass(*face), occ.getMass(*face) / span, *occ.getMatrixOfInertia(*face) / span**3]
            for face in faces
        ]
    )
    alike = {tuple(np.flatnonzero(np.abs(moments - own).max(1) < _SAME_PLACE * span)) for own in moments}
    pairs = [[faces[i] for i in pair] for pair in sorted(alike) if len(pair) == 2]
    return pairs if 2 * len(pairs) < len(faces) else []


def _holds(outer: int, inner: int) -> bool:
    """Say whether one solid lies inside another."""
    occ = gmsh.model.occ
    first, second = (np.reshape(occ.getBoundingBox(3, solid), (2, 3)) for solid in (outer, inner))
    if (first[0] > second[1]).any() or (second[0] > first[1]).any():
        return False
    common = occ.intersect(occ.copy([(3, outer)]), occ.copy([(3, inner)]))[0]
    volume = sum(occ.getMass(*each) for each in common if each[0] == 3)
    occ.remove(common, recursive=True)
    return volume > _WHOLLY * occ.getMass(3, inner)


def _shells(span: float) -> list[tuple[list[int], bool]]:
    """List the faces of each connected shell, and whether it is closed."""
    shells: list[tuple[list[int], Counter[int]]] = []  # each with how many times its faces have each edge
    for _, face in gmsh.model.getEntities(2):
        faces = [face]
        # A seam comes twice in its face's boundary.
        edges = Counter(abs(tag) for _, tag in gmsh.model.getBoundary([(2, face)], False, True))
        touching = [shell for shell in shells if not shell[1].keys().isdisjoint(edges)]
        for other_faces, other_edges in touching:
            shells.remove((other_faces, other_edges))
            faces = other_faces + faces
            edges = other_edges + edges
        shells.append((faces, edges))

    def is_closed(edges: Counter[int]) -> bool:
        # The pole of a sphere is an edge of no length.
        return all(count == 2 or gmsh.model.occ.getMass(1, tag) < _SAME_PLACE * span for tag, count in edges.items())

    return [(faces, is_closed(edges)) for faces, edges in shells]


def _middle(dim: int, tag: int) -> np.ndarray:
    return np.mean(gmsh.model.getParametrizationBounds(dim, tag), axis=0)
