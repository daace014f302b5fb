"""The stiffness K and the mass M on one space, and solves with K + σ M."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..problems import Formulation
from ..problems.inertia import Field, Inertial, Mass
from .discrete import DiscreteEnergy, Evaluation
from .effort import Effort
from .space import Space
from .state import REMAINDER, TRIAL, nodal_values, state_of
from .stiffness import Stiffness
from .subdivision import Subdivision


class LoadedEnergy(DiscreteEnergy):
    """The energy less the product of a `load` with the state."""

    def __init__(self, space: Space, effort: Effort) -> None:
        super().__init__(space, effort)
        self.load = np.zeros(len(self.free))

    def evaluate(self, state: np.ndarray) -> Evaluation:
        energy, size, gradient, work = super().evaluate(state)
        of_load = float(self.load @ state)
        return Evaluation(energy - of_load, size + abs(of_load), gradient - self.load, work)


class Pencil:
    """A formulation's energy plus ½ σ ∫ m u·u, on some elements.

    Attributes
    ----------
    space : Space
    energy : LoadedEnergy
        With the latest shift σ.
    mass : Stiffness
        M.
    zero : ndarray
        The state of u = 0.
    """

    def __init__(
        self, formulation: Formulation, mass: Field, subdivision: Subdivision, degree: int, effort: Effort
    ) -> None:
        self._term: Any = Inertial(formulation.domain_term, mass, 0.0, None)
        self.space = Space(replace(formulation, domain_term=self._term), subdivision, degree)
        self.energy = LoadedEnergy(self.space, effort)
        self.zero = np.zeros(len(self.energy.free))
        mass_alone = replace(formulation, domain_term=Mass(mass), boundary_term=None, quadratic=True)
        self.mass = Stiffness(DiscreteEnergy(Space(mass_alone, subdivision, degree), effort), self.zero)

    def set_shift(self, shift: float, afresh: bool = False) -> None:
        """Set σ. The data are read again if it has changed, or `afresh`."""
        if afresh or shift != self._term.shift:
            self._term.shift = shift
            for part in self.energy.parts:
                part.forget_data()

    def stiffness(self, shift: float, state: np.ndarray) -> Stiffness:
        """Give K + σ M, with the data as they are now."""
        self.set_shift(shift, afresh=True)
        return Stiffness(self.energy, state)

    def moments(self, field: Field) -> np.ndarray:
        """Integrate m w against each basis function, for a scalar `field` w. The result is laid out as a state."""
        total = self.zero.copy()
        for part in self.mass.energy.parts:
            batch = part.batch
            weighted = part.data["m"] * batch.coefficients(Mass(field))["m"]
            forms = np.zeros(part.shape)
            weights = batch.weights
            forms[:, 0, 0] = weighted.expand(weights.size).reshape(weights.shape).numpy() * weights
            part.add_forms(forms, total)
        return total

    def embedded(self, source: Space, state: np.ndarray, origins: np.ndarray | None = None) -> np.ndarray:
        """Interpolate a state of another space, as `Space.interpolate` does."""
        return state_of(self.space.interpolate(source, nodal_values(source, state), origins))

    def slipping(self, state: np.ndarray) -> np.ndarray:
        """Make a state slide on the problem's slip boundary, as `Space.slipping` does."""
        return state_of(self.space.slipping(nodal_values(self.space, state)), state[TRIAL], state[REMAINDER])
