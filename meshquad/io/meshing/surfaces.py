"""A closed surface of triangles, taken apart into bodies, cavities and faces for gmsh to fill."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...errors import MeshError
from ...functions import format_point
from ...mesh import Mesh, core_of
from ...mesh.blocks import chunks, in_space
from ...mesh.groups import cell_numbers
from ...mesh.rows import distinct_cells, row_labels

_CREASE = np.radians(40)  # a sharper bend parts two faces
_FLAT = 1e-5  # the bend that rounding to single precision leaves in a plane
_RAY = np.array([0.7548776662, 0.5698402910, 0.4142135624])  # along nothing that a designer would draw
_ROUNDING = 1e-12
_FEW = 64  # segments or triangles, which are compared pair by pair
_CHUNK_PAIRS = 1_000_000  # of a segment and a triangle, compared at a time


def closed_surface(surface: Mesh) -> tuple[dict[str, Any], float]:
    """Describe a surface for `load_surface` in gmsh_worker/filling.py, at about unit size, and give the scale too.

    A shell is a connected part of the surface. A body is a shell with the cavities just inside it.
    """
    corners = core_of(surface).topology.vertex_ids[surface.cells["triangle"]]
    kept = np.flatnonzero((corners != np.roll(corners, 1, 1)).all(1))  # less the triangles that repeat a corner
    distinct = distinct_cells(corners[kept])
    if distinct is not None:
        kept = kept[distinct]
    used, triangles = np.unique(corners[kept], return_inverse=True)
    triangles = triangles.reshape(-1, 3)
    points = in_space(surface.points)[used]
    pairs, bends = _neighbours(points, triangles, surface.name)
    shells = _components(len(triangles), pairs)
    inside = _nesting(points, triangles, shells, surface.name)

    names, solids = _named_solids(surface)
    solids = solids[kept]
    same_solid = solids[pairs[:, 0]] == solids[pairs[:, 1]]
    same_face = same_solid & ((bends < _CREASE) | (solids[pairs[:, 0]] >= 0))
    faces = _components(len(triangles), pairs[same_face])
    _, firsts = np.unique(faces, return_index=True)  # one triangle of each face

    scale = 2.0 ** round(np.log2(np.ptp(points, axis=0).max()))
    a, b, c = np.moveaxis(points[triangles] - points[0], 1, 0) / scale
    volumes = np.abs(np.bincount(shells, (a * np.cross(b, c)).sum(1))) / 6
    depth = inside.sum(1)
    is_cavity = depth % 2 == 1
    bodies = []
    for outer in np.flatnonzero(~is_cavity):
        cavities = np.flatnonzero(inside[:, outer] & (depth == depth[outer] + 1))
        bodies.append([np.flatnonzero(shells[firsts] == shell) for shell in (outer, *cavities)])
    source = {
        "points": points / scale,
        "triangles": triangles,
        "faces": faces,  # of each triangle
        "planes": _components(len(triangles), pairs[same_solid & (bends < _FLAT)]),  # each triangle's flat patch
        "names": [names[index] if index >= 0 else None for index in solids[firsts]],  # of each face
        "bodies": bodies,  # for each, the faces of each of its shells
        "measures": {2: surface.measure / scale**2, 3: float(volumes @ np.where(is_cavity, -1, 1))},
    }
    return source, scale


def _named_solids(surface: Mesh) -> tuple[list[str | None], np.ndarray]:
    """Give the names of an STL's solids, and each triangle's solid, or -1 unless there are several.

    Several named solids in one file are the faces, as CFD programs write them.
    """
    core = core_of(surface)
    groups = [group for group in core.groups if group.dim == 2]
    solids = np.full(surface.n_cells, -1)
    if len(groups) > 1:
        for index, group in enumerate(groups):
            solids[cell_numbers(core.blocks, group.cells)] = index
    return [group.name for group in groups], solids


def _neighbours(points: np.ndarray, triangles: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Find the two triangles (E, 2) at each edge, and the angle (E,) by which the surface bends there."""
    edges = np.sort(np.stack([triangles, np.roll(triangles, -1, 1)], 2).reshape(-1, 2), 1)
    labels = row_labels(edges)
    counts = np.bincount(labels)[labels]
    for wrong, cause in (
        (counts == 1, "is not closed: there is a gap at {}. Mend it, or use read() to work on the surface itself"),
        (counts > 2, "has more than two triangles at the edge near {}. Join its bodies, or export them as STEP"),
    ):
        if wrong.any():
            where = format_point(points[edges[wrong.argmax()]].mean(0))
            raise MeshError(f"Cannot fill {name}: it {cause.format(where)}.")
    sides = np.argsort(labels, kind="stable").reshape(-1, 2)
    start, end = np.moveaxis(points[edges[sides[:, 0]]], 1, 0)
    # From the far corners, so that it does not matter which way round the file lists a triangle.
    far = points[np.roll(triangles, -2, 1).ravel()[sides]]
    one, other = np.moveaxis(np.cross((end - start)[:, None], far - start[:, None]), 1, 0)
    return sides // 3, np.arctan2(np.linalg.norm(np.cross(one, other), axis=1), -(one * other).sum(1))


def _components(count: int, pairs: np.ndarray) -> np.ndarray:
    """Number the connected parts of the graph with these edges, and give each vertex its part."""
    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _nesting(points: np.ndarray, triangles: np.ndarray, shells: np.ndarray, name: str) -> np.ndarray:
    """Say, as an array (shells, shells), whether the row's shell lies inside the column's."""
    parts = np.split(points[triangles[np.argsort(shells, kind="stable")]], np.cumsum(np.bincount(shells))[:-1])
    boxes = np.array([[part.min((0, 1)), part.max((0, 1))] for part in parts])
    around = np.zeros((len(parts), len(parts)), bool)
    for i, j in np.argwhere(_boxes_meet(boxes, boxes) & ~np.eye(len(parts), dtype=bool)):
        edges = np.stack([parts[i], np.roll(parts[i], 1, 1)], 2).reshape(-1, 2, 3)
        hits = _crossings(edges, parts[j])
        if len(hits):
            raise MeshError(
                f"Cannot fill {name}: two of its bodies cross or touch at {format_point(hits[0])}. "
                "Join them in the CAD program, or export them as STEP."
            )
        # A ray from inside a shell to far away crosses it an odd number of times.
        start = parts[i][0, 0]
        ray = np.array([[start, start + 4 * np.ptp(boxes[[i, j]], axis=(0, 1)).max() * _RAY]])
        around[i, j] = len(_crossings(ray, parts[j])) % 2
    return around


def _boxes_meet(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Say, as an array (A, B), whether the boxes around the point sets (A, n, 3) and (B, m, 3) meet."""
    return ((one.min(1)[:, None] <= other.max(1)) & (one.max(1)[:, None] >= other.min(1))).all(2)


def _crossings(segments: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Find the points (n, 3) where segments (A, 2, 3) meet triangles (B, 3, 3)."""
    found = [np.zeros((0, 3))]
    pending = [(segments, triangles)]
    while pending:
        segments, triangles = pending.pop()
        triangles = triangles[_boxes_meet(triangles, segments.reshape(1, -1, 3))[:, 0]]
        if len(segments) > _FEW and len(triangles) > _FEW:  # halving keeps two fine shells from costing A times B
            order = np.argsort(segments[:, 0, np.ptp(segments[:, 0], axis=0).argmax()])
            pending += [(half, triangles) for half in np.array_split(segments[order], 2)]
            continue
        for rows in chunks(len(triangles), _CHUNK_PAIRS // len(segments)):
            i, j = np.nonzero(_boxes_meet(segments, triangles[rows]))
            start = segments[i, 0]
            step = segments[i, 1] - start
            corners = triangles[rows][j]
            # Solve for the place (u, v) in the triangle and the place t along the segment.
            frames = np.stack([corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0], -step], 2)
            oblique = np.abs(np.linalg.det(frames)) > _ROUNDING * np.linalg.norm(frames, axis=1).prod(1)
            u, v, t = np.linalg.solve(frames[oblique], (start - corners[:, 0])[oblique, :, None])[..., 0].T
            hit = np.min([u, v, 1 - u - v, t, 1 - t], axis=0) >= -_ROUNDING
            found.append((start[oblique] + t[:, None] * step[oblique])[hit])
    return np.concatenate(found)
