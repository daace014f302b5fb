"""The one form that every rule takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape
from .stream import Stream


class ReferenceSample(NamedTuple):
    nodes: Tensor  # (count, J, d)
    shares: Tensor  # (count, J), weights as shares of the cell's measure


@dataclass(frozen=True, eq=False, repr=False)
class CellRule:
    """A random rule whose nodes and weights are linear in a few random numbers.

    `draw(count, stream)` gives those numbers, u (K, count) and v (M, count). The nodes are
    node_map[0] + Σ u[k] node_map[1 + k] and the shares are share_map[0] + Σ v[m] share_map[1 + m].
    In this form a whole chunk of cells is mapped by one matrix product.

    `symmetries` is set if the rule is the orbit of a uniform point u under them, then perhaps some fixed nodes.
    `invariants` then gives v from u.
    """

    name: str
    shape: Shape
    degree: int
    node_map: np.ndarray  # (1 + K, J, d)
    share_map: np.ndarray  # (1 + M, J)
    draw: Callable[[int, Stream], tuple[Tensor, Tensor]]
    unbiased: bool = True
    symmetries: np.ndarray | None = None  # (G, 1 + d, d)
    invariants: Callable[[Tensor], Tensor] = lambda u: u[:0]

    def __repr__(self) -> str:
        return f"CellRule({self.name} on {self.shape.name}, {self.n_points} points)"

    @property
    def n_points(self) -> int:
        return self.share_map.shape[1]

    @property
    def fixed(self) -> np.ndarray:
        """Whether each node is in the same place in every draw."""
        return np.abs(self.node_map[1:]).sum((0, 2)) == 0

    def sample(self, count: int, stream: Stream) -> ReferenceSample:
        """Draw `count` independent rules."""
        u, v = self.draw(count, stream)
        return ReferenceSample(self.nodes(u), self.shares(v))

    def nodes(self, u: Tensor) -> Tensor:
        node_map = _maps(self, u.dtype, u.device)[0]
        return torch.addmm(node_map[0], u.T, node_map[1:]).view(u.shape[1], self.n_points, self.shape.dim)

    def shares(self, v: Tensor) -> Tensor:
        share_map = _maps(self, v.dtype, v.device)[1]
        return torch.addmm(share_map[0], v.T, share_map[1:])


@lru_cache(maxsize=256)
def _maps(rule: CellRule, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    node_map = torch.tensor(rule.node_map, dtype=dtype, device=device).flatten(1)
    return node_map, torch.tensor(rule.share_map, dtype=dtype, device=device)


def orbit_map(frames: np.ndarray, fixed: np.ndarray | None = None) -> np.ndarray:
    """Make the node map (1 + d, G + F, d) of a point's images under `frames` (G, 1 + d, d), then `fixed` (F, d)."""
    orbit = frames.transpose(1, 0, 2)
    if fixed is None:
        return orbit.copy()
    still = np.zeros((len(orbit), *fixed.shape))
    still[0] = fixed
    return np.concatenate([orbit, still], axis=1)
