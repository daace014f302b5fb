"""Measuring a model as it is, against finite elements that are refined until they are plainly the better."""

import copy
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..elements.approximation import Function
from ..elements.effort import MET
from ..mesh import Mesh
from ..mesh.faces import facets_on
from ..mesh.groups import Key
from ..problems import Problem, Term, formulation_of
from ..problems.problem import frozen, restore_materials, steady_formulation
from ..quadrature import Draw, Quadrature
from ..quadrature.mapped import in_parent, points_of
from ..quadrature.quadrature import nodes_on_cells
from ..ritz.network.models import as_module, copied_module
from ..ritz.trial import Trial, TrialFunction, function_of, trial_of
from ..rules import Stream
from ..support.devices import ordinary_tensors
from ..support.errors import MeshquadError, positive_number, warn
from ..support.ranks import ALONE
from ..support.threads import one_blas_thread
from .element_correction import ElementCorrection, ElementResult
from .evaluation import Evaluator
from .report import Report, error_without_network, sampled_energy
from .solution import Solution
from .storage import History
from .training import POOR


@dataclass(frozen=True)
class AssessOptions:
    first_error: float = 0.02
    """What the elements aim at before anything is known of the model."""
    sharp_enough: float = 0.3
    """Elements with this share of the model's error measure that to a twentieth."""
    work_share: float = 0.4
    """Of the work of a solve, for each aim."""
    least_nodes: int = 40_000
    """Of the rule that integrates the errors."""


OPTIONS = AssessOptions()
STOP_REASON = "it was only assessed"


class Distance(NamedTuple):
    """From the model to the elements' solution, relative to that."""

    energy: float
    gradient: float  # in the H¹ seminorm
    l2: float
    by_cell: np.ndarray  # (C,) in proportion to each cell's part of the square of `energy`
    size: float  # the root mean square of the solution


def assess(problem: Problem, model: Any, *, effort: float = 1.0, seed: int | None = 0) -> Solution:
    """Measure the error of a model that is already trained, without the true solution. Nothing is changed.

    Parameters
    ----------
    problem : Poisson, Elasticity or Energy
    model : Trial, torch.nn.Module, function, formula or deepxde.Model
        u as a whole, from points (N, D) to values (N,) or (N, m). It is taken as it is, even if it misses the Dirichlet
        data. A function that autograd cannot follow is differenced.
    effort : float
        A factor on the work and the memory that the measuring elements may take.
    seed : int, optional
        Of the draws that give the energy.

    Returns
    -------
    Solution
        With a copy of the model. Its `error_estimate`, `cell_errors`, `l2_error_estimate` and `dirichlet_miss` say how
        good that is. Its values, energy and fluxes are the model's own.

    Examples
    --------
    The true solution is x (1 - x), so this one is out by a tenth:

    >>> import meshquad as mq
    >>> solution = mq.assess(mq.Poisson(mq.box(4), source=2, dirichlet=0), "1.1 * x * (1 - x)")
    >>> round(solution.error_estimate, 2), round(solution.l2_error_estimate, 2), round(solution.fluxes["left"], 2)
    (0.1, 0.1, -1.1)
    """
    effort, stream = positive_number("effort", effort), Stream(seed)
    steady_formulation(problem)
    with ordinary_tensors():
        fixed = copy.copy(frozen(problem))
        return assessed(problem, *_functions(problem, fixed, model), effort, stream)


def assessed(
    problem: Problem, function: TrialFunction, admissible: TrialFunction, effort: float, stream: Stream
) -> Solution:
    """Measure a function. The elements start from its twin that is `admissible`, since it meets the Dirichlet data."""
    with ordinary_tensors(), one_blas_thread():
        correction = ElementCorrection(admissible, effort, math.inf, stream.child(0), ALONE)
        result, distance = measured(function, correction)
        error = math.hypot(distance.energy, result.error)
        if not math.isfinite(error):
            raise MeshquadError("The model or its gradient is not finite at some points of the mesh.")
        if result.error > distance.energy / 2 and result.error > 1e-6:
            warn(
                f"The finite elements that measure the model have an error of about {result.error:.1e} themselves, "
                f"so the model's may be less than the {error:.1e} that is reported. Allow more effort."
            )
        energy, stderr = sampled_energy(function, stream.child(1), ALONE)
        miss = _dirichlet_miss(function, distance.size)
        report = Report(
            energy=energy,
            energy_stderr=stderr,
            error_estimate=error,
            network_error=error,
            converged=max(error, miss) <= POOR,
            steps=0,
            stop_reason=STOP_REASON,
            fluxes=_fluxes(function),
            elements=None,
            error_without_network=error_without_network(function, error, result.norm, stream.child(2), ALONE),
            l2_error_estimate=distance.l2,
            dirichlet_miss=miss,
        )
        cell_errors = error * np.sqrt(distance.by_cell / (distance.by_cell.sum() or 1))
        history = History(np.zeros(0), {}, cell_errors)
        return Solution(trial_of(problem, function), Evaluator(function, None, 0.0), report, history)


def _functions(problem: Problem, fixed: Problem, model: Any) -> tuple[TrialFunction, TrialFunction]:
    """Give a copy of the model as a function on the `fixed` problem, and a twin that meets the Dirichlet data."""
    if isinstance(model, Trial) and model.problem is problem:
        function = function_of(model).snapshot()
        restore_materials(fixed, function.formulation.materials)
        function = function.following(formulation_of(fixed))
        return function, function
    formulation = formulation_of(fixed)
    module = copied_module(as_module(model, formulation)).eval()
    make = partial(TrialFunction, formulation, module, None, False, 0, torch.float64, None)
    return make(corrected=False), make()


def measured(
    function: TrialFunction, correction: ElementCorrection, goal: float = OPTIONS.first_error
) -> tuple[ElementResult, Distance]:
    """Refine the elements, at first to that `goal`, until they are plainly better than the function."""
    while True:
        result = correction.refine(goal, OPTIONS.work_share)
        assert result.approximation is not None
        distance = distance_of(function, result.approximation.jets, result.norm)
        wanted = max(OPTIONS.sharp_enough * distance.energy, 1e-8)
        if not result.error > wanted or result.reason != MET:
            return result, distance
        goal = wanted / 2 if distance.energy > 2 * result.error else wanted / 10


def _gauss(mesh: Mesh, normals: bool = False, least: int = OPTIONS.least_nodes) -> Draw:
    return Quadrature(mesh, "gauss3", points=max(nodes_on_cells(mesh, "gauss3"), least)).draw(normals=normals)


def distance_of(function: TrialFunction, reference: Function, norm: float) -> Distance:
    formulation, mesh = function.formulation, function.formulation.mesh
    draw = _gauss(mesh)
    located = points_of(draw)
    u = reference(located)
    gap = function.jets(located) - u
    if formulation.constraints.floating:  # u is known only up to a constant
        for jets in (u, gap):
            jets[:, 0] -= (jets[:, 0] @ draw.weights)[:, None] / draw.weights.sum()
    by_cell = np.bincount(located.cells, _squares(formulation.terms.domain, draw, u, gap), mesh.n_cells)
    l2_gap, l2_size = (float(jets[:, 0].square().sum(0) @ draw.weights) ** 0.5 for jets in (gap, u))
    h1_gap, h1_size = (float(jets[:, 1:].square().sum((0, 1)) @ draw.weights) ** 0.5 for jets in (gap, u))
    h1_size = max(h1_size, 1e-6 * l2_size / formulation.domain.length)  # a constant u has no gradient to compare with
    if formulation.terms.boundary is not None and formulation.terms.stiff_boundary.any():
        wall = _gauss(formulation.domain.boundary, normals=True, least=OPTIONS.least_nodes // 10)
        located = in_parent(mesh, formulation.domain.boundary, points_of(wall))
        u = reference(located)
        squares = _squares(formulation.terms.boundary, wall, u, function.jets(located) - u)
        by_cell += np.bincount(located.cells, squares, mesh.n_cells)
    relative = by_cell.sum() ** 0.5 / norm, h1_gap / (h1_size or 1), l2_gap / (l2_size or 1)
    return Distance(*relative, by_cell, l2_size / mesh.measure**0.5)


def _squares(term: Term, draw: Draw, u: Tensor, gap: Tensor) -> np.ndarray:
    """Give each node's part of the square of a gap's norm in the energy's second derivative at u."""
    root = term.root(term.coefficients(draw.nodes, draw.cells.numpy(), draw.normals), u)
    return ((root * gap).sum((1, 2)).square().sum(0) * draw.weights).numpy()


def _dirichlet_miss(function: TrialFunction, size: float) -> float:
    """Give the root mean square of u less its data where those are given, over the solution's own `size`."""
    formulation, mesh = function.formulation, function.formulation.mesh
    square = area = 0.0
    for constraint in formulation.constraints.on_facets:
        facets = facets_on(mesh, constraint.sides)
        draw = _gauss(facets, least=OPTIONS.least_nodes // 10)
        located = in_parent(mesh, facets, points_of(draw))
        gaps = (function.jets(located) - function.boundary_jets(located))[torch.from_numpy(constraint.mask), 0]
        square += float(gaps.square().sum(0) @ draw.weights)
        area += facets.measure
    return math.sqrt(square / (area or 1)) / (size or 1)


def _fluxes(function: TrialFunction) -> dict[Key, Any]:
    """Integrate the model's own flux over each named boundary."""
    formulation = function.formulation
    named = {key: facets for key, facets in formulation.named_boundaries.items() if len(facets)}
    if not named:
        return {}
    draw = _gauss(formulation.domain.boundary, normals=True, least=OPTIONS.least_nodes // 10)
    assert draw.normals is not None
    located = in_parent(formulation.mesh, formulation.domain.boundary, points_of(draw))
    flux = formulation.flux(located.x, located.cells, function.jets(located))
    outflow = ((flux * draw.normals.T).sum(1) * draw.weights).numpy()
    totals = {key: outflow[:, np.isin(draw.cells.numpy(), facets)].sum(1).tolist() for key, facets in named.items()}
    return {key: each[0] if formulation.scalar else each for key, each in totals.items()}
