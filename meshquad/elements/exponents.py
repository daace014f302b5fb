"""From a level's indicators to an estimate of its error, which allows for singular vertices.

Where u goes as r^λ from a vertex, the error there falls as h^λ with the elements' size, and hardly at all with their
degree. So the indicators, which come from one more degree, would miss most of it.
"""

from typing import NamedTuple

import numpy as np

from .level import Level
from .subdivision import Subdivision

SMOOTH_DECAY, ROUGH_DECAY = 0.2, 0.6  # from one degree to the next
# The error over what the check shows of it, where the decay is smooth and where it is rough, as at an edge of a solid.
UNSEEN = (1.1, 1.33)

WEAKEST_EXPONENT = 0.05
SURELY_SINGULAR = 0.9  # an exponent that no edge or layer gives
# By dimension, a share of the squared error within two elements of a vertex. With more, the vertex may be singular.
# One on an edge of a solid has about half.
ISOLATED = {1: 0.85, 2: 0.7, 3: 0.9}
MOST_UNMEASURED = 0.5  # of the squared error may lie at such vertices with no known λ, in an estimate that is trusted

# The halvings of the elements' size between two levels that measure λ at a vertex. Away from a peak the error may be
# mostly its neighbours', which a short step would not see through.
HALVINGS_AT_PEAK, HALVINGS_ELSEWHERE = 1.4, 2.5


class _Record(NamedTuple):
    """What is kept of a level, to compare the next with."""

    setting: tuple[int, bool]  # its degree, and whether u is mostly the trial function; only like levels compare
    squares: np.ndarray  # (P,) the indicators around each vertex
    measures: np.ndarray  # (P,) of the elements around each


class Exponents:
    """Measures each vertex's exponent λ, by how fast the error there falls from level to level."""

    def __init__(self) -> None:
        self._known = np.zeros(0)  # λ by vertex, or NaN
        self._last: _Record | None = None

    def learn(self, level: Level) -> None:
        """Compare a level with the last one. The other methods then apply to this level."""
        subdivision = level.space.subdivision
        now = _Record(
            setting=(level.space.degree, level.approximation.share > 0.5),
            squares=subdivision.sum_at_vertices(level.indicators),
            measures=subdivision.sum_at_vertices(level.measures),
        )
        last, self._last = self._last, now
        self._known = np.pad(self._known, (0, len(now.squares) - len(self._known)), constant_values=np.nan)
        if last is None or last.setting != now.setting:
            return
        old = slice(len(last.squares))  # bisection keeps the vertices' numbers
        vertices = np.flatnonzero((now.measures[old] > 0) & (now.squares[old] > 0) & (last.squares > 0))
        halvings = np.log2(last.measures[vertices] / now.measures[vertices]) / level.space.formulation.mesh.dim
        at_peak = _peaks(subdivision, level.indicators)[vertices]
        enough = halvings > np.where(at_peak, HALVINGS_AT_PEAK, HALVINGS_ELSEWHERE)
        vertices, halvings = vertices[enough], halvings[enough]
        error_halvings = np.log2(last.squares[vertices] / now.squares[vertices]) / 2
        self._known[vertices] = (error_halvings / halvings).clip(min=WEAKEST_EXPONENT)

    def squared_errors(self, level: Level) -> np.ndarray:
        """Estimate each element's share (E,) of the squared error. At degree p that of r^λ falls as p^(-4λ)."""
        degree = level.space.degree
        exponents = level.space.subdivision.over_own_vertices(np.min, np.nan_to_num(self._known, nan=np.inf))
        seen_at_vertex = 1 - ((degree + 0.5) / (degree + 1.5)) ** (4 * exponents)
        unseen = np.interp(level.decays, (SMOOTH_DECAY, ROUGH_DECAY), UNSEEN)
        return level.indicators * np.maximum(unseen**2, 1 / seen_at_vertex)

    def are_measured(self, level: Level, squares: np.ndarray) -> bool:
        """Say whether most of the squared errors (E,) lie away from vertices that look singular, with no known λ."""
        around = level.space.subdivision.sum_at_vertices(squares)
        unmeasured = _look_singular(level, around, squares) & np.isnan(self._known)
        return bool(around[unmeasured].sum() / (squares.sum() or 1) < MOST_UNMEASURED)

    def singular_vertices(self, level: Level, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the vertices (K,) to grade the elements towards, and their exponents (K,), which may be NaN."""
        around = level.space.subdivision.sum_at_vertices(squares)
        known_mild = self._known > level.space.degree / 2
        suspected = _look_singular(level, around, squares) & ~known_mild
        vertices = np.flatnonzero(suspected | (self._known < SURELY_SINGULAR))
        return vertices, self._known[vertices]


def next_degree_gain(level: Level, squares: np.ndarray) -> float:
    """Guess the share of the error that one more degree would leave."""
    return float(np.sqrt(squares @ level.decays**2 / (squares.sum() or 1)))


def _peaks(subdivision: Subdivision, squares: np.ndarray) -> np.ndarray:
    """Say of each vertex (P,) whether its elements have a greater typical error than those of any vertex next to it.

    A sum would not do: that of a vertex beside a singular corner may include all of the corner's elements.
    """
    valences = subdivision.sum_at_vertices(np.ones(len(squares)))
    typical = subdivision.sum_at_vertices(np.log(squares.clip(min=1e-300))) / valences.clip(min=1)
    nearby = np.full(len(typical), -np.inf)
    for block in subdivision.blocks:
        np.maximum.at(nearby, block.cells, typical[block.cells].max(1, keepdims=True))
    return typical == nearby


def _look_singular(level: Level, around: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Say of each vertex (P,) whether its elements are rough, and hold nearly all the error of their neighbourhood.

    `around` (P,) are the sums of the squared errors (E,) at the vertices.
    """
    subdivision = level.space.subdivision
    rough_around = subdivision.sum_at_vertices(np.where(level.decays > SMOOTH_DECAY, squares, 0))
    peaks = _peaks(subdivision, squares) & (rough_around > around / 2)

    # Each vertex next to a peak takes its number, and so then does each element that touches one of those.
    own_numbers = np.where(peaks, np.arange(len(around)), -1)
    peak_of_vertex = own_numbers.copy()
    for block in subdivision.blocks:
        np.maximum.at(peak_of_vertex, block.cells, own_numbers[block.cells].max(1, keepdims=True))
    peak_of_element = subdivision.over_own_vertices(np.max, peak_of_vertex)
    neighbourhoods = np.bincount(peak_of_element + 1, squares, len(around) + 1)[1:]
    return peaks & (around > ISOLATED[level.space.formulation.mesh.dim] * neighbourhoods)
