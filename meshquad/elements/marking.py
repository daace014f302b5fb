"""From one level's indicators to an estimate of its error, and to the elements to refine."""

from typing import NamedTuple

import numpy as np

from .bisection import Marks
from .level import Level

# The error over what the check shows of it, where the decay is smooth and where it is rough, as at an edge of a solid.
UNSEEN = (1.1, 1.33)
WEAKEST_EXPONENT = 0.05
SURELY_SINGULAR = 0.9  # an exponent that no edge or layer gives
# By dimension, a share of the squared error within two elements of a vertex. With more, the vertex may be singular.
# One on an edge of a solid has about half.
ISOLATED = {1: 0.85, 2: 0.7, 3: 0.9}
LEAST_HALVINGS = 1.4
TRIAL_LAYERS = (3, 8)  # halvings towards such a vertex, while its exponent is not known. The fewest will measure it.
MOST_LAYERS = 24
LOCAL_SHARE = 0.25  # of the new elements, for where the gradient is poor
LOCAL_ERRORS = (2e-3, 1e-2)  # a gradient is good below the first, and equally poor anywhere above the second
OUT_OF_REACH = 2.0  # a level aims no lower than this many times the least squared error that it could reach
ROUGH_RATE = 1.5  # the power of h with which the error is taken to fall where the decay is rough
SMOOTH_DECAY, ROUGH_DECAY = 0.2, 0.6  # from one degree to the next


class Exponents:
    """Learns how fast the error at each vertex falls as its elements shrink: as h^λ, if u goes as r^λ there.

    Raising the degree hardly helps at a strong singularity, so the indicators alone would miss most of its error.
    """

    def __init__(self) -> None:
        self._known = np.zeros(0)  # λ by vertex, or NaN
        self._last: tuple[tuple[int, bool], np.ndarray, np.ndarray] | None = None

    def learn(self, level: Level) -> None:
        squares, sizes = _around_vertices(level, level.indicators), _around_vertices(level, level.measures)
        known = np.pad(self._known, (0, len(squares) - len(self._known)), constant_values=np.nan)
        setting = level.space.degree, level.approximation.share > 0.5
        if self._last is not None and self._last[0] == setting:
            _, old_squares, old_sizes = self._last
            used = np.flatnonzero((sizes[: len(old_sizes)] > 0) & (squares[: len(old_sizes)] > 0) & (old_squares > 0))
            halvings = np.log2(old_sizes[used] / sizes[used]) / level.space.formulation.mesh.dim
            # Away from a peak the error may be mostly its neighbours', which a short step would not see through.
            enough = halvings > np.where(_peaks(level, level.indicators)[used], LEAST_HALVINGS, TRIAL_LAYERS[0] - 0.5)
            graded, halvings = used[enough], halvings[enough]
            known[graded] = (np.log2(old_squares[graded] / squares[graded]) / 2 / halvings).clip(min=WEAKEST_EXPONENT)
        self._known, self._last = known, (setting, squares, sizes)

    def squared_errors(self, level: Level) -> np.ndarray:
        """Estimate each element's share (E,) of the squared error. At degree p that of r^λ falls as p^(-4λ)."""
        degree, known = level.space.degree, np.nan_to_num(self._known, nan=np.inf)
        exponents = np.concatenate([known[block.cells].min(1) for block in level.space.subdivision.blocks])
        seen = 1 - ((degree + 0.5) / (degree + 1.5)) ** (4 * exponents)
        return level.indicators * np.maximum(
            np.interp(level.decays, (SMOOTH_DECAY, ROUGH_DECAY), UNSEEN) ** 2, 1 / seen
        )

    def untried_share(self, level: Level, squares: np.ndarray) -> float:
        """Give the share of the squared error at vertices that look singular, and whose λ is not known."""
        around = _around_vertices(level, squares)
        return float(around[_stand_out(level, around, squares) & np.isnan(self._known)].sum() / (squares.sum() or 1))

    def marks(self, level: Level, squares: np.ndarray, goal: float, most_added: float) -> Marks:
        """Spread the error evenly, as thin as would meet the `goal`, unless that adds too many elements."""
        subdivision, degree = level.space.subdivision, level.space.degree
        dim = subdivision.mesh.dim
        around = _around_vertices(level, squares)
        singular = np.flatnonzero(
            (_stand_out(level, around, squares) & ~(self._known > degree / 2)) | (self._known < SURELY_SINGULAR)
        )
        exponents, untried = np.nan_to_num(self._known[singular], nan=1), np.isnan(self._known[singular])
        valences = _around_vertices(level, np.ones(len(squares)))[singular]
        flags = np.isin(np.arange(len(around)), singular)
        at_singular = np.concatenate([flags[block.cells].any(1) for block in subdivision.blocks])
        regular = np.where(at_singular, 0, squares)
        rates = np.interp(level.decays, (SMOOTH_DECAY, ROUGH_DECAY), (degree, min(degree, ROUGH_RATE)))
        logs, vertex_logs = np.log2(regular.clip(min=1e-300)), np.log2(around[singular].clip(min=1e-300))

        def plan(threshold: float) -> _Plan:
            """Bring each squared error down to 2 ** threshold."""
            counts = np.ceil((logs - threshold) / (1 + 2 * rates / dim)).clip(0, max(2 * dim, 4))
            layers = np.ceil((vertex_logs - threshold) / (2 * exponents)).clip(0, MOST_LAYERS)
            layers = np.where(untried & (layers > 0), layers.clip(*TRIAL_LAYERS), layers)
            square = regular @ np.exp2(-2 * rates / dim * counts) + around[singular] @ np.exp2(-2 * exponents * layers)
            return _Plan(counts, layers, square, (np.exp2(counts) - 1).sum() + dim * valences @ layers)

        # Some error is out of one level's reach, and it is no use to go far below that elsewhere.
        local = _locally_poor(level, squares, LOCAL_SHARE * most_added) if squares.sum() > 4 * goal**2 else 0
        most_added -= np.sum(np.exp2(local) - 1)
        high = max(logs.max(), vertex_logs.max(initial=-np.inf)) - 0.01
        low = high - 60
        wanted = max(goal**2, OUT_OF_REACH * plan(low).square)
        for _ in range(14):
            middle = (low + high) / 2
            tried = plan(middle)
            low, high = (middle, high) if tried.square <= wanted or tried.added > most_added else (low, middle)
        chosen = plan(low) if plan(low).added <= most_added else plan(high)
        vertices = np.zeros(len(around), int)
        vertices[singular] = dim * chosen.layers
        return Marks(np.maximum(chosen.counts, local).astype(int), vertices)


class _Plan(NamedTuple):
    counts: np.ndarray  # of bisections, by element
    layers: np.ndarray  # of halvings, by singular vertex
    square: float  # of the error that should be left
    added: float  # elements


def _locally_poor(level: Level, squares: np.ndarray, most_added: float) -> np.ndarray:
    """(E,) bisections for the largest elements in which the gradient is poor beside its own size there.

    The energy norm alone would spend all the effort on a few sharp edges, and leave the stress elsewhere as it was.
    """
    typical = level.densities @ level.measures / level.measures.sum()
    errors = squares / (level.measures * (level.densities + typical)).clip(min=1e-300)
    ranks = np.where(errors > LOCAL_ERRORS[0] ** 2, errors.clip(max=LOCAL_ERRORS[1] ** 2) * level.measures, 0)
    dim = level.space.formulation.mesh.dim
    chosen = np.argsort(-ranks, kind="stable")[: min(int(most_added / (2 ** (dim - 1) - 0.5)), np.count_nonzero(ranks))]
    counts = np.zeros(len(squares), int)
    counts[chosen] = max(dim - 1, 1)
    return counts


def _peaks(level: Level, squares: np.ndarray) -> np.ndarray:
    """(P,) whether each vertex's elements have a greater typical error than those of any vertex next to it.

    A sum would not do: that of a vertex beside a singular corner may include all of the corner's elements.
    """
    counts = _around_vertices(level, np.ones(len(squares)))
    typical = _around_vertices(level, np.log(squares.clip(min=1e-300))) / counts.clip(min=1)
    nearby = np.full(len(typical), -np.inf)
    for block in level.space.subdivision.blocks:
        np.maximum.at(nearby, block.cells, typical[block.cells].max(1, keepdims=True))
    return typical == nearby


def _stand_out(level: Level, around: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """(P,) whether the elements at each vertex hold nearly all the error of their neighbourhood, and are rough."""
    blocks = level.space.subdivision.blocks
    peaks = _peaks(level, squares) & (_around_vertices(level, squares * (level.decays > SMOOTH_DECAY)) > around / 2)
    # Each vertex next to a peak takes its number, and so then does each element that touches one of those.
    owners = np.where(peaks, np.arange(len(around)), -1)
    rings = owners.copy()
    for block in blocks:
        np.maximum.at(rings, block.cells, owners[block.cells].max(1, keepdims=True))
    members = np.concatenate([rings[block.cells].max(1) for block in blocks])
    neighbourhoods = np.bincount(members + 1, squares, len(around) + 1)[1:]
    return peaks & (around > ISOLATED[level.space.formulation.mesh.dim] * neighbourhoods)


def next_degree_gain(level: Level, squares: np.ndarray) -> float:
    """Guess the share of the error that one more degree would leave."""
    return float(np.sqrt(squares @ level.decays**2 / (squares.sum() or 1)))


def _around_vertices(level: Level, values: np.ndarray) -> np.ndarray:
    """(P,) the sums of the elements' values (E,) at each vertex."""
    subdivision = level.space.subdivision
    sums = np.zeros(len(subdivision.points))
    for block in subdivision.blocks:
        np.add.at(sums, block.cells, values[block.start : block.start + len(block), None])
    return sums
