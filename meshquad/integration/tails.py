"""Widening an error bar for what draws miss of a singularity. `singularities.py` defines the tail γ."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..quadrature.pilots.integrand import Integrand
from ..quadrature.pilots.patch_tree import PilotedPatches
from ..quadrature.pilots.schemes import TINY, Pilot
from .sums import norm

DIVERGENT = 0.955  # the least tail taken for 1; that of 1 / (x log x) is still 0.96 where rounding ends the zoom
# These factors are set by `python benchmarks/integration.py singular`.
UNLUCKY, UNSEEN = 2.5, 2.0  # on a patch's deviation: for a pilot that came out low, and for each unit of the odds
PROBED = 12  # how much of that widening a patch has had already, if one of its probes sits at the singularity
PROBED_UNSEEN = 0.7  # the least factor on such a patch, for each unit of the odds


@dataclass(frozen=True)
class Tails:
    """The heaviest tail of each entry, or 0 if it seems bounded.

    Attributes
    ----------
    anywhere : ndarray (K,)
    on_ridges : ndarray (K,)
        Among the singularities along a curve or surface.
    positions : ndarray (n, D)
        Where singularities were found.
    """

    anywhere: np.ndarray
    on_ridges: np.ndarray
    positions: np.ndarray

    @classmethod
    def none(cls, integrand: Integrand) -> "Tails":
        return cls(np.zeros(integrand.width), np.zeros(integrand.width), np.zeros((0, integrand.mesh.points.shape[1])))

    def __or__(self, other: "Tails") -> "Tails":
        anywhere = np.maximum(self.anywhere, other.anywhere)
        on_ridges = np.maximum(self.on_ridges, other.on_ridges)
        return Tails(anywhere, on_ridges, np.vstack([self.positions, other.positions]))

    def mark(self, piloted: PilotedPatches) -> None:
        """Record that the patches at a known singularity are rough, whatever their pilots happened to draw."""
        piloted.pilot.rough[self._at_singularity(piloted.pilot)] = True

    @property
    def divergent(self) -> np.ndarray:
        return self.anywhere >= DIVERGENT

    @property
    def odds(self) -> np.ndarray:
        """For each entry, the mass of a singularity beyond its largest draw, in units of that draw's part."""
        tails = np.minimum(self.anywhere, DIVERGENT)
        return tails / (1 - tails)

    def deviations(self, sets: list[PilotedPatches]) -> list[np.ndarray]:
        """Give the deviations (K, C) to reckon with in each set: the pilots', widened on the rough patches."""
        if not self.anywhere.any():
            return [each.pilot.sigma for each in sets]
        rough = np.hstack([each.pilot.sigma[:, each.pilot.rough] for each in sets])
        factors = np.where(self.anywhere > 0, (UNLUCKY + UNSEEN * self.odds) * self._piling(rough), 1)[:, None]
        odds = self.odds[:, None]
        if_probed = np.maximum(np.maximum(factors / PROBED, PROBED_UNSEEN * odds), 1)
        found = []
        for pilot in (each.pilot for each in sets):
            widened = pilot.sigma * np.where(pilot.rough, np.where(pilot.spike, if_probed, factors), 1)
            # A patch's mass depends far less on luck than its deviation does.
            unseen = odds * pilot.mass * (self._at_singularity(pilot) & ~pilot.spike)
            found.append(np.maximum(widened, unseen))
        return found

    def _at_singularity(self, pilot: Pilot) -> np.ndarray:
        if not len(self.positions):
            return np.zeros(len(pilot.radius), bool)
        return cKDTree(self.positions).query(pilot.centre.T)[0] <= pilot.radius

    def _piling(self, deviations: np.ndarray) -> np.ndarray:
        """Give the factor (K,) by which the errors of patches along a ridge outgrow the root of their squares.

        With infinite variance they add by a stable law, as the norm of order 1 / γ.
        """
        tails = np.clip(self.on_ridges, 0.5, DIVERGENT)
        shares = deviations / np.maximum(norm(deviations), TINY)[:, None]
        return np.maximum((shares ** (1 / tails[:, None])).sum(1) ** tails, 1)
