"""Choosing each level's elements: a higher degree or finer ones, within the work and the memory that are left."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..problems import Formulation
from .bisection import Marks, bisect, evenly_refined
from .discrete import rule_degree
from .effort import COSTS, Effort
from .exponents import SMOOTH_DECAY, Exponents, next_degree_gain
from .known import KnownField
from .level import Level
from .marking import mark
from .planning import LevelSize
from .reasons import KINKS, NO_MEMORY, NO_TIME, SPENT, STALLED
from .subdivision import Subdivision
from .totals import DataTotals

# The first level. Dicts are by dimension.
FIRST_DEGREE = {1: 4, 2: 4, 3: 3}
FIRST_SHARE = 0.3  # of the effort: a dearer first level takes a lower degree, and leaves the rest to refinement
QUARTIC_SHARE = 0.1  # a coarse solid starts at degree 4 if that takes no more
CHEAP_TRIAL = 0.15  # of the effort: for no more, the trial function takes part
ALWAYS_ALLOWED = 3e5  # work that a first level may take however little is allowed
CORNER_LAYERS = 6  # halvings towards the trial function's corners, after which the rule misses little of its energy
GRADING_DEGREE = 4  # triangles of this degree still hold the quadratic functions of the quadrilaterals that they halve
MEASURING_ELEMENTS = {1: 8, 2: 16, 3: 20}  # with fewer, their rule would miss much of a network's error

# Later levels.
MOST_DEGREE = {1: 10, 2: 8, 3: 7}
WORTH_A_DEGREE = 0.3  # the degree is raised if that would leave less than this share of the error
LAST_RESORT_DEGREE = 0.8  # or less than this, where no element can be split
MOST_GAIN = 20  # the factor by which one level tries to cut the error
OVERSHOOT = 0.7  # of the goal: marking aims below it, so that one level is enough
MOST_GROWTH = {1: 8.0, 2: 4.0, 3: 2.2}  # in the number of elements, from one level to the next
LEAST_GROWTH = 1.1  # a last level is not worth its work for less
LAST_LEVEL = 2.3  # with room for less than this many times the most growth, one level takes all of it
CLOSURE = {1: 1.0, 2: 1.4, 3: 2.5}  # elements that conformity adds for each one that is asked for
MOST_TRIES = 6  # at a refinement that fits
RETRY_SHARE = 0.85  # of the room, at which a further try aims
GROWTHS = np.geomspace(1, 100, 200)  # those that are tried, to find the room
JUST_BEYOND = 1.05  # times the room, which is past the next of those: the limit that is broken there set it
LEAST_PACE = 0.3  # however cheap a level was, the next is taken to need this share of the guess at its work

# Refinement for the data's sake.
DATA_SHARE = 0.3  # of a level's expected error, which the data's totals may cause
DATA_MARGIN = 3  # a single cell is marked if it causes that error over this
DATA_GROWTH, DATA_ELEMENTS = 1.5, 1000  # a factor and a number that bound the elements which they ask for
MOST_DATA_ROUNDS = 40


class Goal(NamedTuple):
    """When to stop refining. All errors are relative, and estimated.

    Attributes
    ----------
    error : float
        The loop ends at this error.
    of_trial : float
        Or at this share of the trial function's own. It is set when the elements only measure that.
    kinks : float
        Below this error the degree may still rise, but no element is split.
    fair : float
        Below this error the loop ends once it has done some work and gains only slowly.
    """

    error: float
    of_trial: float = 0.0
    kinks: float = 0.0
    fair: float = 0.0

    @property
    def only_measures(self) -> bool:
        """Whether the trial function will be the solution, and the elements serve to find its error."""
        return bool(self.of_trial)


class Discretisation(NamedTuple):
    """The elements of a level."""

    subdivision: Subdivision
    degree: int
    origins: np.ndarray | None = None  # (E,) the last level's element that holds each, if any was split
    unresolved: float = 0.0  # the error from data that their rule is known to miss


class Strategy:
    """Chooses the elements of each level.

    Parameters
    ----------
    formulation : Formulation
    goal : Goal
    effort : Effort
    totals : DataTotals
        Those of the data whose small features the elements must resolve.
    pace : float
        The work of the first level, over that of a steady one.
    """

    def __init__(
        self, formulation: Formulation, goal: Goal, effort: Effort, totals: DataTotals, pace: float = 1.0
    ) -> None:
        self._formulation = formulation
        self._goal = goal
        self._effort = effort
        self._dim = formulation.mesh.dim
        self._totals = totals
        self._pace = pace  # the latest level's work, over the guess at it

    def first(self, corners: np.ndarray, aim: float, least: int = 0) -> Discretisation:
        """Choose `least` elements or more, for a trial function's singular `corners` (K, D) and an error of `aim`."""
        origin = self._formulation.origin
        if origin is not None and isinstance(origin.known, KnownField):  # its elements were chosen for this u
            elements = Discretisation(origin.known.space.subdivision, origin.known.space.degree)
        else:
            elements = self._from_mesh(corners, least)
        return self.with_data_resolved(elements, aim)._replace(origins=None)

    def next(
        self, level: Level, squares: np.ndarray, exponents: Exponents, target: float, with_trial: bool
    ) -> Discretisation | str:
        """Choose the next elements, or give the reason why there are none.

        Parameters
        ----------
        level : Level
        squares : ndarray (E,)
            Its elements' squared errors.
        exponents : Exponents
        target : float
            The error at which the loop will end.
        with_trial : bool
            Whether the trial function will take part.
        """
        subdivision, degree = level.space.subdivision, level.space.degree
        error = math.sqrt(squares.sum())
        size = LevelSize.of(self._formulation, subdivision)
        higher = degree + level.extra_degrees
        can_raise = higher <= MOST_DEGREE[self._dim] and self.fits(size, higher, self._effort.left, with_trial)
        if can_raise and (subdivision.collapsed or _is_smooth(level, squares)):
            return Discretisation(subdivision, higher)
        if error <= self._goal.kinks:
            return KINKS

        if subdivision.simplices is None:
            size = size.triangulated()
        count = sum(size.counts.values())
        room, limit = self._room(size, degree, with_trial)
        if room < LEAST_GROWTH or subdivision.collapsed:
            return limit
        growth = MOST_GROWTH[self._dim]
        if room < LAST_LEVEL * growth:
            growth = room
        most_added = (growth - 1) * count / CLOSURE[self._dim]
        aim = max(OVERSHOOT * max(target, self._goal.kinks), error / MOST_GAIN)
        for _ in range(MOST_TRIES):
            finer, origins = bisect(subdivision, mark(level, squares, exponents, aim, most_added))
            self._effort.spend(COSTS.bisection * len(finer))
            if len(finer) == len(subdivision):  # the marked elements are too small to split
                if can_raise and next_degree_gain(level, squares) < LAST_RESORT_DEGREE:
                    return Discretisation(subdivision, higher)
                return STALLED
            if len(finer) <= room * count:
                return Discretisation(finer, degree, origins)
            most_added *= RETRY_SHARE * (room - 1) * count / (len(finer) - count)
        return limit

    def with_data_resolved(self, elements: Discretisation, aim: float) -> Discretisation:
        """Refine until the rule gets the data's totals right, for a level whose error should be about `aim`."""
        subdivision, degree, origins, _ = elements
        most_elements = DATA_GROWTH * len(subdivision) + DATA_ELEMENTS
        allowed_error = DATA_SHARE * aim
        degree_of_rule = rule_degree(degree, self._dim)
        missed = self._totals.missed_by(subdivision, degree_of_rule)
        for _ in range(MOST_DATA_ROUNDS):
            if missed.error <= allowed_error or subdivision.collapsed or not self._effort.left:
                break
            finer, parents = bisect(subdivision, missed.marks(subdivision, allowed_error / DATA_MARGIN))
            fits = self.fits(LevelSize.of(self._formulation, finer), degree, self._effort.left)
            if len(finer) == len(subdivision) or len(finer) > most_elements or not fits:
                break
            subdivision = finer
            origins = parents if origins is None else origins[parents]
            missed = self._totals.missed_by(subdivision, degree_of_rule)
        return Discretisation(subdivision, degree, origins, missed.error)

    def trial_is_cheap(self, elements: Discretisation) -> bool:
        """Say whether sampling the trial function on some elements takes little of the work, and fits the memory."""
        size = LevelSize.of(self._formulation, elements.subdivision)
        cheap = self._trial_work(size, elements.degree) <= CHEAP_TRIAL * self._effort.left
        return cheap and self.fits(size, elements.degree, math.inf, with_trial=True)

    def fits(self, size: LevelSize, degree: int, work: float, with_trial: bool = False) -> bool:
        """Say whether a level should take no more than `work`, and fit the memory."""
        needed = self._pace * size.work(degree)
        if with_trial:
            needed += self._trial_work(size, degree)
        return needed <= work and size.memory(degree, with_trial) <= self._effort.memory

    def learn_pace(self, size: LevelSize, degree: int, work: float, with_trial: bool = False) -> None:
        """Correct later guesses by the `work` that a level took."""
        if with_trial:
            work -= self._trial_work(size, degree)
        self._pace = max(work / size.work(degree), LEAST_PACE)

    def _trial_work(self, size: LevelSize, degree: int) -> float:
        return self._effort.trial_cost * size.trial_points(degree)

    def _from_mesh(self, corners: np.ndarray, least: int) -> Discretisation:
        """Take the mesh's cells, split if they are too few, and graded towards the `corners` if that is cheap."""
        if self._goal.only_measures:
            least = MEASURING_ELEMENTS[self._dim]
        subdivision = Subdivision.of(self._formulation.mesh)
        subdivision = evenly_refined(subdivision, least / len(subdivision))
        degree = self._first_degree(subdivision)
        if degree >= GRADING_DEGREE and len(corners) and not subdivision.collapsed:
            graded = Discretisation(_graded(subdivision, corners), degree)
            if self.trial_is_cheap(graded):
                return graded
        return Discretisation(subdivision, degree)

    def _first_degree(self, subdivision: Subdivision) -> int:
        """Choose the highest degree that is affordable.

        A high one pays even in measuring a network, since its rule must get the source right to that one's error.
        """
        size, effort = LevelSize.of(self._formulation, subdivision), self._effort
        if self.fits(size, 4, QUARTIC_SHARE * effort.left):
            return 4
        for degree in range(FIRST_DEGREE[self._dim], 1, -1):
            work = effort.most_left if degree == 2 else FIRST_SHARE * effort.left
            if self.fits(size, degree, max(work, ALWAYS_ALLOWED)):
                return degree
        return 1

    def _room(self, size: LevelSize, degree: int, with_trial: bool) -> tuple[float, str]:
        """Find the factor by which the number of elements can grow, and the reason that stops it there."""
        fitting = [each for each in GROWTHS if self.fits(size.grown(each), degree, self._effort.left, with_trial)]
        room = float(max(fitting, default=0))
        too_large = size.grown(JUST_BEYOND * max(room, LEAST_GROWTH))
        if too_large.memory(degree, with_trial) > self._effort.memory:
            return room, NO_MEMORY
        if self._effort.short_of_time:
            return room, NO_TIME
        return room, SPENT


def _is_smooth(level: Level, squares: np.ndarray) -> bool:
    """Say whether a higher degree would gain more than finer elements."""
    if next_degree_gain(level, squares) < WORTH_A_DEGREE:
        return True
    # What the trial function leaves is rougher than u, and hides that one more degree would overtake it. The elements
    # alone have the decay error_alone / surplus_alone, and one more degree would cut their error by that again.
    error = math.sqrt(squares.sum())
    error_alone = math.hypot(level.trial_gain, error)
    overtakes = level.approximation.share > 0 and error_alone**2 < level.surplus_alone * error
    return overtakes and error_alone < SMOOTH_DECAY * level.surplus_alone


def _graded(subdivision: Subdivision, corners: np.ndarray) -> Subdivision:
    """Grade the elements of a plane towards the vertex that is nearest to each of the `corners` (K, D)."""
    vertices = np.unique(np.concatenate([block.cells.ravel() for block in subdivision.blocks]))
    _, nearest = KDTree(subdivision.points[vertices]).query(corners)
    marks = Marks.none(subdivision)
    marks.vertices[vertices[nearest]] = 2 * CORNER_LAYERS  # two bisections halve a triangle's size
    return bisect(subdivision, marks)[0]
