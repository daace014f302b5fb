"""The values and gradients of all a network's singular functions at once.

Each function is a sum of the real parts of multiples of *monomials* w^a conj(w)^b, some with a factor log w. At a
corner w is ζ, and at a hole it is z. NumPy finds the logarithms and the powers, and `monomials` does the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...support.threads import with_helpers
from .singularity import NEARLY_WHOLE, Singularity

_ENTRIES_AT_ONCE = 1 << 15  # points × monomials, which stay in cache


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
