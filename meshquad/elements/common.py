"""One space for several functions, such as the states at some times, refined until it suits them all."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..problems import Formulation
from ..rules import Seed
from .adapt import CLEARLY_MET, FIRST_AIM, USUAL_GAIN, has_stalled
from .approximation import Approximation
from .discrete import DiscreteEnergy
from .effort import Effort
from .estimator import decays_of, hidden_squares
from .exponents import Exponents
from .level import Level
from .planning import LevelSize
from .reasons import MET, SLOW, STALLED
from .remainder import Function, Remainder
from .stiffness import Stiffness
from .strategy import Discretisation, Goal, Strategy
from .totals import DataTotals

log = logging.getLogger(__name__)


class DegreeComparison:
    """Gathers, by element, what one more degree changes in several functions.

    Attributes
    ----------
    errors : list of float
        The relative size of the change in each function that is a result.
    """

    def __init__(self, energy: DiscreteEnergy) -> None:
        self._space = energy.space
        self._measures = energy.measures()
        count = len(self._measures)
        self._new_surplus = np.zeros(count)  # the squares of what the changes hold of the new degree
        self._surplus = np.zeros(count)  # of what the functions hold of their own highest
        self._hidden = np.zeros(count)  # of the errors that the energy norm hardly sees
        self._about_mean = np.zeros(count)  # of the functions, about their means
        self.errors: list[float] = []

    def add(self, own: Stiffness, rich: Stiffness, state: np.ndarray, change: np.ndarray, weight: float) -> None:
        """Add the squares, times a `weight`, of a `state` of the space and of its `change` in the richer one."""
        self._new_surplus += weight * rich.surplus_squares(change)
        self._surplus += weight * own.surplus_squares(state)
        self._about_mean += weight * own.domain_squares(state - own.energy.body_means(state))

    def add_hidden(
        self, rich: DiscreteEnergy, state: np.ndarray, change: np.ndarray, error: float, norm_share: float
    ) -> float:
        """Count what the energy norm hides of a result's `change`, and give its whole error.

        The `error` is relative to some norm, of which that of the function about its mean is a share.
        """
        if norm_share <= error:
            return error
        squares = norm_share**2 * hidden_squares(rich, state, change, (error / norm_share) ** 2)
        self._hidden += squares
        return math.sqrt(error**2 + squares.sum())

    def add_unresolved(self, squares: np.ndarray) -> None:
        """Add the squared relative errors (E,) of a function that the elements are too large to hold."""
        self._new_surplus += squares

    def level(self, lifting: Function) -> Level:
        """Give a level to mark the elements by. It has the worst of the errors, and holds no function."""
        space = self._space
        new_surplus = self._new_surplus + 1e-300
        squares = new_surplus + self._hidden
        return Level(
            approximation=Approximation(space, np.zeros(space.shape), 0.0, lifting, Remainder(space, lifting)),
            energy=math.nan,
            energy_error=math.nan,
            norm=1.0,
            indicators=squares / squares.sum() * max(self.errors) ** 2,
            decays=decays_of(self._surplus, new_surplus),
            measures=self._measures,
            densities=self._about_mean / (self._about_mean.sum() or 1) / self._measures.clip(min=1e-300),
            mean=np.zeros(space.formulation.components),
            fluxes={},
        )


class Refined(NamedTuple):
    elements: Discretisation
    errors: np.ndarray  # estimated, of each function
    reason: str


class CommonSpace(NamedTuple):
    """The adaptive loop for several functions at once.

    Attributes
    ----------
    formulation : Formulation
        Its data are searched for small features.
    lifting : function
        Meets the Dirichlet data.
    goal : Goal
    effort : Effort
    seed : Seed
    """

    formulation: Formulation
    lifting: Function
    goal: Goal
    effort: Effort
    seed: Seed

    def refine(self, solve: Callable[[Discretisation, float], DegreeComparison], least: int, pace: float) -> Refined:
        """Refine until the goal is met or the effort is spent. The result is that of the last call of `solve`.

        Parameters
        ----------
        solve : function
            Takes the elements, and the error to expect of them.
        least : int
            The fewest elements to start with.
        pace : float
            A guess at the work of `solve`, over that of a steady level.
        """
        formulation, goal, effort = self.formulation, self.goal, self.effort
        strategy = Strategy(formulation, goal, effort, DataTotals(formulation, effort, self.seed), pace)
        exponents = Exponents()
        aim = max(FIRST_AIM, goal.error)
        no_corners = np.zeros((0, formulation.mesh.dim))
        elements = strategy.first(no_corners, aim, least)
        worst: list[float] = []  # the greatest error of each level
        while True:
            spent_before = effort.spent
            comparison = solve(elements, aim)
            size = LevelSize.of(formulation, elements.subdivision)
            strategy.learn_pace(size, elements.degree, effort.spent - spent_before)

            level = comparison.level(self.lifting)
            exponents.learn(level)
            squares = exponents.squared_errors(level)
            unseen = math.sqrt(squares.sum() / (level.indicators.sum() or 1))  # the error over what shows of it
            errors = np.hypot(unseen * np.array(comparison.errors), elements.unresolved)
            worst.append(float(errors.max()))
            log.info("%d elements of degree %d: error %.3g", len(elements.subdivision), elements.degree, worst[-1])

            reason = self._reason_to_stop(worst, exponents.are_measured(level, squares))
            elements_or_reason = reason or strategy.next(level, squares, exponents, goal.error, with_trial=False)
            if isinstance(elements_or_reason, str):
                return Refined(elements, errors, MET if worst[-1] <= goal.error else elements_or_reason)
            aim = max(worst[-1] / USUAL_GAIN, goal.error)
            elements = strategy.with_data_resolved(elements_or_reason, aim)

    def _reason_to_stop(self, errors: list[float], is_measured: bool) -> str | None:
        margin = 1 if is_measured else CLEARLY_MET
        if errors[-1] <= self.goal.error / margin:
            return MET
        if has_stalled(errors):
            return STALLED
        if errors[-1] <= self.goal.fair:
            return SLOW
        return None
