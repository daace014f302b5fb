"""The polynomials that a cell's symmetries leave unchanged, in a basis that is cheap and well conditioned."""

import itertools
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape, gauss_rule


def _cube(x: Tensor) -> list[Tensor]:
    squares = (x - 0.5).square_().unbind()
    if len(x) == 1:
        return [squares[0]]
    total, product = squares[0] + squares[1], squares[0] * squares[1]
    if len(x) == 2:
        return [total, product]
    return [total + squares[2], torch.addcmul(product, total, squares[2]), product * squares[2]]


def _triangle(x: Tensor) -> list[Tensor]:
    a, b = x[:2] - 1 / 3
    total, product = a + b, a * b
    return [torch.addcmul(product, total, total, value=-1), product * total]


def _tetra(x: Tensor) -> list[Tensor]:
    # In these coordinates the vertices are four corners of a cube.
    a, b, c = (x + x.roll(1, 0)).sub_(0.5)
    product, total, square = a * b, torch.addcmul(a * a, b, b), c * c
    return [total + square, product * c, torch.addcmul(product * product, total, square)]


# For each cell, the polynomials whose products give all its invariants: their degrees, and their values at (d, count).
_GENERATORS: dict[str, tuple[tuple[int, ...], Callable[[Tensor], list[Tensor]]]] = {
    "line": ((2,), _cube),
    "quad": ((2, 4), _cube),
    "hexahedron": ((2, 4, 6), _cube),
    "triangle": ((2, 3), _triangle),
    "tetra": ((2, 3, 4), _tetra),
    "wedge": ((2, 3, 2), lambda x: _triangle(x) + _cube(x[2:])),
    "pyramid": ((2, 4, 1), lambda x: [*_cube(x[:2]), x[2]]),
}


class Invariants:
    """An orthonormal basis of the invariants of degree 1 to `degree`. Each has mean zero over the cell.

    Each function is a generator times an earlier function, less its part along all the earlier ones (Arnoldi's
    process). Plain products of the generators would lose several digits to cancellation.
    """

    def __init__(self, shape: Shape, degree: int) -> None:
        degrees, self._generators = _GENERATORS[shape.name]
        every = itertools.product(*(range(degree // each + 1) for each in degrees))
        powers = [power for power in every if np.dot(power, degrees) <= degree]  # of the generators, in each function
        powers.sort(key=lambda power: (np.dot(power, degrees), power))
        self.degrees = [int(np.dot(power, degrees)) for power in powers[1:]]
        nodes, shares = gauss_rule(shape, 2 * degree)
        generators = [each.numpy() for each in self._generators(torch.tensor(nodes.T))]
        basis = np.ones((1, len(shares)))
        self._steps: list[tuple[int, int, float]] = []
        self._parts = np.zeros((len(powers), len(powers)))
        for k, power in enumerate(powers[1:], 1):
            factor = int(np.flatnonzero(power)[0])
            earlier = powers.index((*power[:factor], power[factor] - 1, *power[factor + 1 :]))
            new = generators[factor] * basis[earlier]
            for _ in range(2):  # the second pass removes what rounding left of the first
                along = basis @ (shares * new)
                new = new - along @ basis
                self._parts[k, :k] -= along
            scale = float(shares @ new**2) ** -0.5
            self._parts[k] *= scale
            self._steps.append((factor, earlier, scale))
            basis = np.vstack([basis, scale * new])

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, x: Tensor) -> Tensor:
        """Give the values (M, count) at points (d, count)."""
        generators = self._generators(x)
        parts = _parts(self, x.dtype, x.device)
        basis = x.new_empty(1 + len(self), x.shape[1])
        rows = basis.unbind()
        rows[0].fill_(1)
        for k, (factor, earlier, scale) in enumerate(self._steps, 1):
            torch.mul(generators[factor], rows[earlier], out=rows[k]).addmv_(basis[:k].T, parts[k], beta=scale)
        return basis[1:]


@lru_cache(maxsize=256)
def _parts(invariants: Invariants, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    return [torch.tensor(row[:k], dtype=dtype, device=device) for k, row in enumerate(invariants._parts)]
