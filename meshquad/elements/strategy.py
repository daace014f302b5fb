"""hp-adaptivity: each level takes a higher degree or finer elements, within the work and the memory that are left.

The degree rises where the hierarchical surplus decays fast. Otherwise elements are marked so that the next level
spreads its error evenly. A bisection is expected to multiply an element's squared error by 2^(-2r/d), where the rate r
is the degree if the element is smooth, and less if it is rough. Around a singular vertex the error falls as h^λ.

The work and the memory of a level are predicted before it is built.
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
from .estimator import OPTIONS as ESTIMATOR
from .estimator import Level, SingularExponents, next_degree_gain
from .linear_solver import factoring_cost, factoring_memory, is_factored, most_coarse
from .quadrature_error import DataTotals
from .space import KnownField
from .subdivision import Marks, Subdivision, bisect, evenly_refined, simplex


@dataclass(frozen=True)
class StrategyOptions:
    """How each level's elements are chosen. A tuple has an entry for each dimension."""

    first_degree: tuple[int, ...] = (4, 4, 3)
    """The degree of the first level."""
    first_share: float = 0.3
    """It is lowered until that level takes no more than this share of the work, but not below 2."""
    quartic_share: float = 0.1
    """A coarse solid starts at degree 4, if that takes no more than this share."""
    min_first_work: float = 3e5
    """The work that a first level may take however little is allowed."""
    min_elements: tuple[int, ...] = (8, 16, 20)
    """The fewest elements that measure a function. With fewer, their rule would miss much of its error."""
    trial_share: float = 0.15
    """The trial function takes part if evaluating it takes no more than this share of the work."""
    corner_layers: int = 6
    """The halvings towards each of its singular corners, after which the rule misses little of its energy."""
    max_degree: tuple[int, ...] = (10, 8, 7)
    """The highest degree of any level."""
    smooth_share: float = 0.3
    """Raise the degree if that should leave less than this share of the error."""
    rough_rate: float = 1
    """The power of h with which the error falls in a rough element, on average over those at and near an edge."""
    goal_share: float = 0.8
    """Marking aims at this share of the goal, so that one level is enough."""
    max_bisections: tuple[int, ...] = (4, 4, 6)
    """The most bisections of one element in a level."""
    max_layers: int = 24
    """The most halvings towards a singular vertex in a level."""
    min_layers: int = 3
    """The fewest while its exponent is not known, which are enough to measure that."""
    max_growth: tuple[float, ...] = (8, 4, 3)
    """The greatest factor on the number of elements to plan for, from one level to the next."""
    min_growth: float = 1.1
    """Stop if the work or the memory does not allow this factor."""
    closure: tuple[float, ...] = (1.0, 1.4, 2.5)
    """The elements that conformity is expected to make of each one that is asked for."""
    max_attempts: int = 6
    """The most attempts at a refinement that fits."""
    retry_share: float = 0.85
    """The nth further attempt aims at the nth power of this share of what fits."""
    min_work_ratio: float = 0.3
    """However cheap a level was, the next is expected to take this share of the predicted work."""
    local_share: float = 0.25
    """This share of the new elements may go where the gradient's error is large beside the gradient there."""
    local_until: float = 2
    """None do once the error is within this factor of the aim."""
    good_local_error: float = 2e-3
    """An element with a smaller relative error of the gradient gets none of them."""
    poor_local_error: float = 1e-2
    """Among those with a greater one than this, the largest come first."""
    data_share: float = 0.3
    """Refine until the rule's error in the data causes no more than this share of a level's expected error."""
    data_margin: float = 3
    """Mark each cell that causes that error divided by this."""
    data_growth: float = 1.5
    """The data may multiply the number of elements by this, and add `data_elements` more."""
    data_elements: int = 1000
    """That number."""
    max_data_rounds: int = 40
    """The most rounds of bisection for the data in one level."""


OPTIONS = StrategyOptions()


def min_elements(formulation: Formulation) -> int:
    """Give the fewest elements with which to measure a function's error."""
    return OPTIONS.min_elements[formulation.mesh.dim - 1]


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
        return 1.15 * nodes * self.formulation.components  # a boundary adds nodes that no neighbour shares

    def work(self, degree: int) -> float:
        """Guess the work of a level, with the estimate at the next degree and without the trial function.

        Each space takes about three evaluations of the energy. The two linear solves together take about as long as 80
        iterations in the richer space. Newton's method takes 2.5 times the work. Each level then calibrates this guess.
        """
        formulation, dim = self.formulation, self.formulation.mesh.dim
        work = 0.0
        for solved in (degree, degree + 1):
            counts, unknowns = self._counts(solved), self.unknowns(solved)
            work += counts.points * (COSTS.setup + 3 * COSTS.density * formulation.components)
            if is_factored(unknowns, dim):
                work += COSTS.matrix_entry * counts.matrix_entries + factoring_cost(unknowns, dim)
            elif solved == degree:
                work += factoring_cost(self._coarse_unknowns(), dim)
            else:
                product = COSTS.element_unknown * counts.element_unknowns + COSTS.tangent_entry * counts.tangent_entries
                coarse_solve = self.unknowns(1)
                work += 80 * (product + coarse_solve)
        return work if formulation.terms.quadratic else 2.5 * work

    def trial_points(self, degree: int) -> float:
        """Count the points at which a level and its estimate need the trial function."""
        points = 0.0
        for shape, count in self.counts.items():
            for solved in (degree, degree + 1):
                points += count * len(sampling_nodes(rule(shape, rule_degree(solved, shape.dim))))
        return points

    def memory(self, degree: int, with_trial: bool) -> float:
        """Guess the most bytes that a level and its estimate hold at once."""
        formulation, dim = self.formulation, self.formulation.mesh.dim
        counts, unknowns = self._counts(degree + 1), self.unknowns(degree + 1)
        numbers = 3 * counts.element_unknowns + 16 * unknowns + 2 * counts.points + counts.tangent_entries
        curved_maps = self.curved * counts.points * (1 + dim + dim**2)
        trial_jets = counts.points * formulation.components * (1 + dim) if with_trial else 0
        numbers += curved_maps + trial_jets
        if is_factored(unknowns, dim):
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


class _ErrorModel:
    """Predicts what refinement does to a level's squared errors (E,).

    The error around a singular vertex falls as h^λ. In any other element it falls at a rate that its decay suggests.
    """

    def __init__(self, level: Level, squares: np.ndarray, exponents: SingularExponents) -> None:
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
        rates = np.interp(
            level.decays, (ESTIMATOR.smooth_decay, ESTIMATOR.rough_decay), (degree, min(degree, OPTIONS.rough_rate))
        )
        self._falls = 2 * rates / self._dim  # in the logarithm of an element's square, with each bisection

    @property
    def worst(self) -> float:
        """The logarithm of the greatest squared error, of an element or around a singular vertex."""
        return max(self._logs.max(), self._vertex_logs.max(initial=-np.inf))

    def plan(self, threshold: float) -> _Plan:
        """Bring each squared error down to 2 ** threshold."""
        # A bisection also shares what is left between two pieces.
        bisections = np.ceil((self._logs - threshold) / (1 + self._falls)).clip(
            0, OPTIONS.max_bisections[self._dim - 1]
        )
        layers = np.ceil((self._vertex_logs - threshold) / (2 * self._exponents)).clip(0, OPTIONS.max_layers)
        layers = np.where(self._unmeasured & (layers > 0), layers.clip(min=OPTIONS.min_layers), layers)
        left_in_elements = self._squares @ np.exp2(-self._falls * bisections)
        left_at_vertices = self._vertex_squares @ np.exp2(-2 * self._exponents * layers)
        added = _pieces_added(bisections) + self._dim * self._valences @ layers
        return _Plan(bisections, layers, left_in_elements + left_at_vertices, added)


def mark(level: Level, squares: np.ndarray, exponents: SingularExponents, goal: float, most_added: float) -> Marks:
    """Spread the error evenly, as thin as would meet the `goal`, unless that adds too many elements.

    Parameters
    ----------
    level : Level
    squares : ndarray (E,)
        Its elements' squared errors.
    exponents : SingularExponents
    goal : float
        The error to aim at.
    most_added : float
        The most elements to add, apart from those that conformity will.
    """
    subdivision = level.space.subdivision
    marks = Marks.none(subdivision)
    if squares.sum() > (OPTIONS.local_until * goal) ** 2:
        marks.elements[:] = _where_locally_poor(level, squares, OPTIONS.local_share * most_added)
        most_added -= _pieces_added(marks.elements)

    model = _ErrorModel(level, squares, exponents)
    # Bisect for the threshold, the logarithm to base 2 of the squared error that an element may keep.
    high = model.worst - 0.01  # so that something is marked
    low = high - 60
    for _ in range(14):
        middle = (low + high) / 2
        plan = model.plan(middle)
        if plan.square <= goal**2 or plan.added > most_added:
            low = middle
        else:
            high = middle
    plan = model.plan(low)
    if not plan.added <= most_added:
        plan = model.plan(high)

    marks.elements[:] = np.maximum(plan.bisections, marks.elements)
    marks.vertices[model.vertices] = subdivision.mesh.dim * plan.layers
    return marks


def _pieces_added(bisections: np.ndarray) -> float:
    return (np.exp2(bisections) - 1).sum()


def _where_locally_poor(level: Level, squares: np.ndarray, most_added: float) -> np.ndarray:
    """Give bisections (E,) for the largest elements in which the gradient is poor beside its own size there.

    The energy norm alone would spend all the effort on a few sharp edges, and leave the stress elsewhere as it was.
    """
    mean_density = level.densities @ level.measures / level.measures.sum()
    local_squares = squares / (level.measures * (level.densities + mean_density)).clip(min=1e-300)
    is_poor = local_squares > OPTIONS.good_local_error**2
    priorities = np.where(is_poor, local_squares.clip(max=OPTIONS.poor_local_error**2) * level.measures, 0)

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
    acceptable : float
        Below this error the loop ends once it has done some work and gains only slowly.
    """

    error: float
    of_trial: float = 0.0
    kinks: float = 0.0
    acceptable: float = 0.0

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
    work_ratio : float
        The work of the first level, over that of a steady one.
    """

    def __init__(
        self, formulation: Formulation, goal: Goal, effort: Effort, totals: DataTotals, work_ratio: float = 1.0
    ) -> None:
        self._formulation = formulation
        self._goal = goal
        self._effort = effort
        self._dim = formulation.mesh.dim
        self._totals = totals
        self._work_ratio = work_ratio  # the latest level's work, over the guess at it

    def first(self, corners: np.ndarray, aim: float, least: int = 0) -> Discretisation:
        """Choose `least` elements or more, for a trial function's singular `corners` (K, D) and an error of `aim`."""
        origin = self._formulation.origin
        if origin is not None and isinstance(origin.known, KnownField):  # its elements were chosen for this u
            elements = Discretisation(origin.known.space.subdivision, origin.known.space.degree)
        else:
            elements = self._from_mesh(corners, least)
        return self.with_data_resolved(elements, aim)._replace(origins=None)

    def next(
        self, level: Level, squares: np.ndarray, exponents: SingularExponents, target: float, with_trial: bool
    ) -> Discretisation | str:
        """Choose the next elements, or give the reason why there are none.

        Parameters
        ----------
        level : Level
        squares : ndarray (E,)
            Its elements' squared errors.
        exponents : SingularExponents
        target : float
            The error at which the loop will end.
        with_trial : bool
            Whether the trial function will take part.
        """
        subdivision, degree = level.space.subdivision, level.space.degree
        size = LevelSize.of(self._formulation, subdivision)
        higher = degree + level.extra_degrees
        can_raise = higher <= OPTIONS.max_degree[self._dim - 1] and self.fits(
            size, higher, self._effort.left, with_trial
        )
        if can_raise and (subdivision.collapsed or _is_smooth(level, squares)):
            return Discretisation(subdivision, higher)
        if squares.sum() <= self._goal.kinks**2:
            return KINKS

        if subdivision.simplices is None:
            size = size.triangulated()
        count = sum(size.counts.values())
        room, limit = self._room(size, degree, with_trial)
        if room < OPTIONS.min_growth or subdivision.collapsed:
            return limit
        most_added = (min(room, OPTIONS.max_growth[self._dim - 1]) - 1) * count / OPTIONS.closure[self._dim - 1]
        aim = OPTIONS.goal_share * max(target, self._goal.kinks)
        for attempt in range(1, OPTIONS.max_attempts + 1):
            finer, origins = bisect(subdivision, mark(level, squares, exponents, aim, most_added))
            if len(finer) == len(subdivision):  # the marked elements are too small to split
                return STALLED
            if len(finer) <= room * count:
                return Discretisation(finer, degree, origins)
            most_added *= OPTIONS.retry_share**attempt * (room - 1) * count / (len(finer) - count)
        return limit

    def with_data_resolved(self, elements: Discretisation, aim: float) -> Discretisation:
        """Refine until the rule gets the data's totals right, for a level whose error should be about `aim`."""
        subdivision, degree, origins, _ = elements
        most_elements = OPTIONS.data_growth * len(subdivision) + OPTIONS.data_elements
        allowed_error = OPTIONS.data_share * aim
        degree_of_rule = rule_degree(degree, self._dim)
        missed = self._totals.missed_by(subdivision, degree_of_rule)
        for _ in range(OPTIONS.max_data_rounds):
            if missed.error <= allowed_error or subdivision.collapsed or not self._effort.left:
                break
            finer, parents = bisect(subdivision, missed.marks(subdivision, allowed_error / OPTIONS.data_margin))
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
        cheap = self._trial_work(size, elements.degree) <= OPTIONS.trial_share * self._effort.left
        return cheap and self.fits(size, elements.degree, math.inf, with_trial=True)

    def fits(self, size: LevelSize, degree: int, work: float, with_trial: bool = False) -> bool:
        """Say whether a level should take no more than `work`, and fit the memory."""
        needed = self._work_ratio * size.work(degree)
        if with_trial:
            needed += self._trial_work(size, degree)
        return needed <= work and size.memory(degree, with_trial) <= self._effort.memory

    def calibrate(self, size: LevelSize, degree: int, work: float, with_trial: bool = False) -> None:
        """Correct later guesses by the `work` that a level took."""
        if with_trial:
            work -= self._trial_work(size, degree)
        self._work_ratio = max(work / size.work(degree), OPTIONS.min_work_ratio)

    def _trial_work(self, size: LevelSize, degree: int) -> float:
        return self._effort.trial_cost * size.trial_points(degree)

    def _from_mesh(self, corners: np.ndarray, least: int) -> Discretisation:
        """Take the mesh's cells, split if they are too few, and graded towards the `corners` if that is cheap."""
        if self._goal.only_measures:
            least = min_elements(self._formulation)
        subdivision = Subdivision.of(self._formulation.mesh)
        subdivision = evenly_refined(subdivision, least / len(subdivision))
        degree = self._first_degree(subdivision)
        # Triangles of degree 4 still hold the quadratic functions of the quadrilaterals that they halve.
        if degree >= 4 and len(corners) and not subdivision.collapsed:
            graded = Discretisation(_graded(subdivision, corners), degree)
            if self.trial_is_cheap(graded):
                return graded
        return Discretisation(subdivision, degree)

    def _first_degree(self, subdivision: Subdivision) -> int:
        """Choose the highest degree that is affordable.

        A high one pays even in measuring a network, since its rule must get the source right to that one's error.
        """
        size, effort = LevelSize.of(self._formulation, subdivision), self._effort
        if self.fits(size, 4, OPTIONS.quartic_share * effort.left):
            return 4
        for degree in range(OPTIONS.first_degree[self._dim - 1], 1, -1):
            work = effort.most_left if degree == 2 else OPTIONS.first_share * effort.left
            if self.fits(size, degree, max(work, OPTIONS.min_first_work)):
                return degree
        return 1

    def _room(self, size: LevelSize, degree: int, with_trial: bool) -> tuple[float, str]:
        """Find the factor by which the number of elements can grow, and the reason that stops it there."""
        left = self._effort.left
        fitting = (each for each in np.geomspace(100, 1, 200) if self.fits(size.grown(each), degree, left, with_trial))
        room = float(next(fitting, 0))
        too_large = size.grown(1.05 * max(room, OPTIONS.min_growth))  # past the next factor that was tried
        if too_large.memory(degree, with_trial) > self._effort.memory:
            return room, NO_MEMORY
        if self._effort.short_of_time:
            return room, NO_TIME
        return room, SPENT


def _is_smooth(level: Level, squares: np.ndarray) -> bool:
    """Say whether a higher degree would gain more than finer elements."""
    if next_degree_gain(level, squares) < OPTIONS.smooth_share:
        return True
    # What the trial function leaves is rougher than u, and hides that one more degree would overtake it. The elements
    # alone have the decay error_alone / surplus_alone, and one more degree would cut their error by that again.
    error = math.sqrt(squares.sum())
    error_alone = math.hypot(level.trial_gain, error)
    overtakes = level.approximation.share > 0 and error_alone**2 < level.surplus_alone * error
    return overtakes and error_alone < ESTIMATOR.smooth_decay * level.surplus_alone


def _graded(subdivision: Subdivision, corners: np.ndarray) -> Subdivision:
    """Grade the elements of a plane towards the vertex that is nearest to each of the `corners` (K, D)."""
    vertices = np.unique(np.concatenate([block.cells.ravel() for block in subdivision.blocks]))
    _, nearest = KDTree(subdivision.points[vertices]).query(corners)
    marks = Marks.none(subdivision)
    marks.vertices[vertices[nearest]] = 2 * OPTIONS.corner_layers  # two bisections halve a triangle's size
    return bisect(subdivision, marks)[0]
