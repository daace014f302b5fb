"""Points that know their cell."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..mesh.blocks import by_block
from .mapped import Draw


class LocatedPoints(NamedTuple):
    cells: np.ndarray  # (N,)
    reference: Tensor  # (N, d)
    x: Tensor  # (N, D)

    def take(self, index: np.ndarray | slice) -> "LocatedPoints":
        return LocatedPoints(self.cells[index], self.reference[index], self.x[index])


def points_at(mesh: Mesh, cells: np.ndarray, reference: Tensor) -> LocatedPoints:
    return LocatedPoints(cells, reference, mesh._geometry.at(cells, reference)[0].detach())


def points_of(draw: Draw) -> LocatedPoints:
    """The nodes of one draw, or of a batch one draw after another."""
    cells = draw.cells.flatten().cpu().numpy()
    reference, x = (field.detach().to("cpu", torch.float64) for field in (draw.reference, draw.nodes))
    return LocatedPoints(cells, reference.reshape(len(cells), reference.shape[-1]), x.reshape(len(cells), x.shape[-1]))


def in_parent(parent: Mesh, facets: Mesh, points: LocatedPoints) -> LocatedPoints:
    """Turn points on a mesh of the parent's facets into points in the cells that those facets belong to."""
    assert facets._sides is not None
    sides = facets._sides.take(points.cells)
    reference = torch.empty(len(points.cells), parent.dim, dtype=torch.float64)
    for block, where, _ in by_block(parent._blocks, sides.cell):
        frames = torch.from_numpy(block.element.shape.facet_frames[sides.facet[where]])
        reference[where] = frames[:, 0] + (points.reference[where, :, None] * frames[:, 1:]).sum(1)
    return LocatedPoints(sides.cell, reference, points.x)
