"""Damped Gauss-Newton steps under a noisy gradient.

The work that they may take is limited, so the default network is made small enough to learn something with it.
"""

import logging
import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...problems import Formulation
from ...rules import Seed, Stream, canonical_name
from ...support.errors import MeshquadError, NotFinite, whole_number
from ...support.memory import check_memory
from ...support.ranks import ALONE, Ranks
from ...support.threads import one_blas_thread
from ..network import Network, layers_of
from ..network.features import Singularity
from ..network.models import count_parameters
from ..network.network import default_network, default_widths, singularities_of
from ..trial import Trial, TrialFunction, function_of
from ..trial.dirichlet import fixed_values
from .family import FamilyStepper
from .gradient import EnergyGradient, Evaluated, null_form_holds
from .loss import warn_of_control
from .metric import Metric
from .nodes import affordable_rule
from .step import DampedStep, DampedSystem, StepResult, damping_scale_of

log = logging.getLogger(__name__)

# The nodes in a draw, for each parameter. They are doubled when noise takes over.
GRADIENT_NODES = 8
METRIC_NODES = 3.5
WITHOUT_NULL_FORM = 3  # times as many for the gradient, if its noise cannot be taken out
LEAST_SIZE = 400  # a network with fewer parameters gets as many nodes as one with these
MOST_NOISE = 0.35  # beyond which the gradient's are doubled
MOST_OVERSHOOT = 1.45  # beyond which J's are
MOST_DOUBLINGS = 2
MEMORY = 5  # steps, of the running means of both
WORST_OVERSHOOT = 3  # that one step can add to its mean
FIRST_LEEWAY = 2.5  # the factor on the nodes that a better rule is worth
LATER_LEEWAY = 1.25  # once they have been doubled or halved

# The first steps are heavily damped and far from the answer, so a large network starts from fewer nodes.
LARGE_SIZE = 1000  # parameters
HALVINGS = 2
MOST_NOISE_IF_HALVED = 0.1
MOST_OVERSHOOT_IF_HALVED = 1.15

# The damping.
EASING = 3  # the factor by which an easy step lowers it
SINGLE_DAMPING = 2e-5  # from which on μ outweighs the rounding of a JᵀJ that is summed in float32

# The choice of the gradient's form.
NEGLIGIBLE_NOISE = 0.05  # as a share of the step: below this, a quieter gradient would gain nothing
CLEAR_WIN = 4.0  # that brings the null form back: a few soft motions hold its noise, so one measure of it is rough

# The network's output scale, which follows the size that u turns out to have.
SCALE_OVER_VARIATION = 10
FIRST_SHRINKING_STEP = 6  # before it, u has yet to grow
LAST_RESCALING_STEP = 29

WORK = {1: 4e6, 2: 4e6, 3: 1e7}  # by dimension, for the network alone and one component; a unit is about a point
SHARE_BEFORE_ELEMENTS = {1: 0.1, 2: 0.3, 3: 0.2}  # of that work
ALL_DIGITS = 5  # an error with this many is worth all that work. Elements make short work of one with fewer
LEAST_SHARE = 0.15  # of it, however loose the goal is
WANTED_STEPS = 25  # with fewer, a narrower network gets further than a wide one
NARROWEST = 6


@dataclass
class _State:
    """Checkpoints store these fields by name."""

    steps: int = 0
    damping: float = 1e-2  # μ, over the mean of JᵀJ's diagonal
    noise: float = 0.0  # the running mean of the share of a step that is noise
    doublings: int = 0  # of the gradient's nodes
    overshoot: float = 1.0  # the running mean of a step's energy on another draw, over that on J's
    metric_doublings: int = 0
    null_form: bool = True  # whether it is unbiased, and so may be used
    plain: bool = False  # whether it is set aside for now, because the gradient is quieter without it
    plain_noise: float = 0.0  # the energy of a step's noise without it, when that was last measured
    losses: int = 0  # how often it has been found the noisier
    next_comparison: int = 0  # the step at which it is tried again


class _Sample(NamedTuple):
    """Two independent draws of one form of the gradient, summed over the ranks."""

    gradients: Tensor  # (P, 2)
    energy: float
    evaluated: list[Evaluated]  # this rank's nodes


class GaussNewton:
    """Minimise a trial function's energy by damped Gauss-Newton steps, each on fresh draws.

    A step solves (JᵀJ + μI) p = -gradient. J is the derivative of √w·∇u, or in general of the root of the energy's
    second variation, in the trial function's parameters. Time goes as the cube of their number: a few hundred are
    enough. Learnable data and mesh points are followed as they change, and are left to another optimiser.

    Parameters
    ----------
    trial : Trial
        In float64. Each step changes its weights in place.
    rule : str or Rule, optional
        That of the gradient's draws. By default, the highest degree that the nodes can give every cell.
    points : int, optional
        About how many nodes such a draw has. By default they suit the number of parameters, and grow when noise takes
        over.
    seed : int, optional
        The same seed gives the same draws.

    Attributes
    ----------
    trial : Trial

    Examples
    --------
    The solution of -u'' = 1 that is zero at both ends has u(½) = 1/8.

    >>> import meshquad as mq
    >>> trial = mq.Trial(mq.Poisson(mq.box(8), source=1, dirichlet=0), network=[6], seed=0)
    >>> optimizer = mq.GaussNewton(trial, seed=0)
    >>> energies = [optimizer.step() for _ in range(12)]
    >>> round(trial([[0.5]]).item(), 3)
    0.125
    """

    def __init__(self, trial: Trial, rule: str | None = None, *, points: int | None = None, seed: Seed = None) -> None:
        self.trial = trial
        function = function_of(trial)
        kind = GaussNewtonStepper if function.formulation.parameters is None else FamilyStepper
        self._stepper: GaussNewtonStepper | FamilyStepper = kind(function, rule, points, Stream(seed), ALONE)
        self._data_state = self._stepper.function.formulation.data_state()

    @property
    def n_points(self) -> int:
        """The number of nodes in the domain in one draw of the gradient. A step takes two such draws."""
        return self._stepper.n_points

    @property
    def rule(self) -> str:
        """The rule of the gradient's draws. A default one may change as the nodes grow."""
        return self._stepper.rule

    def state_dict(self) -> dict[str, Any]:
        """Give all that a later step depends on, apart from the seed and the trial function's own state.

        Returns
        -------
        dict
            Of plain numbers, such as the damping and the count of steps.
        """
        return self._stepper.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from where another optimiser with the same arguments stood.

        Parameters
        ----------
        state : dict
            From its `state_dict`.
        """
        self._stepper.load_state_dict(state)

    def step(self) -> float:
        """Take one step.

        Returns
        -------
        float
            The energy before it, on the step's own draws.
        """
        function = function_of(self.trial)
        data_state = function.formulation.data_state()
        if function is not self._stepper.function or not data_state.matches(self._data_state):
            self._stepper.follow(function)
        self._data_state = data_state
        return self._stepper.step()


def first_step_work(formulation: Formulation, network: Network) -> float:
    """Guess the `work` of a step before its nodes are arranged."""
    size = max(sum(each.numel() for each in network.parameters()), LEAST_SIZE)
    singularities = network._features.singularities
    return _step_work(formulation, singularities, size, GRADIENT_NODES * size, _metric_nodes(formulation, size))


def _metric_nodes(formulation: Formulation, size: int) -> float:
    """A node gives J more rows if u has more components, so fewer nodes will do."""
    return METRIC_NODES * size / formulation.components**0.7


def _step_work(
    formulation: Formulation, singularities: list[Singularity], size: int, nodes: float, metric_nodes: float
) -> float:
    """Model a step's cost. The figures are rough fits, and only their being fixed matters to a result."""
    features = 10 + sum(len(each.terms) for each in singularities)
    for_gradients = nodes * (2 + formulation.mesh.dim) * (1 + features / 40)
    jacobian_entries = metric_nodes * formulation.terms.root_rows * size
    for_metric = jacobian_entries * (1 + size / 500) / 250
    return for_gradients + for_metric


class GaussNewtonStepper:
    """The inside of a `GaussNewton`. The ranks share its draws, and rank 0 settles each step, so they cannot part."""

    def __init__(
        self, function: TrialFunction, rule: str | None, points: int | None, stream: Stream, ranks: Ranks
    ) -> None:
        if function.dtype != torch.float64:
            raise MeshquadError('Gauss-Newton needs torch.float64. For float32, use optimizer="adam".')
        self.function = function
        self._stream = stream
        self._ranks = ranks
        self._rule = None if rule is None else canonical_name(rule)
        self._points = None if points is None else whole_number("points", points)
        self._size = max(count_parameters(function.model), LEAST_SIZE)
        matrices = 2 * 8 * self._size**2  # JᵀJ and its factor
        check_memory(f"Gauss-Newton on a network of {self._size:,} weights", matrices, 'Use optimizer="adam".')
        self._damping_scale = damping_scale_of(function)

        holds = ranks.rank == 0 and null_form_holds(function, stream.child(0))
        self._state = _State(null_form=self._agreed(holds))
        # A slender body is spared the damping, and needs all its nodes at once.
        if self._points is None and self._size > LARGE_SIZE and not function.formulation.slender:
            self._state.doublings = self._state.metric_doublings = -HALVINGS
        self._arrange()
        warn_of_control(self._gradient.quadrature)

    @property
    def n_points(self) -> int:
        return self._gradient.n_points

    @property
    def rule(self) -> str:
        return self._gradient.quadrature.rule

    @property
    def work(self) -> float:
        """What a step costs, in evaluations of the trial function at one point."""
        function = self.function
        return _step_work(function.formulation, function.singularities, self._size, self.n_points, self.metric.n_points)

    @property
    def in_float32(self) -> bool:
        """Whether the next step is damped enough to make J and JᵀJ in float32."""
        least_damping = self._state.damping * float(self._damping_scale.relief.min())
        return self.metric.compiled and least_damping >= SINGLE_DAMPING

    def state_dict(self) -> dict[str, Any]:
        return asdict(self._state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = _State(**state)
        self._arrange()

    def follow(self, function: TrialFunction) -> None:
        """Go on with the same network, on a mesh or with data that have changed."""
        self.function = function
        self._arrange()

    @one_blas_thread()
    def step(self) -> float:
        """Take one step, and return the energy on its draws before it."""
        state = self._state
        state.steps += 1
        stream = self._stream.child(state.steps).of_rank(self._ranks)

        pieces = self.metric.pieces(stream)
        if self._rescale(pieces[0].jets[:, 0]):
            pieces = self.metric.pieces(stream)
        linear = self.metric.linearise(pieces, self.in_float32)
        sample = self._sample(self._gradient, stream)
        matrix = linear.gram(self._ranks)
        if not (sample.gradients.isfinite().all() and matrix.diagonal().isfinite().all()):
            raise NotFinite(f"The energy's derivatives are not finite at step {state.steps}. Check the model.")

        system = DampedSystem(matrix, state.damping, self._damping_scale)
        if state.null_form:
            sample = self._in_quieter_form(sample, system, stream)
        move = DampedStep(self.metric, linear, sample.evaluated, self._damping_scale, self._ranks)
        self._learn_from(move.make(system, sample.gradients))
        self._add_nodes_if_noisy()
        return sample.energy

    def _arrange(self) -> None:
        self._arrange_metric()
        self._arrange_gradient()

    def _arrange_metric(self) -> None:
        nodes = _metric_nodes(self.function.formulation, self._size) * 2**self._state.metric_doublings
        self.metric = Metric(self.function, int(nodes), self._ranks)

    def _arrange_gradient(self) -> None:
        rule, points = self._rule_and_points()
        null_form = self._state.null_form and not self._state.plain
        self._gradient = EnergyGradient(self.function, rule, points, null_form, self._ranks)

    def _rule_and_points(self) -> tuple[str, int]:
        """Choose whichever of the two the user has left open."""
        if self._points is not None:
            if self._rule is not None:
                return self._rule, self._points
            return affordable_rule(self.function, self._points, None, leeway=1)
        state = self._state
        points = GRADIENT_NODES * self._size * 2**state.doublings
        if not state.null_form:
            points *= WITHOUT_NULL_FORM
        leeway = LATER_LEEWAY if state.doublings else FIRST_LEEWAY
        return affordable_rule(self.function, int(points), self._rule, leeway)

    def _learn_from(self, moved: StepResult) -> None:
        state = self._state
        damping = moved.proposal.damping
        if moved.easy:
            damping /= EASING
        state.damping = min(damping, 1.0)
        state.noise += (moved.proposal.noise - state.noise) / MEMORY
        if moved.overshoot is not None:
            state.overshoot += (min(moved.overshoot, WORST_OVERSHOOT) - state.overshoot) / MEMORY

    def _add_nodes_if_noisy(self) -> None:
        state = self._state
        most_noise = MOST_NOISE_IF_HALVED if state.doublings < 0 else MOST_NOISE
        if state.noise > most_noise and self._points is None and state.doublings < MOST_DOUBLINGS:
            state.doublings += 1
            state.noise = 0.0
            self._arrange_gradient()
        most_overshoot = MOST_OVERSHOOT_IF_HALVED if state.metric_doublings < 0 else MOST_OVERSHOOT
        if state.overshoot > most_overshoot and state.metric_doublings < MOST_DOUBLINGS:
            state.metric_doublings += 1
            state.overshoot = 1.0
            self._arrange_metric()

    def _sample(self, gradient: EnergyGradient, stream: Stream) -> _Sample:
        vectors, energies, evaluated = gradient.gradients(2, stream)
        sums = self._ranks.total(torch.column_stack([vectors, energies]))
        return _Sample(sums[:, :-1].T, float(sums[:, -1].mean()), evaluated)

    def _in_quieter_form(self, sample: _Sample, system: DampedSystem, stream: Stream) -> _Sample:
        """Draw the gradient's other form if that may be the quieter, and go on with the one that is.

        The plain gradient's noise is a share of u in the energy norm, whatever the problem. The null form's goes as
        the residual div σ + f times the size of the step's motions, and has no such bound. A slender body bends far on
        little energy, and a conductivity that oscillates makes div σ large for any smooth u. The noise of one step
        then feeds a larger one in the next. So the null form is kept only while it is the quieter of the two.

        The choice rests on the difference of the two draws and the step on their sum, which are uncorrelated.
        """
        state = self._state
        if state.plain and state.steps < state.next_comparison:
            return sample
        _, energy, noise = system.solve(sample.gradients)
        if not state.plain and self._agreed(noise <= max(NEGLIGIBLE_NOISE * energy, state.plain_noise)):
            return sample

        other = self._gradient.in_other_form()
        other_sample = self._sample(other, stream)
        _, _, other_noise = system.solve(other_sample.gradients)
        if state.plain:
            state.plain_noise, null_noise = noise, other_noise
            margin = CLEAR_WIN
        else:
            state.plain_noise, null_noise = other_noise, noise
            margin = 1.0
        log.debug("Step %d: noise %.2g with the null form, %.2g without", state.steps, null_noise, state.plain_noise)
        plain = not self._agreed(margin * null_noise <= state.plain_noise)
        if plain:
            # The null form gains as the residual falls, so it is tried again, after twice as long each time.
            state.losses += 1
            state.next_comparison = state.steps + 2**state.losses
        if plain == state.plain:
            return sample
        state.plain = plain
        self._gradient = other
        return other_sample

    def _agreed(self, verdict: bool) -> bool:
        """Give rank 0's verdict, so that rounding cannot part the ranks."""
        return bool(self._ranks.first(torch.tensor([float(verdict)])))

    def _rescale(self, values: Tensor) -> bool:
        """Keep the last layer's weights small, whatever size u turns out to have, so that one damping suits all.

        It takes values (m, N) of u, which it leaves as they are, and says whether it changed the weights.
        """
        network, steps = self.function.model.module, self._state.steps
        if type(network) is not Network or not 1 < steps <= LAST_RESCALING_STEP:
            return False
        ratio = SCALE_OVER_VARIATION * float(self._ranks.first(values.std(1).max() / network.spread.max()))
        must_grow = 2 <= ratio < float("inf")
        must_shrink = 0 < ratio <= 1 / 2 and steps >= FIRST_SHRINKING_STEP
        if not (must_grow or must_shrink):
            return False
        weight, bias = layers_of(network)[-1]
        network.level += network.spread * bias
        network.spread *= ratio
        weight /= ratio
        bias.zero_()
        return True


def allowed_work(formulation: Formulation, effort: float, goal: float, before_elements: bool) -> float:
    """Give the work for a training that aims at a relative error of `goal`."""
    dim, components = formulation.mesh.dim, formulation.components
    work = effort * WORK[dim] * components**0.5
    if not before_elements:
        return work
    digits = max(-math.log10(goal), 0)
    share = min(max(digits / ALL_DIGITS, LEAST_SHARE**0.5), 1) ** 2
    return share * work * SHARE_BEFORE_ELEMENTS[dim] / components


def affordable_network(formulation: Formulation, effort: float, work: float, seed: Seed) -> Network:
    """Make the default network, narrowed until `work` pays for enough steps. A step's work grows as the width cubed."""
    found = singularities_of(formulation, fixed_values(formulation)[1])
    widths = default_widths(formulation, effort)
    while True:
        network = default_network(formulation, widths, found, False, seed)
        excess = WANTED_STEPS * first_step_work(formulation, network) / work
        if excess <= 1 or widths[0] <= NARROWEST:
            return network
        narrower = min(math.ceil(widths[0] / excess ** (1 / 3)), widths[0] - 1)
        widths = (max(narrower, NARROWEST),) * len(widths)
