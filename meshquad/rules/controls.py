"""The two rules that fail on purpose: a fixed Gauss rule, which a network overfits, and a biased P1."""

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape, gauss_rule
from .rule import CellRule
from .stream import Stream
from .uniform import uniform_points


def gauss(shape: Shape, degree: int) -> CellRule:
    """Make a rule with the same nodes in every draw. Its degree is the first odd one from `degree` on."""

    def draw(count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        return stream.uniform(0, count), stream.uniform(0, count)

    nodes, shares = gauss_rule(shape, degree)
    return CellRule(f"gauss{degree}", shape, degree | 1, nodes[None], shares[None], draw, unbiased=False)


def biased(shape: Shape) -> CellRule:
    """Balance a uniform point, like a lever, with an independent one on the opposite ray from the centroid.

    On an interval this is Taylor and Pardo's biased rule.
    """

    def draw(count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        x = uniform_points(shape, count, stream)
        arm = x - x.new_tensor(shape.centroid)[:, None]
        ratio = stream.uniform(1, count) / (x.new_tensor(-shape.gauge) @ arm).amax(0).clamp(min=1e-30)
        return torch.cat([arm, -ratio * arm]), 1 / (1 + ratio)

    node_map = np.concatenate([np.tile(shape.centroid, (1, 2, 1)), np.eye(2 * shape.dim).reshape(-1, 2, shape.dim)])
    return CellRule("biased", shape, 1, node_map, np.array([[1.0, 0.0], [-1.0, 1.0]]), draw, unbiased=False)
