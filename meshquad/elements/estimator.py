"""The hierarchical error estimate: what a space of higher degree would add to a minimum.

Its measure is the energy norm. That hardly sees the gradient in a soft material, the flux in a stiff one, or the
pressure in a nearly incompressible solid. So the correction is also measured in the L² norms of those fields.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..problems import NonlinearTerm
from ..support.errors import NotFinite
from .approximation import Approximation
from .coarse import Coarse
from .discrete import DiscreteEnergy, EnergyBatch
from .effort import COSTS, Effort
from .minimise import newton_step, true_minimum
from .nodal import over_batches
from .space import Space
from .state import state_of
from .stiffness import LEAST_NORM, LEAST_VARIATION

ROUGH_SHARE = 0.35  # of the square of R less its interpolant: the rest could be undone, or is counted already
CHECK_ACCURACY = 0.01  # of the level's own
CHECK_RTOL = 0.15  # of the correction: its norm is then right to about 1 %
ENERGY_ROUNDING = 4 * np.finfo(float).eps  # of the integral of the density's absolute value
# The relative error of the gradient, and of the flux, counts once it is this many times that in the energy norm.
# Two ordinary materials alone can make the flux's four times as large.
FIELD_MARGINS = np.array([2, 5])
LEAST_DECAY = 1e-30  # since decays are divided by


class TrialGap(NamedTuple):
    """The trial function less its interpolant."""

    values: np.ndarray  # (N, m) the nodal values to add to the trial function
    squares: np.ndarray  # (E,) the squared energy norm of its share in u, by the rule


class ErrorIndicators(NamedTuple):
    """What the richer space shows."""

    energy: float  # of u, by that space's rule
    rounding: float  # of the energy
    squares: np.ndarray  # (E,) the elements' shares of the squared error, relative
    decays: np.ndarray  # (E,) as `decays_of` gives them
    trial_gap: TrialGap | None


@dataclass(frozen=True)
class HierarchicalEstimator:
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

    def check(self, extra_degrees: int) -> ErrorIndicators:
        """Minimise in the space of so many more degrees, with the trial function's share held."""
        space, share = self.approximation.space, self.approximation.share
        remainder = self.approximation.remainder
        richer = Space(space.formulation, space.subdivision, space.degree + extra_degrees)
        energy = DiscreteEnergy(richer, self.effort)
        if share != 1:
            energy.sample_remainder(remainder)
        if share and not energy.sample_trial(self.approximation.trial):
            raise NotFinite("The network is not finite at some points of the mesh. Check the model.")

        values = richer.interpolate(space, self.approximation.values)
        state = state_of(richer.slipping(values), share, 1 - share)
        at_u = energy.evaluate(state)
        if space.formulation.quadratic:
            accuracy = CHECK_ACCURACY * self.accuracy
            correction, solver = newton_step(energy, state, at_u.gradient, accuracy, CHECK_RTOL, self.coarse, self.norm)
        else:  # one step would be held back by a stiff penalty, or by a saddle
            minimum = true_minimum(energy, state, CHECK_RTOL * self.accuracy, self.coarse)
            correction, solver = minimum.state - state, minimum.solver
            if minimum.unfinished is not None:
                correction += minimum.unfinished
        stiffness = solver.stiffness
        if richer.sliding is None and space.formulation.quadratic:
            square = abs(float(at_u.gradient @ correction))
        else:  # between its own nodes u leaves a curved slip boundary, which is an error too
            correction += state - state_of(values, share, 1 - share)
            square = stiffness.norm(correction) ** 2

        # The elements share the correction's square as they do that of its new degrees.
        new_surplus = stiffness.surplus_squares(correction, extra_degrees) + 1e-300
        squares = new_surplus / new_surplus.sum() * (square + solver.shortfall)
        if share != 1 and remainder.reaches.any():
            # R is not a polynomial, so no correction can undo all of what it adds inside an element.
            at_nodes = remainder.jets(*richer.node_places())[:, :, 0]
            squares += ROUGH_SHARE * stiffness.domain_squares((1 - share) * state_of(-at_nodes, remainder=1))

        squares /= self.norm**2 if self.norm > LEAST_NORM else max(squares.sum(), LEAST_NORM)
        squares += hidden_squares(energy, state, correction, squares.sum())

        trial_gap = None
        if self.interpolant is not None:
            gap = state_of(richer.interpolate(space, -self.interpolant), trial=1)
            trial_gap = TrialGap(-self.interpolant, stiffness.domain_squares(share * gap))
        decays = decays_of(self.surplus, new_surplus)
        return ErrorIndicators(at_u.energy, ENERGY_ROUNDING * at_u.size, squares, decays, trial_gap)


def hidden_squares(energy: DiscreteEnergy, state: np.ndarray, correction: np.ndarray, seen: float) -> np.ndarray:
    """Give, by element (E,), the squared relative error of the gradient or the flux that the energy norm hides.

    `seen` is the squared relative size of the state's `correction` in that norm. Adding to it what this gives makes
    about the square of the worse field's error, unless that is within its margin of it.
    """
    formulation = energy.space.formulation
    has_flux = not isinstance(formulation.domain_term, NonlinearTerm)  # a user's own may rightly be zero throughout
    energy.effort.spend(COSTS.evaluation * formulation.components * energy.n_points)
    stiffness = formulation.scales.stiffness

    def squares_in(part: EnergyBatch) -> np.ndarray:
        """Integrate the squares, (5, E), of the changes in the two fields, of those fields, and of the flux at rest."""
        jets, change = part.jets(state), part.jets(correction)
        flux = changed = at_rest = torch.zeros_like(jets[:, 1:])
        if has_flux:
            flux, changed, at_rest = (part.term.derivative(part.data, each)[:, 1:] for each in (jets, change, 0 * jets))
        fields = change[:, 1:], changed - at_rest, jets[:, 1:], flux, at_rest
        squares = np.stack([np.einsum("mdn,mdn->n", each, each) for each in fields])
        return (squares.reshape(len(fields), *part.batch.weights.shape) * part.batch.weights).sum(2)

    squares = np.zeros((5, len(energy.space.subdivision)))
    for part, own in zip(energy.domain, over_batches(squares_in, energy.domain), strict=True):
        squares[:, part.batch.elements] = own
    of_gradient, of_flux, at_rest = squares[2:].sum(1)
    # A constant u has no gradient to compare an error with, and a body that is free to expand has no stress.
    least = (LEAST_VARIATION / formulation.length) ** 2 * abs(energy.integrals @ energy.body_means(state) ** 2)
    of_flux = max(of_flux, stiffness**2 * least, min(at_rest, stiffness**2 * of_gradient))
    sizes = np.maximum([max(of_gradient, least), of_flux], squares[:2].sum(1)).clip(min=1e-300)
    relative = squares[:2] / sizes[:, None]
    totals = relative.sum(1).clip(min=1e-300)
    hidden_shares = (totals - FIELD_MARGINS**2 * seen).clip(min=0) / totals
    return max(relative * hidden_shares[:, None], key=np.sum)


def decays_of(surplus: np.ndarray, new_surplus: np.ndarray) -> np.ndarray:
    """Give each element's *decay*: the norm of what the new degrees hold, over that of u's highest, and at most 1.

    It is small where u is smooth. Both arguments (E,) are squares.
    """
    return np.sqrt(new_surplus / np.maximum(surplus, new_surplus)).clip(min=LEAST_DECAY)
