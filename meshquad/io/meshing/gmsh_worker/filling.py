"""A closed surface of triangles into the model, as the walls of volumes. Its shape is kept exactly."""

import math
from typing import Any

import gmsh
import numpy as np

from .meshing import ACROSS, check_count
from .model import EntityGroup, named_groups

_TRIANGLE = 2  # gmsh's number for the type
_LONG = 1.5  # an edge above this many times the size is split


def load_surface(
    source: dict[str, Any], size: float | None, scale: float, remarks: list[str]
) -> tuple[list[EntityGroup], float]:
    """Load what `closed_surface` in surfaces.py describes."""
    model = gmsh.model
    span = math.hypot(*np.ptp(source["points"], axis=0))
    size = size or span / ACROSS
    check_count(source["measures"], size, span, scale)
    points, triangles, faces = _split(source["points"], source["triangles"], source["faces"], source["planes"], size)

    groups: list[EntityGroup] = []
    for tag, rows in enumerate(_by_label(triangles, faces), 1):
        model.addDiscreteEntity(2, tag)
        if tag == 1:
            used = np.unique(triangles)
            model.mesh.addNodes(2, tag, used + 1, points[used].ravel())
        model.mesh.addElementsByType(tag, _TRIANGLE, [], rows.ravel() + 1)
        groups.append((source["names"][tag - 1], tag, 2, [tag]))
    for shells in source["bodies"]:
        tag = model.geo.addVolume([model.geo.addSurfaceLoop(shell + 1) for shell in shells])
        groups.append((None, tag, 3, [tag]))
    model.geo.synchronize()
    return named_groups(groups), size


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
