"""Cutting polygons into cells that cover each exactly, whether it is convex or not."""

import numpy as np

from ..mesh.blocks import chunks

MOST_CORNERS = 3000  # of a polygon that is not convex; the work grows with the square
_STRAIGHT = 1e-12  # of the polygon's area


def split_polygons(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For polygons (C, n) in space: which stay quadrilaterals, which cannot be cut, and triangles (C, n - 2, 3)."""
    count, n = rows.shape
    fan = np.c_[np.zeros(n - 2, int), 1 : n - 1, 2:n]
    triangles, keep, failed = rows[:, fan], np.zeros(count, bool), np.zeros(count, bool)
    for part in chunks(count, (1 << 18) // n):
        flat, area = _flattened(points[rows[part]])
        edges = np.roll(flat, -1, 1) - flat
        turns = edges * np.roll(edges, 1, 1).conj()
        slack = _STRAIGHT * area[:, None]
        if n == 4:
            easy = keep[part] = ~(turns.imag < -slack).any(1)
        else:
            once = np.abs(np.angle(turns).sum(1)) < 3 * np.pi  # a star also turns one way, but twice round
            easy = ((turns.imag > slack).all(1) & once) | ~(np.abs(turns.imag) > slack).any(1)
        hard = np.flatnonzero(~easy)
        if n > MOST_CORNERS:
            failed[part.start + hard] = True
        elif len(hard):
            corners, stuck = _clip_ears(flat[hard], slack[hard, 0])
            triangles[part.start + hard] = rows[part.start + hard[:, None, None], corners]
            failed[part.start + hard] = stuck | _crosses_itself(flat[hard], slack[hard])
    return keep, failed, triangles


def _flattened(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Polygons (C, n, 3) as complex numbers (C, n) in their own planes, anticlockwise, and their areas (C,)."""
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
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def _left(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Twice the signed area of each triangle."""
    return ((b - a).conj() * (c - a)).imag


def _crosses_itself(flat: np.ndarray, slack: np.ndarray) -> np.ndarray:
    a, b = flat, np.roll(flat, -1, 1)
    crossed = np.zeros(len(flat), bool)
    for shift in range(2, flat.shape[1] // 2 + 1):
        c, d = np.roll(a, shift, 1), np.roll(b, shift, 1)
        sides = np.stack([_left(a, b, c), _left(a, b, d), _left(c, d, a), _left(c, d, b)])
        signs = np.sign(sides) * (np.abs(sides) > 1e6 * slack)
        crossed |= ((signs[0] * signs[1] < 0) & (signs[2] * signs[3] < 0)).any(1)
    return crossed


def _clip_ears(flat: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Corner numbers (C, n - 2, 3) and which polygons ran out of ears. Each turn tries one corner of every polygon."""
    count, n = flat.shape
    before, after = (np.tile(np.roll(np.arange(n), shift), (count, 1)) for shift in (1, -1))
    alive, corners = np.ones((count, n), bool), np.zeros((count, n - 2, 3), int)
    at, done, misses = np.zeros((3, count), int)
    while len(busy := np.flatnonzero((done < n - 2) & (misses <= 2 * (n - done)))):
        trio = np.c_[before[busy, at[busy]], at[busy], after[busy, at[busy]]]
        others, tiny = flat[busy], slack[busy, None]
        a, b, c = flat[busy[:, None], trio].T[..., None]
        within = (_left(a, b, others) >= -tiny) & (_left(b, c, others) >= -tiny) & (_left(c, a, others) >= -tiny)
        blocked = (within & alive[busy] & (others != a) & (others != b) & (others != c)).any(1)
        area = _left(a, b, c)[:, 0]
        # A corner of no area is cut off only when a whole round has found nothing better.
        spike = (np.abs(area) <= slack[busy]) & (misses[busy] >= n - done[busy])
        ear = ((area > slack[busy]) & ~blocked) | spike
        cut, (left, middle, right) = busy[ear], trio[ear].T
        corners[cut, done[cut]] = trio[ear]
        after[cut, left], before[cut, right], alive[cut, middle] = right, left, False
        done[cut] += 1
        misses[busy] = np.where(ear, 0, misses[busy] + 1)
        at[busy] = np.where(ear, after[busy, trio[:, 2]], trio[:, 2])
    return corners, done < n - 2
