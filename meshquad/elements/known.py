"""A finite element function as a datum of a later problem."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..mesh import core_of
from ..quadrature.mapped import LocatedPoints
from .space import Space


@dataclass(frozen=True)
class KnownField:
    """The function with nodal `values` (N, m)."""

    space: Space
    values: np.ndarray

    def __call__(self, x: Tensor, cells: np.ndarray) -> Tensor:
        """Evaluate it, (m, N), at points (N, D) of `cells` (N,)."""
        x = x.detach()
        reference = core_of(self.space.formulation.mesh).locator.invert(x.numpy(), cells)[0]
        elements, local = self.space.subdivision.find(LocatedPoints(cells, reference, x))
        return torch.from_numpy(self.space.values(self.values, elements, local).T.copy())
