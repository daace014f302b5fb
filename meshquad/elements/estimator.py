"""The minimum on one space, and its hierarchical error estimate: what a space of higher degree would add to it.

Its measure is the energy norm. That hardly sees the gradient in a soft material, the flux in a stiff one, or the
pressure in a nearly incompressible solid. So the correction is also measured in the L² norms of those fields.

The estimate allows for singular vertices. Where u goes as r^λ from a vertex, the error there falls as h^λ with the
elements' size, and hardly at all with their degree. So the indicators, which come from one more degree, would miss most
of it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ..mesh.groups import Key
from ..problems import NonlinearTerm
from ..support.errors import NotFinite
from .approximation import Approximation, Function, Remainder
from .batches import over_batches
from .effort import COSTS, Effort
from .energy import DiscreteEnergy, EnergyBatch
from .fluxes import boundary_fluxes, loaded_pins
from .linear_solver import Coarse, LinearSolver
from .minimise import Minimum, add_trial, local_minimum, newton_step, tighten
from .space import TRIAL, Space, nodal_values, state_of
from .stiffness import LEAST_NORM, LEAST_VARIATION, Stiffness
from .subdivision import Subdivision


@dataclass(frozen=True)
class EstimatorOptions:
    """The choices of the error estimate."""

    rtol: float = 0.15
    """The relative error of the correction from the richer space. Its norm is then right to about 1 %."""
    accuracy_share: float = 0.01
    """The correction need not be more accurate than this share of the algebraic error allowed in u."""
    smooth_decay: float = 0.2
    """An element is smooth if the next degree holds less than this share of what its highest degree does."""
    rough_decay: float = 0.6
    """It is rough if the next degree holds more than this share, as at an edge of a solid."""
    saturation: tuple[float, float] = (1.1, 1.33)
    """The error over the correction, in a smooth element and in a rough one."""
    remainder_share: float = 0.35
    """This share of the square of R less its interpolant counts as error. A correction undoes or counts the rest."""
    field_margins: tuple[float, float] = (2, 5)
    """The relative errors of the gradient and of the flux count once they are so many times that in the energy norm.
    Two ordinary materials alone can make the flux's four times as large."""
    min_exponent: float = 0.05
    """The least exponent λ that is believed."""
    singular_exponent: float = 0.9
    """A vertex with a smaller λ is singular, since no edge or layer gives one."""
    isolated_share: tuple[float, ...] = (0.85, 0.7, 0.9)
    """By dimension, a vertex may be singular if its elements hold this share of the squared error within two elements
    of it. One on an edge of a solid has about half."""
    max_unmeasured_share: float = 0.5
    """Trust an estimate only if less than this share of its square lies at such vertices with no known λ."""
    halvings_at_peak: float = 1.4
    """Two levels measure λ at a peak of the error if the elements' size there was halved so many times."""
    halvings_elsewhere: float = 2.5
    """Elsewhere it takes so many, since the error may be mostly the neighbours'."""


OPTIONS = EstimatorOptions()


class TrialGap(NamedTuple):
    """The trial function less its interpolant."""

    values: np.ndarray  # (N, m) the nodal values to add to the trial function
    squares: np.ndarray  # (E,) the squared energy norm of its share in u, by the rule


class ErrorIndicators(NamedTuple):
    """What the richer space shows."""

    energy: float  # of u, by that space's rule
    rounding: float  # of the energy
    squares: np.ndarray  # (E,) the elements' shares of the squared error, relative
    decays: np.ndarray  # (E,) as `decays_of` gives them
    trial_gap: TrialGap | None


@dataclass(frozen=True)
class HierarchicalEstimator:
    """Checks a minimum in richer spaces. It keeps little of the minimum's own, whose memory they need.

    Attributes
    ----------
    approximation : Approximation
        The minimum, u.
    norm : float
        The energy norm of u about its mean.
    accuracy : float
        The relative error that the linear solves may have left in u.
    surplus : ndarray (E,)
        The squared norm of what u holds of the highest degree.
    coarse : Coarse
        The coarse solver that found u, which serves a richer space too.
    interpolant : ndarray (N, m) or None
        The nodal values of the trial function, if that has a share in u.
    effort : Effort
    """

    approximation: Approximation
    norm: float
    accuracy: float
    surplus: np.ndarray
    coarse: Coarse
    interpolant: np.ndarray | None
    effort: Effort

    def check(self, extra_degrees: int) -> ErrorIndicators:
        """Minimise in the space of so many more degrees, with the trial function's share held."""
        space, share = self.approximation.space, self.approximation.share
        remainder = self.approximation.remainder
        richer = Space(space.formulation, space.subdivision, space.degree + extra_degrees)
        energy = DiscreteEnergy(richer, self.effort)
        if share != 1:
            energy.sample_remainder(remainder)
        if share and not energy.sample_trial(self.approximation.trial):
            raise NotFinite("The network is not finite at some points of the mesh. Check the model.")

        values = richer.interpolate(space, self.approximation.values)
        state = state_of(richer.slipping(values), share, 1 - share)
        at_u = energy.evaluate(state)
        if space.formulation.terms.quadratic:
            accuracy = OPTIONS.accuracy_share * self.accuracy
            correction, solver = newton_step(
                energy, state, at_u.gradient, accuracy, OPTIONS.rtol, self.coarse, self.norm
            )
        else:  # one step would be held back by a stiff penalty, or by a saddle
            minimum = local_minimum(energy, state, OPTIONS.rtol * self.accuracy, self.coarse, at_u)
            correction, solver = minimum.state - state, minimum.solver
            if minimum.unfinished is not None:
                correction += minimum.unfinished
        stiffness = solver.stiffness
        if richer.sliding is None and space.formulation.terms.quadratic:
            square = abs(float(at_u.gradient @ correction))
        else:  # between its own nodes u leaves a curved slip boundary, which is an error too
            correction += state - state_of(values, share, 1 - share)
            square = stiffness.norm(correction) ** 2

        # The elements share the correction's square as they do that of its new degrees.
        new_surplus = stiffness.surplus_squares(correction, extra_degrees) + 1e-300
        squares = new_surplus / new_surplus.sum() * (square + solver.shortfall)
        if share != 1 and remainder.reaches.any():
            # R is not a polynomial, so no correction can undo all of what it adds inside an element.
            at_nodes = remainder.jets(*richer.node_places())[:, :, 0]
            squares += OPTIONS.remainder_share * stiffness.domain_squares(
                (1 - share) * state_of(-at_nodes, remainder=1)
            )

        squares /= self.norm**2 if self.norm > LEAST_NORM else max(squares.sum(), LEAST_NORM)
        squares += hidden_squares(energy, state, correction, squares.sum())

        trial_gap = None
        if self.interpolant is not None:
            gap = state_of(richer.interpolate(space, -self.interpolant), trial=1)
            trial_gap = TrialGap(-self.interpolant, stiffness.domain_squares(share * gap))
        decays = decays_of(self.surplus, new_surplus)
        return ErrorIndicators(at_u.energy, 4 * np.finfo(float).eps * at_u.size, squares, decays, trial_gap)


def hidden_squares(energy: DiscreteEnergy, state: np.ndarray, correction: np.ndarray, seen: float) -> np.ndarray:
    """Give, by element (E,), the squared relative error of the gradient or the flux that the energy norm hides.

    `seen` is the squared relative size of the state's `correction` in that norm. Adding to it what this gives makes
    about the square of the worse field's error, unless that is within its margin of it.
    """
    if _norms_agree(energy):
        return np.zeros(len(energy.space.subdivision))
    formulation = energy.space.formulation
    has_flux = not isinstance(formulation.terms.domain, NonlinearTerm)  # a user's own may rightly be zero throughout
    energy.effort.spend(COSTS.density * formulation.components * energy.n_points)
    stiffness = formulation.scales.stiffness

    def squares_in(part: EnergyBatch) -> np.ndarray:
        """Integrate the squares, (5, E), of the changes in the two fields, of those fields, and of the flux at rest."""
        jets, change = part.jets(state), part.jets(correction)
        flux = changed = at_rest = torch.zeros_like(jets[:, 1:])
        if has_flux:
            flux, changed, at_rest = (part.term.derivative(part.data, each)[:, 1:] for each in (jets, change, 0 * jets))
        fields = change[:, 1:], changed - at_rest, jets[:, 1:], flux, at_rest
        squares = np.stack([np.einsum("mdn,mdn->n", each, each) for each in fields])
        return (squares.reshape(len(fields), *part.batch.weights.shape) * part.batch.weights).sum(2)

    squares = np.zeros((5, len(energy.space.subdivision)))
    for part, own in zip(energy.domain, over_batches(squares_in, energy.domain), strict=True):
        squares[:, part.batch.elements] = own
    of_gradient, of_flux, at_rest = squares[2:].sum(1)
    # A constant u has no gradient to compare an error with, and a body that is free to expand has no stress.
    least = (LEAST_VARIATION / formulation.domain.length) ** 2 * abs(energy.integrals @ energy.body_means(state) ** 2)
    of_flux = max(of_flux, stiffness**2 * least, min(at_rest, stiffness**2 * of_gradient))
    sizes = np.maximum([max(of_gradient, least), of_flux], squares[:2].sum(1)).clip(min=1e-300)
    relative = squares[:2] / sizes[:, None]
    totals = relative.sum(1).clip(min=1e-300)
    hidden_shares = (totals - np.square(OPTIONS.field_margins) * seen).clip(min=0) / totals
    return max(relative * hidden_shares[:, None], key=np.sum)


def _norms_agree(energy: DiscreteEnergy) -> bool:
    """Say whether the squared energy norm is k ∫ |∇u|² for one number k, so that it can hide nothing."""
    formulation, terms = energy.space.formulation, energy.space.formulation.terms
    if not formulation.scalar or isinstance(terms.domain, NonlinearTerm) or terms.stiff_boundary.any():
        return False
    factors = set()
    for part in energy.domain:
        root = part.term.root(part.data, part.zero_jets())[:, 0].numpy()  # (r, 1 + D, N or 1)
        square = root[..., 0].T @ root[..., 0]
        factors.add(square[1, 1])
        isotropic = np.array_equal(square, np.diag([0] + [square[1, 1]] * part.batch.space_dim))
        if len(factors) > 1 or not isotropic or (root != root[..., :1]).any():
            return False
    return True


def decays_of(surplus: np.ndarray, new_surplus: np.ndarray) -> np.ndarray:
    """Give each element's *decay*: the norm of what the new degrees hold, over that of u's highest, and at most 1.

    It is small where u is smooth. Both arguments (E,) are squares.
    """
    return np.sqrt(new_surplus / np.maximum(surplus, new_surplus)).clip(min=1e-30)  # decays are divided by


@dataclass(frozen=True)
class Level:
    """A minimum u, with its errors. Errors and distances are in the energy norm, relative to `norm`.

    Attributes
    ----------
    approximation : Approximation
    energy, energy_error : float
        By the richer space's rule, and how far that may be off.
    norm : float
        The energy norm of u about its mean.
    indicators : ndarray (E,)
        The elements' shares of the square of the correction from a higher degree.
    decays : ndarray (E,)
        The size of that correction, over that of the highest degree that the elements have.
    measures : ndarray (E,)
        The elements' lengths, areas or volumes.
    densities : ndarray (E,)
        The square of u's relative norm in each element, over its measure.
    mean : ndarray (m,)
    fluxes : dict
        By named boundary, (m,).
    loaded_pins : tuple of int
        The numbers of the pins that bear a force.
    extra_degrees : int
        How many more degrees the correction has.
    trial_distance : float or None
        From u to the trial function, if that was measured.
    trial_squares : ndarray (E,) or None
        The elements' shares of its square, absolute, if they were asked for.
    trial_gain : float
        How far the trial function moved u from the minimum of the elements alone.
    surplus_alone : float
        The norm of what that minimum holds of the highest degree, if the trial function took part.
    trial_gap : TrialGap or None
        If the trial function has a share in u.
    """

    approximation: Approximation
    energy: float
    energy_error: float
    norm: float
    indicators: np.ndarray
    decays: np.ndarray
    measures: np.ndarray
    densities: np.ndarray
    mean: np.ndarray
    fluxes: dict[Key, np.ndarray]
    loaded_pins: tuple[int, ...] = ()
    extra_degrees: int = 1
    trial_distance: float | None = None
    trial_squares: np.ndarray | None = None
    trial_gain: float = 0.0
    surplus_alone: float = 0.0
    trial_gap: TrialGap | None = None

    @property
    def space(self) -> Space:
        return self.approximation.space


class _Distance(NamedTuple):
    """How far u is from the trial function, as far as that was measured."""

    relative: float | None = None
    squares: np.ndarray | None = None


class LevelSolver:
    """Solves on one space.

    Parameters
    ----------
    space : Space
    trial : function
        The trial function T.
    lifting : function
        One that meets the Dirichlet data.
    effort : Effort
    only_measuring : bool
        Whether T will be the solution, so that its error is wanted by element.
    """

    def __init__(self, space: Space, trial: Function, lifting: Function, effort: Effort, only_measuring: bool) -> None:
        self._space = space
        self._trial = trial
        self._effort = effort
        self._only_measuring = only_measuring
        self._remainder = Remainder(space, lifting)
        self._estimator: HierarchicalEstimator | None = None  # for the result of `solve`

    def solve(self, start: np.ndarray | None, accuracy: float, finest: float, with_trial: bool, measure: bool) -> Level:
        """Minimise the energy and estimate the error.

        Parameters
        ----------
        start : ndarray (N, m) or None
            A guess at the nodal values of u. By default those of T, unless a constant has less energy.
        accuracy, finest : float
            The relative error that the linear solves may leave: at most, and at least if the elements prove better.
        with_trial : bool
            Whether T takes part in the sum.
        measure : bool
            Whether to measure the distance to T even if it does not.
        """
        space = self._space
        energy = DiscreteEnergy(space, self._effort)
        energy.sample_remainder(self._remainder)
        minimum, accuracy = tighten(self._minimise_alone(energy, start, accuracy), accuracy, finest)
        norm = minimum.stiffness.norm_about_mean(minimum.state)

        moved = surplus_alone = 0.0
        distance = _Distance()
        if with_trial and energy.sample_trial(self._trial):
            surplus_alone = float(np.sqrt(minimum.stiffness.surplus_squares(minimum.state).sum())) / norm
            minimum, moved = add_trial(minimum, state_of(-self._interpolant, trial=1, remainder=-1), accuracy, norm)
            minimum, accuracy = tighten(minimum, accuracy, finest)
            norm = minimum.stiffness.norm_about_mean(minimum.state)
            distance = self._distance(minimum, state_of(np.zeros(space.shape), trial=1), norm)
        elif measure:  # T is not sampled, so its interpolant stands in
            distance = self._distance(minimum, state_of(self._interpolant, remainder=1), norm)

        state = minimum.state
        share = float(state[TRIAL])
        approximation = Approximation(space, nodal_values(space, state), share, self._trial, self._remainder)
        fluxes, pin_forces = boundary_fluxes(minimum, approximation)
        measures = energy.measures()
        mean = energy.mean(state)
        about_mean = minimum.stiffness.domain_squares(state - energy.body_means(state))
        energy_by_own_rule = minimum.evaluation.energy
        self._estimator = HierarchicalEstimator(
            approximation=approximation,
            norm=norm,
            accuracy=accuracy,
            surplus=minimum.stiffness.surplus_squares(state),
            coarse=minimum.solver.coarse,
            interpolant=self._interpolant if share else None,
            effort=self._effort,
        )
        del minimum, energy  # the richer space needs the memory

        check = self._estimator.check(extra_degrees=1)
        return Level(
            approximation=approximation,
            energy=check.energy,
            energy_error=abs(check.energy - energy_by_own_rule) + check.rounding,
            norm=norm,
            indicators=check.squares,
            decays=check.decays,
            measures=measures,
            densities=about_mean / norm**2 / measures.clip(min=1e-300),
            mean=mean,
            fluxes=fluxes,
            loaded_pins=loaded_pins(space.formulation, pin_forces, norm),
            trial_distance=distance.relative,
            trial_squares=distance.squares,
            trial_gain=moved / norm,
            surplus_alone=surplus_alone,
            trial_gap=check.trial_gap,
        )

    def checked_with_two_degrees(self, level: Level) -> Level:
        """Estimate again the error of the level that `solve` gave, from two more degrees."""
        assert self._estimator is not None
        check = self._estimator.check(extra_degrees=2)
        return replace(level, indicators=check.squares, decays=check.decays, extra_degrees=2)

    def _minimise_alone(self, energy: DiscreteEnergy, start: np.ndarray | None, accuracy: float) -> Minimum:
        """Minimise without T, from the guess that has the least finite energy."""
        formulation = self._space.formulation
        if start is not None and formulation.terms.quadratic:
            return local_minimum(energy, self._admissible(start), accuracy)
        constant = np.broadcast_to(formulation.scales.level.numpy(), self._space.shape)
        guesses = [self._interpolant, constant] if start is None else [start]
        states = [self._admissible(values) for values in guesses]
        evaluations = [energy.evaluate(state) for state in states]
        energies = np.array([each.energy for each in evaluations])
        finite = np.isfinite(energies)
        if finite.any():
            best = int(np.where(finite, energies, np.inf).argmin())
            return local_minimum(energy, states[best], accuracy, start=evaluations[best])

        # The density forbids some gradients, as a solid's forbids folding. The linearised problem gives gentle ones.
        stiffness = Stiffness(energy, state_of(constant))
        steep = self._admissible(constant)
        gentle = steep - LinearSolver(stiffness).solve(stiffness.product(steep - state_of(constant)), 0, 1e-3)
        return local_minimum(energy, gentle, accuracy)

    def _admissible(self, values: np.ndarray) -> np.ndarray:
        """Make the state without T that meets the Dirichlet data and slides, with these values where u is free."""
        space = self._space
        return state_of(space.slipping(np.where(space.fixed, self._remainder.data, values)), remainder=1)

    @cached_property
    def _interpolant(self) -> np.ndarray:
        """The nodal values (N, m) of T, with zero for any that is not finite."""
        self._effort.spend(self._effort.trial_cost * len(self._space))
        values = self._trial(self._space.node_points())[:, 0].numpy().T
        return np.where(self._space.fixed, self._remainder.data, np.nan_to_num(values, posinf=0, neginf=0))

    def _distance(self, minimum: Minimum, trial_state: np.ndarray, norm: float) -> _Distance:
        difference = trial_state - minimum.state
        stiffness = minimum.stiffness
        seen = (stiffness.norm(difference) / norm) ** 2
        hidden = hidden_squares(stiffness.energy, minimum.state, difference, seen)
        squares = stiffness.domain_squares(difference) + norm**2 * hidden if self._only_measuring else None
        return _Distance(math.sqrt(seen + hidden.sum()), squares)


class _VertexSums(NamedTuple):
    """What is kept of a level, to compare the next with."""

    setting: tuple[int, bool]  # its degree, and whether u is mostly the trial function; only like levels compare
    squares: np.ndarray  # (P,) the indicators around each vertex
    measures: np.ndarray  # (P,) of the elements around each


class SingularExponents:
    """Measures each vertex's exponent λ, by how fast the error there falls from level to level."""

    def __init__(self) -> None:
        self._known = np.zeros(0)  # λ by vertex, or NaN
        self._last: _VertexSums | None = None

    def learn(self, level: Level) -> None:
        """Compare a level with the last one. The other methods then apply to this level."""
        subdivision = level.space.subdivision
        now = _VertexSums(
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
        enough = halvings > np.where(at_peak, OPTIONS.halvings_at_peak, OPTIONS.halvings_elsewhere)
        vertices, halvings = vertices[enough], halvings[enough]
        error_halvings = np.log2(last.squares[vertices] / now.squares[vertices]) / 2
        self._known[vertices] = (error_halvings / halvings).clip(min=OPTIONS.min_exponent)

    def squared_errors(self, level: Level) -> np.ndarray:
        """Estimate each element's share (E,) of the squared error. At degree p that of r^λ falls as p^(-4λ)."""
        degree = level.space.degree
        exponents = level.space.subdivision.over_own_vertices(np.min, np.nan_to_num(self._known, nan=np.inf))
        seen_at_vertex = 1 - ((degree + 0.5) / (degree + 1.5)) ** (4 * exponents)
        unseen = np.interp(level.decays, (OPTIONS.smooth_decay, OPTIONS.rough_decay), OPTIONS.saturation)
        return level.indicators * np.maximum(unseen**2, 1 / seen_at_vertex)

    def are_measured(self, level: Level, squares: np.ndarray) -> bool:
        """Say whether most of the squared errors (E,) lie away from vertices that look singular, with no known λ."""
        around = level.space.subdivision.sum_at_vertices(squares)
        unmeasured = _look_singular(level, around, squares) & np.isnan(self._known)
        return bool(around[unmeasured].sum() / (squares.sum() or 1) < OPTIONS.max_unmeasured_share)

    def singular_vertices(self, level: Level, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the vertices (K,) to grade the elements towards, and their exponents (K,), which may be NaN."""
        around = level.space.subdivision.sum_at_vertices(squares)
        known_mild = self._known > level.space.degree / 2
        suspected = _look_singular(level, around, squares) & ~known_mild
        vertices = np.flatnonzero(suspected | (self._known < OPTIONS.singular_exponent))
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
    rough_around = subdivision.sum_at_vertices(np.where(level.decays > OPTIONS.smooth_decay, squares, 0))
    peaks = _peaks(subdivision, squares) & (rough_around > around / 2)

    # Each vertex next to a peak takes its number, and so then does each element that touches one of those.
    own_numbers = np.where(peaks, np.arange(len(around)), -1)
    peak_of_vertex = own_numbers.copy()
    for block in subdivision.blocks:
        np.maximum.at(peak_of_vertex, block.cells, own_numbers[block.cells].max(1, keepdims=True))
    peak_of_element = subdivision.over_own_vertices(np.max, peak_of_vertex)
    neighbourhoods = np.bincount(peak_of_element + 1, squares, len(around) + 1)[1:]
    return peaks & (around > OPTIONS.isolated_share[level.space.formulation.mesh.dim - 1] * neighbourhoods)
