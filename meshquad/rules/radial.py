"""P3 on intervals, squares and cubes (Siegel and O'Brien 1985), and P2 on simplices (Taylor and Pardo).

Each is the orbit of a random point, and the centroid. With r the distance between them, the point has a density
∝ r², and the orbit takes the share E[r²]/r² of the cell. That share makes quadratics exact, and the density cancels
it, which makes the rule unbiased. Only the orbit's law matters, so the point is drawn in one sector of the cell.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..cells import SHAPES, Shape
from .rule import CellRule
from .stream import Stream


def rules(shape: Shape) -> list[CellRule]:
    match shape.name:
        case "line":
            return [_interval()]
        case "quad":
            return [_square()]
        case "hexahedron":
            return [_product(shape, _square(), _interval())]
        case "triangle" | "tetra":
            return [_simplex(shape)]
    return []


def _with_centroid(shape: Shape, arms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the node and share maps of an orbit with offsets `arms` (K, G, d) from the centroid, and the centroid."""
    count = arms.shape[1]
    node_map = np.zeros((1 + len(arms), count + 1, shape.dim))
    node_map[0] = shape.centroid
    node_map[1:, :count] = arms
    return node_map, np.array([[0] * count + [1], [1 / count] * count + [-1]])


def _root(u: Tensor, power: float | Tensor) -> Tensor:
    """Take u ** power in place. A logarithm and an exponential take a third of the time of `pow`."""
    if u.device.type != "cpu":
        return u.log_().mul_(power).exp_()
    values = u.numpy()  # NumPy's are twice as fast again, and do not wake torch's threads
    if isinstance(power, float) and power == 1 / 4:
        np.sqrt(np.sqrt(values, out=values), out=values)
        return u
    np.log(values, out=values)
    u.mul_(power)
    np.exp(values, out=values)
    return u


def _cube_root(x: Tensor) -> Tensor:
    return torch.from_numpy(np.cbrt(x.numpy())) if x.is_cpu else _root(x.abs(), 1 / 3).copysign_(x)


def _interval() -> CellRule:
    def draw(count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        x = _root(stream.uniform(1, count), 1 / 3)
        return x, (1 / 3) / (x * x)

    line = SHAPES["line"]
    return CellRule("P3", line, 3, *_with_centroid(line, np.array([[[0.5], [-0.5]]])), draw)


def _square() -> CellRule:
    def draw(count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        # A quarter turn takes the density's x² term to its y² term, so the first alone gives the orbit its law.
        u = stream.uniform(2, count)
        x = _root(u[0], 1 / 3)
        y = u[1].mul_(2).sub_(1)
        return u, ((2 / 3) / torch.addcmul(x * x, y, y))[None]

    turns = np.array([[[1, 0], [0, 1], [-1, 0], [0, -1]], [[0, 1], [-1, 0], [0, -1], [1, 0]]]) / 2
    return CellRule("P3", SHAPES["quad"], 3, *_with_centroid(SHAPES["quad"], turns), draw)


def _product(shape: Shape, a: CellRule, b: CellRule) -> CellRule:
    """Make the product of two independent rules. The second has one random coordinate."""

    def draw(count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        ua, va = a.draw(count, stream)
        ub, vb = b.draw(count, stream)
        return torch.cat([ua, ub]), torch.cat([vb, va, va * vb])

    node_map = np.zeros((len(a.node_map) + len(b.node_map) - 1, a.n_points, b.n_points, shape.dim))
    node_map[: len(a.node_map), ..., : a.shape.dim] = a.node_map[:, :, None]
    node_map[[0, -1], ..., a.shape.dim :] = b.node_map[:, None]
    flat = node_map.reshape(len(node_map), -1, shape.dim)
    return CellRule(a.name, shape, a.degree, flat, np.kron(a.share_map, b.share_map), draw)


def _simplex(shape: Shape) -> CellRule:
    """Make P2, which is drawn with no rejection.

    Let c_k be the centroid of the first k vertices. A point is c_n + Σ τ_k (c_(k-1) - c_k) with τ_k = t_k ⋯ t_n,
    and is uniform if each t_k has density ∝ t^(k-2). The steps are orthogonal in barycentric coordinates, so
    r² = Σ τ_k² / (k (k-1)), and the density ∝ r² is a mixture: its k-th term gives t_k … t_n two more powers.
    """
    n = shape.dim + 1
    levels = range(2, n + 1)
    lengths = [1 / (k * (k - 1)) for k in levels]
    masses = [length * math.prod((j - 1) / (j + 1) for j in levels if j >= k) for k, length in enumerate(lengths, 2)]
    mean_square = sum(masses)
    thresholds = [total / mean_square for total in itertools.accumulate(masses)]

    def draw(count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        u = stream.uniform(n, count)
        t, term = u[:-1], u[-1]  # the last number picks the mixture's term
        # t_2 runs along a whole edge, from -1 to 1, since the even permutations hold no reflection.
        side = t[0].mul_(2).sub_(1)
        side.lerp_(_cube_root(side), (term <= thresholds[0]).to(t.dtype))
        for k, row, threshold in zip(levels[1:-1], t[1:], thresholds[1:], strict=False):
            has_more_powers = (term <= threshold).to(t.dtype)
            _root(row, has_more_powers.mul_(1 / (k + 1) - 1 / (k - 1)).add_(1 / (k - 1)))
        _root(t[-1], 1 / (n + 1))
        square = (t[-1] * t[-1]).mul_(lengths[-1])
        for i in range(n - 3, -1, -1):
            t[i].mul_(t[i + 1])  # which is now τ
            square.addcmul_(t[i], t[i], value=lengths[i])
        return t, square.reciprocal_().mul_(mean_square)[None]

    centroids = np.tril(np.ones((n, n))) / np.arange(1, n + 1)[:, None]
    even = [order for order in itertools.permutations(range(n)) if np.linalg.det(np.eye(n)[list(order)]) > 0]
    arms = (centroids[:-1] - centroids[1:])[:, even] @ shape.vertices
    return CellRule("P2", shape, 2, *_with_centroid(shape, arms), draw)
