"""A closed surface of triangles, taken apart into bodies, cavities and faces for gmsh to fill."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...mesh import Mesh
from ...mesh.blocks import chunks, distinct_cells, first_rows, in_space, row_labels
from ...mesh.groups import cell_numbers, membership_labels
from ...support.errors import MeshError, warn
from ...support.functions import format_point
from ..arrays import components, equal_pairs
from ..model import MeshBuilder
from .gmsh_models import mesh_of_model
from .gmsh_process import CellsFailed, run_gmsh
from .gmsh_worker.model import EntityGroup
from .repair import ROUNDING, Surface, closed, rebuilt, united

Boundary = tuple[str | None, int | None, np.ndarray]  # a name, a number, and the labels of its triangles

_CREASE = np.radians(40)  # a sharper bend parts two faces
_FLAT = 1e-5  # the bend that rounding to single precision leaves in a plane
_RAY = np.array([0.7548776662, 0.5698402910, 0.4142135624])  # along nothing that a designer would draw
_PARALLEL = 1e-12
_PROBES = 5  # triangles of a shell, from which rays show whether it is inside another
_FEW = 64  # segments or triangles, which are compared pair by pair
_CHUNK_PAIRS = 1_000_000  # of a segment and a triangle, compared at a time
_CURVED_CELLS = 10_000  # a curved surface is refined until it has this many, and is then taken as flat triangles
_SAME_VOLUME = 1e-5  # the relative difference that is allowed between the cells and their surface


def filled(parts: Sequence[tuple[Mesh | MeshBuilder, str | None]], name: str, size: object, order: object) -> Mesh:
    """Fill the surface that some parts make up. Each may have a name, which becomes that of a boundary.

    A shell is a closed and connected part of the surface. A body is a shell with the cavities just inside it.
    """
    repairs: list[str] = []
    given, boundaries = _gathered(parts, repairs)
    solid = closed(given, name, repairs)

    def fill(surface: Surface, shells: np.ndarray, bodies: list[list[int]]) -> Mesh:
        source, scale = _described(_solid(surface, shells, bodies), shells, bodies, boundaries)
        mesh = mesh_of_model(run_gmsh("surface", source, name, size, order, scale), name)
        expected = source["measures"][3] * scale**3
        if abs(mesh.measure / expected - 1) > _SAME_VOLUME:
            raise CellsFailed(
                f"Cannot fill {name}: it encloses a volume of {expected:.6g}, but the cells have {mesh.measure:.6g}. "
                "It may cross itself."
            )
        return mesh

    def refill(repaired: Surface, narrow: float = ROUNDING) -> Mesh:
        try:
            surface, shells, _ = _shells(closed(repaired, name, [], narrow), name, [])
        except MeshError as error:
            raise CellsFailed(f"Cannot fill {name}: it crosses itself in a way that could not be repaired.") from error
        return fill(surface, shells, _bodies(surface, shells, None)[0])

    try:
        surface, shells, outward = _shells(solid, name, repairs)
        bodies, contact = _bodies(surface, shells, outward)
        solid = _solid(surface, shells, bodies)
        if contact is None:
            mesh = fill(surface, shells, bodies)
        else:
            flaw = f"Cannot fill {name}: two of its bodies cross or touch at {format_point(contact)}."
            mesh = refill(*united(surface, shells, bodies, flaw))
            repairs.append(f"united bodies that touch or overlap, as at {format_point(contact)}")
    except CellsFailed as failure:
        mesh = refill(rebuilt(solid, name, str(failure), repairs))
    if repairs:
        warn(
            f"To fill {name}, meshquad {'; '.join(dict.fromkeys(repairs))}. The cells have a volume of "
            f"{mesh.measure:.6g}, and the closed surface's own is {abs(solid.volumes().sum()):.6g}."
        )
    return mesh


def _gathered(
    parts: Sequence[tuple[Mesh | MeshBuilder, str | None]], repairs: list[str]
) -> tuple[Surface, list[Boundary]]:
    """Put the parts' cells together as flat triangles, and find their groups."""
    whole = Surface(np.zeros((0, 3)), np.zeros((0, 3), int), np.zeros(0, int))
    boundaries: list[Boundary] = []
    for part, name in parts:
        mesh = part if isinstance(part, Mesh) else part.mesh()
        if mesh.dim != 2:
            way_out = "To mesh it anew, give its boundary()." if mesh.dim == 3 else "For an outline, use polygon()."
            raise MeshError(f"Cannot fill {mesh.name}: it has dimension {mesh.dim}, and is no surface. {way_out}")
        if any(block.element.order > 1 and not mesh._geometry.is_affine(block).all() for block in mesh._blocks):
            area = mesh.measure
            while mesh.n_cells < _CURVED_CELLS:
                mesh = mesh.refined()
            repairs.append(f"took {mesh.n_cells:,} flat cells for curved ones of area {area:.6g}")
        start = len(whole.points)
        groups = [group for group in mesh._groups if group.dim == 2]
        first_label = whole.labels.max(initial=-1) + 1
        labels = first_label + membership_labels(mesh._blocks, groups)
        if name is not None:
            boundaries.append((name, None, np.unique(labels)))
        # The one solid of an STL file is no boundary, and the numbers of several files would clash.
        for group in groups if len(groups) > 1 or isinstance(part, Mesh) else []:
            if name is None or group.name not in (None, name):
                own = np.unique(labels[cell_numbers(mesh._blocks, group.cells)])
                boundaries.append((group.name, group.number if name is None else None, own))

        blocks = [(block.vertices, labels[block.start : block.start + len(block)]) for block in mesh._blocks]
        if isinstance(
            part, MeshBuilder
        ):  # a Mesh keeps one copy of a cell, but the second may be the wall of another body
            for kind in {"triangle", "quad"} & mesh.cells.keys():
                rows = np.concatenate([piece.rows for piece in part.pieces if piece.kind == kind])
                if (distinct := distinct_cells(rows)) is not None:
                    blocks.append((np.delete(rows, distinct, 0), np.full(len(rows) - len(distinct), first_label)))
        whole = whole._replace(points=np.r_[whole.points, in_space(mesh.points)])
        for rows, own in blocks:
            rows = mesh._topology.vertex_ids[rows]
            if rows.shape[1] == 4:
                # From the lowest corner, so that two copies are cut alike.
                rows = np.take_along_axis(rows, (rows.argmin(1)[:, None] + [0, 1, 2, 0, 2, 3]) % 4, 1)
            whole = whole.plus(start + rows.reshape(-1, 3), own.repeat(rows.shape[1] // 3))
    return whole, boundaries


def _shells(surface: Surface, name: str, repairs: list[str]) -> tuple[Surface, np.ndarray, np.ndarray]:
    """Find the shells of a surface without gaps, and leave out the walls within a body.

    Round an edge, two triangles that follow one another look into the same space. That joins their fronts and backs
    into the linings of those spaces, however many triangles an edge has, and whichever way they face.

    Returns
    -------
    Surface
        With each shell facing outwards.
    ndarray (T,)
        Each triangle's shell.
    ndarray (shells,)
        Whether the file has it facing outwards too.
    """
    ends, edges = surface.sides()
    # Bodies that are each closed by themselves stay apart, though they share some edges.
    patches = surface.patches().repeat(3)
    within = row_labels(np.c_[edges, patches])
    is_open = np.bincount(patches, np.bincount(within)[within] % 2) > 0
    edges = row_labels(np.c_[edges, np.where(is_open[patches], -1, patches)])

    start, end = surface.points[np.sort(ends, 1).T]
    axes = (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
    arms = np.cross(axes, surface.points[np.roll(surface.triangles, 1, 1).ravel()] - start)
    zero = arms[first_rows(edges)[edges]]
    angles = np.arctan2((np.cross(zero, arms) * axes).sum(1), (zero * arms).sum(1))
    order = np.lexsort([angles, edges])
    following = np.roll(order, -1)
    following[np.cumsum(np.bincount(edges)) - 1] = order[first_rows(edges[order])]
    stacked = (np.cos(angles[order] - angles[following]) > np.cos(_FLAT)) & (ends[order, 0] == ends[following, 0])
    if stacked.any():  # nothing tells which of the two is the outer one
        raise CellsFailed(
            f"Cannot fill {name}: its walls lie on each other at {format_point(start[order][stacked][0])}."
        )
    ahead = 2 * (np.arange(len(ends)) // 3) + (ends[:, 0] > ends[:, 1])  # the front, or else the back, looks that way
    pairs = np.c_[ahead[order], ahead[following] ^ 1]
    linings = components(2 * len(surface.triangles), pairs)

    areas = surface.areas()
    sizes = np.bincount(linings, areas.repeat(2))
    volumes = np.bincount(linings, np.outer(surface.volumes(), [1, -1]).ravel())  # positive if it looks outside
    fronts = np.bincount(linings[::2], areas, len(sizes)) / np.maximum(sizes, 1e-300)
    clusters = components(len(sizes), linings.reshape(-1, 2))
    outermost = np.lexsort([volumes, clusters])[np.cumsum(np.bincount(clusters)) - 1][clusters]
    # Where bodies close a space between them, all its walls face into it.
    void = np.abs(fronts - (fronts[outermost] > 0.5)) < ROUNDING
    real = np.abs(volumes) > ROUNDING * sizes**1.5 / 100
    chosen = ((outermost == np.arange(len(sizes))) | (void & (volumes < 0))) & real
    front, back = linings.reshape(-1, 2).T
    kept = chosen[front] != chosen[back]
    if not kept.any():
        raise MeshError(f"Cannot fill {name}: it encloses no volume. Use read() to work on the surface itself.")
    if not kept.all():
        repairs.append(f"left out {(~kept).sum():,} triangles of area {areas[~kept].sum():.2g} that bound nothing")
    own = np.where(chosen[front], front, back)
    used, shells = np.unique(own[kept], return_inverse=True)
    return (
        surface.flipped(chosen[front] != (volumes[own] > 0)).take(kept),
        shells,
        ((fronts > 0.5) == (volumes > 0))[used],
    )


def _bodies(surface: Surface, shells: np.ndarray, outward: np.ndarray | None) -> tuple[list[list[int]], Any]:
    """List each body's outer shell and cavities, and give a point where two shells meet, or None.

    `outward` is as `_shells` gives it, or None if the shells are known not to cross.
    """
    rows = surface.triangles[np.argsort(shells, kind="stable")]
    parts = np.split(surface.points[rows], np.cumsum(np.bincount(shells))[:-1])
    span = surface.diagonal()
    slack = 4 * ROUNDING * span
    boxes = np.array([[part.min((0, 1)) - slack, part.max((0, 1)) + slack] for part in parts])
    inside, meet = np.zeros((2, len(parts), len(parts)), bool)  # whether the row's shell is so to the column's
    contact = None
    for i, j in np.argwhere(_boxes_meet(boxes, boxes) & ~np.eye(len(parts), dtype=bool)):
        if outward is not None:
            edges = np.stack([parts[i], np.roll(parts[i], 1, 1)], 2).reshape(-1, 2, 3)
            steps = edges[:, 1:] - edges[:, :1]
            hits = _crossings(
                edges + slack * steps / np.linalg.norm(steps, axis=2, keepdims=True) * [[-1], [1]], parts[j]
            )
            if len(hits):
                meet[i, j] = meet[j, i] = True
                contact = hits[0]
        # A ray from inside a shell to far away crosses it an odd number of times.
        if (boxes[i, 0] > boxes[j, 0] - slack).all() and (boxes[i, 1] < boxes[j, 1] + slack).all():
            starts = parts[i][np.linspace(0, len(parts[i]) - 1, _PROBES, dtype=int)].mean(1)
            rays = np.stack([starts, starts + 4 * span * _RAY], 1)
            inside[i, j] = all(len(_crossings(ray[None], parts[j])) % 2 for ray in rays)

    volumes = np.bincount(shells, surface.volumes())
    bodies: dict[int, list[int]] = {}
    for shell in np.argsort(-volumes).tolist():
        around = np.flatnonzero(inside[shell] & (volumes > volumes[shell]))
        outer = int(around[volumes[around].argmin()]) if len(around) else -1
        # A shell that meets others may be a core or an insert, and is a cavity only if it faces the other way.
        insert = outward is not None and meet[shell].any() and outward[shell] == outward[outer]
        if outer in bodies and not insert:
            bodies[outer].append(shell)
        else:
            bodies[shell] = [shell]
    return sorted(bodies.values()), contact


def _solid(surface: Surface, shells: np.ndarray, bodies: list[list[int]]) -> Surface:
    """Turn the cavities over, so that every triangle faces away from the material."""
    return surface.flipped(~np.isin(shells, [outer for outer, *_ in bodies]))


def _described(
    solid: Surface, shells: np.ndarray, bodies: list[list[int]], boundaries: list[Boundary]
) -> tuple[dict[str, Any], float]:
    """Describe a surface for `load_surface` in gmsh_worker/filling.py, at about unit size, and give the scale too."""
    used, triangles = np.unique(solid.triangles, return_inverse=True)
    points, labels = solid.points[used], solid.labels
    pairs = equal_pairs(row_labels(np.c_[solid.sides()[1], shells.repeat(3)])) // 3
    pairs = pairs[labels[pairs[:, 0]] == labels[pairs[:, 1]]]
    one, other = solid.normals()[pairs.T]
    bends = np.arctan2(np.linalg.norm(np.cross(one, other), axis=1), (one * other).sum(1))
    # Creases part the faces that no boundary tells apart.
    telling = [own for _, _, own in boundaries if not np.isin(labels, own).all()]
    is_named = np.isin(labels, np.concatenate([[], *telling]))
    faces = components(len(labels), pairs[(bends < _CREASE) | is_named[pairs[:, 0]]])
    firsts = first_rows(faces)  # one triangle of each face

    scale = 2.0 ** round(np.log2(np.ptp(points, axis=0).max()))
    source = {
        "points": points / scale,
        "triangles": triangles.reshape(-1, 3),
        "faces": faces,  # of each triangle
        "planes": components(len(labels), pairs[bends < _FLAT]),  # each triangle's flat patch
        "groups": _face_groups(labels[firsts], boundaries),
        "bodies": [[np.flatnonzero(shells[firsts] == shell) for shell in body] for body in bodies],  # their faces
        "measures": {2: solid.areas().sum() / scale**2, 3: solid.volumes().sum() / scale**3},
    }
    return source, scale


def _face_groups(labels: np.ndarray, boundaries: list[Boundary]) -> list[EntityGroup]:
    """Make a group of each boundary, and of each face that is in none with a number. `labels` are the faces'."""
    groups: list[EntityGroup] = []
    names: dict[int, str | None] = {}
    numbered: set[int] = set()
    for name, number, own in boundaries:
        tags = (1 + np.flatnonzero(np.isin(labels, own))).tolist()
        if number is None and len(tags) == 1 and tags[0] not in names.keys() | numbered:
            names[tags[0]] = name
        else:
            groups.append((name, number, 2, tags))
            numbered |= set(tags if number is not None else ()) - names.keys()
    taken = max((number or 0 for _, number, _ in boundaries), default=0)
    others = [tag for tag in range(1, len(labels) + 1) if tag not in numbered]
    return groups + [(names.get(tag) or f"face_{taken + tag}", taken + tag, 2, [tag]) for tag in others]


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
            oblique = np.abs(np.linalg.det(frames)) > _PARALLEL * np.linalg.norm(frames, axis=1).prod(1)
            u, v, t = np.linalg.solve(frames[oblique], (start - corners[:, 0])[oblique, :, None])[..., 0].T
            hit = np.min([u, v, 1 - u - v, t, 1 - t], axis=0) >= -_PARALLEL
            found.append((start[oblique] + t[:, None] * step[oblique])[hit])
    return np.concatenate(found)
