"""The inputs of the built-in network: scaled coordinates, Chebyshev polynomials, and singular functions.

The products of Chebyshev polynomials go to the last layer. The singular functions are those that a smooth network
cannot make, at a corner, an edge or a hole. All their values and gradients are found at once. Each function is a sum of
the real parts of multiples of *monomials* w^a conj(w)^b, some with a factor log w. At a corner w is ζ, and at a hole it
is z. NumPy finds the logarithms and the powers, and `monomials` does the rest.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from numpy.polynomial.chebyshev import chebder
from torch import Tensor

from ...support.threads import with_helpers

JUST_INSIDE = -1e-12  # the z that stands for the corner itself
NEARLY_WHOLE = 1e-3  # a "log" term with a power this close to a whole number takes its limit

_ENTRIES_AT_ONCE = 1 << 15  # points × monomials, which stay in cache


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


class _Monomial(NamedTuple):
    owner: int  # the singularity
    a: float
    b: float
    logarithmic: bool
    # The correction reads the corner for all points on some edges, and wants the slope along a fixed face.
    flat_at_corner: bool


class SingularJets:
    """Evaluates the functions of `singularities`. Taken in turn, each goes to one of `rows` as (f - shift) × scale."""

    def __init__(self, singularities: Sequence[Singularity], rows: ndarray, shift: ndarray, scale: ndarray) -> None:
        # The tables are those that `monomials` describes.
        numbers: dict[_Monomial, int] = {}
        functions: list[tuple[float, ...]] = []
        entries: list[tuple[float, ...]] = []
        for owner, each in enumerate(singularities):
            parts = [part for term in each.terms for part in _parts(owner, *term)]
            for mix in np.eye(len(parts)) if each.mix is None else each.mix:
                i = len(functions)
                first = len(entries)
                for share, part in zip(mix, parts, strict=True):
                    for monomial, factor in part.items() if share else ():
                        scaled = share * factor * scale[i]
                        entries.append((numbers.setdefault(monomial, len(numbers)), scaled.real, scaled.imag))
                functions.append((owner, rows[i], -shift[i] * scale[i], first, len(entries)))
        self._functions, self._entries = np.array(functions, float), np.array(entries, float)
        self._monomials = np.array(list(numbers), float).reshape(-1, 5)
        self._owners = self._monomials[:, 0].astype(int)
        a, b = self._monomials[:, 1:2], self._monomials[:, 2:3]
        self._growth, self._winding = (a + b) / 2, (a - b) / 2
        dim = len(singularities[0].origin)
        self._planes = np.zeros((len(singularities), 4, 3))
        for plane, each in zip(self._planes, singularities, strict=True):
            plane[0, :dim], plane[1:3, :dim] = each.origin, each.frame
            plane[3] = each.blur, each.is_pole, -1 if each.material is None else each.material

    def fill(self, x: ndarray, materials: ndarray, jets: ndarray) -> None:
        """Write the functions' jets at points (D, N) into their rows of `jets` (F, 1 + D, N)."""
        from . import monomials  # it imports Numba

        total, lanes = x.shape[1], monomials.LANES
        if not (total and len(self._functions)):
            return
        if total < lanes:  # the kernels take whole blocks, so the last point is repeated
            points = np.minimum(np.arange(lanes), total - 1)
            padded = jets.take(points, 2)
            self.fill(x.take(points, 1), materials[points], padded)
            jets[:] = padded[..., :total]
            return
        if (len(x), total) != (jets.shape[1] - 1, len(materials)) or self._functions[:, 1].max() >= len(jets):
            raise ValueError("These points do not fit these functions.")  # the kernels check nothing
        size = min(max(_ENTRIES_AT_ONCE // len(self._monomials), lanes), total) // lanes * lanes
        material_numbers = materials.astype(np.float64)

        @np.errstate(all="ignore")  # a point of another material may lie on a cut
        def block(start: int) -> None:
            count = min(size, -(-(total - start) // lanes) * lanes)
            start = min(start, total - count)  # the last overlaps the one before, and writes the same there
            w = np.empty((len(self._planes), 6, count))
            monomials.coordinates(self._planes, x, start, w)
            real, imaginary = w[:, 0], w[:, 1]
            np.arctan2(imaginary, real, out=imaginary)
            np.log(w[:, 2], out=real)
            sizes, turns = real[self._owners], imaginary[self._owners]
            np.exp(np.multiply(sizes, self._growth, out=sizes), out=sizes)
            # The tangent of half the angle gives its sine and its cosine, in a tenth of their time.
            np.tan(np.multiply(turns, self._winding, out=turns), out=turns)
            tables = self._planes, self._monomials, self._functions, self._entries
            work = np.empty((len(sizes), 6, lanes))
            monomials.assemble(*tables, w, sizes, turns, material_numbers, work, jets, start)

        with_helpers(block, range(0, total, size))


def _parts(owner: int, kind: str, power: float) -> list[dict[_Monomial, complex]]:
    """Write each of a term's two functions as the factors on its monomials."""

    def monomial(a: float, b: float = 0, logarithmic: bool = False) -> _Monomial:
        return _Monomial(owner, a, b, logarithmic, kind != "pole" and 0 < power < 1)

    whole = round(power)
    if kind == "pole" and power == 0:
        return [{monomial(0, logarithmic=True): 1}, {monomial(-1, -1): 1}]
    if kind == "pole":
        term = {monomial(-power): 1.0}
    elif kind == "power":
        term = {monomial(power): 1.0}
    elif kind == "mixed":
        term = {monomial(power - 1, 1): 1.0}
    elif abs(power - whole) < NEARLY_WHOLE:
        term = {monomial(whole, logarithmic=True): 1.0}
    else:
        term = {monomial(power): 1 / (power - whole), monomial(whole): -1 / (power - whole)}
    return [{each: part * factor for each, factor in term.items()} for part in (1, -1j)]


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

    def jets_at(self, t: Tensor) -> Tensor:
        """Evaluate them with their gradients in x, (count, 1 + D, N), at t (D, N)."""
        return torch.from_numpy(self.jets).to(t) @ self._products(t, self._basis)

    def _products(self, t: Tensor, powers: np.ndarray) -> Tensor:
        if not len(powers):
            return t[:0]
        chebyshev = [torch.ones_like(t), 2 * t]
        while len(chebyshev) <= self._degree:
            chebyshev.append(4 * t * chebyshev[-1] - chebyshev[-2])
        first, *others = (table[own] for table, own in zip(torch.stack(chebyshev, 1), powers.T, strict=True))
        return math.prod(others, start=first)


@dataclass(frozen=True)
class Features:
    """The inputs of a network, in four kinds.

    1. The scaled coordinates t = matrix @ (x - centre).
    2. Some of the mesh's lowest `modes`.
    3. The functions of the singularities, each as (f - shift) × scale. Those that enter the first layer come first.
    4. The products of Chebyshev polynomials in 2t, of degrees 2 to `degree`.
    """

    centre: list[float]
    matrix: list[list[float]]
    singularities: list[Singularity] = field(default_factory=list)
    shift: list[float] = field(default_factory=list)
    scale: list[float] = field(default_factory=list)
    degree: int = 1
    thin_axes: int = 0  # how many of the first axes cross a slender body
    thin_degree: int = 0  # the most that the polynomials have in those
    modes: int = 0

    @classmethod
    def unit(cls, dim: int) -> "Features":
        """Make the inputs for points about the unit cube: their coordinates alone."""
        return cls([0.5] * dim, np.eye(dim).tolist())

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Features":
        """Make the inputs that `record` described. Older files have no thin axes and no modes."""
        singularities = [Singularity(**each) for each in record["singularities"]]
        return cls(
            record["centre"],
            record["matrix"],
            singularities,
            record["shift"],
            record["scale"],
            record["degree"],
            record.get("thin_axes", 0),
            record.get("thin_degree", 0),
            record.get("modes", 0),
        )

    def record(self) -> dict[str, Any]:
        """Describe the inputs in a form that JSON can hold."""
        return asdict(self)

    @property
    def count(self) -> int:
        """The number of inputs."""
        return len(self.matrix) + self.modes + self.singular + len(self.polynomials.powers)

    @cached_property
    def inner(self) -> int:
        """The number of those that enter the first layer."""
        return len(self.matrix) + self.modes + sum(each.inner for each in self.singularities)

    @cached_property
    def singular(self) -> int:
        """The number of singular functions."""
        return sum(each.count for each in self.singularities)

    @cached_property
    def polynomials(self) -> Polynomials:
        return Polynomials(np.array(self.matrix), self.degree, self.thin_axes, self.thin_degree)

    @cached_property
    def _singular_jets(self) -> SingularJets:
        # Where each singularity's functions in turn go among the inputs.
        last_layer_only = np.concatenate([np.arange(each.count) >= each.inner for each in self.singularities])
        places = np.argsort(np.argsort(last_layer_only, kind="stable"))
        if self.scale:
            shift, scale = np.array(self.shift), np.array(self.scale)
        else:
            shift, scale = np.zeros(len(places)), np.ones(len(places))
        return SingularJets(self.singularities, len(self.matrix) + self.modes + places, shift[places], scale[places])

    def lift(self, x: Tensor, materials: np.ndarray, modes: Tensor | None = None) -> Tensor:
        """Give the jets (F, 1 + D, N) of all but the polynomials, as the outputs for `materials` (N,) see them."""
        points = np.ascontiguousarray(x.detach().numpy().T, np.float64)
        matrix = np.array(self.matrix)
        jets = np.empty((len(matrix) + self.modes + self.singular, 1 + len(points), len(x)))
        jets[: len(matrix), 0] = matrix @ (points - np.array(self.centre)[:, None])
        jets[: len(matrix), 1:] = matrix[..., None]
        if modes is not None:
            jets[len(matrix) : len(matrix) + self.modes] = modes.numpy() / 2  # to span about 1, as the others do
        if self.singularities:
            self._singular_jets.fill(points, materials, jets)
        return torch.from_numpy(jets)

    def values(self, x: Tensor, materials: np.ndarray | None, modes: Tensor | None = None) -> Tensor:
        """Evaluate the same, (N, F), at points (N, D), for autograd. Only singular ones need the `materials`."""
        # Under torch.vmap, older versions of torch fail in `new_tensor`.
        centre, matrix = (torch.tensor(each, dtype=x.dtype, device=x.device) for each in (self.centre, self.matrix))
        t = (x - centre) @ matrix.T
        first = [t[:, :0]]
        later = []
        for each in self.singularities:
            own = np.arange(len(x)) if each.material is None else np.flatnonzero(materials == each.material)
            found = x.new_zeros(len(x), each.count).index_copy(0, torch.from_numpy(own), each.values(x[own]))
            first.append(found[:, : each.inner])
            later.append(found[:, each.inner :])
        singular = torch.cat(first + later, 1)
        if self.scale:
            singular = (singular - x.new_tensor(self.shift)) * x.new_tensor(self.scale)
        return torch.cat([t, singular] if modes is None else [t, modes / 2, singular], 1)
