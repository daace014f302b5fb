"""A quick measure of a trial function's error, to follow its training by.

The error e solves a(e, v) = residual(v) for every v that is zero where u is fixed. Solving this in one fixed space
gives a function whose energy norm approaches that of e from below. It misses what is finer than that space.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from torch import Tensor

from ..problems import Formulation
from ..quadrature.mapped import LocatedPoints
from .approximation import local_jets
from .basis import rule
from .batches import consistent_jets, jets_by_element, sampling_nodes
from .effort import Effort
from .energy import DiscreteEnergy, EnergyBatch, Samples, rule_degree
from .linear_solver import LinearSolver
from .space import TRIAL, Space, state_of
from .stiffness import Stiffness
from .strategy import LevelSize
from .subdivision import Subdivision, evenly_refined, in_each_element


@dataclass(frozen=True)
class ResidualOptions:
    """The fixed elements of the residual estimator."""

    max_quadratic: int = 400_000
    """A mesh on which quadratic elements would have more unknowns is fine enough for linear ones."""
    max_consistent: int = 400_000
    """With more points than this, consistent integration is not worth those that it needs on the facets."""
    max_solid_degree: int = 4
    """A coarse solid takes up to this degree, which needs a third of the points of as many nodes in smaller
    elements."""
    max_collapsed_degree: int = 6
    """Collapsed cells take up to this degree, since they cannot be bisected."""
    cache_bytes: int = 1 << 28
    """The memory for the prepared points that are kept from one measure to the next."""
    rtol: float = 0.1
    """The relative error of the linear solve, whose norm alone is wanted."""


OPTIONS = ResidualOptions()


class Prepared(Protocol):
    """Evaluates the trial function, as it is now, at some fixed points."""

    nbytes: int

    def __call__(self) -> Tensor: ...


class ResidualEstimator:
    """Measures a trial function's error in fixed elements.

    Parameters
    ----------
    formulation : Formulation
    prepare : function
        Takes some points, and gives a `Prepared` for them.
    least_nodes : float
        The elements are quadratic, or finer until they have about so many nodes.

    Attributes
    ----------
    n_points : int
        Those in the domain at which one measure evaluates the trial function.
    """

    def __init__(
        self, formulation: Formulation, prepare: Callable[[LocatedPoints], Prepared], least_nodes: float
    ) -> None:
        self._formulation, self._prepare = formulation, prepare
        self._subdivision, self._degree = _elements_for(formulation, least_nodes)
        inner_points = all_points = 0
        for block in self._subdivision.blocks:
            points = rule(block.element.shape, rule_degree(self._degree, formulation.mesh.dim))
            inner_points += len(block) * len(points)
            all_points += len(block) * len(sampling_nodes(points))
        self._consistent = all_points <= OPTIONS.max_consistent
        self.n_points = all_points if self._consistent else inner_points
        self._kept: dict[EnergyBatch, tuple[Prepared, np.ndarray]] = {}
        self._kept_bytes = 0
        self._solver: LinearSolver | None = None

    @cached_property
    def _energy(self) -> DiscreteEnergy:
        return DiscreteEnergy(Space(self._formulation, self._subdivision, self._degree), Effort())

    def error(self) -> float:
        """Give the relative error in the energy norm, or infinity if the energy is not finite."""
        energy = self._energy
        state = self._sampled_state()
        evaluation = energy.evaluate(state)
        if not (math.isfinite(evaluation.energy) and np.isfinite(evaluation.gradient).all()):
            return math.inf
        if self._solver is None or not self._formulation.terms.quadratic:
            self._solver = LinearSolver(Stiffness(energy, state))
        correction = self._solver.solve(evaluation.gradient, 0, OPTIONS.rtol)
        return math.sqrt(abs(evaluation.gradient @ correction)) / self._solver.stiffness.norm_about_mean(state)

    def mean(self) -> np.ndarray:
        """Give the trial function's mean, (m,)."""
        return self._energy.mean(self._sampled_state())

    def _sampled_state(self) -> np.ndarray:
        """Sample the trial function as it is now, and give its state."""
        for part in self._energy.parts:
            part.samples[TRIAL] = Samples(slice(None), self._sample(part))
        return state_of(np.zeros(self._energy.space.shape), trial=1)

    def _sample(self, part: EnergyBatch) -> np.ndarray:
        """Evaluate the trial function's local jets on a part."""
        batch = part.batch
        corrected = self._consistent and not batch.on_boundary
        local = sampling_nodes(batch.rule) if corrected else batch.rule.nodes
        if part in self._kept:
            prepared, tangents = self._kept[part]
        else:
            located, tangents = self._subdivision.place(*in_each_element(batch.elements, local))
            prepared = self._prepare(located)
            self._kept_bytes += prepared.nbytes + tangents.nbytes
            if self._kept_bytes <= OPTIONS.cache_bytes:
                self._kept[part] = prepared, tangents
        samples = jets_by_element(local_jets(prepared(), tangents), len(batch.elements))
        if corrected:
            return consistent_jets(self._energy.space.bases[batch.block], batch.rule, samples)
        return samples


def _elements_for(formulation: Formulation, least_nodes: float) -> tuple[Subdivision, int]:
    """Choose the elements and their degree. More nodes come from a higher degree where that is best, or bisection."""
    dim = formulation.mesh.dim
    subdivision = Subdivision.of(formulation.mesh)
    quadratic_unknowns = LevelSize.of(formulation, subdivision).unknowns(2)
    degree = 2 if quadratic_unknowns < OPTIONS.max_quadratic else 1
    growth = least_nodes * formulation.components / quadratic_unknowns
    if growth > 1:
        enough_degree = math.ceil(2 * growth ** (1 / dim))
        if subdivision.collapsed:
            degree = min(enough_degree, OPTIONS.max_collapsed_degree)
        elif dim == 3:
            degree = min(enough_degree, OPTIONS.max_solid_degree)
            growth /= (degree / 2) ** 3
    return evenly_refined(subdivision, growth), degree
