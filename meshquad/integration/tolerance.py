"""How wide an interval may be."""

from dataclasses import dataclass

import numpy as np

from ..quadrature.pilots.integrand import Integrand
from ..quadrature.pilots.schemes import TINY
from .derivatives import NEGLIGIBLE
from .sums import Sums

_CHEAP = 20_000  # evaluations beyond the search within which a seeming zero is pursued, in case it is only small
_PURSUIT = 1e-3  # meanwhile it is measured against this share of its mass, and afterwards against the whole
_LIKE_ZERO = 4  # standard errors, within which a value cannot be told from zero
_CANCELLED = 1e-3  # of its mass, the least size of a derivative, since an optimiser drives it to zero


@dataclass(frozen=True)
class Tolerance:
    """The half-widths that a run may end with.

    For a part of an integral, the half-width is `share` of the whole's, and lies between `least` and `most`.
    """

    rtol: float
    atol: float
    gradient_rtol: float  # for the entries beyond the integrand's own, which are its derivatives
    integrand: Integrand
    searching: float  # about the evaluations that the search takes
    share: float = 1.0
    least: np.ndarray | float = 0.0
    most: np.ndarray | float = np.inf

    def allowed(self, value: np.ndarray, stderr: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Give the half-width (K,) that counts as converged.

        No relative tolerance can be met at zero. So unless `atol` says what is small, an entry that cannot be told
        from zero is measured against the integral of its absolute value.
        """
        return self._widths(value, stderr, mass, 1.0)

    def aim(self, value: np.ndarray, stderr: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Give the half-width to work towards."""
        still_cheap = self.integrand.n_points < self.searching + _CHEAP
        return self._widths(value, stderr, mass, _PURSUIT if still_cheap else 1.0)

    def gradient_error(self, sums: Sums) -> float:
        """Give the largest relative half-width among the derivatives."""
        sizes = np.maximum(self._sizes(sums.value, sums.stderr, sums.mass, 1.0), TINY)
        errors = np.where(np.asarray(sums.divergent) > 0, np.inf, sums.half_width / sizes)
        return float(errors[self.integrand.own_width :].max(initial=0))

    def _widths(self, value: np.ndarray, stderr: np.ndarray, mass: np.ndarray, strictness: float) -> np.ndarray:
        rtol = np.where(np.arange(len(value)) < self.integrand.own_width, self.rtol, self.gradient_rtol)
        widths = np.maximum(self.atol, rtol * self._sizes(value, stderr, mass, strictness))
        return np.clip(self.share * widths, self.least, self.most)

    def _sizes(self, value: np.ndarray, stderr: np.ndarray, mass: np.ndarray, strictness: float) -> np.ndarray:
        """Give what each entry's error is measured against. For a seeming zero that is `strictness` times its mass."""
        size, stderr, mass = self._moduli(value), self._moduli(stderr), self._moduli(mass)
        own = self.integrand.own_width
        like_zero = size <= _LIKE_ZERO * stderr
        values = size[:own]
        if not self.atol:
            values = np.where(like_zero, np.maximum(size, strictness * mass), size)[:own]
        slopes = np.maximum(size, np.where(like_zero, 1, _CANCELLED) * mass)[own:]
        # A derivative that is nothing but the rounding of the value has no digits to find.
        whole = np.resize(mass[:own], len(slopes))
        slopes = np.where(mass[own:] < NEGLIGIBLE * whole, whole, slopes)
        return np.concatenate([values, slopes])

    def _moduli(self, entries: np.ndarray) -> np.ndarray:
        if self.integrand.is_complex:
            return np.hypot(entries[::2], entries[1::2]).repeat(2)
        return np.abs(entries)

    @property
    def digits(self) -> float:
        """Roughly how many digits are asked for. Without `rtol`, that is unknown beforehand."""
        return float(np.ceil(-np.log10(self.rtol))) if self.rtol else 8.0

    @property
    def inset(self) -> float:
        """How near a patch's boundary its probes go, as a share of its size: a thinner layer cannot matter."""
        nearest = np.log10(self.integrand.eps) // 1 + 6  # so that rounding does not move them much
        return 10.0 ** np.clip(-self.digits - 1, nearest, -4)
