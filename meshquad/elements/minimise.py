"""The least energy on one space: Newton's method for the nodal values, and a line search for the trial function.

Newton's method ends wherever the gradient is zero. So `local_minimum` also looks there for a direction of negative
curvature, and follows it: off a saddle, or so far that the energy plainly has no minimum.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..problems import NonlinearTerm
from ..support.errors import MeshquadError
from .energy import DiscreteEnergy, Evaluation
from .linear_solver import Coarse, LinearSolver, NotPositive
from .space import NODAL, REMAINDER, TRIAL, state_of
from .stiffness import Stiffness

ROUNDING = 1e-14  # of the size of the energy: a smaller change cannot be seen


@dataclass(frozen=True)
class NewtonOptions:
    """The choices of Newton's method and its line search."""

    max_steps: int = 40
    """The most steps of Newton's method."""
    rtol: float = 0.01
    """The relative error of a step, which is itself only a guess."""
    size_rtol: float = 0.5
    """That of a step whose size alone is wanted."""
    contraction: float = 0.1
    """If the next step is below this share of the last, the second derivative has held along that."""
    sufficient_decrease: float = 0.1
    """The energy must fall by this share of what its slope promises."""
    max_backtrack: float = 0.5
    """A step that fails is multiplied by no more than this."""
    min_backtrack: float = 0.1
    """And by no less than this."""
    backtrack_if_infinite: float = 0.25
    """It is multiplied by this if the energy there is not finite."""
    min_length: float = 1e-12
    """The line search gives up at this share of the step."""
    blocked_length: float = 0.01
    """If it takes less than this share, full steps are tried without it."""
    max_full_steps: int = 12
    """The most such steps."""
    max_saddles: int = 8
    """The most saddles to leave in a row."""
    probe_length: float = 1e-2
    """Move u by this share of itself to see if the energy still falls. It is more than Newton's method leaves, and less
    than the way out of a local minimum."""
    max_partial_share: float = 0.8
    """A greater share of the trial function is taken as 1, which forgoes at most a sixteenth of the gain in energy."""
    surplus_share: float = 0.02
    """The linear solves may leave this share of the norm of what u holds of the highest degree."""
    surplus_slack: float = 2
    """Solve again only if they left this many times more."""
    surplus_margin: float = 3
    """Then aim this many times lower, since that norm may fall with their error."""


OPTIONS = NewtonOptions()


_NO_MINIMUM = (
    "The energy has no minimum: it falls without limit as u grows. Check the signs in the density, and that the "
    "load is one that the body can bear."
)


class Minimum(NamedTuple):
    state: np.ndarray
    evaluation: Evaluation
    solver: LinearSolver
    unfinished: np.ndarray | None = None  # Newton's last step, if the method had to give up

    @property
    def stiffness(self) -> Stiffness:
        """That at the state, or close to it."""
        return self.solver.stiffness


def newton_step(
    energy: DiscreteEnergy,
    state: np.ndarray,
    gradient: np.ndarray,
    accuracy: float,
    rtol: float,
    coarse: Coarse | None = None,
    norm: float | None = None,
) -> tuple[np.ndarray, LinearSolver]:
    """Solve with the true second derivative, or with a convex one where that is not positive.

    The step is right to `rtol` of itself, or to `accuracy` of the `norm` of u, which is measured if it is not given.
    """

    def step(convex: bool) -> tuple[np.ndarray, LinearSolver]:
        stiffness = Stiffness(energy, state, convex)
        solver = LinearSolver(stiffness, coarse)
        # One coarse step shows the size of u, however poor the state is.
        size = norm or stiffness.norm_about_mean(state - solver.coarse_correction(gradient))
        return -solver.solve(gradient, accuracy * size, rtol), solver

    if not energy.space.formulation.terms.quadratic:
        with suppress(NotPositive):
            return step(convex=False)
    return step(convex=True)


def minimise(
    energy: DiscreteEnergy,
    state: np.ndarray,
    accuracy: float,
    coarse: Coarse | None = None,
    start: Evaluation | None = None,
) -> Minimum:
    """Take Newton's steps in the free nodal values, to a relative `accuracy` in the energy norm.

    `start` is the evaluation at the `state`, if that is at hand.
    """
    now = start or energy.evaluate(state)
    if energy.space.formulation.terms.quadratic:
        step, solver = newton_step(energy, state, now.gradient, accuracy, rtol=0)
        return _after_step(Minimum(state, now, solver), step)
    norm = None
    may_take_full_steps = True
    for _ in range(OPTIONS.max_steps):
        step, solver = newton_step(energy, state, now.gradient, accuracy, OPTIONS.rtol, coarse, norm)
        square = -float(now.gradient @ step)
        found = _line_search(energy, state, now, step)
        if found is None:
            break
        if may_take_full_steps and np.abs(found[0] - state).max() < OPTIONS.blocked_length * np.abs(step).max():
            beyond = _full_steps(energy, state + step, found[1].energy, accuracy, coarse)
            may_take_full_steps = beyond is not None
            if beyond is not None:
                state, now = beyond
                continue
        state, now = found
        if now.energy == -math.inf:
            raise MeshquadError(_NO_MINIMUM)
        # A stiff penalty swells the energy norm of u, but not the work that its flux does.
        unseen = ROUNDING * now.size
        norm = min(solver.stiffness.norm_about_mean(state), math.sqrt(max(now.work, unseen / accuracy**2)))
        atol = accuracy * norm
        # Near the minimum the old factors show, at little cost, that another step is not needed. They hold only if
        # the step did as they predicted, which it does not where it frees a point from a penalty.
        next_square = now.gradient @ solver.solve(
            now.gradient, min(atol, OPTIONS.contraction * abs(square) ** 0.5), OPTIONS.size_rtol
        )
        contracted = next_square <= OPTIONS.contraction**2 * square or square <= unseen
        if next_square <= atol**2 and contracted:
            return Minimum(state, now, solver)
        if energy.effort.overspent:
            break
    return Minimum(state, now, solver, step)


def _after_step(before: Minimum, step: np.ndarray) -> Minimum:
    """Step in the nodal values of a quadratic energy. One product with the stiffness gives the new evaluation.

    That loses digits if the step takes away most of the energy's size, so the energy is then evaluated afresh.
    """
    state, now, stiffness = before.state + step, before.evaluation, before.stiffness
    product = stiffness @ step
    change = float((now.gradient + product / 2) @ step)
    if -change < now.size / 2:
        return Minimum(state, now._replace(energy=now.energy + change, gradient=now.gradient + product), before.solver)
    return Minimum(state, stiffness.energy.evaluate(state), before.solver)


def _full_steps(
    energy: DiscreteEnergy, state: np.ndarray, wanted: float, accuracy: float, coarse: Coarse | None
) -> tuple[np.ndarray, Evaluation] | None:
    """Take full steps, whatever the energy does meanwhile, until it is below that `wanted`. Give None if it never is.

    A line search stops at the first point that meets a stiff penalty. A full step brings them all in at once, as the
    primal-dual active set method does.
    """
    for _ in range(OPTIONS.max_full_steps):
        now = energy.evaluate(state)
        if not math.isfinite(now.energy) or energy.effort.overspent:
            break
        if now.energy < wanted:
            return state, now
        step, solver = newton_step(energy, state, now.gradient, 0, OPTIONS.rtol * accuracy, coarse)
        if solver.stiffness.convex:  # the energy is not, so full steps might lead to another minimum
            break
        state = state + step
    return None


def local_minimum(
    energy: DiscreteEnergy,
    state: np.ndarray,
    accuracy: float,
    coarse: Coarse | None = None,
    start: Evaluation | None = None,
) -> Minimum:
    """Minimise, and go on from any saddle. Refuse an energy that falls without limit."""
    minimum = minimise(energy, state, accuracy, coarse, start)
    if energy.space.formulation.terms.quadratic:
        return minimum
    for _ in range(OPTIONS.max_saddles):
        lower = _least_on_ray(minimum, _negative_curvature(minimum))
        if lower is None:
            lower = _least_on_ray(minimum, _unbounded_direction(minimum))
        if lower is None:
            break
        minimum = minimise(energy, lower, accuracy, coarse)
        if minimum.unfinished is not None and not minimum.stiffness.convex:  # no saddle is to blame
            break
    return minimum


def _unbounded_direction(minimum: Minimum) -> np.ndarray | None:
    """Give u's own direction if the energy still falls a little further along it, as it does under too great a load."""
    energy = minimum.stiffness.energy
    level = np.broadcast_to(energy.space.formulation.scales.level.numpy(), energy.space.shape)
    direction = (minimum.state - state_of(level)) * energy.free
    further = energy.evaluate(minimum.state + OPTIONS.probe_length * direction)
    return direction if further.gradient @ direction < 0 else None


def _negative_curvature(minimum: Minimum) -> np.ndarray | None:
    """Find a direction in which the energy curves downwards, if there is one."""
    hessian = minimum.stiffness
    if hessian.convex:  # it stands in for a second derivative that was not positive
        return minimum.solver.negative_curvature(Stiffness(hessian.energy, minimum.state, convex=False))
    # Only a positive matrix has Cholesky's factors, and only a user's own energy may fail to be convex.
    if minimum.solver.is_exact or not isinstance(hessian.space.formulation.terms.domain, NonlinearTerm):
        return None
    return minimum.solver.negative_curvature(hessian)


def _least_on_ray(start: Minimum, direction: np.ndarray | None) -> np.ndarray | None:
    """Go downhill along any direction, ever further, until the energy rises again. Give None if it never falls."""
    if direction is None:
        return None
    energy, now = start.stiffness.energy, start.evaluation
    size = max(energy.space.formulation.scales.spread, np.ptp(start.state[NODAL]))
    direction = direction * (size / np.abs(direction).max())
    if now.gradient @ direction > 0:
        direction = -direction
    best, least = None, now.energy - ROUNDING * now.size
    for length in 4.0 ** np.arange(-20, 26):  # times the size of u, which at a saddle may be a mere guess
        state = start.state + length * direction
        there = energy.evaluate(state)
        if there.energy == -math.inf:
            break
        if not math.isfinite(there.energy):
            return best
        if there.energy < least:
            best, least = state, there.energy
        if best is not None and not there.gradient @ direction < 0:
            return best
    if best is None:
        return None
    raise MeshquadError(_NO_MINIMUM)


def tighten(minimum: Minimum, accuracy: float, finest: float) -> tuple[Minimum, float]:
    """Go on until the algebraic error is small beside the elements' own, or is `finest`. Also give that accuracy.

    What the function holds of the highest degree hints at the elements' error.
    """
    energy = minimum.stiffness.energy
    quadratic = energy.space.formulation.terms.quadratic
    if quadratic and minimum.solver.is_exact:
        return minimum, accuracy
    while accuracy > finest:
        state, evaluation, solver, _ = minimum
        norm = solver.stiffness.norm_about_mean(state)
        wanted = OPTIONS.surplus_share * math.sqrt(solver.stiffness.surplus_squares(state).sum()) / norm
        if wanted > accuracy / OPTIONS.surplus_slack:
            break
        accuracy = max(wanted / OPTIONS.surplus_margin, finest)
        if quadratic:
            minimum = _after_step(minimum, -solver.solve(evaluation.gradient, accuracy * norm))
        else:
            minimum = minimise(energy, state, accuracy)
    return minimum, accuracy


def add_trial(alone: Minimum, gap: np.ndarray, accuracy: float, norm: float) -> tuple[Minimum, float]:
    """Go from the elements' minimum towards the trial function T, as far as the energy falls and no further than T.

    Parameters
    ----------
    alone : Minimum
        That of the elements alone, whose energy has since sampled T.
    gap : ndarray
        The state of T less its interpolant and the remainder, which is zero where u is fixed.
    accuracy, norm : float
        The error that the linear solves may leave, and the norm of u to which it is relative.

    Returns
    -------
    Minimum
    float
        The energy norm of the move.
    """
    solver, stiffness = alone.solver, alone.stiffness
    energy = stiffness.energy
    # The part of the gap that the elements cannot make: it is orthogonal to them in the energy.
    direction = gap - solver.solve(stiffness.product(gap), accuracy * norm)
    curvature = stiffness.norm(direction) ** 2
    alone = alone._replace(evaluation=energy.evaluate(alone.state))  # the gradient now has an entry for T
    slope = float(alone.evaluation.gradient @ direction)
    if not (curvature > 0 and slope < 0):
        return alone, 0.0
    # The rule misses some of a singular function's own energy, and so would ask for more than all of it. On large
    # elements its error in the source moves the share too, which spoils a trial function that is far better than they.
    share = -slope / curvature
    if share > OPTIONS.max_partial_share:
        share = 1.0
    found = _line_search(energy, alone.state, alone.evaluation, share * direction)
    if found is None:
        return alone, 0.0
    state, evaluation = found
    state[REMAINDER] = 1 - state[TRIAL]
    moved = state[TRIAL] * math.sqrt(curvature)
    if energy.space.formulation.terms.quadratic:
        return Minimum(state, evaluation, solver), moved
    return minimise(energy, state, accuracy), moved


def _line_search(
    energy: DiscreteEnergy, state: np.ndarray, now: Evaluation, step: np.ndarray
) -> tuple[np.ndarray, Evaluation] | None:
    """Shorten the step until the energy falls by a fair share of what its slope promises (Armijo's rule).

    Give the state there and its evaluation, or None if no length will do.
    """
    slope = float(now.gradient @ step)
    length = 1.0
    while slope < 0 and length > OPTIONS.min_length:
        moved = state + length * step
        there = energy.evaluate(moved)
        rise = there.energy - now.energy
        if rise <= OPTIONS.sufficient_decrease * length * slope + ROUNDING * now.size:
            return moved, there
        if math.isfinite(rise):
            least_of_parabola = -slope * length / (2 * (rise - slope * length))
            length *= min(max(least_of_parabola, OPTIONS.min_backtrack), OPTIONS.max_backtrack)
        else:
            length *= OPTIONS.backtrack_if_infinite
    return None
