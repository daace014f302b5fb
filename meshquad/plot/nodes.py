"""The nodes that a picture shows, and the sizes of their balls."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ..mesh.blocks import in_space
from ..quadrature import Quadrature, quadrature_core
from ..rules import Stream
from .model import DisplayMesh

_STREAM = 0x706C6F74  # "plot": the key of the pictures' own random numbers
_RADIUS = (1, 0.3, 0.18, 0.125)  # by dimension: of a node with the mean weight, as a share of the nodes' spacing
# The bounds on a radius, as shares of the width of what is shown.
_LARGEST_RADIUS = (0.016, 0.016, 0.04, 0.04)  # by dimension
_LEAST_RADIUS = 0.002
_WEIGHTLESS_RADIUS = 0.003  # of the mesh's size, if all the weights are zero


class Nodes(NamedTuple):
    """Some nodes of one or more draws."""

    x: np.ndarray  # (N, 3) scaled
    weights: np.ndarray  # (N,)
    turns: np.ndarray  # (N,) the draw of each
    total: int  # how many the first draw has in the same cells

    @property
    def kept(self) -> int:
        """How many of them are from the first draw."""
        return int((self.turns == 0).sum())


def drawn_nodes(
    quadrature: Quadrature, model: DisplayMesh, selections: list[tuple[np.ndarray, int]], draws: int, redraws: int
) -> list[Nodes]:
    """Make some draws, with random numbers that the quadrature's own do not use.

    Parameters
    ----------
    quadrature : Quadrature
    model : DisplayMesh
    selections : list
        Pairs of some cells (C,), and the most nodes of each draw to keep there.
    draws : int
    redraws : int
        How often the user has asked for fresh nodes.

    Returns
    -------
    list of Nodes
        For each selection, its part of the same draws.
    """
    keys = (_STREAM, redraws) if redraws else (_STREAM,)
    stream = quadrature_core(quadrature).stream.child(*keys)
    selected = np.any([cells for cells, _ in selections], 0)
    found: list[list[Nodes]] = [[] for _ in selections]
    for turn in range(draws):
        weights, cells, reference = _one_draw(quadrature, selected, stream)
        for parts, (chosen, most) in zip(found, selections, strict=True):
            rows = np.flatnonzero(chosen[cells])
            some = np.sort(np.random.default_rng(0).choice(rows, min(most, len(rows)), replace=False))
            # Mapped afresh, since float32 nodes far from the origin have lost their digits.
            x = in_space(model.geometry.at(cells[some], reference[some].double())[0].numpy())
            parts.append(Nodes(x, weights[some].astype(float), np.full(len(some), turn), len(rows)))
    return [_joined(parts) for parts in found]


def ball_radii(model: DisplayMesh, nodes: Nodes, shown: np.ndarray, draws: int) -> np.ndarray:
    """Choose radii (N,) that fill a fixed share of the cells `shown` (C,), with none too large or too small to see."""
    dim = model.mesh.dim
    sizes = np.abs(nodes.weights)
    if not sizes.any():
        return np.full(len(sizes), _WEIGHTLESS_RADIUS)
    cell_width = spacing = 1.0
    if dim:
        cell_width = (sizes.sum() / draws / shown.sum()) ** (1 / dim) / model.scale
        spacing = sizes.mean() ** (1 / dim) / model.scale
    spread = float(np.ptp(np.r_[nodes.x, model.centres[shown]], axis=0).max())
    width = min(max(spread, cell_width), 1)
    radii = _RADIUS[dim] * spacing * (sizes / sizes.mean()) ** (1 / max(dim, 2))
    shrinking = min(1, _LARGEST_RADIUS[dim] * width / radii.max())
    return np.maximum(radii * shrinking, _LEAST_RADIUS * width)


def _one_draw(
    quadrature: Quadrature, within: np.ndarray, stream: Stream
) -> tuple[np.ndarray, np.ndarray, torch.Tensor]:
    """Draw the weights, cells and reference coordinates of the nodes in some cells (C,)."""
    found = []
    # Sampler by sampler, so that a close-up never holds a large mesh's whole draw.
    for sampler, _ in quadrature_core(quadrature).samplers():
        fields: Any = sampler.sample(1, stream, True, None)[:4]
        _, weights, cells, reference = (each[0].detach().cpu() for each in fields)
        inside = within[cells.numpy()]
        found.append((weights.numpy()[inside], cells.numpy()[inside], reference[inside]))
    all_weights, all_cells, all_references = zip(*found, strict=True)
    return np.concatenate(all_weights), np.concatenate(all_cells), torch.cat(all_references)


def _joined(draws: list[Nodes]) -> Nodes:
    x, weights, turns, totals = zip(*draws, strict=True)
    return Nodes(np.concatenate(x), np.concatenate(weights), np.concatenate(turns), totals[0])
