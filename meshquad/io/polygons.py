"""Cutting polygons into cells that cover each exactly, whether it is convex or not."""

import numpy as np

from ..mesh.blocks import chunks
from .arrays import components

MOST_CORNERS = 3000  # of a polygon that is not convex; the work grows with the square
_STRAIGHT = 1e-12  # of the polygon's area: a corner whose triangle has less counts as straight
_CLEARLY = 1e6  # times that: by how much two sides must pass each other to count as crossing
_CHUNK_CORNERS = 1 << 18  # corners at a time, which bounds the memory
_FEW_CORNERS = 16  # up to which the fans from all corners are compared
_TINY = 1e-300  # keeps a zero vector from dividing by zero


def split_polygons(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut polygons (C, n) in space into triangles: as a fan if they are convex, and otherwise by clipping ears.

    The cut does not depend on the corner that a polygon starts from or on its sense, so two cells cut a face alike.

    Returns
    -------
    keep : ndarray (C,)
        Which are convex quadrilaterals, and can stay whole.
    failed : ndarray (C,)
        Which cannot be cut.
    triangles : ndarray (C, n - 2, 3)
    """
    count, n = rows.shape
    backwards = np.zeros(count, bool)
    if n > 4:
        ranks = np.lexsort(points[rows].transpose(2, 0, 1)).argsort(1)
        first, each = ranks.argmin(1), np.arange(count)
        backwards = ranks[each, first - 1] < ranks[each, (first + 1) % n]
        rows = np.take_along_axis(rows, (first[:, None] + np.where(backwards, -1, 1)[:, None] * np.arange(n)) % n, 1)
    fan = np.c_[np.zeros(n - 2, int), 1 : n - 1, 2:n]
    triangles = rows[:, fan]
    keep = np.zeros(count, bool)
    failed = np.zeros(count, bool)
    for part in chunks(count, _CHUNK_CORNERS // n):
        flat, area = _flattened(points[rows[part]])
        edges = np.roll(flat, -1, 1) - flat
        turns = edges * np.roll(edges, 1, 1).conj()  # the imaginary part is positive at a turn to the left
        slack = _STRAIGHT * area[:, None]
        if n == 4:
            easy = keep[part] = ~(turns.imag < -slack).any(1)
        else:
            once = np.abs(np.angle(turns).sum(1)) < 3 * np.pi  # a star also turns one way, but twice round
            convex = (turns.imag > slack).all(1) & once
            collinear = ~(np.abs(turns.imag) > slack).any(1)
            easy = convex | collinear
        if 4 < n <= _FEW_CORNERS:
            # A corner in the middle of a side, as a hanging node is, would leave a sliver in most fans.
            least = np.stack([_least_of_fan(np.roll(flat, -hub, 1)) for hub in range(n)], 1)
            triangles[part] = np.take_along_axis(rows[part, None], (least.argmax(1)[:, None, None] + fan) % n, 2)
            easy |= least.max(1) > _CLEARLY * slack[:, 0]
        hard = np.flatnonzero(~easy)
        if n > MOST_CORNERS:
            failed[part.start + hard] = True
        elif len(hard):
            corners, stuck = _clip_ears(flat[hard], slack[hard, 0])
            triangles[part.start + hard] = rows[part.start + hard[:, None, None], corners]
            failed[part.start + hard] = stuck | _crosses_itself(flat[hard], slack[hard])
    return keep, failed, np.where(backwards[:, None, None], triangles[..., ::-1], triangles)


def _least_of_fan(flat: np.ndarray) -> np.ndarray:
    """Give the least signed area (C,) in the fan from each polygon's first corner, or 0 if that fan laps itself."""
    spokes = flat[:, 1:] - flat[:, :1]
    turns = spokes[:, 1:] * spokes[:, :-1].conj()
    return turns.imag.min(1) * (np.angle(turns).sum(1) < 2 * np.pi)


def turned_faces(ends: np.ndarray, faces: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Say which faces to turn over, the fewer of each connected part, so that neighbours face the same way.

    The sides of all faces have `ends` (S, 2) and belong to `faces` (S,), and `pairs` (E, 2) of them are one edge.
    """
    one, other = 2 * faces[pairs.T]  # the fronts, each of which is followed by its back
    clash = ends[pairs[:, 0], 0] == ends[pairs[:, 1], 0]
    sheets = components(2 * (faces.max() + 1), np.r_[np.c_[one, other + clash], np.c_[one + 1, other + 1 - clash]])
    front, back = sheets.reshape(-1, 2).T
    votes = np.bincount(front, minlength=len(sheets))
    return (votes[front] < votes[back]) | ((votes[front] == votes[back]) & (front > back))


def _flattened(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay polygons (C, n, 3) in their own planes, anticlockwise, as complex numbers (C, n). Give their areas too."""
    arms = corners - corners[:, :1]
    pieces = np.cross(arms, np.roll(arms, -1, 1))
    normal = pieces.sum(1)
    sizes = np.linalg.norm(pieces, axis=2)
    each = np.arange(len(arms))
    # The two halves of a figure of eight cancel.
    cancelled = np.linalg.norm(normal, axis=1) <= _STRAIGHT * sizes.max(1)
    normal = _unit(np.where(cancelled[:, None], pieces[each, sizes.argmax(1)], normal))
    across = _unit(np.cross(normal, np.eye(3)[np.abs(normal).argmin(1)]))
    return np.einsum("cnk,ck->cn", arms, across + 1j * np.cross(normal, across)), sizes.sum(1) / 2


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), _TINY)


def _signed_area(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Give twice the area of each triangle, which is positive if c is to the left of the line from a to b."""
    return ((b - a).conj() * (c - a)).imag


def _crosses_itself(flat: np.ndarray, slack: np.ndarray) -> np.ndarray:
    a, b = flat, np.roll(flat, -1, 1)
    crossed = np.zeros(len(flat), bool)
    for shift in range(2, flat.shape[1] // 2 + 1):
        c, d = np.roll(a, shift, 1), np.roll(b, shift, 1)
        sides = np.stack([_signed_area(a, b, c), _signed_area(a, b, d), _signed_area(c, d, a), _signed_area(c, d, b)])
        signs = np.sign(sides) * (np.abs(sides) > _CLEARLY * slack)
        crossed |= ((signs[0] * signs[1] < 0) & (signs[2] * signs[3] < 0)).any(1)
    return crossed


def _clip_ears(flat: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate plane polygons (C, n) by cutting off ears. Each pass tries one corner of every polygon.

    Give the triangles, as numbers of corners (C, n - 2, 3), and which polygons ran out of ears.
    """
    count, n = flat.shape
    # The corners that are left form a ring, linked both ways.
    before = np.tile(np.roll(np.arange(n), 1), (count, 1))
    after = np.tile(np.roll(np.arange(n), -1), (count, 1))
    alive = np.ones((count, n), bool)
    triangles = np.zeros((count, n - 2, 3), int)
    at = np.zeros(count, int)  # the corner to try
    done = np.zeros(count, int)  # triangles so far
    misses = np.zeros(count, int)  # tries since the last ear
    while True:
        busy = np.flatnonzero((done < n - 2) & (misses <= 2 * (n - done)))
        if len(busy) == 0:
            return triangles, done < n - 2
        trio = np.c_[before[busy, at[busy]], at[busy], after[busy, at[busy]]]
        a, b, c = flat[busy[:, None], trio].T[..., None]
        blocked = (_in_triangle(flat[busy], a, b, c, slack[busy, None]) & alive[busy]).any(1)
        area = _signed_area(a, b, c)[:, 0]
        # A corner of no area is cut off only when a whole round has found nothing better.
        spike = (np.abs(area) <= slack[busy]) & (misses[busy] >= n - done[busy])
        ear = ((area > slack[busy]) & ~blocked) | spike

        cut = busy[ear]
        left, middle, right = trio[ear].T
        triangles[cut, done[cut]] = trio[ear]
        after[cut, left] = right
        before[cut, right] = left
        alive[cut, middle] = False
        done[cut] += 1
        misses[busy] = np.where(ear, 0, misses[busy] + 1)
        at[busy] = np.where(ear, after[busy, trio[:, 2]], trio[:, 2])


def _in_triangle(points: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Say which points lie in an anticlockwise triangle or on its sides, but not on its corners."""
    inside = (points != a) & (points != b) & (points != c)
    for start, end in ((a, b), (b, c), (c, a)):
        inside &= _signed_area(start, end, points) >= -slack
    return inside
