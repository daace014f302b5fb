"""The functions that a smooth network cannot make, at one corner, edge or hole."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

JUST_INSIDE = -1e-12  # the z that stands for the corner itself
NEARLY_WHOLE = 1e-3  # a "log" term with a power this close to a whole number takes its limit


@dataclass(frozen=True)
class Singularity:
    """Functions of z, a complex coordinate in a plane across a corner, an edge or a hole: z = frame @ (x - origin).

    Each term (kind, α) gives two functions, the real and imaginary parts of:

    - "power": ζ^α, with ζ = z / (z - 1). Its cut is the segment from 0 to 1, which lies outside the domain.
    - "log": (ζ^α - ζⁿ) / (α - n) for the whole number n nearest α, which becomes ζⁿ log ζ.
    - "mixed": conj(ζ) ζ^(α-1), the second function of elasticity.
    - "pole": z^-α, for a whole α. With α = 0 it is log |z| and 1 / |z|², which need no cut.
    """

    origin: list[float]
    frame: list[list[float]]  # (2, D)
    terms: list[tuple[str, float]]
    inner: int  # how many of the functions enter the first layer; all reach the last
    material: int | None = None  # the one material in which the functions are not zero
    mix: list[list[float]] | None = None  # (count, 2 × terms): combinations of the terms' functions, in their place

    @property
    def count(self) -> int:
        """The number of its functions."""
        return 2 * len(self.terms) if self.mix is None else len(self.mix)

    @property
    def leading_power(self) -> float:
        """The α of its first term. At a corner that is the least, and under 1 the gradient is infinite there."""
        return self.terms[0][1]

    @property
    def is_pole(self) -> bool:
        """Whether it belongs to a hole, and not to a corner."""
        return self.terms[0][0] == "pole"

    @property
    def blur(self) -> float:
        """How far rounding may move z."""
        return 1e-12 + 1e-15 * float((np.abs(self.frame) @ np.abs(self.origin)).max())

    def plane(self, x: np.ndarray) -> np.ndarray:
        """Give the complex coordinate z, (N,), of points (D, N)."""
        return ((x - np.array(self.origin)[:, None]).T @ np.array(self.frame).T).view(complex)[:, 0]

    def is_at(self, z: np.ndarray) -> np.ndarray:
        """List those of z (N,) that are the corner itself, but for rounding."""
        blur = self.blur
        near = np.flatnonzero(np.abs(z.real) < blur)
        return near[np.abs(z.imag[near]) < blur]

    def values(self, x: Tensor) -> Tensor:
        """Evaluate the functions, (N, count), at points (N, D), for autograd."""
        in_plane = (x - x.new_tensor(self.origin)) @ x.new_tensor(self.frame).T
        z = torch.complex(*in_plane.unbind(1))
        z = z.index_fill(0, torch.from_numpy(self.is_at(z.detach().numpy())), JUST_INSIDE)
        terms = torch.stack([_term(kind, power, z) for kind, power in self.terms], 1)
        values = torch.stack([terms.real, terms.imag], 2).flatten(1)
        if self.mix is None:
            return values
        return values @ x.new_tensor(self.mix).T


def _term(kind: str, power: float, z: Tensor) -> Tensor:
    """Evaluate one term as a complex number, as `Singularity` defines it."""
    if kind == "pole" and power == 0:
        square = z.real**2 + z.imag**2
        return torch.complex(square.log() / 2, 1 / square)
    if kind == "pole":
        return z ** -int(power)
    zeta = z / (z - 1)
    whole = round(power)
    log = zeta.log()
    if kind == "power":
        return (power * log).exp()
    if kind == "mixed":
        return zeta.conj() * ((power - 1) * log).exp()
    if abs(power - whole) < NEARLY_WHOLE:
        return (whole * log).exp() * log
    return ((power * log).exp() - (whole * log).exp()) / (power - whole)
