"""Finite element functions that are found once, for a trial function to be built from.

They are the solution of -div(k ∇φ) = 1, which vanishes on the wall; the harmonic extension of Dirichlet data; and the
lowest eigenfunctions. A network cannot mend their errors, so the elements are adapted to each.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..mesh.maps import dual_basis
from ..problems import Formulation
from ..problems.constraints import Constraint
from ..problems.laplace import Laplace
from ..quadrature.mapped import LocatedPoints, points_of
from ..support.derivatives import linear, slopes
from ..support.memory import available_memory
from ..support.threads import one_blas_thread
from .adapt import Adaptation, TrialParts
from .approximation import Function, function_record, nodal_function, recorded_space
from .effort import Effort
from .energy import DiscreteEnergy
from .linear_solver import LinearSolver
from .space import Space, nodal_values, state_of
from .spectrum import least_quotients
from .stiffness import Pencil, Stiffness
from .strategy import Goal
from .subdivision import Subdivision, evenly_refined


@dataclass(frozen=True)
class FunctionOptions:
    error: dict[int, float] = field(default_factory=lambda: {1: 1e-5, 2: 1e-3, 3: 1e-2})
    """By dimension, the relative error in the energy norm at which to stop. It is a floor under a network's own."""
    mode_error: float = 1e-3
    """What the iteration for the modes may leave."""
    work: dict[int, float] = field(default_factory=lambda: {1: 1e6, 2: 3e6, 3: 2e7})
    """By dimension, the work allowed for one function."""
    first_level_work: float = 1.6e8
    """The work that quadratic elements on a large mesh may take all the same."""
    memory: float = 2.6e9
    """The most bytes to plan for."""
    elements_per_mode: int = 4
    """With fewer elements, the highest modes would not be resolved."""
    most_unknowns: int = 15_000
    """On which the modes are iterated to convergence."""
    lifting_rtol: float = 0.02
    """Of the linear solve that lifts a mode to a higher degree."""
    rtol: float = 1e-10
    """Of the linear solve that extends data which have changed."""


OPTIONS = FunctionOptions()


@dataclass(frozen=True, eq=False)
class ElementFunction:
    """The k functions with nodal `values` (N, k)."""

    space: Space
    values: np.ndarray

    @one_blas_thread()
    def jets(self, located: LocatedPoints) -> Tensor:
        """Evaluate them with their gradients, (k, 1 + D, N)."""
        subdivision = self.space.subdivision
        elements, local = subdivision.find(located)
        own = self.space.jets(self.values, elements, local)
        inverses = dual_basis(torch.from_numpy(subdivision.place(elements, local)[1])).numpy()
        return torch.from_numpy(np.concatenate([own[:, :, :1], own[:, :, 1:] @ inverses], 2)).permute(1, 2, 0)

    def jets_in(self, values: Tensor, located: LocatedPoints) -> Tensor:
        """Give the `jets` for other nodal values, with a graph to those."""
        x = located.x.clone().requires_grad_()
        u = nodal_function(self.space, values, located, x)
        return torch.cat([u[..., None], slopes(u, x)], 2).permute(1, 2, 0)

    def graph(self, cells: np.ndarray, reference: Tensor, values: Tensor | None = None) -> Tensor:
        """Evaluate them, (N, k), with a graph to the `reference` coordinates, and to other nodal `values` if given."""
        x = self.space.formulation.mesh._geometry.at(cells, reference)[0]
        located = LocatedPoints(cells, reference.detach(), x.detach())
        return nodal_function(self.space, torch.from_numpy(self.values) if values is None else values, located, x)

    def record(self) -> dict[str, np.ndarray]:
        return function_record(self.space, self.values)

    @classmethod
    def restore(cls, record: dict[str, np.ndarray], formulation: Formulation) -> "ElementFunction":
        """Make it again on a problem's mesh. Raise IndexError if the arrays do not fit that."""
        values = np.array(record["values"], float)
        if values.ndim != 2 or not np.isfinite(values).all():
            raise IndexError("the nodal values are not a table of numbers")
        shaped = np.empty((len(values), formulation.components))
        return cls(recorded_space(record | {"values": shaped}, formulation), values)


def torsion_function(
    laplace: Laplace, sides: np.ndarray, parts: np.ndarray | None = None, error: float | None = None
) -> ElementFunction:
    """Solve for a unit source, with zero on the `sides`, and scale the result to a greatest value of 1.

    Each of the `parts` (C,) is scaled by itself, and by default each body. One that has none of the sides gets 1.
    """
    formulation = laplace.formulation(laplace.zero_on(sides), source=laplace.mesh.measure ** (-2 / laplace.mesh.dim))
    space, values = _solved(formulation, _constant(0.0), error)
    if parts is None:
        parts = laplace.mesh._topology.components
    cells = space.subdivision.problem_cells[space.node_places()[0]]
    peaks = np.zeros(parts.max() + 1)
    np.maximum.at(peaks, parts[cells], values[:, 0])
    scaled = values[:, 0] / np.where(peaks > 0, peaks, 1)[parts[cells]]
    return ElementFunction(
        space, np.where(laplace.held_by(formulation.constraints.on_facets)[cells], scaled, 1)[:, None]
    )


def cutoff_function(laplace: Laplace, sides: np.ndarray, error: float | None = None) -> ElementFunction:
    """Scale the torsion function as Taylor and Pardo do their cutoff, to unit H¹ seminorm on a mesh of unit length.

    It is never scaled up, so its greatest value is at most 1.
    """
    phi = torsion_function(laplace, sides, error=error)
    formulation = phi.space.formulation
    square = float(
        phi.jets(points_of(formulation.domain.probe))[0, 1:].square().sum(0) @ formulation.domain.probe.weights
    )
    seminorm = (square * formulation.domain.length ** (2 - laplace.mesh.dim)) ** 0.5
    return ElementFunction(phi.space, phi.values / max(seminorm, 1))


def harmonic_extension(laplace: Laplace, constraints: list[Constraint], lifting: Function) -> ElementFunction:
    """Extend the values that a `lifting` has on the `constraints` at the nodes."""
    return ElementFunction(*_solved(laplace.formulation(constraints, source=0), lifting, None))


@one_blas_thread()
def lowest_modes(laplace: Laplace, sides: np.ndarray, count: int, like: Space | None) -> ElementFunction:
    """Find the lowest eigenfunctions that are zero on the `sides` and not constant, each with a greatest size of 1.

    They take the elements that were adapted to the torsion function, which has the same singularities: those of `like`,
    if it is at hand. If those are many, the modes are found at a lower degree, and lifted by one inverse iteration.
    """
    formulation = laplace.formulation(laplace.zero_on(sides), source=0)
    if len(sides):
        like = like or torsion_function(laplace, sides).space
    subdivision, degree = (like.subdivision, like.degree) if like else (Subdivision.of(laplace.mesh), 3)
    skipped = int(not len(sides) and not laplace.transfer.any())
    size = 3 + (count + skipped) * 3 // 2  # with spares, which speed up the last that is wanted
    subdivision = evenly_refined(subdivision, OPTIONS.elements_per_mode * size / len(subdivision))

    def level(own: int) -> tuple[Pencil, LinearSolver]:
        pencil = Pencil(formulation, formulation.mass, subdivision, own, Effort())
        return pencil, LinearSolver(pencil.stiffness(0.0, pencil.zero))

    vertices = len(Space(formulation, subdivision, 1))
    lower = int(np.clip((OPTIONS.most_unknowns / vertices) ** (1 / laplace.mesh.dim), 1, degree))
    coarse, solver = level(lower)
    noise = np.random.default_rng(0).standard_normal((size, len(coarse.zero)))
    block = np.stack([solver.solve(coarse.mass @ each, 0, OPTIONS.lifting_rtol) for each in noise])
    states = list(least_quotients(solver, coarse.mass, block, count + skipped, OPTIONS.mode_error)[skipped:][:count])
    pencil = coarse
    if lower < degree:
        quotients = [coarse.mass.norm(each) ** -2 for each in states]  # each has unit energy
        pencil, solver = level(degree)
        for number, quotient in enumerate(quotients):
            state = pencil.embedded(coarse.space, states[number])
            residual = quotient * (pencil.mass @ state) - solver.stiffness @ state
            states[number] = state + solver.solve(residual, 0, OPTIONS.lifting_rtol)
    values = np.hstack([nodal_values(pencil.space, each) for each in states])
    return ElementFunction(pencil.space, values / values[np.abs(values).argmax(0), np.arange(count)])


class Extender:
    """Extends new data on the elements of an earlier extension. That is linear, so autograd can follow it."""

    def __init__(self, laplace: Laplace, constraints: list[Constraint], space: Space) -> None:
        self.space = Space(laplace.formulation(constraints, source=0), space.subdivision, space.degree)
        self.nodes = np.flatnonzero(self.space.fixed[:, 0])
        self.points = self.space.node_points(self.nodes)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_solver"}

    def __call__(self, given: Tensor) -> Tensor:
        """Give the nodal values (N, k) from those (n, k) at the `points`."""
        return linear(self._extend, self._transpose, given)

    @cached_property
    def _solver(self) -> LinearSolver:
        energy = DiscreteEnergy(self.space, Effort())
        return LinearSolver(Stiffness(energy, state_of(np.zeros(self.space.shape))))

    def _solve(self, load: np.ndarray) -> np.ndarray:
        return self._solver.solve(load * self._solver.stiffness.energy.free, 0, OPTIONS.rtol)

    @one_blas_thread()
    def _extend(self, given: np.ndarray) -> np.ndarray:
        values = np.zeros((len(self.space), given.shape[1]))
        values[self.nodes] = given
        for column in values.T:
            column -= nodal_values(self.space, self._solve(self._solver.stiffness.product(state_of(column))))[:, 0]
        return values

    @one_blas_thread()
    def _transpose(self, cotangents: np.ndarray) -> np.ndarray:
        reactions = [self._solver.stiffness.product(self._solve(state_of(each))) for each in cotangents.T]
        return cotangents[self.nodes] - np.array(reactions).T[self.nodes]


def _constant(value: float) -> Function:
    return lambda located: located.x.new_full((1, 1 + located.x.shape[1], len(located.cells)), value)


def _effort(formulation: Formulation, factor: float = 1.0) -> Effort:
    work = factor * OPTIONS.work[formulation.mesh.dim]
    return Effort(work, factor * OPTIONS.first_level_work, min(OPTIONS.memory, available_memory() / 2))


@one_blas_thread()
def _solved(formulation: Formulation, lifting: Function, error: float | None) -> tuple[Space, np.ndarray]:
    """Solve with elements alone: a trial function that is not finite takes no part. A given `error` gets more work."""
    parts = TrialParts(_constant(np.nan), lifting, np.zeros((0, formulation.mesh.points.shape[1])))
    effort = _effort(formulation, 1 if error is None else 4)
    goal = Goal(error or OPTIONS.error[formulation.mesh.dim])
    found = Adaptation(formulation, parts, goal, effort, 0).run().level.approximation
    return found.space, found.values
