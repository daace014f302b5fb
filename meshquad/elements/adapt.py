"""The adaptive loop: solve, estimate, and raise the degree or refine, until the goal is met or the effort is spent."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..errors import NotFinite
from ..problems import Formulation
from ..rules import Seed
from .bisection import Marks, bisect, evenly_refined
from .deficit import missed_energy
from .discrete import rule_degree
from .effort import Effort, OutOfTime
from .level import Level, LevelSolver
from .marking import SMOOTH_DECAY, Exponents, next_degree_gain
from .planning import Size
from .reasons import INTERRUPTED, KINKS, MET, NO_MEMORY, NO_TIME, SLOW, SPENT, STALLED
from .remainder import Function
from .space import Space
from .subdivision import Subdivision, simplex
from .totals import DataTotals

log = logging.getLogger(__name__)

FIRST_DEGREE = {1: 4, 2: 4, 3: 3}
MOST_DEGREE = {1: 10, 2: 8, 3: 7}
FIRST_SHARE = 0.3  # of the effort: a dearer first level takes a lower degree, and leaves the rest to refinement
QUARTIC_SHARE = 0.1  # a coarse solid starts at degree 4 if that takes no more
MOST_GROWTH = {1: 8.0, 2: 4.0, 3: 2.2}  # in the number of elements, from one level to the next
LEAST_GROWTH = 1.1  # a last level is not worth its work for less
CLOSURE = {1: 1.0, 2: 1.4, 3: 2.5}  # elements that conformity adds for each one that is asked for
MOST_GAIN = 20  # the factor by which one level tries to cut the error
WORTH_A_DEGREE = 0.3  # the degree is raised if that would leave less than this share of the error
CORNER_LAYERS = 6  # halvings towards its corners, after which the rule misses little of its energy there
CHEAP_TRIAL = 0.15  # of the effort: for no more, the trial function is tried in the first level
TRIAL_PAYS = {1: 0.75, 2: 0.75, 3: 1.5}  # it stays while it moves u by this many times the error that is left
ROUGH = 0.4  # one more degree would leave more than this share of the error
MOST_TRAINING_GAIN = 15  # the factor by which a full training may beat a short one
LIKELY_DECAY = 0.07  # over two degrees, on elements as wide as half a wave
MEASURING_ELEMENTS = {1: 8, 2: 16, 3: 20}  # with fewer, their rule would miss much of a network's error
SLOW_GAIN, FAIR_SHARE = 2.5, 0.15  # the factor by which a level cut the error, and a share of the effort
ALGEBRA = 0.1  # of a level's expected error, which its linear solves may leave
FINEST = 1e-9  # a relative error that rounding still allows
FIRST_AIM = 1e-2  # the error to expect of a first level
MOST_LEVELS = 40
TRIFLE = 3e5  # work that a first level may take however little is allowed
BISECTION_COST = 12.0  # for an element
DATA_GROWTH, DATA_ELEMENTS = 1.5, 1000  # a factor and a number: how far the data alone may refine one level


class TrialParts(NamedTuple):
    """What the elements need of a trial function."""

    jets: Function  # T
    lifting: Function  # any function that meets the Dirichlet data
    corners: np.ndarray  # (K, D) on a plane, the points at which T's gradient is infinite


class Goal(NamedTuple):
    """Stop at an estimated relative `error`, or once that is under `of_trial` times the trial function's.

    Below the error `kinks` the degree may still rise, but no element is split. Below the error `fair` the loop ends
    once it has done some work and gains only slowly.
    """

    error: float
    of_trial: float = 0.0
    kinks: float = 0.0
    fair: float = 0.0


@dataclass(frozen=True)
class Outcome:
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
    reason : str
        Why the loop ended.
    """

    level: Level
    error: float
    trial_error: float
    unresolved: float
    reason: str = ""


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
        on_level: Callable[[Outcome], None] = lambda outcome: None,
    ) -> None:
        self._formulation = formulation
        self._trial, self._lifting, self._corners = trial
        self._goal, self._effort, self._on_level = goal, effort, on_level
        self._dim, self._seed = formulation.mesh.dim, seed
        self._totals = DataTotals(formulation, effort, seed)
        self._exponents = Exponents()
        self._best: Outcome | None = None
        self._rival: Outcome | None = None  # the best level whose space the present one does not contain
        self._trial_error, self._trial_error_is_firm = math.inf, False
        self._pace = 1.0  # the latest level's work, over the guess at it

    def run(self) -> Outcome:
        try:
            reason = self._loop()
        except (OutOfTime, KeyboardInterrupt, NotFinite, MemoryError) as error:
            if self._best is None:
                raise
            reason = {OutOfTime: NO_TIME, KeyboardInterrupt: INTERRUPTED, NotFinite: STALLED}.get(
                type(error), NO_MEMORY
            )
        assert self._best is not None
        level = self._best.level
        missed, stderr = missed_energy(level, np.random.default_rng(self._seed))
        level = replace(
            level, energy=level.energy + missed, energy_error=level.energy_error + math.hypot(missed, stderr)
        )
        return replace(self._best, level=level, trial_error=max(self._trial_error, self._best.error), reason=reason)

    def _loop(self) -> str:
        level, squares, with_trial, unresolved = self._first_level()
        errors = []
        for _ in range(MOST_LEVELS):
            error = math.hypot(math.sqrt(squares.sum()), unresolved)
            errors.append(error)
            met = error <= self._target()
            if met and (self._exponents.untried_share(level, squares) < 0.5 or error <= self._target() / 5):
                return MET
            if len(errors) > 4 and error > 0.9 * min(errors[:-4]):
                return MET if met else STALLED
            if self._is_fair_and_slow(level, squares, errors):
                return MET if met else SLOW
            with_trial &= level.trial_gain > TRIAL_PAYS[self._dim] * error
            step = self._next(level, squares, with_trial)
            if isinstance(step, str) and with_trial and level.trial_gain < 3 * error:
                with_trial, step = False, self._next(level, squares, False)
            if isinstance(step, str):
                return MET if met else step
            subdivision, origins, degree = step
            aim = self._aim(error / 3)
            subdivision, later, unresolved = self._resolve_data(subdivision, degree, aim)
            if later is not None:
                origins = later if origins is None else origins[later]
            space = Space(self._formulation, subdivision, degree)
            loses_trial = level.approximation.share > 0 and not with_trial
            if loses_trial or (origins is not None and level.space.subdivision.simplices is None):
                self._rival = self._best
            level, squares = self._solve(space, self._carried(level, space, origins), aim, with_trial, unresolved)
        return SPENT

    def _first_level(self) -> tuple[Level, np.ndarray, bool, float]:
        """Give it, its elements' squared errors, whether the trial function took part, and the unresolved error."""
        subdivision = Subdivision.of(self._formulation.mesh)
        if self._goal.of_trial:
            subdivision = evenly_refined(subdivision, MEASURING_ELEMENTS[self._dim] / len(subdivision))
        degree, aim = self._first_degree(subdivision), self._aim(FIRST_AIM)
        # The trial function's correction jumps a little between collapsed solids, which the energy would reward.
        usable = subdivision.uncollapsed is None or self._dim < 3
        if degree >= 4 and self._trial_is_cheap(graded := self._graded(subdivision), degree):
            subdivision = graded
        subdivision, _, unresolved = self._resolve_data(subdivision, degree, aim)
        with_trial = usable and self._trial_is_cheap(subdivision, degree)
        space = Space(self._formulation, subdivision, degree)
        level, squares = self._solve(space, None, aim, with_trial, unresolved)
        if usable and not with_trial and (level.trial_distance or 0) < math.sqrt(squares.sum()):
            # The trial function may be better than the elements, so it joins them whatever it costs.
            with_trial = True
            level, squares = self._solve(space, level.approximation.values, self._aim(aim / 10), True, unresolved)
        return level, squares, with_trial, unresolved

    def _is_fair_and_slow(self, level: Level, squares: np.ndarray, errors: list[float]) -> bool:
        """Whether rough places hold the elements back, far below what more training could give the network."""
        slow = len(errors) > 1 and errors[-2] < SLOW_GAIN * errors[-1] and next_degree_gain(level, squares) > ROUGH
        fair = errors[-1] <= min(self._goal.fair, self._trial_error / MOST_TRAINING_GAIN)
        return slow and fair and self._effort.spent > FAIR_SHARE * self._effort.allowed

    def _trial_is_cheap(self, subdivision: Subdivision, degree: int) -> bool:
        size = Size.of(self._formulation, subdivision)
        work = self._effort.trial_cost * size.trial_points(degree)
        return work <= CHEAP_TRIAL * self._effort.left and self._fits(size, degree, True, math.inf)

    def _graded(self, subdivision: Subdivision) -> Subdivision:
        if not len(self._corners) or subdivision.collapsed:
            return subdivision
        vertices = np.unique(np.concatenate([block.cells.ravel() for block in subdivision.blocks]))
        marks = Marks(np.zeros(len(subdivision), int), np.zeros(len(subdivision.points), int))
        marks.vertices[vertices[KDTree(subdivision.points[vertices]).query(self._corners)[1]]] = 2 * CORNER_LAYERS
        return bisect(subdivision, marks)[0]

    def _target(self) -> float:
        of_trial = self._goal.of_trial * self._trial_error if self._goal.of_trial else 0.0
        return max(self._goal.error, of_trial)

    def _aim(self, guess: float) -> float:
        """The error to expect of a level. Where the solves are exact anyway, it does not matter."""
        return max(guess, self._goal.error)

    def _first_degree(self, subdivision: Subdivision) -> int:
        size, effort = Size.of(self._formulation, subdivision), self._effort
        if not self._goal.of_trial and self._fits(size, 4, False, QUARTIC_SHARE * effort.left):
            return 4
        for degree in range(FIRST_DEGREE[self._dim] - bool(self._goal.of_trial), 1, -1):
            work = effort.most_left if degree == 2 else FIRST_SHARE * effort.left
            if self._fits(size, degree, False, max(work, TRIFLE)):
                return degree
        return 1

    def _work(self, size: Size, degree: int, with_trial: bool) -> float:
        return self._pace * size.work(degree) + with_trial * self._effort.trial_cost * size.trial_points(degree)

    def _fits(self, size: Size, degree: int, with_trial: bool, work: float) -> bool:
        return self._work(size, degree, with_trial) <= work and size.memory(degree, with_trial) <= self._effort.memory

    def _solve(
        self, space: Space, start: np.ndarray | None, aim: float, with_trial: bool, unresolved: float
    ) -> tuple[Level, np.ndarray]:
        """Solve a level and keep it if it is the best. Also give its elements' squared errors."""
        before, size = self._effort.spent, Size.of(self._formulation, space.subdivision)
        solver = LevelSolver(space, self._trial, self._lifting, self._effort)
        level = solver.solve(
            start, ALGEBRA * aim, ALGEBRA * max(self._goal.error, FINEST), with_trial, not self._trial_error_is_firm
        )
        on_trial = with_trial * self._effort.trial_cost * size.trial_points(space.degree)
        self._pace = max((self._effort.spent - before - on_trial) / size.work(space.degree), 0.3)
        if self._may_hide_error(level) and self._fits(size, space.degree + 1, with_trial, self._effort.most_left):
            level = solver.look_deeper(level)

        self._exponents.learn(level)
        squares = self._exponents.squared_errors(level)
        error = math.hypot(math.sqrt(squares.sum()), unresolved)
        if level.trial_distance is not None:
            self._trial_error = math.hypot(level.trial_distance, error)
            self._trial_error_is_firm = level.trial_distance > 2 * error
        self._best = Outcome(level, error, self._trial_error, unresolved)
        if self._rival is not None and _clearly_better(self._rival, self._best):
            self._best = self._rival
        self._effort.binding = True
        log.info(
            "%d elements of degree %d, %d unknowns: error %.3g, network's share %.3g and gain %.2g, work %.3g",
            *(len(space.subdivision), space.degree, space.fixed.size, error),
            *(level.approximation.share, level.trial_gain, self._effort.spent),
        )
        self._on_level(self._best)
        return level, squares

    def _may_hide_error(self, level: Level) -> bool:
        """Whether a level that would end the loop has a suspiciously small correction.

        A function that is even or odd across its elements has nothing of every other degree.
        """
        shown = float(level.indicators.sum())
        hidden = float(level.indicators @ np.where(level.decays < LIKELY_DECAY, (LIKELY_DECAY / level.decays) ** 2, 0))
        if self._goal.of_trial:
            return hidden > max(shown / 2, (self._goal.of_trial * (level.trial_distance or math.inf)) ** 2)
        return hidden > shown / 2 and shown <= max(self._goal.error, self._goal.kinks) ** 2

    def _next(
        self, level: Level, squares: np.ndarray, with_trial: bool
    ) -> tuple[Subdivision, np.ndarray | None, int] | str:
        """Choose the next elements, the old ones that hold them, and their degree. Or say why there are none."""
        subdivision, degree = level.space.subdivision, level.space.degree
        size, left = Size.of(self._formulation, subdivision), self._effort.left
        higher = degree + level.step
        can_raise = higher <= MOST_DEGREE[self._dim] and self._fits(size, higher, with_trial, left)
        # What the trial function leaves is rougher than u, and hides that one more degree would overtake it.
        alone = math.hypot(level.trial_gain, math.sqrt(squares.sum()))
        overtakes = level.approximation.share > 0 and alone**2 < level.top_alone * math.sqrt(squares.sum())
        smooth = next_degree_gain(level, squares) < WORTH_A_DEGREE
        if can_raise and (subdivision.collapsed or smooth or (overtakes and alone < SMOOTH_DECAY * level.top_alone)):
            return subdivision, None, higher
        if math.sqrt(squares.sum()) <= self._goal.kinks:
            return KINKS

        if subdivision.simplices is None:
            count = sum(count * shape.measure / simplex(self._dim).measure for shape, count in size.counts.items())
            size = replace(size, counts={simplex(self._dim): count})
        count = sum(size.counts.values())
        room = self._room(size, degree, with_trial)
        if size.grown(1.05 * max(room, LEAST_GROWTH)).memory(degree, with_trial) > self._effort.memory:
            limit = NO_MEMORY
        else:
            limit = NO_TIME if self._effort.short_of_time else SPENT
        if room < LEAST_GROWTH or subdivision.collapsed:
            return limit
        # If there is room for only one more level, it takes all of that.
        growth = MOST_GROWTH[self._dim]
        growth = room if room < 2.3 * growth else growth
        goal = max(0.7 * max(self._target(), self._goal.kinks), math.sqrt(squares.sum()) / MOST_GAIN)
        most_added = (growth - 1) * count / CLOSURE[self._dim]
        for _ in range(6):
            finer, origins = bisect(subdivision, self._exponents.marks(level, squares, goal, most_added))
            self._effort.spend(BISECTION_COST * len(finer))
            if len(finer) == len(subdivision):
                return (subdivision, None, higher) if can_raise and next_degree_gain(level, squares) < 0.8 else STALLED
            if len(finer) <= room * count:
                return finer, origins, degree
            most_added *= 0.85 * (room - 1) * count / (len(finer) - count)
        return limit

    def _room(self, size: Size, degree: int, with_trial: bool) -> float:
        """The factor by which the number of elements can grow, within the work and the memory that are left."""
        factors = np.geomspace(1, 100, 200)
        fits = [self._fits(size.grown(factor), degree, with_trial, self._effort.left) for factor in factors]
        return float(factors[np.flatnonzero(fits)].max(initial=0))

    def _resolve_data(
        self, subdivision: Subdivision, degree: int, aim: float
    ) -> tuple[Subdivision, np.ndarray | None, float]:
        """Refine until the rule gets the data's totals right. Also give the old elements, and the error left."""
        origins, most = None, DATA_GROWTH * len(subdivision) + DATA_ELEMENTS
        own = rule_degree(degree, self._dim)
        gaps = self._totals.gaps(subdivision, own)
        for _ in range(MOST_LEVELS):
            if gaps.error <= 0.3 * aim or subdivision.collapsed or not self._effort.left:
                break
            finer, later = bisect(subdivision, gaps.marks(subdivision, 0.1 * aim))
            fits = self._fits(Size.of(self._formulation, finer), degree, False, self._effort.left)
            if len(finer) == len(subdivision) or len(finer) > most or not fits:
                break
            subdivision, origins = finer, later if origins is None else origins[later]
            gaps = self._totals.gaps(subdivision, own)
        return subdivision, origins, gaps.error

    def _carried(self, level: Level, space: Space, origins: np.ndarray | None) -> np.ndarray:
        """The nodal values (N, m) of a level's u on the next space."""
        approximation = level.approximation
        values = space.interpolate(level.space, approximation.values, origins)
        if approximation.share:
            self._effort.spend(self._effort.trial_cost * len(space))
            values += approximation.share * self._trial(space.node_points())[:, 0].numpy().T
        return values


def _clearly_better(one: Outcome, other: Outcome) -> bool:
    """Energies tell, where the rule's error allows. Otherwise the estimates do."""
    gap = other.level.energy - one.level.energy
    doubt = sum(
        3 * level.energy_error + (level.gap.squares.sum() if level.gap else 0) for level in (one.level, other.level)
    )
    return gap > 0 if abs(gap) > doubt and not (one.unresolved or other.unresolved) else one.error < other.error
