"""Choosing each level's elements: a higher degree or finer ones, within the work and the memory that are left.

The work and the memory of a level are predicted before it is built. Elements are marked for bisection so that the next
level spreads its error evenly.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..cells import Shape
from ..problems import Formulation
from .basis import lagrange, rule
from .batches import sampling_nodes
from .effort import COSTS, KINKS, NO_MEMORY, NO_TIME, SPENT, STALLED, Effort
from .energy import rule_degree
from .estimator import ROUGH_DECAY, SMOOTH_DECAY, Exponents, Level, next_degree_gain
from .linear_solver import MOST_DIRECT, factoring_cost, factoring_memory, most_coarse
from .quadrature_error import DataTotals
from .space import KnownField
from .subdivision import Marks, Subdivision, bisect, evenly_refined, simplex

BOUNDARY_NODES = 1.15  # the nodes of a mesh, over those of as many elements in one with no boundary

# The work.
EVALUATIONS = 3  # of the energy, which is about what all the work at one space's points comes to
ITERATIONS = 80  # of conjugate gradients in a level's two solves together, in units of the richer one's
NEWTON_STEPS = 2.5  # the work of a nonlinear level, over a linear one's

# The numbers that are held at once, each of 8 bytes.
HELD_PER_ELEMENT_UNKNOWN, HELD_PER_UNKNOWN, HELD_PER_POINT = 3, 16, 2

ROUGH_RATE = 2 / 3  # the power of h with which the error is taken to fall where the decay is rough
MOST_BISECTIONS = {1: 4, 2: 4, 3: 6}  # of one element in a level, by dimension
MOST_LAYERS = 24  # halvings towards a singular vertex
PROBING_LAYERS = 3  # the fewest while its exponent is not known, which will measure it

# The search for the threshold, which is the logarithm to base 2 of the squared error that an element may keep.
BELOW_WORST = 0.01  # the highest threshold lies this far under the worst error, so that something is marked
THRESHOLD_RANGE = 60
SEARCH_STEPS = 14  # which narrow that range to under 0.004

# Refinement where the gradient is poor beside its own size.
LOCAL_SHARE = 0.25  # of the new elements
FAR_FROM_GOAL = 2  # the error over the goal, below which all new elements go to meeting it
GOOD_GRADIENT, POOR_GRADIENT = 2e-3, 1e-2  # relative errors. All above the second count as equally poor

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
OVERSHOOT = 0.8  # of the goal: marking aims below it, so that one level is enough
MOST_GROWTH = {1: 8.0, 2: 4.0, 3: 3.0}  # in the number of elements, from one level to the next
LEAST_GROWTH = 1.1  # a last level is not worth its work for less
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


class _Counts(NamedTuple):
    """Sums over the elements of one degree."""

    element_unknowns: float  # which count an unknown once for each element that has it
    points: float  # of the rules
    matrix_entries: float
    tangent_entries: float  # of the tangents that vary within an element


@dataclass(frozen=True)
class LevelSize:
    """How many elements a level has of each shape, and the share of them that are `curved`, or not affine."""

    formulation: Formulation
    counts: dict[Shape, float]
    curved: float

    @classmethod
    def of(cls, formulation: Formulation, subdivision: Subdivision) -> "LevelSize":
        counts: dict[Shape, float] = {}
        for block in subdivision.blocks:
            counts[block.element.shape] = counts.get(block.element.shape, 0) + len(block)
        mesh = subdivision.mesh
        affine = np.concatenate([mesh._geometry.is_affine(block) for block in mesh._blocks])
        return cls(formulation, counts, curved=1 - float(affine[subdivision.cells].mean()))

    def grown(self, factor: float) -> "LevelSize":
        """Give the size with `factor` times as many elements."""
        return replace(self, counts={shape: factor * count for shape, count in self.counts.items()})

    def triangulated(self) -> "LevelSize":
        """Give the size once the elements are cut into simplices."""
        piece = simplex(self.formulation.mesh.dim)
        measure = sum(count * shape.measure for shape, count in self.counts.items())
        return replace(self, counts={piece: measure / piece.measure})

    def unknowns(self, degree: int) -> float:
        """Guess the number of nodal values."""
        nodes = sum(count * shape.measure * degree**shape.dim for shape, count in self.counts.items())
        return BOUNDARY_NODES * nodes * self.formulation.components

    def work(self, degree: int) -> float:
        """Guess the work of a level, with the check at the next degree and without the trial function."""
        formulation, dim = self.formulation, self.formulation.mesh.dim
        work = 0.0
        for solved in (degree, degree + 1):
            counts, unknowns = self._counts(solved), self.unknowns(solved)
            work += counts.points * (COSTS.setup + EVALUATIONS * COSTS.density * formulation.components)
            if unknowns <= MOST_DIRECT[dim]:
                work += COSTS.matrix_entry * counts.matrix_entries + factoring_cost(unknowns, dim)
            elif solved == degree:
                work += factoring_cost(self._coarse_unknowns(), dim)
            else:
                product = COSTS.element_unknown * counts.element_unknowns + COSTS.tangent_entry * counts.tangent_entries
                coarse_solve = self.unknowns(1)
                work += ITERATIONS * (product + coarse_solve)
        return work if formulation.terms.quadratic else NEWTON_STEPS * work

    def trial_points(self, degree: int) -> float:
        """Count the points at which a level and its check need the trial function."""
        points = 0.0
        for shape, count in self.counts.items():
            for solved in (degree, degree + 1):
                points += count * len(sampling_nodes(rule(shape, rule_degree(solved, shape.dim))))
        return points

    def memory(self, degree: int, with_trial: bool) -> float:
        """Guess the most bytes that a level and its check hold at once."""
        formulation, dim = self.formulation, self.formulation.mesh.dim
        counts, unknowns = self._counts(degree + 1), self.unknowns(degree + 1)
        numbers = (
            HELD_PER_ELEMENT_UNKNOWN * counts.element_unknowns
            + HELD_PER_UNKNOWN * unknowns
            + HELD_PER_POINT * counts.points
            + counts.tangent_entries
        )
        curved_maps = self.curved * counts.points * (1 + dim + dim**2)
        trial_jets = counts.points * formulation.components * (1 + dim) if with_trial else 0
        numbers += curved_maps + trial_jets
        if unknowns <= MOST_DIRECT[dim]:
            return 8 * numbers + factoring_memory(unknowns, counts.matrix_entries, dim)
        return 8 * numbers + factoring_memory(self._coarse_unknowns(), 0, dim)

    def _coarse_unknowns(self) -> float:
        return min(self.unknowns(1), most_coarse(self.formulation.mesh.dim))

    def _counts(self, degree: int) -> _Counts:
        components, dim = self.formulation.components, self.formulation.mesh.dim
        element_unknowns = points = matrix_entries = 0.0
        for shape, count in self.counts.items():
            in_each = components * len(lagrange(shape, degree, True))
            element_unknowns += count * in_each
            points += count * len(rule(shape, rule_degree(degree, dim)))
            matrix_entries += count * in_each**2
        varying = self.curved if self.formulation.terms.quadratic else 1.0
        return _Counts(element_unknowns, points, matrix_entries, varying * points * (components * dim) ** 2)


class _Plan(NamedTuple):
    bisections: np.ndarray  # by element
    layers: np.ndarray  # of halvings, by singular vertex
    square: float  # of the error that should be left
    added: float  # elements


class _Forecast:
    """Predicts what refinement does to a level's squared errors (E,).

    The error around a singular vertex falls as h^λ. In any other element it falls at a rate that its decay suggests.
    """

    def __init__(self, level: Level, squares: np.ndarray, exponents: Exponents) -> None:
        subdivision, degree = level.space.subdivision, level.space.degree
        self._dim = subdivision.mesh.dim

        self.vertices, measured = exponents.singular_vertices(level, squares)
        self._unmeasured = np.isnan(measured)
        self._exponents = np.nan_to_num(measured, nan=1)
        self._valences = subdivision.sum_at_vertices(np.ones(len(squares)))[self.vertices]
        self._vertex_squares = subdivision.sum_at_vertices(squares)[self.vertices]
        self._vertex_logs = np.log2(self._vertex_squares.clip(min=1e-300))

        is_singular = np.isin(np.arange(len(subdivision.points)), self.vertices)
        self._squares = np.where(subdivision.over_own_vertices(np.any, is_singular), 0, squares)
        self._logs = np.log2(self._squares.clip(min=1e-300))
        rates = np.interp(level.decays, (SMOOTH_DECAY, ROUGH_DECAY), (degree, min(degree, ROUGH_RATE)))
        self._falls = 2 * rates / self._dim  # in the logarithm of an element's square, with each bisection

    @property
    def worst(self) -> float:
        """The logarithm of the greatest squared error, of an element or around a singular vertex."""
        return max(self._logs.max(), self._vertex_logs.max(initial=-np.inf))

    def plan(self, threshold: float) -> _Plan:
        """Bring each squared error down to 2 ** threshold."""
        # A bisection also shares what is left between two pieces.
        bisections = np.ceil((self._logs - threshold) / (1 + self._falls)).clip(0, MOST_BISECTIONS[self._dim])
        layers = np.ceil((self._vertex_logs - threshold) / (2 * self._exponents)).clip(0, MOST_LAYERS)
        layers = np.where(self._unmeasured & (layers > 0), layers.clip(min=PROBING_LAYERS), layers)
        left_in_elements = self._squares @ np.exp2(-self._falls * bisections)
        left_at_vertices = self._vertex_squares @ np.exp2(-2 * self._exponents * layers)
        added = _pieces_added(bisections) + self._dim * self._valences @ layers
        return _Plan(bisections, layers, left_in_elements + left_at_vertices, added)


def mark(level: Level, squares: np.ndarray, exponents: Exponents, goal: float, most_added: float) -> Marks:
    """Spread the error evenly, as thin as would meet the `goal`, unless that adds too many elements.

    Parameters
    ----------
    level : Level
    squares : ndarray (E,)
        Its elements' squared errors.
    exponents : Exponents
    goal : float
        The error to aim at.
    most_added : float
        The most elements to add, apart from those that conformity will.
    """
    subdivision = level.space.subdivision
    marks = Marks.none(subdivision)
    if squares.sum() > (FAR_FROM_GOAL * goal) ** 2:
        marks.elements[:] = _where_locally_poor(level, squares, LOCAL_SHARE * most_added)
        most_added -= _pieces_added(marks.elements)

    forecast = _Forecast(level, squares, exponents)
    high = forecast.worst - BELOW_WORST
    low = high - THRESHOLD_RANGE
    for _ in range(SEARCH_STEPS):
        middle = (low + high) / 2
        plan = forecast.plan(middle)
        if plan.square <= goal**2 or plan.added > most_added:
            low = middle
        else:
            high = middle
    plan = forecast.plan(low)
    if not plan.added <= most_added:
        plan = forecast.plan(high)

    marks.elements[:] = np.maximum(plan.bisections, marks.elements)
    marks.vertices[forecast.vertices] = subdivision.mesh.dim * plan.layers
    return marks


def _pieces_added(bisections: np.ndarray) -> float:
    return (np.exp2(bisections) - 1).sum()


def _where_locally_poor(level: Level, squares: np.ndarray, most_added: float) -> np.ndarray:
    """Give bisections (E,) for the largest elements in which the gradient is poor beside its own size there.

    The energy norm alone would spend all the effort on a few sharp edges, and leave the stress elsewhere as it was.
    """
    mean_density = level.densities @ level.measures / level.measures.sum()
    local_squares = squares / (level.measures * (level.densities + mean_density)).clip(min=1e-300)
    is_poor = local_squares > GOOD_GRADIENT**2
    priorities = np.where(is_poor, local_squares.clip(max=POOR_GRADIENT**2) * level.measures, 0)

    dim = level.space.formulation.mesh.dim
    added_by_each = 2 ** (dim - 1) - 0.5  # roughly
    count = min(int(most_added / added_by_each), np.count_nonzero(priorities))
    bisections = np.zeros(len(squares), int)
    bisections[np.argsort(-priorities, kind="stable")[:count]] = max(dim - 1, 1)
    return bisections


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
        size = LevelSize.of(self._formulation, subdivision)
        higher = degree + level.extra_degrees
        can_raise = higher <= MOST_DEGREE[self._dim] and self.fits(size, higher, self._effort.left, with_trial)
        if can_raise and (subdivision.collapsed or _is_smooth(level, squares)):
            return Discretisation(subdivision, higher)
        if squares.sum() <= self._goal.kinks**2:
            return KINKS

        if subdivision.simplices is None:
            size = size.triangulated()
        count = sum(size.counts.values())
        room, limit = self._room(size, degree, with_trial)
        if room < LEAST_GROWTH or subdivision.collapsed:
            return limit
        most_added = (min(room, MOST_GROWTH[self._dim]) - 1) * count / CLOSURE[self._dim]
        aim = OVERSHOOT * max(target, self._goal.kinks)
        for attempt in range(1, MOST_TRIES + 1):
            finer, origins = bisect(subdivision, mark(level, squares, exponents, aim, most_added))
            if len(finer) == len(subdivision):  # the marked elements are too small to split
                return STALLED
            if len(finer) <= room * count:
                return Discretisation(finer, degree, origins)
            most_added *= RETRY_SHARE**attempt * (room - 1) * count / (len(finer) - count)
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
