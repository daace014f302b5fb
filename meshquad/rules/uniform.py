"""P0 and P1: a uniform point, alone (Haber 1966) or with images that balance it (Haber 1967; Taylor and Pardo)."""

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape
from .rule import CellRule, orbit_map
from .stream import Stream


def uniform_points(shape: Shape, count: int, stream: Stream) -> Tensor:
    """Draw independent points (d, count), uniform in the cell."""
    x = stream.uniform(shape.dim, count)
    start = 0
    for dim in shape.factors:
        # The gaps between sorted uniform numbers are uniform in a simplex.
        for last in range(start + dim - 1, start, -1):
            for i in range(start, last):
                low = torch.minimum(x[i], x[i + 1])
                torch.maximum(x[i], x[i + 1], out=x[i + 1])
                x[i] = low
        for i in range(start + dim - 1, start, -1):
            x[i] -= x[i - 1]
        start += dim
    if shape.cone:
        apex = torch.tensor(shape.vertices[-1], dtype=x.dtype, device=x.device)[:, None]
        depth = x[-1] ** (1 / shape.dim)
        x[-1] = 0
        x = torch.lerp(apex, x, depth)
    return x


def rules(shape: Shape) -> list[CellRule]:
    found = [_orbit_rule(shape, 0, shape.symmetries[:1])]
    if shape.dim and not shape.cone:
        found.append(_orbit_rule(shape, 1, _cycle(shape)))
    return found


def _orbit_rule(shape: Shape, degree: int, frames: np.ndarray) -> CellRule:
    def draw(count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        x = uniform_points(shape, count, stream)
        return x, x[:0]

    share_map = np.full((1, len(frames)), 1 / len(frames))
    return CellRule(f"P{degree}", shape, degree, orbit_map(frames), share_map, draw, symmetries=frames)


def _cycle(shape: Shape) -> np.ndarray:
    """Give the powers of the map that shifts each factor's vertices on by one. Only the centroid stays put."""
    step = np.zeros((1 + shape.dim, 1 + shape.dim))  # acts on rows (1, x)
    step[0, 0] = 1
    start = 1
    for dim in shape.factors:
        # The factor's first coordinate becomes 1 less the sum of them all, and each other becomes the one before.
        step[0, start] = 1
        step[start : start + dim, start] = -1
        step[start : start + dim - 1, start + 1 : start + dim] = np.eye(dim - 1)
        start += dim
    order = int(np.lcm.reduce([dim + 1 for dim in shape.factors]))
    return np.array([np.linalg.matrix_power(step, power)[:, 1:] for power in range(order)])
