"""Finding elements that resolve a solution's derivatives in the parameters.

Those that suit u may not: where k is constant and u is linear, any elements will do, but not for a bump in k.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .adjoint import Adjoint, Learnable
from .approximation import Approximation
from .bisection import Marks, bisect
from .effort import Effort
from .planning import LevelSize
from .remainder import Function, Remainder
from .space import Space
from .strategy import MOST_DEGREE, Discretisation

log = logging.getLogger(__name__)

MOST_DIRECTIONS = 6  # each tensor of parameters has one of its own, so that their units do not matter
DECAY = 0.3  # the error, as a share of what the highest degree holds: less if smooth, more at a corner
ALGEBRA = 1e-3  # of the goal, for the linear solves
CANCELLED = 0.1  # a derivative under this share of its load has cancelled, and its error is set against the load
BULK, LOCAL = 0.8, 0.25  # if that share of the squared error lies in under this share of the elements, they are split
CORNER_LAYERS = 4  # halvings towards a vertex around which lies the bulk of the error
MOST_LEVELS = 20

Direction = list[tuple[Tensor, Tensor]]  # the parameters that it moves, each with its motion


class Resolved(NamedTuple):
    adjoint: Adjoint
    error: float  # of the derivatives, relative, in the energy norm; NaN if it cannot be told


def resolve(
    approximation: Approximation,
    lifting: Function,
    learnable: Learnable,
    goal: float,
    effort: Effort,
    seed: np.random.SeedSequence,
) -> Resolved:
    """Refine the elements until the derivatives of u along a few random directions meet the `goal`.

    `lifting` meets the Dirichlet data of the approximation's own problem.
    """
    directions = _directions(learnable.formulation.data_state().parameters, np.random.default_rng(seed))
    level = 0
    while True:
        level += 1
        spent_before = effort.spent
        adjoint = Adjoint(approximation, learnable, effort, ALGEBRA * goal)
        try:
            squares = _squared_errors(adjoint, directions)
        except RuntimeError as refusal:  # some operation in the data has no second derivative
            log.info("The derivatives' error cannot be told: %s", refusal)
            return Resolved(adjoint, math.nan)
        space = approximation.space
        error = math.sqrt(squares.sum())
        log.info("%d elements of degree %d: the derivatives' error is %.3g", len(squares), space.degree, error)
        if error <= goal or level == MOST_LEVELS:
            return Resolved(adjoint, error)
        elements = _next_elements(space, squares)
        if elements is None or not _fits(space, elements, effort.spent - spent_before, effort):
            return Resolved(adjoint, error)
        del adjoint  # the next one needs the memory
        approximation = _carried(approximation, lifting, elements)


def _directions(parameters: list[Tensor], random: np.random.Generator) -> list[Direction]:
    """Draw a random motion for each tensor of parameters, and deal those out among the directions."""
    pairs = [(each, torch.as_tensor(random.standard_normal(each.shape)).to(each)) for each in parameters]
    return [pairs[first::MOST_DIRECTIONS] for first in range(min(len(pairs), MOST_DIRECTIONS))]


@torch.enable_grad()
def _squared_errors(adjoint: Adjoint, directions: list[Direction]) -> np.ndarray:
    """Estimate, by element (E,), the greatest squared relative error of u's derivative along any of the directions."""
    stiffness = adjoint.stiffness
    typical_stiffness = adjoint.space.formulation.scales.stiffness
    loads = np.zeros((len(directions), len(adjoint.state)))
    load_squares = np.zeros(len(directions))  # about the derivative's squared norm, if nothing cancelled
    for part in adjoint.energy.parts:
        weights = part.batch.weights.ravel().clip(min=1e-300)
        _, forms = adjoint.energy_and_forms(part)
        for number, change in enumerate(_along(forms, directions)):
            loads[number] += adjoint.from_points(part, change)
            load_squares[number] += (change[:, 1:] ** 2 / weights).sum() / typical_stiffness
        del forms  # and its graph, before the next part makes one

    worst = np.zeros(len(adjoint.space.subdivision))
    fixed_changes = _along(adjoint.fixed_values(), directions)
    for load, load_square, fixed in zip(loads, load_squares, fixed_changes, strict=True):
        derivative = fixed - adjoint.solve(load + stiffness @ fixed)
        square = max(stiffness.norm_about_mean(derivative) ** 2, CANCELLED**2 * load_square)
        worst = np.maximum(worst, DECAY**2 * stiffness.surplus_squares(derivative) / square)
    return worst


def _along(values: Tensor, directions: list[Direction]) -> list[np.ndarray]:
    """Differentiate values along each direction, as the transpose of a backward pass."""
    found = [np.zeros(values.shape) for _ in directions]
    if not values.requires_grad:
        return found
    cotangent = torch.zeros_like(values, requires_grad=True)
    for total, direction in zip(found, directions, strict=True):
        parameters, motions = zip(*direction, strict=True)
        pulled = torch.autograd.grad(values, parameters, cotangent, create_graph=True, allow_unused=True)
        terms = []
        for gradient, motion in zip(pulled, motions, strict=True):
            if gradient is not None and gradient.requires_grad:
                terms.append((gradient * motion).sum())
        if terms:
            total += torch.autograd.grad(terms, cotangent, retain_graph=True, materialize_grads=True)[0].numpy()
    return found


def _next_elements(space: Space, squares: np.ndarray) -> Discretisation | None:
    """Raise the degree if the error is spread out, or else split the elements with its bulk. None if neither can be."""
    subdivision, dim = space.subdivision, space.formulation.mesh.dim
    order = np.argsort(-squares)
    bulk = order[: 1 + np.searchsorted(np.cumsum(squares[order]), BULK * squares.sum())]
    spread_out = len(bulk) > LOCAL * len(squares)
    if space.degree < MOST_DEGREE[dim] and (spread_out or subdivision.collapsed):
        return Discretisation(subdivision, space.degree + 1)
    if subdivision.collapsed:
        return None
    marks = Marks.none(subdivision)
    marks.elements[bulk] = dim  # which halves their size
    around = subdivision.sum_at_vertices(squares)
    if around.max() > BULK * squares.sum():
        marks.vertices[around.argmax()] = dim * CORNER_LAYERS
    finer, origins = bisect(subdivision, marks)
    if len(finer) == len(subdivision):
        return None
    return Discretisation(finer, space.degree, origins)


def _fits(space: Space, elements: Discretisation, work: float, effort: Effort) -> bool:
    """Say whether the next elements are affordable, if the level on `space` took this `work`."""
    now = LevelSize.of(space.formulation, space.subdivision)
    then = LevelSize.of(space.formulation, elements.subdivision)
    growth = then.unknowns(elements.degree) / now.unknowns(space.degree) * elements.degree / space.degree
    memory = then.memory(elements.degree - 1, with_trial=True)  # that guess is for a check at one more degree
    return growth * work <= effort.left and memory <= effort.memory


def _carried(approximation: Approximation, lifting: Function, elements: Discretisation) -> Approximation:
    """Give the same function on the next elements, but for their own error."""
    space = Space(approximation.space.formulation, elements.subdivision, elements.degree)
    remainder = Remainder(space, lifting)
    values = space.interpolate(approximation.space, approximation.values, elements.origins)
    values = np.where(space.fixed, (1 - approximation.share) * remainder.data, values)
    return replace(approximation, space=space, values=values, remainder=remainder)
