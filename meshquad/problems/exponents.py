"""The powers r^α in which a solution grows from a corner."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

HIGHEST = 2.3  # the greatest power that is looked for

# The powers among which `diffusion` looks for changes of sign. They miss the round numbers, where many roots lie.
_SPACING = 0.001
_GRID = np.arange(0.0503, HIGHEST, _SPACING)

# Newton's method for Williams's exponents starts from these powers: near the real axis, and well off it.
_STARTS = (np.linspace(0.2, 2, 19)[:, None] + [0.01j, 0.3j]).ravel()
_NEWTON_STEPS = 40
_DIFFERENCE = 1e-7  # the step of the determinant's difference quotient
_SETTLED = 1e-5  # a last step shorter than this has found a root
_DISTINCT = 0.01  # roots closer than this count as one


class Sector(NamedTuple):
    """One material's angle at a corner."""

    angle: float
    stiffness: float


def diffusion(sectors: Sequence[Sector], ends: tuple[bool, bool] | None) -> list[float]:
    """Find the exponents of a scalar u, in rising order, for some sectors in turn.

    `ends` says whether u is fixed on the first face and on the last. It is None if the sectors go all the way round.
    """
    transfer = np.eye(2)  # takes (u, k ∂u/∂θ / α) across the sectors
    for angle, k in sectors:
        cos, sin = np.cos(_GRID * angle), np.sin(_GRID * angle)
        transfer = np.array([[cos, sin / k], [-k * sin, cos]]).transpose(2, 0, 1) @ transfer
    if ends is None:
        gap = np.trace(transfer, axis1=1, axis2=2) - 2  # zero if the transfer has an eigenvalue of 1
    else:
        # A fixed face has only a flux, and a free face only a value. The other one must be zero on the last face.
        first_fixed, last_fixed = ends
        gap = transfer[:, int(not last_fixed), int(first_fixed)]
    roots = np.flatnonzero(gap[:-1] * gap[1:] < 0)
    return (_GRID[roots] + _SPACING * gap[roots] / (gap[roots] - gap[roots + 1])).tolist()


def elastic(angle: float, ends: np.ndarray, directions: np.ndarray, kappa: float) -> list[float]:
    """Find the real parts of Williams's exponents for one material, in rising order.

    Parameters
    ----------
    angle : float
        Between the two faces.
    ends : ndarray (2, 2)
        Which of two components are fixed on each face.
    directions : ndarray (2,)
        Those components, as unit complex numbers in the plane whose real axis is the first face.
    kappa : float
        Kolosov's constant.
    """

    def determinant(power: np.ndarray) -> np.ndarray:
        # With φ = A z^α and ψ = B z^α, the displacement is κφ - z conj(φ') - conj(ψ), and the force on a face is i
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

    roots = _STARTS
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            value = determinant(roots)
            step = np.nan_to_num(_DIFFERENCE * value / (determinant(roots + _DIFFERENCE) - value))
            roots = roots - step / np.maximum(1, 5 * np.abs(step))  # no step is longer than 0.2
    near_starts = (roots.real > 0.1) & (roots.real < 2.02) & (np.abs(roots.imag) < 0.6)
    found = np.sort(roots[near_starts & (np.abs(step) < _SETTLED)].real)
    return found[np.diff(found, prepend=0) > _DISTINCT].tolist()
