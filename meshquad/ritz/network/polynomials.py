"""Products of Chebyshev polynomials, as inputs of the network's last layer."""

import math
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebder
from torch import Tensor


class Polynomials:
    """The products of degrees 2 to `degree` in 2t, where t = matrix @ (x - centre).

    Their degree in the first `thin_axes` axes together is at most `thin_degree`.

    The slopes of such a polynomial are sums of others. So at each point only the values of the basis, which is all the
    products up to that degree, are worked out, and the constant array `jets` turns them into values and gradients.
    """

    def __init__(self, matrix: np.ndarray, degree: int, thin_axes: int = 0, thin_degree: int = 0) -> None:
        self._matrix = matrix
        self._degree = degree
        every = np.indices([degree + 1] * len(matrix)).reshape(len(matrix), -1).T
        every = every[(every.sum(1) <= degree) & (every[:, :thin_axes].sum(1) <= thin_degree)]
        self.powers = every[every.sum(1) >= 2]  # (count, D) each polynomial's degree along each axis
        self._basis = every[:0]
        if degree > 1:
            self._basis = np.r_[every[every.sum(1) < 2], self.powers]
        # Each polynomial is divided by this, so that its slope is like that of the other inputs.
        self.steepness = np.square(self.powers).sum(1)

    @property
    def n_basis(self) -> int:
        return len(self._basis)

    @cached_property
    def jets(self) -> np.ndarray:
        """The matrices (count, 1 + D, n_basis) that turn the basis's values into each polynomial's jets."""
        slopes = np.pad(chebder(np.eye(self._degree + 1)), ((0, 1), (0, 0))).T  # T_i' = Σ slopes[i, j] T_j
        same = self.powers[:, None] == self._basis
        along = [
            2 * slopes[self.powers[:, None, axis], self._basis[:, axis]] * np.delete(same, axis, 2).all(2)
            for axis in range(len(self._matrix))
        ]
        jets = np.concatenate([same.all(2)[None], np.tensordot(self._matrix.T, along, 1)])
        return np.ascontiguousarray((jets / self.steepness[:, None]).transpose(1, 0, 2))

    @cached_property
    def steps(self) -> np.ndarray:
        """The recurrence (n_basis, 5) that gives each product after the first from two earlier ones.

        A row has an axis, the products whose degrees along it are lower by 1 and by 2, whether the latter exists, and
        the product's `steepness`, which is 0 below the second degree.
        """
        numbers = {tuple(powers): number for number, powers in enumerate(self._basis.tolist())}
        steps = np.zeros((len(numbers), 5), np.int64)
        for step, powers in zip(steps[1:], self._basis[1:], strict=True):
            axis = np.flatnonzero(powers)[-1]
            unit = np.arange(len(powers)) == axis
            one_lower = numbers[tuple(powers - unit)]
            two_lower = numbers.get(tuple(powers - 2 * unit), 0)
            step[:4] = axis, one_lower, two_lower, powers[axis] > 1
        steps[len(steps) - len(self.powers) :, 4] = self.steepness
        return steps

    def values(self, t: Tensor) -> Tensor:
        """Evaluate the polynomials, (N, count), at t (N, D), for autograd."""
        return self._products(t.T, self.powers).T / torch.tensor(self.steepness, dtype=t.dtype, device=t.device)

    def _products(self, t: Tensor, powers: np.ndarray) -> Tensor:
        if not len(powers):
            return t[:0]
        chebyshev = [torch.ones_like(t), 2 * t]
        while len(chebyshev) <= self._degree:
            chebyshev.append(4 * t * chebyshev[-1] - chebyshev[-2])
        first, *others = (table[own] for table, own in zip(torch.stack(chebyshev, 1), powers.T, strict=True))
        return math.prod(others, start=first)
