"""Meeting constant Dirichlet data on a box by a factor that vanishes on its boundary."""

import math

import numpy as np
import torch
from torch import Tensor

from ...errors import MeshquadError
from ...problems import Formulation
from .dirichlet import all_constant


class BoxCutoff:
    """Taylor and Pardo's factor Π t (1 - t), scaled to have unit H¹ seminorm on the unit cube."""

    def __init__(self, formulation: Formulation) -> None:
        self._low, high = map(torch.from_numpy, formulation.extent)
        self._sides = high - self._low
        if formulation.mesh.dim != len(high) or not math.isclose(formulation.mesh.measure, float(self._sides.prod())):
            raise MeshquadError(f"cutoff=True needs a box along the axes, and {formulation.mesh.name} is not one.")
        if formulation.pins:
            raise MeshquadError("cutoff=True meets data on the whole boundary only, and none on points or edges.")
        if formulation.moves:
            raise MeshquadError("cutoff=True needs a fixed box, but the mesh's points are learnable.")
        if not _has_one_value_all_round(formulation):
            raise MeshquadError("cutoff=True needs one number as dirichlet data, on the whole boundary.")
        self._constraints = formulation.constraints

    @property
    def level(self) -> Tensor:
        """The value of u on the boundary, (m,)."""
        given = zip(*(each.values for each in self._constraints), strict=True)
        return torch.stack([next(filter(None, functions)).constant.reshape(()) for functions in given])

    def factor(self, x: Tensor) -> Tensor:
        """Evaluate the factor, (N,), at points (N, D), for autograd."""
        t = (x - self._low) / self._sides
        return math.prod((t * (1 - t)).unbind(1), start=x.new_tensor(_scale(x.shape[1])))

    def matrices(self, x: Tensor) -> Tensor:
        """Write the product rule at points (N, D) as maps between jets, (N, 1 + D, 1 + D)."""
        dim = x.shape[1]
        t = (x.T.contiguous() - self._low[:, None]) / self._sides[:, None]
        scale = _scale(dim)
        bumps = t * (1 - t)
        slopes = (0.5 - t).mul_(2 * scale / self._sides[:, None])
        matrices = x.new_zeros(1 + dim, 1 + dim, len(x))
        matrices.diagonal().copy_((scale * bumps.prod(0))[:, None])
        for axis, slope in enumerate(slopes):
            matrices[1 + axis, 0] = math.prod((bumps[i] for i in range(dim) if i != axis), start=slope)
        return matrices.permute(2, 0, 1)

    def constant(self, count: int) -> Tensor | None:
        """Give the jets (N, m, 1 + D) of the boundary's value at `count` points, or None if that is zero."""
        level = self.level
        if not (level.any() or level.requires_grad):
            return None
        return torch.nn.functional.pad(level[:, None], (0, len(self._low))).expand(count, -1, -1)


def _has_one_value_all_round(formulation: Formulation) -> bool:
    """Say whether each component is fixed to one number on the whole boundary, and nowhere else."""
    if not formulation.fixed.all():
        return False
    for constraint in formulation.constraints:
        if not (all_constant(constraint.values) and np.isin(constraint.sides, formulation.boundary_sides).all()):
            return False
    return not any(values.max() > values.min() for values in formulation.fixed_vertex_values())


def _scale(dim: int) -> float:
    """Give 1 over the H¹ seminorm of Π t (1 - t). On one axis, its square integrates to 1/30 and its slope's to 1/3."""
    return math.sqrt(3 * 30 ** (dim - 1) / dim)
