"""Guessing the work and the memory that a level will take, before it is built."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..cells import Shape
from ..mesh import core_of
from ..problems import Formulation
from .basis import lagrange, rule
from .batches import sampling_nodes
from .coarse import MOST_DIRECT, factoring_cost, factoring_memory, most_coarse
from .discrete import rule_degree
from .effort import COSTS
from .subdivision import Subdivision, simplex

BOUNDARY_NODES = 1.15  # the nodes of a mesh, over those of as many elements in one with no boundary

# The work.
EVALUATIONS = 4  # of the energy, which is about what all the work at one space's points comes to
ITERATIONS = 70  # of conjugate gradients in a level's two solves together, in units of the richer one's
ITERATION_WORK = 0.025  # for an unknown of an element, in one of those
NEWTON_STEPS = 2.5  # the work of a nonlinear level, over a linear one's

# The numbers that are held at once, each of 8 bytes.
HELD_PER_ELEMENT_UNKNOWN, HELD_PER_UNKNOWN, HELD_PER_POINT = 3, 16, 2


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
        core = core_of(subdivision.mesh)
        affine = np.concatenate([core.geometry.is_affine(block) for block in core.blocks])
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
            at_points = formulation.components * counts.points * EVALUATIONS * COSTS.evaluation
            work += COSTS.numbering * counts.element_unknowns + at_points
            if unknowns <= MOST_DIRECT[dim]:
                work += COSTS.assembly * counts.matrix_entries + factoring_cost(unknowns, dim)
            elif solved == degree:
                work += factoring_cost(self._coarse_unknowns(), dim)
            else:
                product = ITERATION_WORK * counts.element_unknowns + COSTS.varying_entry * counts.tangent_entries
                coarse_solve = self.unknowns(1)
                work += ITERATIONS * (product + coarse_solve)
        return work if formulation.quadratic else NEWTON_STEPS * work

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
        varying = self.curved if self.formulation.quadratic else 1.0
        return _Counts(element_unknowns, points, matrix_entries, varying * points * (components * dim) ** 2)
