"""The powers r^α in which a solution grows from a corner."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

HIGHEST = 2.3
_GRID = np.arange(0.0503, HIGHEST, 0.001)


class Sector(NamedTuple):
    """One material's angle at a corner."""

    angle: float
    stiffness: float


def diffusion(sectors: Sequence[Sector], ends: tuple[bool, bool] | None) -> list[float]:
    """For sectors in turn, between two walls on which u is or is not fixed, or with `ends` None all the way round."""
    transfer = np.eye(2)  # takes (u, k ∂u/∂θ / α) across the sectors
    for angle, k in sectors:
        cos, sin = np.cos(_GRID * angle), np.sin(_GRID * angle)
        transfer = np.array([[cos, sin / k], [-k * sin, cos]]).transpose(2, 0, 1) @ transfer
    gap = np.trace(transfer, axis1=1, axis2=2) - 2 if ends is None else transfer[:, int(not ends[1]), int(ends[0])]
    roots = np.flatnonzero(gap[:-1] * gap[1:] < 0)
    return (_GRID[roots] + 0.001 * gap[roots] / (gap[roots] - gap[roots + 1])).tolist()


def elastic(angle: float, ends: np.ndarray, directions: np.ndarray, kappa: float) -> list[float]:
    """The real parts of Williams's exponents for one material.

    `ends` (2, 2) says which of two components are fixed on each wall, `directions` (2,) gives those components as
    unit complex numbers in the plane whose real axis is the first wall, and `kappa` is Kolosov's constant.
    """

    def determinant(power: np.ndarray) -> np.ndarray:
        # With φ = A z^α and ψ = B z^α, the displacement is κφ - z conj(φ') - conj(ψ), and the force on a wall is i
        # times the same with -1 for κ. The unknowns are A, B and their conjugates, which continues this to complex α.
        rows = []
        for theta, fixed in zip((0, angle), ends, strict=True):
            ahead, behind = np.exp(1j * power * theta), np.exp(-1j * power * theta)
            for direction, held in zip(directions, fixed, strict=True):
                factor, d = (kappa, direction) if held else (-1, 1j * direction)
                turned = np.exp(2j * theta) / d
                with_a = factor * ahead / d - power * ahead / turned, factor * behind * d - power * behind * turned
                rows.append([*with_a, -ahead * d, -behind / d])
        return np.linalg.det(np.array(rows).transpose(2, 0, 1))

    roots = (np.linspace(0.2, 2, 19)[:, None] + [0.01j, 0.3j]).ravel()
    with np.errstate(all="ignore"):
        for _ in range(40):
            value = determinant(roots)
            step = np.nan_to_num(1e-7 * value / (determinant(roots + 1e-7) - value))
            roots = roots - step / np.maximum(1, 5 * np.abs(step))
    found = roots[(np.abs(step) < 1e-5) & (roots.real > 0.1) & (roots.real < 2.02) & (np.abs(roots.imag) < 0.6)].real
    found = np.sort(found)
    return found[np.diff(found, prepend=0) > 0.01].tolist()
