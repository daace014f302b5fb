"""Marking the elements to bisect, so that the next level spreads its error evenly."""

from typing import NamedTuple

import numpy as np

from .bisection import Marks
from .exponents import ROUGH_DECAY, SMOOTH_DECAY, Exponents
from .level import Level

ROUGH_RATE = 1.5  # the power of h with which the error is taken to fall where the decay is rough
MOST_BISECTIONS = {1: 4, 2: 4, 3: 6}  # of one element in a level, by dimension
MOST_LAYERS = 24  # halvings towards a singular vertex
PROBING_LAYERS = (3, 8)  # the fewest and the most while its exponent is not known. The fewest will measure it
OUT_OF_REACH = 2.0  # a level aims no lower than this many times the least squared error that it could reach

# The search for the threshold, which is the logarithm to base 2 of the squared error that an element may keep.
BELOW_WORST = 0.01  # the highest threshold lies this far under the worst error, so that something is marked
THRESHOLD_RANGE = 60
SEARCH_STEPS = 14  # which narrow that range to under 0.004

# Refinement where the gradient is poor beside its own size.
LOCAL_SHARE = 0.25  # of the new elements
FAR_FROM_GOAL = 2  # the error over the goal, below which all new elements go to meeting it
GOOD_GRADIENT, POOR_GRADIENT = 2e-3, 1e-2  # relative errors. All above the second count as equally poor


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
        layers = np.where(self._unmeasured & (layers > 0), layers.clip(*PROBING_LAYERS), layers)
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
    # Some error is out of one level's reach, and it is no use to go far below that elsewhere.
    wanted = max(goal**2, OUT_OF_REACH * forecast.plan(low).square)
    for _ in range(SEARCH_STEPS):
        middle = (low + high) / 2
        plan = forecast.plan(middle)
        if plan.square <= wanted or plan.added > most_added:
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
