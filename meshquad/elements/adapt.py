"""The adaptive loop: solve, estimate, and raise the degree or refine, until the goal is met or the effort is spent.

`Adaptation` does this for one minimum. `CommonSpace` refines one space until it suits several functions, such as the
states at some times.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..problems import Formulation
from ..rules import Seed
from ..support.errors import NotFinite
from .approximation import Approximation, Function, Remainder
from .effort import INTERRUPTED, MET, NO_MEMORY, NO_TIME, SLOW, STALLED, Effort, OutOfTime
from .energy import DiscreteEnergy
from .estimator import Level, LevelSolver, SingularExponents, decays_of, hidden_squares, next_degree_gain
from .fluxes import away_from_pins
from .quadrature_error import DataTotals, missed_energy
from .space import Space
from .stiffness import Stiffness
from .strategy import Discretisation, Goal, LevelSize, Strategy

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AdaptOptions:
    """The choices of the adaptive loop."""

    first_error: float = 1e-2
    """The error to expect of the first level."""
    usual_gain: float = 3
    """Expect each later level to cut the error by this factor."""
    trial_gain: float = 10
    """Or by this, if a trial function joins that is better than the elements."""
    algebraic_share: float = 0.1
    """The linear solves may leave this share of the expected error."""
    min_error: float = 1e-9
    """Expect no smaller error than this, because of rounding."""
    min_trial_move: tuple[float, ...] = (0.75, 0.75, 1.5)
    """By dimension, the trial function stays while it moves u by this many times the error that is left."""
    known_distance: float = 2
    """The trial function's error is known once its distance to u is this many times u's own error."""
    safe_margin: float = 5
    """This many times under the goal, the loop may end before it has measured the singular exponents."""
    stall_levels: int = 4
    """The error has stopped falling if so many levels leave more than `stall_share` of it."""
    stall_share: float = 0.9
    """That share."""
    slow_gain: float = 2.5
    """A level is slow if it cuts the error by a smaller factor, and one more degree would not help."""
    rough_share: float = 0.4
    """One more degree does not help if it would leave more than this share of the error."""
    min_spent_share: float = 0.15
    """A slow level with an acceptable error ends the loop, once this share of the work is spent."""
    training_gain: float = 15
    """That error must be this many times below the network's, which a longer training might gain."""
    likely_decay: float = 0.07
    """The decay over two degrees on elements as wide as half a wave. A smaller one may be due to symmetry."""
    max_hidden_share: float = 0.5
    """Estimate with two more degrees if symmetry may hide this share of the squared error that shows."""
    energy_margin: float = 3
    """Rank two levels by their energies if those differ by this many times their errors."""


OPTIONS = AdaptOptions()


# What may cut a level short, and the reason that is then given with the best one so far.
_ENDINGS = {OutOfTime: NO_TIME, KeyboardInterrupt: INTERRUPTED, NotFinite: STALLED, MemoryError: NO_MEMORY}


class TrialParts(NamedTuple):
    """What the elements need of a trial function."""

    jets: Function  # T
    lifting: Function  # any function that meets the Dirichlet data
    corners: np.ndarray  # (K, D) on a plane, the points at which T's gradient is infinite


@dataclass(frozen=True)
class AdaptiveResult:
    """The best level, with errors relative to its norm.

    Attributes
    ----------
    level : Level
    error : float
        Estimated, with `unresolved` included.
    trial_error : float
        That of the trial function alone.
    unresolved : float
        The error from data that the elements' rule is known to miss.
    cell_squares : ndarray (C,)
        In proportion to each cell's squared error. If the elements only measure, it is the trial function's.
    reason : str
        Why the loop ended.
    """

    level: Level
    error: float
    trial_error: float
    unresolved: float
    cell_squares: np.ndarray
    reason: str = ""


class _Solved(NamedTuple):
    level: Level
    squares: np.ndarray  # (E,) the elements' squared errors
    error: float


class Adaptation:
    """Minimises the energy over a trial function and finite elements together.

    Parameters
    ----------
    formulation : Formulation
    trial : TrialParts
    goal : Goal
    effort : Effort
    seed : Seed
        For the search for small features in the data.
    on_level : function
        Called with the best outcome after each level.
    """

    def __init__(
        self,
        formulation: Formulation,
        trial: TrialParts,
        goal: Goal,
        effort: Effort,
        seed: Seed,
        on_level: Callable[[AdaptiveResult], None] = lambda outcome: None,
    ) -> None:
        self._formulation = formulation
        self._trial = trial
        self._goal = goal
        self._effort = effort
        self._seed = seed
        self._on_level = on_level
        totals = DataTotals(formulation.origin.steady if formulation.origin else formulation, effort, seed)
        self._strategy = Strategy(formulation, goal, effort, totals)
        self._exponents = SingularExponents()
        self._with_trial = False  # whether the trial function takes part in the next level
        self._trial_error = math.inf
        self._trial_error_is_known = False
        self._best: AdaptiveResult | None = None
        self._fallback: AdaptiveResult | None = None  # the best level whose space the present one does not contain

    def run(self) -> AdaptiveResult:
        """Run the loop. If it is cut short after its first level, give the best one so far."""
        try:
            reason = self._loop()
        except tuple(_ENDINGS) as error:
            if self._best is None:
                raise
            reason = next(words for kind, words in _ENDINGS.items() if isinstance(error, kind))
        assert self._best is not None
        level = self._best.level
        if not self._goal.only_measures:  # or else nobody asks for the energy
            missed, stderr = missed_energy(level, np.random.default_rng(self._seed))
            energy_error = level.energy_error + math.hypot(missed, stderr)
            level = replace(level, energy=level.energy + missed, energy_error=energy_error)
        return replace(self._best, level=level, trial_error=max(self._trial_error, self._best.error), reason=reason)

    def _loop(self) -> str:
        """Solve level after level, and give the reason for stopping."""
        solved = self._first_level()
        errors = []
        while True:
            errors.append(solved.error)
            elements_or_reason = self._reason_to_stop(solved, errors) or self._next_elements(solved)
            if isinstance(elements_or_reason, str):
                return MET if solved.error <= self._target() else elements_or_reason
            aim = max(solved.error / OPTIONS.usual_gain, self._goal.error)
            elements = self._strategy.with_data_resolved(elements_or_reason, aim)
            solved = self._solve(elements, solved.level, aim)

    def _first_level(self) -> _Solved:
        aim = max(OPTIONS.first_error, self._goal.error)
        elements = self._strategy.first(self._trial.corners, aim)
        usable = self._trial_is_usable(elements)
        self._with_trial = usable and self._strategy.trial_is_cheap(elements)
        solved = self._solve(elements, None, aim)
        trial_may_be_better = (solved.level.trial_distance or 0) < math.sqrt(solved.squares.sum())
        if usable and not self._with_trial and trial_may_be_better:  # it then joins the elements whatever it costs
            self._with_trial = True
            return self._solve(elements, solved.level, max(aim / OPTIONS.trial_gain, self._goal.error))
        return solved

    def _trial_is_usable(self, elements: Discretisation) -> bool:
        """Say whether the trial function is admissible. If not, the energy would reward it for breaking the rules."""
        # Its correction jumps a little between collapsed solids. It also sinks into a slip boundary, where only
        # springs hold it.
        has_collapsed_solids = elements.subdivision.uncollapsed is not None and self._formulation.mesh.dim == 3
        return not has_collapsed_solids and self._formulation.constraints.slip is None

    def _target(self) -> float:
        """Give the error at which the loop ends."""
        if self._goal.only_measures:
            return max(self._goal.error, self._goal.of_trial * self._trial_error)
        return self._goal.error

    def _reason_to_stop(self, solved: _Solved, errors: list[float]) -> str | None:
        level, squares, error = solved
        margin = 1 if self._goal.only_measures else OPTIONS.safe_margin
        if error <= self._target() / margin:
            return MET
        if self._formulation.origin is not None:  # finer elements would not mend the error in its known function
            return STALLED
        if error <= self._target() and self._exponents.are_measured(level, squares):
            return MET
        if has_stalled(errors):
            return STALLED
        # Rough places may hold the elements back, but far below what more training could give the network.
        slow = (
            len(errors) > 1
            and errors[-2] < OPTIONS.slow_gain * error
            and next_degree_gain(level, squares) > OPTIONS.rough_share
        )
        acceptable = error <= min(self._goal.acceptable, self._trial_error / OPTIONS.training_gain)
        if slow and acceptable and self._effort.spent > OPTIONS.min_spent_share * self._effort.allowed:
            return SLOW
        return None

    def _next_elements(self, solved: _Solved) -> Discretisation | str:
        """Decide whether the trial function stays. Then choose the next elements, or give the reason for none."""
        level, squares, error = solved
        squares = away_from_pins(level.space, level.loaded_pins, squares)
        self._with_trial &= level.trial_gain > OPTIONS.min_trial_move[self._formulation.mesh.dim - 1] * error
        return self._strategy.next(level, squares, self._exponents, self._target(), self._with_trial)

    def _solve(self, elements: Discretisation, last: Level | None, aim: float) -> _Solved:
        """Solve a level whose error should be about `aim`, from the `last` one. Keep it if it is the best."""
        space = Space(self._formulation, elements.subdivision, elements.degree)
        start = None
        if last is not None:
            start = self._interpolated(last, space, elements.origins)
            triangulated = elements.origins is not None and last.space.subdivision.simplices is None
            trial_dropped = last.approximation.share > 0 and not self._with_trial
            if triangulated or trial_dropped:  # the new space does not contain the old, and so may do worse
                self._fallback = self._best
        level = self._level(space, start, aim)
        self._exponents.learn(level)
        squares = self._exponents.squared_errors(level)
        error = math.hypot(math.sqrt(squares.sum()), elements.unresolved)

        if level.trial_distance is not None:
            self._trial_error = math.hypot(level.trial_distance, error)
            self._trial_error_is_known = level.trial_distance > OPTIONS.known_distance * error
        self._best = AdaptiveResult(level, error, self._trial_error, elements.unresolved, self._by_cell(level, squares))
        if self._fallback is not None and _is_better(self._fallback, self._best):
            self._best = self._fallback
        self._effort.binding = True
        log.info(
            "%d elements of degree %d, %d unknowns: error %.3g, network's share %.3g and gain %.2g, work %.3g",
            len(space.subdivision),
            space.degree,
            space.fixed.size,
            error,
            level.approximation.share,
            level.trial_gain,
            self._effort.spent,
        )
        self._on_level(self._best)
        return _Solved(level, squares, error)

    def _by_cell(self, level: Level, squares: np.ndarray) -> np.ndarray:
        """Make an outcome's `cell_squares` from the elements' squared errors."""
        if level.trial_squares is not None:
            squares = squares + level.trial_squares / level.norm**2
        elif self._goal.only_measures and self._best is not None:  # an earlier level has measured the trial function
            return self._best.cell_squares
        return np.bincount(level.space.subdivision.problem_cells, squares, self._formulation.mesh.n_cells)

    def _level(self, space: Space, start: np.ndarray | None, aim: float) -> Level:
        """Minimise on a space and check the result, and calibrate the strategy's guess at the work."""
        spent_before = self._effort.spent
        size = LevelSize.of(self._formulation, space.subdivision)
        solver = LevelSolver(space, self._trial.jets, self._trial.lifting, self._effort, self._goal.only_measures)
        finest = OPTIONS.algebraic_share * max(self._goal.error, OPTIONS.min_error)
        measure = not self._trial_error_is_known
        level = solver.solve(start, OPTIONS.algebraic_share * aim, finest, self._with_trial, measure)
        self._strategy.calibrate(size, space.degree, self._effort.spent - spent_before, self._with_trial)
        affordable = self._strategy.fits(size, space.degree + 1, self._effort.most_left, self._with_trial)
        if affordable and self._may_hide_error(level):
            return solver.checked_with_two_degrees(level)
        return level

    def _may_hide_error(self, level: Level) -> bool:
        """Say whether a level that would end the loop has a suspiciously small correction.

        A function that is even or odd across its elements has nothing of every other degree.
        """
        shown = float(level.indicators.sum())
        to_likely = np.where(level.decays < OPTIONS.likely_decay, (OPTIONS.likely_decay / level.decays) ** 2, 0)
        hidden = float(level.indicators @ to_likely)
        if self._goal.only_measures:
            target = self._goal.of_trial * (level.trial_distance or math.inf)
            return hidden > max(OPTIONS.max_hidden_share * shown, target**2)
        would_end = shown <= max(self._goal.error, self._goal.kinks) ** 2
        return would_end and hidden > OPTIONS.max_hidden_share * shown

    def _interpolated(self, level: Level, space: Space, origins: np.ndarray | None) -> np.ndarray:
        """Interpolate a level's u, with its trial function, at the next space's nodes: (N, m)."""
        approximation = level.approximation
        values = space.interpolate(level.space, approximation.values, origins)
        if approximation.share:
            self._effort.spend(self._effort.trial_cost * len(space))
            values += approximation.share * self._trial.jets(space.node_points())[:, 0].numpy().T
        return values


def has_stalled(errors: list[float]) -> bool:
    """Say whether the last of the levels' errors is hardly below the best of some levels ago, or is NaN."""
    return not errors[-1] <= OPTIONS.stall_share * min(errors[: -OPTIONS.stall_levels], default=math.inf)


def _is_better(one: AdaptiveResult, other: AdaptiveResult) -> bool:
    """Rank two outcomes by their energies, where the rule's error allows, and otherwise by their estimates."""
    lead = other.level.energy - one.level.energy
    uncertainty = _energy_uncertainty(one.level) + _energy_uncertainty(other.level)
    if abs(lead) > uncertainty and not (one.unresolved or other.unresolved):
        return lead > 0
    return one.error < other.error


def _energy_uncertainty(level: Level) -> float:
    uncertainty = OPTIONS.energy_margin * level.energy_error
    if level.trial_gap is not None:  # the rule may miss some of its energy
        uncertainty += level.trial_gap.squares.sum()
    return uncertainty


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

    def refine(
        self, solve: Callable[[Discretisation, float], DegreeComparison], least: int, work_ratio: float
    ) -> Refined:
        """Refine until the goal is met or the effort is spent. The result is that of the last call of `solve`.

        Parameters
        ----------
        solve : function
            Takes the elements, and the error to expect of them.
        least : int
            The fewest elements to start with.
        work_ratio : float
            A guess at the work of `solve`, over that of a steady level.
        """
        formulation, goal, effort = self.formulation, self.goal, self.effort
        strategy = Strategy(formulation, goal, effort, DataTotals(formulation, effort, self.seed), work_ratio)
        exponents = SingularExponents()
        aim = max(OPTIONS.first_error, goal.error)
        no_corners = np.zeros((0, formulation.mesh.dim))
        elements = strategy.first(no_corners, aim, least)
        worst: list[float] = []  # the greatest error of each level
        while True:
            spent_before = effort.spent
            comparison = solve(elements, aim)
            size = LevelSize.of(formulation, elements.subdivision)
            strategy.calibrate(size, elements.degree, effort.spent - spent_before)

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
            aim = max(worst[-1] / OPTIONS.usual_gain, goal.error)
            elements = strategy.with_data_resolved(elements_or_reason, aim)

    def _reason_to_stop(self, errors: list[float], is_measured: bool) -> str | None:
        margin = 1 if is_measured else OPTIONS.safe_margin
        if errors[-1] <= self.goal.error / margin:
            return MET
        if has_stalled(errors):
            return STALLED
        if errors[-1] <= self.goal.acceptable:
            return SLOW
        return None
