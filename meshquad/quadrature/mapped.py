"""Drawing one rule on one set of patches."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..mesh.maps import interpolate, stretch
from ..rules import CellRule, Stream
from .patches import Patches

_FEW = 3  # with more random coordinates than this, the single matrix product costs more than it saves


class Draw(NamedTuple):
    """Nodes and weights, with where each node lies. In a batch, each field has the draws along a first axis."""

    nodes: Tensor  # (N, D)
    weights: Tensor  # (N,)
    cells: Tensor  # (N,) the number of the node's cell
    reference: Tensor  # (N, d) the node in that cell's reference cell
    normals: Tensor | None = None  # (N, D) outward unit normals, if asked for


class PatchSample(NamedTuple):
    nodes: Tensor  # (B, C, J, D) for B draws of C patches
    weights: Tensor  # (B, C, J)
    reference: Tensor | None  # (B, C, J, d)


class MappedRule:
    """A rule and a set of patches, with all that does not change between draws worked out once."""

    def __init__(self, patches: Patches, rule: CellRule, dtype: torch.dtype, device: torch.device) -> None:
        self.patches, self.rule = patches, rule
        geometry, scales = patches.geometry, patches.scales()
        self._local = None if patches.frames is None else patches.frames.to(device, dtype)
        if patches.affine:
            frames = geometry.frames(patches.block, patches.rows)  # (1 + d, D, C)
            scales = scales * stretch(frames[1:])
            if patches.frames is not None:
                parts = torch.einsum("cki,ijc->kjc", patches.frames, frames[1:])
                frames = torch.cat([frames[:1] + parts[:1], parts[1:]])
            self._frames = frames.to(device, dtype)
        else:
            self._nodes = geometry.nodes(patches.block, patches.rows).to(device, dtype)
        self._scales = scales.to(device, dtype)

    def sample(
        self, count: int, stream: Stream, *, reference: bool = False, index: Tensor | None = None
    ) -> PatchSample:
        """`count` independent draws on every patch, or on the patches `index`."""
        pick = slice(None) if index is None else index
        scales, rule = self._scales[pick], self.rule
        size = (count, len(scales), rule.n_points)
        u, v = rule.draw(count * len(scales), stream)
        weights = rule.shares(v).view(size) * scales[:, None]
        quick = self.patches.affine and len(u) <= _FEW
        local = within = None
        if reference or not quick:
            local = within = rule.nodes(u).view(*size, rule.shape.dim)
            if self._local is not None:
                within = self._local[pick, :1] + local @ self._local[pick, 1:]
        if quick:
            nodes = _map_affine(rule, self._frames[..., pick], u.view(len(u), *size[:2]))
        elif self.patches.affine:
            assert local is not None
            frames = self._frames[..., pick].permute(2, 0, 1)
            nodes = frames[:, :1] + local @ frames[:, 1:]
        else:
            assert within is not None
            at = within.transpose(0, 1).flatten(1, 2)
            nodes, tangents = interpolate(self.patches.block.element, self._nodes[pick], at)
            nodes = nodes.unflatten(1, size[::2]).transpose(0, 1)
            weights = weights * stretch(tangents.movedim((2, 3), (0, 1))).unflatten(1, size[::2]).transpose(0, 1)
        return PatchSample(nodes, weights, within if reference else None)


def _map_affine(rule: CellRule, frames: Tensor, u: Tensor) -> Tensor:
    """Nodes (B, C, J, D) from frames (1 + d, D, C) and the rule's random numbers (K, B, C).

    Torch is slow along a last axis of 2 or 3. So the products of u and the frames are formed with cells last, and one
    matrix product both sums them and puts the coordinates last.
    """
    count, cells, space = *u.shape[1:], frames.shape[1]
    frames = frames[:, :, None]
    terms = torch.cat([frames.expand(-1, -1, count, -1), (u[:, None, None] * frames[1:]).flatten(0, 1)])
    mixing = _mixing(rule, space, u.dtype, u.device)
    return (terms.view(len(mixing), count * cells).T @ mixing).view(count, cells, rule.n_points, space)


@lru_cache(maxsize=256)
def _mixing(rule: CellRule, space: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    by_term = np.vstack([np.ones(rule.n_points), *rule.node_map.transpose(0, 2, 1)])
    return torch.tensor(np.kron(by_term, np.eye(space)), dtype=dtype, device=device)
