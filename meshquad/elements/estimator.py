"""The hierarchical error estimate: what one Newton step in a space of higher degree would add to a minimum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import NotFinite
from .approximation import Approximation
from .coarse import Coarse
from .discrete import DiscreteEnergy
from .effort import Effort
from .minimise import newton_step
from .space import Space
from .state import state_of

ROUGH_SHARE = 0.35  # of the square of R less its interpolant: the rest could be undone, or is counted already
CHECK_ACCURACY = 0.01  # of the level's own
CHECK_RTOL = 0.15  # of the correction: its norm is then right to about 1 %
ENERGY_ROUNDING = 4 * np.finfo(float).eps  # of the integral of the density's absolute value
LEAST_DECAY = 1e-30  # since decays are divided by


class TrialGap(NamedTuple):
    """The trial function less its interpolant."""

    values: np.ndarray  # (N, m) the nodal values to add to the trial function
    squares: np.ndarray  # (E,) the squared energy norm of its share in u, by the rule


class Check(NamedTuple):
    """What the richer space shows."""

    energy: float  # of u, by that space's rule
    rounding: float  # of the energy
    squares: np.ndarray  # (E,) the elements' shares of the squared error, absolute
    decays: np.ndarray  # (E,) as `decays_of` gives them
    trial_gap: TrialGap | None


@dataclass(frozen=True)
class Estimator:
    """Checks a minimum in richer spaces. It keeps little of the minimum's own, whose memory they need.

    Attributes
    ----------
    approximation : Approximation
        The minimum, u.
    norm : float
        The energy norm of u about its mean.
    accuracy : float
        The relative error that the algebra may have left in u.
    surplus : ndarray (E,)
        The squared norm of what u holds of the highest degree.
    coarse : Coarse
        The coarse solver that found u, which serves a richer space too.
    interpolant : ndarray (N, m) or None
        The nodal values of the trial function, if that has a share in u.
    effort : Effort
    """

    approximation: Approximation
    norm: float
    accuracy: float
    surplus: np.ndarray
    coarse: Coarse
    interpolant: np.ndarray | None
    effort: Effort

    def check(self, extra_degrees: int) -> Check:
        """Take one Newton step in the space of so many more degrees, with the trial function's share held."""
        space, share = self.approximation.space, self.approximation.share
        remainder = self.approximation.remainder
        richer = Space(space.formulation, space.subdivision, space.degree + extra_degrees)
        energy = DiscreteEnergy(richer, self.effort)
        if share != 1:
            energy.sample_remainder(remainder)
        if share and not energy.sample_trial(self.approximation.trial):
            raise NotFinite("The network is not finite at some points of the mesh. Check the model.")

        values = richer.interpolate(space, self.approximation.values)
        state = state_of(richer.seated(values), share, 1 - share)
        at_u = energy.evaluate(state)
        accuracy = CHECK_ACCURACY * self.accuracy
        correction, solver = newton_step(energy, state, at_u.gradient, accuracy, CHECK_RTOL, self.coarse, self.norm)
        stiffness = solver.stiffness
        if richer.sliding is None:
            square = abs(float(at_u.gradient @ correction))
        else:  # between its own nodes u leaves a curved seat, which is an error too
            correction += state - state_of(values, share, 1 - share)
            square = stiffness.norm(correction) ** 2

        # The elements share the correction's square as they do that of its new degrees.
        new_surplus = stiffness.surplus_squares(correction, extra_degrees) + 1e-300
        squares = new_surplus / new_surplus.sum() * (square + solver.shortfall)
        if share != 1 and remainder.reaches.any():
            # R is not a polynomial, so no correction can undo all of what it adds inside an element.
            at_nodes = remainder.jets(*richer.node_places())[:, :, 0]
            squares += ROUGH_SHARE * stiffness.domain_squares((1 - share) * state_of(-at_nodes, remainder=1))

        trial_gap = None
        if self.interpolant is not None:
            gap = state_of(richer.interpolate(space, -self.interpolant), trial=1)
            trial_gap = TrialGap(-self.interpolant, stiffness.domain_squares(share * gap))
        decays = decays_of(self.surplus, new_surplus)
        return Check(at_u.energy, ENERGY_ROUNDING * at_u.size, squares, decays, trial_gap)


def decays_of(surplus: np.ndarray, new_surplus: np.ndarray) -> np.ndarray:
    """Give each element's *decay*: the norm of what the new degrees hold, over that of u's highest, and at most 1.

    It is small where u is smooth. Both arguments (E,) are squares.
    """
    return np.sqrt(new_surplus / np.maximum(surplus, new_surplus)).clip(min=LEAST_DECAY)
