"""Damped Gauss-Newton steps under a noisy gradient."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...errors import MeshquadError, whole_number
from ...ranks import ALONE, Ranks
from ...rules import Seed, Stream, canonical_name
from ...threads import one_blas_thread
from ..network import Network, features_of, layers_of
from ..network.backpropagation import Backpropagation
from ..network.models import flat_parameters, set_parameters
from ..network.products import product
from ..trial import Trial, TrialFunction, function_of
from .gradient import EnergyGradient, Evaluated, null_form_holds
from .loss import warn_of_control
from .metric import Linearisation, Metric
from .nodes import affordable_rule

_METRIC_NODES, _NODES = 3.5, 8  # for each parameter, at first: in a draw of J, and in one of the gradient
_MOST_NOISE, _MOST_OVERSHOOT = 0.35, 1.45  # beyond which the gradient's nodes, or J's, are doubled
_MOST_DOUBLINGS = 2
_MEMORY = 5  # steps, of the running means
_SMALL_GAP = 0.1
_MOST_GAP = 0.6  # between the change in ∇u that a step makes and the one that J predicts, as a share of that
_MOST_GROWTH = 1.5  # of that change from J's draw to another


@dataclass
class _State:
    steps: int = 0
    damping: float = 1e-2  # μ, over the mean of JᵀJ's diagonal
    noise: float = 0.0  # the running mean of the share of a step that is noise
    doublings: int = 0
    overshoot: float = 1.0  # the running mean of a step's energy on another draw, over that on J's
    metric_doublings: int = 0
    null_form: bool = True


class _Proposal(NamedTuple):
    factor: Tensor  # Cholesky's, of JᵀJ + μI
    step: Tensor
    damping: float
    noise: float


class GaussNewton:
    """Minimises a trial function's energy. Each `step` takes fresh draws and solves (JᵀJ + μI) p = -gradient.

    J is the derivative of √w·∇u, or in general of the energy's second variation, in the trial function's parameters.
    `rule` and `points` are those of the gradient's draws. By default they suit the mesh and the number of parameters,
    and the points grow when noise takes over. Time goes as the cube of that number: a few hundred are enough.
    """

    def __init__(self, trial: Trial, rule: str | None = None, *, points: int | None = None, seed: Seed = None) -> None:
        self._stepper = GaussNewtonStepper(function_of(trial), rule, points, Stream(seed), ALONE)
        self.trial = trial

    @property
    def n_points(self) -> int:
        """The number of nodes in the domain in one draw of the gradient. A step takes two such draws."""
        return self._stepper.n_points

    @property
    def rule(self) -> str:
        return self._stepper.rule

    def state_dict(self) -> dict[str, Any]:
        """All that a later step depends on, apart from the seed and the trial function's own state."""
        return self._stepper.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._stepper.load_state_dict(state)

    def step(self) -> float:
        """Take one step, and return the energy on its draws before it."""
        return self._stepper.step()


class GaussNewtonStepper:
    """The inside of a `GaussNewton`. The ranks share its draws, and rank 0 settles each step, so they cannot part."""

    def __init__(
        self, function: TrialFunction, rule: str | None, points: int | None, stream: Stream, ranks: Ranks
    ) -> None:
        if function.dtype != torch.float64:
            raise MeshquadError('Gauss-Newton needs torch.float64. For float32, use optimizer="adam".')
        self.function, self._stream, self._ranks, self._passes = (
            function,
            stream,
            ranks,
            Backpropagation.of(function.model),
        )
        self._rule = None if rule is None else canonical_name(rule)
        self._points = None if points is None else whole_number("points", points)
        self._size = max(len(flat_parameters(function.model)), 400)
        self._restraint = torch.ones_like(flat_parameters(function.model))
        network = function.model.module
        if type(network) is Network and len(steepness := features_of(network).polynomials.steepness):
            # u is linear in the polynomials' weights, and their small scale is no reason to hold them back.
            last, _ = layers_of(network, self._restraint)[-1]
            last[:, -len(steepness) :] = self._restraint.new_tensor(steepness**-2.0)
        holds = ranks.rank == 0 and null_form_holds(function, self._stream.child(0))
        self._state = _State(null_form=bool(ranks.first(torch.tensor([float(holds)]))))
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
        formulation = self.function.formulation
        features = 10 + sum(len(each.terms) for each in self.function.singularities)
        rows = self.metric.n_points * formulation.root_rows
        return (
            self.n_points * (2 + formulation.mesh.dim) * (1 + features / 40)
            + rows * self._size * (1 + self._size / 500) / 250
        )

    def state_dict(self) -> dict[str, Any]:
        return asdict(self._state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = _State(**state)
        self._arrange()

    def _arrange(self) -> None:
        state = self._state
        points = self._points or _NODES * self._size * 2**state.doublings * (1 if state.null_form else 3)
        rule = self._rule
        if self._points is None or rule is None:
            rule, points = affordable_rule(
                self.function, points, rule, 1 if self._points else 1.25 if state.doublings else 2.5
            )
        nodes = _METRIC_NODES * self._size * 2**state.metric_doublings / self.function.formulation.components**0.7
        self.metric = Metric(self.function, int(nodes), self._ranks)
        self._gradient = EnergyGradient(self.function, rule, points, state.null_form, self._ranks)

    @one_blas_thread()
    def step(self) -> float:
        """Take one step, and return the energy on its draws before it."""
        state = self._state
        state.steps += 1
        stream = self._stream.child(state.steps).of_rank(self._ranks)
        linear = self.metric.draw(stream)
        if self._rescale(linear.values):
            linear = self.metric.draw(stream)
        vectors, energies, evaluated = self._gradient.gradients(2, stream)
        sums, matrix = self._ranks.total(torch.column_stack([vectors, energies])), linear.gram(self._ranks)
        if not (sums[:, :-1].isfinite().all() and matrix.diagonal().isfinite().all()):
            raise MeshquadError(f"The energy's derivatives are not finite at step {state.steps}. Check the model.")
        self._move(linear, matrix, sums[:, :-1].T, evaluated)
        if state.noise > _MOST_NOISE and self._points is None and state.doublings < _MOST_DOUBLINGS:
            state.doublings, state.noise = state.doublings + 1, 0.0
            self._arrange()
        if state.overshoot > _MOST_OVERSHOOT and state.metric_doublings < _MOST_DOUBLINGS:
            state.metric_doublings, state.overshoot = state.metric_doublings + 1, 1.0
            self._arrange()
        return float(sums[:, -1].mean())

    def _move(self, linear: Linearisation, matrix: Tensor, gradients: Tensor, check: list[Evaluated]) -> None:
        """Damp the step until J's prediction holds. Differences of the energy drown in noise, and cannot steer μ."""
        state, model, quadratic = self._state, self.function.model, self.function.formulation.quadratic
        start, damping = flat_parameters(model), state.damping
        for attempt in range(20):
            proposal = _propose(matrix, gradients, damping, self._restraint)
            settled = self._ranks.first(torch.cat([proposal.step, proposal.step.new_tensor(proposal[2:])]))
            proposal = _Proposal(proposal.factor, settled[:-2], *settled[-2:].tolist())
            if not quadratic and attempt > 1:
                # The energy may be far stiffer at the step's end than at its start.
                proposal = proposal._replace(step=proposal.step / 2 ** (attempt - 1))
            gap, step, length = self._pull_back(linear, proposal, start)
            set_parameters(model, start + step)
            growth = self._size_on(check) / length if gap <= _MOST_GAP else math.inf
            if growth <= _MOST_GROWTH or (quadratic and gap < _SMALL_GAP and math.isfinite(growth)):
                # What J's nodes have missed of a step, more damping would not find. The step is shortened instead.
                overshoot = growth**2 / (1 + gap**2)
                share = 1 / overshoot if overshoot > 1.25 else 1
                set_parameters(model, start + share * proposal.step + share**2 * (step - proposal.step))
                state.overshoot += (min(overshoot, 3) - state.overshoot) / _MEMORY
                break
            set_parameters(model, start)
            damping = 4 * proposal.damping
        easy = gap < _MOST_GAP / 2 and growth <= _MOST_GROWTH and proposal.noise < 0.8
        state.damping = min(proposal.damping / (3 if easy else 1), 1.0)
        state.noise += (proposal.noise - state.noise) / _MEMORY

    def _pull_back(self, linear: Linearisation, proposal: _Proposal, start: Tensor) -> tuple[float, Tensor, float]:
        """Bend the step until its effect on ∇u is what J predicts, with Anderson's acceleration.

        Returns the gap that is left, as a share of the prediction, the bent step, and the prediction's size.
        """
        step, predicted = proposal.step, product(proposal.step, linear.jacobian)
        length, best = self._norm(predicted) or 1.0, (math.inf, step)
        targets, effects = [], []
        for left in range(7, -1, -1):
            set_parameters(self.function.model, start + step)
            excess = linear.change() - predicted
            gap = self._norm(excess) / length
            best = (gap, step) if gap < best[0] else best
            if not (left and _SMALL_GAP < gap < 2 * best[0]):
                break
            pull = self._ranks.total(product(linear.jacobian, excess))
            effect = -torch.linalg.solve_triangular(proposal.factor, pull[:, None], upper=False)
            targets.append(step + torch.linalg.solve_triangular(proposal.factor.T, effect, upper=True)[:, 0])
            effects.append(effect[:, 0])
            mix = torch.linalg.pinv((torch.stack(effects) - effects[-1]).T) @ -effects[-1]
            step = self._ranks.first(targets[-1] + mix @ (torch.stack(targets) - targets[-1]))
        return *best, length

    def _norm(self, values: Tensor) -> float:
        """Of a vector of which each rank has a part."""
        return math.sqrt(self._ranks.total(values @ values))

    def _size_on(self, draw: list[Evaluated]) -> float:
        """The energy norm of the change in u, on a draw that J has not seen. A step may hide between J's nodes."""
        squares = []
        for (term, correction, data, weights), jets in draw:
            moved = correction.apply(self._passes.look(correction.inputs))
            change = term.derivative(data, moved) - term.derivative(data, jets)
            squares.append((change * (moved - jets)).sum((0, 1)) @ weights)
        return math.sqrt(abs(self._ranks.total(torch.stack(squares).sum())))

    def _rescale(self, values: Tensor) -> bool:
        """Keep the last layer's weights small, whatever size u turns out to have, so that one damping suits all."""
        network = self.function.model.module
        if type(network) is not Network or not 1 < self._state.steps < 30:
            return False
        ratio = float(self._ranks.first(values.std(1).max() / network.spread.max())) * 10
        if 1 / 2 < ratio < 2 or not 0 < ratio < math.inf or (ratio < 1 and self._state.steps < 6):
            return False
        weight, bias = layers_of(network)[-1]
        network.level += network.spread * bias
        network.spread *= ratio
        weight /= ratio
        bias.zero_()
        return True


def _propose(matrix: Tensor, gradients: Tensor, damping: float, restraint: Tensor) -> _Proposal:
    """The step for two independent gradients (P, 2). Their difference tells how much of it is noise, and the step is
    shortened by that share, which averages the noise over the steps to come.
    """
    unit, damping = float((matrix.diagonal() / restraint).mean()) or 1.0, max(damping, 1e-15)
    while True:
        shifted = matrix.clone()
        shifted.diagonal().add_(damping * unit * restraint)
        factor, failed = torch.linalg.cholesky_ex(shifted)
        if not failed:
            break
        damping *= 4
    a, b = -torch.cholesky_solve(gradients, factor).T / 2
    total, noise = (float(step @ matrix @ step) for step in (a + b, a - b))
    share = min(noise / total, 1.0) if total > 0 else 0.0
    return _Proposal(factor, (a + b) * max(1 - share, 0.25), damping, share)
