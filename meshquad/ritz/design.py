"""Choosing the built-in network for a problem."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import MeshquadError
from ..rules import Seed
from .features import Features
from .network import Network
from .problem import Problem


def default_network(
    problem: Problem, widths: str | Sequence[int] | None, jumps: np.ndarray, cutoff: bool, seed: Seed
) -> Network:
    low, high = problem._extent
    features = Features(((low + high) / 2).tolist(), (np.eye(len(low)) / problem._length).tolist())
    if widths == "paper":
        return Network(features, outputs=problem._components, seed=seed)
    if isinstance(widths, str) or not isinstance(widths, list | tuple | None):
        raise MeshquadError(f'network must be "paper" or a list of widths such as [20, 20], not {widths!r}.')
    materials = int(problem._regions.max()) + 1
    network = Network(features, widths or (30, 30, 30), problem._components * materials, gain=2, direct=True, seed=seed)
    level, spread, _ = problem._scales()
    network.level[:], network.spread[:] = 0 if cutoff else level.repeat(materials), spread or 1
    network.layers()[-1][0].mul_(0.1)
    return network


class BoxCutoff:
    """Taylor and Pardo's factor Π t (1 - t), scaled to have unit H¹ seminorm on the unit cube."""

    def __init__(self, problem: Problem) -> None:
        self._low, high = map(torch.from_numpy, problem._extent)
        self._sides = high - self._low
        values = problem._fixed_values()
        if problem.mesh.dim != len(high) or not math.isclose(problem.mesh.measure, float(self._sides.prod())):
            raise MeshquadError(f"cutoff=True needs a box along the axes, and {problem.mesh.name} is not one.")
        walls = np.concatenate([np.zeros(0, int), *(each.sides for each in problem._constraints)])
        numbers = all(f is None or f.constant is not None for each in problem._constraints for f in each.values)
        if not (problem._fixed.all() and np.isin(walls, problem._facet_sides).all() and numbers) or any(
            each.max() > each.min() for each in values
        ):
            raise MeshquadError("cutoff=True needs one number as dirichlet data, on the whole boundary.")
        self._level = torch.stack([each[0] for each in values])

    def matrices(self, x: Tensor) -> Tensor:
        """(N, 1 + D, 1 + D): the product rule, as a map between jets."""
        dim = x.shape[1]
        t = ((x - self._low) / self._sides).T
        bumps, scale = t * (1 - t), math.sqrt(3 * 30 ** (dim - 1) / dim)
        matrices = torch.eye(1 + dim, dtype=x.dtype)[..., None] * (scale * bumps.prod(0))
        for axis in range(dim):
            others = bumps[[i for i in range(dim) if i != axis]].prod(0)
            matrices[1 + axis, 0] = scale * others * (1 - 2 * t[axis]) / self._sides[axis]
        return matrices.permute(2, 0, 1)

    def constant(self, count: int) -> Tensor | None:
        """(N, m, 1 + D): the jets of the wall's value, unless that is zero."""
        if not self._level.any():
            return None
        return torch.nn.functional.pad(self._level[:, None], (0, len(self._low))).expand(count, -1, -1)
