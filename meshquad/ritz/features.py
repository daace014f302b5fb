"""The inputs of the built-in network: scaled coordinates, and functions that a smooth network cannot make."""

import itertools
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor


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
        return 2 * len(self.terms) if self.mix is None else len(self.mix)

    def plane(self, x: np.ndarray) -> np.ndarray:
        """z (N,) at points (N, D)."""
        a, b = np.array(self.frame) @ (x.T - np.array(self.origin)[:, None])
        # At a corner itself the gradient is infinite. Just inside, it is large, as a finite element's would be.
        return _complex(np.where(np.abs(a) + np.abs(b) < 1e-12, -1e-12, a), b)

    def jets(self, x: np.ndarray) -> np.ndarray:
        """(count, 1 + D, N). This is in NumPy, whose complex arithmetic is several times faster than torch's."""
        z = self.plane(x)
        if self.terms[0][0] == "pole":
            parts = [_pole(_reciprocal(z), power) for _, power in self.terms]
        else:
            inverse = _reciprocal(z - 1)
            zeta = z * inverse
            log = _complex(np.log(_square(zeta)) / 2, np.arctan2(zeta.imag.copy(), zeta.real.copy()))
            rate = -inverse * _reciprocal(z)  # the derivative of log ζ
            powers: dict[float, np.ndarray] = {}
            parts = [_corner(kind, power, zeta, log, rate, powers) for kind, power in self.terms]
        jets = np.empty((len(parts), 1 + x.shape[1], len(x)), complex)
        for target, (value, by_z, by_conjugate) in zip(jets, parts, strict=True):
            target[0] = value
            for row, along in zip(target[1:], _complex(*np.array(self.frame)), strict=True):
                np.multiply(by_z, along, out=row)
                if by_conjugate is not None:
                    row += by_conjugate * along.conjugate()
        real = np.stack([jets.real, jets.imag], 1).reshape(2 * len(parts), *jets.shape[1:])
        return real if self.mix is None else np.tensordot(self.mix, real, 1)


_Term = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # a value, and its derivatives in z and in conj(z)


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    z = np.empty(len(real), complex)
    z.real, z.imag = real, imaginary
    return z


def _square(z: np.ndarray) -> np.ndarray:
    return z.real * z.real + z.imag * z.imag


def _reciprocal(z: np.ndarray) -> np.ndarray:
    return z.conj() * (1 / _square(z))


def _power(zeta: np.ndarray, log: np.ndarray, power: float, known: dict[float, np.ndarray]) -> np.ndarray:
    """ζ^power, as a product if the powers that are `known` allow it."""
    if power == 0:
        return np.ones_like(zeta)
    known.setdefault(1.0, zeta)
    if power not in known:
        pair = next(((a, b) for a in known for b in known if abs(a + b - power) < 1e-9), None)
        if pair:
            known[power] = known[pair[0]] * known[pair[1]]
        else:
            size, angle = np.exp(log.real * power), torch.from_numpy(log.imag * power)
            known[power] = _complex(size * angle.cos().numpy(), size * angle.sin().numpy())
    return known[power]


def _pole(inverse: np.ndarray, power: float) -> _Term:
    if power == 0:
        decay = _square(inverse)
        slope = 0.5 - 1j * decay
        return _complex(-np.log(decay) / 2, decay), slope * inverse, slope * inverse.conj()
    value = inverse
    for _ in range(int(power) - 1):
        value = value * inverse
    return value, -power * value * inverse, None


def _corner(
    kind: str, power: float, zeta: np.ndarray, log: np.ndarray, rate: np.ndarray, known: dict[float, np.ndarray]
) -> _Term:
    whole = round(power)
    if kind == "log" and abs(power - whole) < 1e-3:
        plain = _power(zeta, log, whole, known)
        return plain * log, (whole * log + 1) * plain * rate, None
    value = _power(zeta, log, power, known)
    if kind == "power":
        return value, power * value * rate, None
    if kind == "mixed":
        value = value * zeta.conj() * _reciprocal(zeta)
        return value, (power - 1) * value * rate, value * rate.conj()
    plain = _power(zeta, log, whole, known)
    value = (value - plain) / (power - whole)
    return value, (power * value + plain) * rate, None


@dataclass(frozen=True)
class Features:
    """The inputs: t = matrix @ (x - centre); the functions of each singularity, each as (f - shift) × scale; and the
    products of Chebyshev polynomials in 2t, of degrees 2 to `degree`. Those that enter the first layer come first.
    """

    centre: list[float]
    matrix: list[list[float]]
    singularities: list[Singularity] = field(default_factory=list)
    shift: list[float] = field(default_factory=list)
    scale: list[float] = field(default_factory=list)
    degree: int = 1

    @classmethod
    def unit(cls, dim: int) -> "Features":
        return cls([0.5] * dim, np.eye(dim).tolist())

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Features":
        singularities = [Singularity(**each) for each in record["singularities"]]
        return cls(
            record["centre"], record["matrix"], singularities, record["shift"], record["scale"], record["degree"]
        )

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def count(self) -> int:
        return len(self.matrix) + self.singular + len(self._powers)

    @property
    def inner(self) -> int:
        return len(self.matrix) + sum(each.inner for each in self.singularities)

    @property
    def singular(self) -> int:
        return sum(each.count for each in self.singularities)

    @cached_property
    def _powers(self) -> np.ndarray:
        powers = np.indices([self.degree + 1] * len(self.matrix)).reshape(len(self.matrix), -1).T
        return powers[(powers.sum(1) >= 2) & (powers.sum(1) <= self.degree)]

    @property
    def steepness(self) -> np.ndarray:
        """Each polynomial is divided by this, so that its slope is like that of the other inputs."""
        return np.square(self._powers).sum(1)

    def _polynomials(self, t: Tensor, target: Tensor) -> None:
        """Fill `target` (count, 1 + D, N) from the scaled coordinates' jets (d, 1 + D, N)."""
        # Along each axis, the jets (degree + 1, 1 + D, N) of T_0, T_1, ...
        tables = t.new_zeros(len(t), self.degree + 1, *t.shape[1:])
        tables[:, 0, 0], tables[:, 1] = 1, 2 * t
        for degree in range(2, self.degree + 1):
            tables[:, degree] = _product(tables[:, degree - 1], 4 * t).sub_(tables[:, degree - 2])
        scales, start = target.new_tensor(1 / self.steepness)[:, None, None], 0
        for leading, alike in itertools.groupby(self._powers.tolist(), key=lambda power: power[:-1]):
            last = [power[-1] for power in alike]
            factor = tables[0, 0]
            for table, power in zip(tables, leading, strict=False):
                factor = _product(table[power], factor) if power else factor
            rows = slice(start, start + len(last))
            _product(tables[-1, last[0] : last[-1] + 1], factor, target[rows]).mul_(scales[rows])
            start = rows.stop

    def jets(self, x: Tensor, materials: np.ndarray) -> Tensor:
        """(count, 1 + D, N) at points (N, D), as the outputs for `materials` (N,) see them."""
        matrix = x.new_tensor(self.matrix)
        jets = x.new_empty(self.count, 1 + x.shape[1], len(x))
        inner = len(matrix)
        jets[:inner, 0], jets[:inner, 1:] = matrix @ (x - x.new_tensor(self.centre)).T, matrix[..., None]
        if self.degree > 1:
            self._polynomials(jets[:inner], jets[inner + self.singular :])
        if not self.singularities:
            return jets
        points, rest = x.detach().cpu().numpy(), np.zeros((self.singular, *jets.shape[1:]))
        first, later = 0, self.inner - inner
        for each in self.singularities:
            own = slice(None) if each.material is None else np.flatnonzero(materials == each.material)
            found, split = each.jets(points[own]), each.inner
            rest[first : first + split, :, own] = found[:split]
            rest[later : later + len(found) - split, :, own] = found[split:]
            first, later = first + split, later + len(found) - split
        if self.scale:
            rest[:, 0] -= np.array(self.shift)[:, None]
            rest *= np.array(self.scale)[:, None, None]
        jets[inner : inner + self.singular] = torch.from_numpy(rest)
        return jets


def _product(a: Tensor, b: Tensor, out: Tensor | None = None) -> Tensor:
    """The product rule, on jets (..., 1 + D, N)."""
    out = torch.mul(a, b[..., :1, :], out=out)
    out[..., 1:, :].addcmul_(a[..., :1, :], b[..., 1:, :])
    return out
