"""A closed surface of triangles into the model, as the walls of volumes. Its shape is kept exactly."""

import math
from typing import Any

import gmsh
import numpy as np

from .cells import blocks_of, cell_measures, points_by_tag
from .meshing import ACROSS, check_count
from .model import EntityGroup, named_groups

_TRIANGLE, _QUADRILATERAL = 2, 3  # gmsh's numbers for the types
_FINE = 20_000  # triangles; inside a surface with more, the cells grow quickly to the size
_LAYER_GROWTH = 2.5  # the ratio of their sizes in one layer and the next
_LONG = 1.5  # an edge above this many times the size is split


def load_surface(
    source: dict[str, Any], size: float | None, scale: float, remarks: list[str]
) -> tuple[list[EntityGroup], float]:
    """Load what `_described` in surfaces.py describes."""
    model = gmsh.model
    span = math.hypot(*np.ptp(source["points"], axis=0))
    size = size or span / ACROSS
    check_count(source["measures"], size, span, scale)
    points, triangles, faces = _split(source["points"], source["triangles"], source["faces"], source["planes"], size)

    solids: list[EntityGroup] = []
    for tag, rows in enumerate(_by_label(triangles, faces), 1):
        model.addDiscreteEntity(2, tag)
        if tag == 1:
            used = np.unique(triangles)
            model.mesh.addNodes(2, tag, used + 1, points[used].ravel())
        model.mesh.addElementsByType(tag, _TRIANGLE, [], rows.ravel() + 1)
    for shells in source["bodies"]:
        tag = model.geo.addVolume([model.geo.addSurfaceLoop(shell + 1) for shell in shells])
        solids.append((None, tag, 3, [tag]))
    model.geo.synchronize()
    if len(source["triangles"]) > _FINE:
        # Left to itself, gmsh would fill a scan with millions of cells as small as its triangles.
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        seeds, below = _seeds(points[triangles], size)
        tags = np.array([model.geo.addPoint(*seed) for seed in seeds], int)  # gmsh takes one at a call
        model.geo.synchronize()
        for solid, shells in enumerate(source["bodies"], 1):
            model.mesh.embed(0, tags[np.isin(faces[below], np.concatenate(shells))], 3, solid)
    return source["groups"] + named_groups(solids), size


def _seeds(corners: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Give layers of points beside triangles (T, 3, 3), ever sparser with the distance, and the triangle below each.

    Those inside grade the cells. Those outside are not kept, but without them thousands of tetrahedra meet at each
    corner of gmsh's bounding box, and its time grows with their square.
    """
    from scipy.spatial import KDTree

    centres, normals = corners.mean(1), np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(1)
    tree, depth = KDTree(centres), _LAYER_GROWTH * np.median(np.sqrt(lengths))
    found = [(np.zeros((0, 3)), np.zeros(0, int))]
    while depth < 2 * size:
        below = np.unique(centres // depth, axis=0, return_index=True)[1].repeat(2)
        seeds = centres[below] + (np.resize([depth, -depth], len(below)) / lengths[below])[:, None] * normals[below]
        gaps, nearest = tree.query(seeds)
        clear = gaps - radii[nearest] > depth / 2
        clear[KDTree(seeds).query_pairs(depth / 4, output_type="ndarray")[:, 1]] = False
        found.append((seeds[clear], below[clear]))
        depth *= _LAYER_GROWTH
    return np.concatenate([seeds for seeds, _ in found]), np.concatenate([below for _, below in found])


def load_polyhedra(
    source: dict[str, Any], size: float | None, scale: float, remarks: list[str]
) -> tuple[list[EntityGroup], None]:
    """Fill each of the cells that io/polyhedra.py describes, with as few pieces as gmsh needs and the same walls."""
    model = gmsh.model
    for cell in source["volumes"]:
        model.addDiscreteEntity(2, cell + 1)
        nodes = np.flatnonzero(source["cells"] == cell)
        model.mesh.addNodes(2, cell + 1, nodes + 1, source["points"][nodes].ravel())
        for kind, (rows, owners) in zip((_TRIANGLE, _QUADRILATERAL), source["walls"], strict=True):
            model.mesh.addElementsByType(cell + 1, kind, [], rows[owners == cell].ravel() + 1)
        model.geo.addVolume([model.geo.addSurfaceLoop([cell + 1])], cell + 1)
    model.geo.synchronize()
    for option in ("General.AbortOnError", "Mesh.Renumber", "Mesh.MeshSizeExtendFromBoundary"):
        gmsh.option.setNumber(option, 0)
    model.mesh.generate(3)
    points = points_by_tag()
    for cell, volume in source["volumes"].items():
        if not math.isclose(
            sum(cell_measures(block, points).sum() for block in blocks_of(3, cell + 1)), volume, rel_tol=1e-6
        ):
            model.mesh.removeElements(3, cell + 1)
    return [], None


def _split(
    points: np.ndarray, triangles: np.ndarray, faces: np.ndarray, planes: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mesh anew each plane patch that has a long edge. Its short edges stay whole, to fit the other triangles."""
    model, geo = gmsh.model, gmsh.model.geo
    lengths = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, 1)], axis=2)
    coarse = np.isin(planes, planes[lengths.max(1) > _LONG * size])
    if not coarse.any():
        return points, triangles, faces

    model.add("planes")
    gmsh.option.setNumber("Geometry.AutoCoherence", 0)
    lines: dict[tuple[int, int], int] = {}
    corners: dict[int, int] = {}
    patches = _by_label(np.c_[triangles, faces][coarse], planes[coarse])
    for patch in patches:
        edges = np.sort(np.stack([patch[:, :3], patch[:, [1, 2, 0]]], 2).reshape(-1, 2), 1)
        edges, counts = np.unique(edges, axis=0, return_counts=True)
        outline = [(a, b) for a, b in edges[counts == 1].tolist()]
        for a, b in (edge for edge in outline if edge not in lines):
            corners |= {each: geo.addPoint(*points[each]) for each in (a, b) if each not in corners}
            lines[a, b] = geo.addLine(corners[a], corners[b])
            length = math.dist(points[a], points[b])
            n_parts = math.ceil(length / size) if length > _LONG * size else 1
            geo.mesh.setTransfiniteCurve(lines[a, b], n_parts + 1)
        geo.addPlaneSurface(geo.addCurveLoops([lines[edge] for edge in outline]))
    geo.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    model.mesh.generate(2)

    # The corners keep their numbers, and the new nodes follow the old points.
    tags, added, _ = model.mesh.getNodes(returnParametricCoord=False)
    numbers = np.zeros(int(max(tags)) + 1, int)
    numbers[tags] = len(points) + np.arange(len(tags))
    numbers[[model.mesh.getNodes(0, tag)[0][0] for tag in corners.values()]] = list(corners)
    made = [numbers[model.mesh.getElementsByType(_TRIANGLE, tag)[1]].reshape(-1, 3) for _, tag in model.getEntities(2)]
    model.remove()
    model.add("solid")
    return (
        np.concatenate([points, np.reshape(added, (-1, 3))]),
        np.concatenate([triangles[~coarse], *made]),
        np.concatenate([faces[~coarse], np.repeat([patch[0, 3] for patch in patches], list(map(len, made)))]),
    )


def _by_label(rows: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """Split the rows by their labels, in the labels' order."""
    return np.split(rows[np.argsort(labels, kind="stable")], np.cumsum(np.unique(labels, return_counts=True)[1])[:-1])
