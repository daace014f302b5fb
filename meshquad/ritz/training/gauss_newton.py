"""Gauss-Newton's method for the energy, with Levenberg and Marquardt's damping, under a noisy gradient.

Each step solves (JᵀJ + μI) p = -g on fresh nodes. JᵀJ is the energy's second variation in the parameters, so p is the
energy natural gradient of Müller and Zeinhofer (2023). g is the mean of two independent draws, whose difference tells
how much of p is noise. When that is too much, the nodes are doubled.

The work that the steps may take is limited, so the default network is made small enough to learn something with it.
"""

import logging
import math
from dataclasses import asdict, dataclass, field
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
from .gradient import EnergyGradient, Evaluated, control_variate_is_unbiased
from .loss import warn_of_control
from .metric import Metric
from .nodes import affordable_rule
from .step import DampedStep, DampedSystem, StepResult, damping_scale_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class GaussNewtonOptions:
    """How many nodes a step draws, and how much work a training may take."""

    gradient_nodes: int = 8
    """The nodes in a draw of the gradient, for each parameter."""
    jacobian_nodes: float = 3.5
    """The nodes in a draw of J, for each parameter."""
    min_parameters: int = 400
    """A network with fewer parameters gets as many nodes as one with these."""
    max_noise_fraction: float = 0.35
    """Double the gradient's nodes when noise is more than this share of a step's energy."""
    max_overshoot: float = 1.45
    """Double J's nodes when a step has this many times more energy on the gradient's nodes than on J's."""
    max_doublings: int = 2
    """Neither kind of nodes is doubled more often than this."""
    averaged_steps: int = 5
    """The noise and the overshoot are running means over about so many steps."""
    overshoot_clip: int = 3
    """One step's overshoot counts as at most this in its mean."""
    rule_leeway: float = 2.5
    """Take up to this many times the nodes if a rule of higher degree then reaches every cell."""
    later_rule_leeway: float = 1.25
    """The same factor, once the nodes have been doubled or halved."""
    large_parameters: int = 1000
    """A network with more parameters starts on fewer nodes, since its first steps are far from the answer."""
    first_halvings: int = 2
    """How often its nodes are halved for that."""
    max_noise_fraction_if_halved: float = 0.1
    """This takes the place of `max_noise_fraction` until the halvings are undone."""
    max_overshoot_if_halved: float = 1.15
    """This takes the place of `max_overshoot` until then."""
    damping_decrease: int = 3
    """Divide the damping by this after a step that J predicted well."""
    min_float32_damping: float = 2e-5
    """From this damping on, μ outweighs the rounding of a JᵀJ that is summed in float32."""
    negligible_noise_fraction: float = 0.05
    """While noise is less than this share of a step, the gradient is not tried without its control variate."""
    control_variate_margin: float = 4.0
    """A control variate that was set aside must be this much quieter to return, since one measure is rough."""
    output_scale: float = 10
    """The network's output scale follows this many times the standard deviation that u turns out to have."""
    first_shrinking_step: int = 6
    """Before this step u has yet to grow, so the scale may only rise."""
    last_rescaling_step: int = 29
    """After this one the scale stays as it is."""
    work: dict[int, float] = field(default_factory=lambda: {1: 4e6, 2: 4e6, 3: 1e7})
    """By dimension, the work for a network alone with one component. A unit is about one evaluation at a point."""
    share_before_elements: dict[int, float] = field(default_factory=lambda: {1: 0.1, 2: 0.3, 3: 0.2})
    """By dimension, the share of that work which a network gets if elements will follow."""
    digits_for_all_work: int = 5
    """A goal with this many digits is worth all of that share. Elements soon reach one with fewer."""
    min_share: float = 0.15
    """However loose the goal is, the network gets this part of that share."""
    min_steps: int = 25
    """Narrow the default network until the work pays for this many steps."""
    min_width: int = 6
    """Never narrow it further than this."""


OPTIONS = GaussNewtonOptions()


@dataclass
class _State:
    """Checkpoints store these fields by name."""

    steps: int = 0
    damping: float = 1e-2  # μ, over the mean of JᵀJ's diagonal
    noise: float = 0.0  # the running mean of the share of a step that is noise
    doublings: int = 0  # of the gradient's nodes
    overshoot: float = 1.0  # the running mean of a step's energy on another draw, over that on J's
    metric_doublings: int = 0
    null_form: bool = True  # whether the control variate is unbiased, and so may be used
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
    size = max(sum(each.numel() for each in network.parameters()), OPTIONS.min_parameters)
    singularities = network._features.singularities
    return _step_work(formulation, singularities, size, OPTIONS.gradient_nodes * size, _metric_nodes(formulation, size))


def _metric_nodes(formulation: Formulation, size: int) -> float:
    """A node gives J more rows if u has more components, so fewer nodes will do."""
    return OPTIONS.jacobian_nodes * size / formulation.components**0.7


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
    """The inside of a `GaussNewton`. The ranks share its draws and take rank 0's steps, so they stay equal."""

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
        self._size = max(count_parameters(function.model), OPTIONS.min_parameters)
        matrices = 2 * 8 * self._size**2  # JᵀJ and its factor
        check_memory(f"Gauss-Newton on a network of {self._size:,} weights", matrices, 'Use optimizer="adam".')
        self._damping_scale = damping_scale_of(function)

        holds = ranks.rank == 0 and control_variate_is_unbiased(function, stream.child(0))
        self._state = _State(null_form=self._from_first_rank(holds))
        # A slender body has little damping, and needs all its nodes at once.
        if self._points is None and self._size > OPTIONS.large_parameters and not function.formulation.slender:
            self._state.doublings = self._state.metric_doublings = -OPTIONS.first_halvings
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
        least_damping = self._state.damping * float(self._damping_scale.factors.min())
        return self.metric.compiled and least_damping >= OPTIONS.min_float32_damping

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

        linear = self.metric.draw(stream, self.in_float32)
        if self._rescale(linear.pieces[0].jets[:, 0]):
            linear = self.metric.draw(stream, self.in_float32)
        sample = self._sample(self._gradient, stream)
        matrix = linear.gram(self._ranks)
        if not (sample.gradients.isfinite().all() and matrix.diagonal().isfinite().all()):
            raise NotFinite(f"The energy's derivatives are not finite at step {state.steps}. Check the model.")

        system = DampedSystem(matrix, state.damping, self._damping_scale)
        if state.null_form:
            sample = self._quieter_sample(sample, system, stream)
        move = DampedStep(self.function, linear, sample.evaluated, self._damping_scale, self._ranks)
        self._update(move.make(system, sample.gradients))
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
        control_variate = self._state.null_form and not self._state.plain
        self._gradient = EnergyGradient(self.function, rule, points, control_variate, self._ranks)

    def _rule_and_points(self) -> tuple[str, int]:
        """Choose whichever of the two the user has left open."""
        if self._points is not None:
            if self._rule is not None:
                return self._rule, self._points
            return affordable_rule(self.function, self._points, None, leeway=1)
        state = self._state
        points = OPTIONS.gradient_nodes * self._size * 2**state.doublings
        leeway = OPTIONS.later_rule_leeway if state.doublings else OPTIONS.rule_leeway
        return affordable_rule(self.function, int(points), self._rule, leeway)

    def _update(self, moved: StepResult) -> None:
        state = self._state
        damping = moved.proposal.damping
        if moved.well_predicted:
            damping /= OPTIONS.damping_decrease
        state.damping = min(damping, 1.0)
        state.noise += (moved.proposal.noise - state.noise) / OPTIONS.averaged_steps
        if moved.overshoot is not None:
            state.overshoot += (min(moved.overshoot, OPTIONS.overshoot_clip) - state.overshoot) / OPTIONS.averaged_steps

    def _add_nodes_if_noisy(self) -> None:
        state = self._state
        most_noise = OPTIONS.max_noise_fraction_if_halved if state.doublings < 0 else OPTIONS.max_noise_fraction
        if state.noise > most_noise and self._points is None and state.doublings < OPTIONS.max_doublings:
            state.doublings += 1
            state.noise = 0.0
            self._arrange_gradient()
        most_overshoot = OPTIONS.max_overshoot_if_halved if state.metric_doublings < 0 else OPTIONS.max_overshoot
        if state.overshoot > most_overshoot and state.metric_doublings < OPTIONS.max_doublings:
            state.metric_doublings += 1
            state.overshoot = 1.0
            self._arrange_metric()

    def _sample(self, gradient: EnergyGradient, stream: Stream) -> _Sample:
        vectors, energies, evaluated = gradient.gradients(2, stream)
        sums = self._ranks.total(torch.column_stack([vectors, energies]))
        return _Sample(sums[:, :-1].T, float(sums[:, -1].mean()), evaluated)

    def _quieter_sample(self, sample: _Sample, system: DampedSystem, stream: Stream) -> _Sample:
        """Draw the gradient both with and without its control variate if need be, and go on with the quieter.

        The plain gradient's noise is a share of u in the energy norm, whatever the problem. With the control variate it
        goes as the residual div σ + f times the step's change in u, and has no such bound. A slender body bends far on
        little energy, and a conductivity that oscillates makes div σ large for any smooth u. The noise of one step
        then feeds a larger one in the next. So the control variate is kept only while it lowers the noise.

        The choice rests on the difference of the two draws and the step on their sum, which are uncorrelated.
        """
        state = self._state
        if state.plain and state.steps < state.next_comparison:
            return sample
        _, energy, noise = system.solve(sample.gradients)
        if not state.plain and self._from_first_rank(
            noise <= max(OPTIONS.negligible_noise_fraction * energy, state.plain_noise)
        ):
            return sample

        other = self._gradient.switched()
        other_sample = self._sample(other, stream)
        _, _, other_noise = system.solve(other_sample.gradients)
        if state.plain:
            state.plain_noise, controlled = noise, other_noise
            margin = OPTIONS.control_variate_margin
        else:
            state.plain_noise, controlled = other_noise, noise
            margin = 1.0
        log.debug("Step %d: noise %.2g, and %.2g when plain", state.steps, controlled, state.plain_noise)
        plain = not self._from_first_rank(margin * controlled <= state.plain_noise)
        if plain:
            # The control variate gains as the residual falls, so it is tried again, after twice as long each time.
            state.losses += 1
            state.next_comparison = state.steps + 2**state.losses
        if plain == state.plain:
            return sample
        state.plain = plain
        self._gradient = other
        return other_sample

    def _from_first_rank(self, verdict: bool) -> bool:
        """Give rank 0's verdict, so that rounding cannot make the ranks differ."""
        return bool(self._ranks.first(torch.tensor([float(verdict)])))

    def _rescale(self, values: Tensor) -> bool:
        """Keep the last layer's weights small, whatever size u turns out to have, so that one damping suits all.

        It takes values (m, N) of u, which it leaves as they are, and says whether it changed the weights.
        """
        network, steps = self.function.model.module, self._state.steps
        if type(network) is not Network or not 1 < steps <= OPTIONS.last_rescaling_step:
            return False
        ratio = OPTIONS.output_scale * float(self._ranks.first(values.std(1).max() / network.spread.max()))
        must_grow = 2 <= ratio < float("inf")
        must_shrink = 0 < ratio <= 1 / 2 and steps >= OPTIONS.first_shrinking_step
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
    work = effort * OPTIONS.work[dim] * components**0.5
    if not before_elements:
        return work
    digits = max(-math.log10(goal), 0)
    share = min(max(digits / OPTIONS.digits_for_all_work, OPTIONS.min_share**0.5), 1) ** 2
    return share * work * OPTIONS.share_before_elements[dim] / components


def affordable_network(formulation: Formulation, effort: float, work: float, seed: Seed) -> Network:
    """Make the default network, narrowed until `work` pays for enough steps. A step's work grows as the width cubed."""
    found = singularities_of(formulation, fixed_values(formulation)[1])
    widths = default_widths(formulation, effort)
    while True:
        network = default_network(formulation, widths, found, False, seed)
        excess = OPTIONS.min_steps * first_step_work(formulation, network) / work
        if excess <= 1 or widths[0] <= OPTIONS.min_width:
            return network
        narrower = min(math.ceil(widths[0] / excess ** (1 / 3)), widths[0] - 1)
        widths = (max(narrower, OPTIONS.min_width),) * len(widths)
