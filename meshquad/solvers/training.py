"""Running a training: its steps, its error meanwhile, when it stops, and its checkpoints, deadline and Ctrl-C.

Each optimiser's `Training` takes a step, says whether to stop, and hands over its state.

The result must have no more energy than the Dirichlet data alone. Let T be the trial function, and G the same with the
network set to zero. The first weights are random, so T starts above G as a rule, and a run that is short or noisy may
end there too. Every G + α (T - G) meets the data, so the network is then scaled by the α that does best, which at worst
is zero.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..elements import ResidualEstimator
from ..elements.effort import ALL_STEPS, INTERRUPTED, MET, NO_TIME, SPENT, STALLED
from ..mesh.blocks import chunks
from ..quadrature.mapped import LocatedPoints
from ..quadrature.quadrature import nodes_on_cells
from ..ritz.network import passes_of
from ..ritz.network.backpropagation import Backpropagation
from ..ritz.network.models import Model, count_parameters, flat_parameters, set_parameters
from ..ritz.training.first_order import ResumableAdam, Soap
from ..ritz.training.gauss_newton import GaussNewtonStepper, allowed_work
from ..ritz.training.gradient import EnergyGradient
from ..ritz.training.loss import SampledEnergy
from ..ritz.training.nodes import affordable_rule
from ..ritz.trial import Trial, TrialFunction, function_of
from ..rules import Stream
from ..support.devices import moved
from ..support.errors import MeshquadError, NotFinite
from ..support.ranks import Ranks
from .checkpoint import Checkpoint
from .progress import Stage
from .storage import State, blaming, restore_weights, weights_of

log = logging.getLogger(__name__)

POOR = 0.03  # a relative error that no one would take for converged
SURE = 0.7  # an estimate is at least this share of the truth, so it must be this far under a tolerance to meet it
AT_ONCE = 1 << 13  # points
SECONDS_BETWEEN_CHECKPOINTS = 2.0


@dataclass(frozen=True)
class TrainingOptions:
    """The nodes of Adam and SOAP, when Gauss-Newton is checked and stopped, and the last test of the energy."""

    min_nodes: dict[int, int] = field(default_factory=lambda: {1: 300, 2: 900, 3: 2700})
    """By dimension, Adam and SOAP draw at least so many nodes by default."""
    max_nodes: int = 4000
    """They draw at most so many."""
    energy_scale: int = 100
    """Adam's ε is absolute, so the energy is brought to about this size whatever its units."""
    monitor_nodes: dict[int, int] = field(default_factory=lambda: {1: 2, 2: 6, 3: 4})
    """By dimension, the monitor's elements need so many nodes for each parameter to resolve a network's error."""
    monitor_parameters: tuple[int, int] = (200, 800)
    """For that, the number of parameters is clipped to this range."""
    work_between_checks: int = 4
    """The steps between two checks of the error take about this many times a check's work."""
    check_interval: tuple[int, int] = (5, 50)
    """The number of those steps is clipped to this range."""
    min_checks: int = 12
    """Before elements, a network goes unchecked unless the work allowed would pay for so many checks."""
    near_goal: float = 3.5
    """Within this factor of the goal, a network alone is checked at every step."""
    understatement: float = 1.15
    """The first guess at the true error over the monitor's. A full measure that comes too early is wasted."""
    max_backtracks: int = 8
    """A step that leads to an energy that is not finite is halved up to so many times."""
    stall_steps: int = 25
    """A network alone has stalled if so many steps leave more than `stall_share` of its error."""
    stall_share: float = 0.85
    """That share is of the least error before those steps."""
    patience: int = 3
    """While the error is near to poor, those steps and the work allowed are multiplied by this."""
    min_steps: int = 20
    """Before elements, a network takes at least so many steps, since its error falls erratically at first."""
    max_share_after_doubling: float = 0.5
    """It then stops once doubling its steps has left more than this share of the error."""
    test_draws: int = 8
    """The last test compares the energies on so many draws."""
    quick_test_nodes: int = 2000
    """Its first stage, which passes a plainly good result, has draws of this size."""
    quick_test_margin: float = 5.0
    """There the network must lower the energy by so many standard errors."""
    test_nodes: int = 40_000
    """Its second stage has draws of this size."""
    test_margin: float = 2.0
    """There so many standard errors will do."""
    rule_leeway: float = 2.5
    """A draw may be this many times larger if a rule of higher degree then reaches every cell."""
    max_halvings: int = 20
    """α is halved up to so many times. A network that is a million times too large holds nothing of use."""


OPTIONS = TrainingOptions()


class Monitor:
    """Estimates a trial function's error at its present parameters. Every rank gets the same figure."""

    def __init__(self, function: TrialFunction, ranks: Ranks) -> None:
        self._function = function
        self._ranks = ranks
        self._passes = passes_of(function.model)
        formulation = function.formulation
        count = count_parameters(function.model) / formulation.components
        least_nodes = OPTIONS.monitor_nodes[formulation.mesh.dim] * float(np.clip(count, *OPTIONS.monitor_parameters))
        self.estimator = ResidualEstimator(formulation, self._prepare, least_nodes)

    def error(self) -> float:
        return float(self._ranks.first(torch.tensor([self.estimator.error()], dtype=torch.float64)))

    def mean(self) -> float:
        """Give the mean of u's first component."""
        return float(self._ranks.first(torch.from_numpy(self.estimator.mean()))[0])

    def _prepare(self, located: LocatedPoints) -> "_Prepared":
        return _Prepared(self._function, self._passes, located)


class _Prepared:
    """Fixed points. A call gives the trial function's jets at them, for its present parameters."""

    def __init__(self, function: TrialFunction, passes: Model | Backpropagation, located: LocatedPoints) -> None:
        self._passes = passes
        self._corrections = [function.prepare(located.take(part)) for part in chunks(len(located.cells), AT_ONCE)]
        self.nbytes = sum(each.nbytes for each in self._corrections)

    def __call__(self) -> Tensor:
        parts = [each.apply(self._passes.evaluate(each.inputs)) for each in self._corrections]
        return moved(torch.cat(parts, 2))


class Training(Protocol):
    every: int  # steps between the states worth keeping

    def step(self) -> float:
        """Take one step and return its energy."""

    def progress(self) -> tuple[float, str | None]:
        """Give the share of the work that is done, and the reason to stop, if there is one."""

    def estimates(self) -> dict[int, float]:
        """Give the estimates of the error so far, by step."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...

    def finish(self, hurry: bool) -> None:
        """Leave the best parameters in the trial function. In a `hurry`, without checking the last ones."""


class FirstOrderTraining:
    """A set number of steps of Adam or of SOAP, since their schedules need that number."""

    every = 200

    def __init__(
        self,
        function: TrialFunction,
        optimizer: str,
        rule: str | None,
        points: int | None,
        steps: int,
        stream: Stream,
        scaled: bool,
        ranks: Ranks,
    ) -> None:
        formulation = function.formulation
        if rule is None:
            whole = nodes_on_cells(formulation.mesh, "P2")
            points = points or int(np.clip(whole, OPTIONS.min_nodes[formulation.mesh.dim], OPTIONS.max_nodes))
            rule = "P2"
        self._function = function
        self._steps = steps
        self._loss = SampledEnergy.among(ranks, function, rule, points, stream)
        self._optimizer = (Soap if optimizer == "soap" else ResumableAdam)(function.model, steps)
        _, spread, stiffness = formulation.scales
        size = stiffness * (spread or 1) ** 2 * formulation.mesh.measure / formulation.domain.length**2
        self._scale = OPTIONS.energy_scale / size if scaled else 1.0

    def step(self) -> float:
        energy = self._loss.backward(self._scale)
        if not math.isfinite(energy):
            raise MeshquadError(f"The energy is not finite at step {self._loss.drawn}. Check the model and the data.")
        self._optimizer.step()
        return energy

    def progress(self) -> tuple[float, str | None]:
        return _counted_progress(self._loss.drawn, self._steps)

    def estimates(self) -> dict[int, float]:
        return {}

    def state(self) -> State:
        return {"drawn": self._loss.drawn} | self._optimizer.arrays()

    def restore(self, state: State) -> None:
        self._loss.drawn = state["drawn"]
        self._optimizer.restore(state)

    def finish(self, hurry: bool) -> None:
        """The schedule's last step is its best."""


class GaussNewtonTraining:
    """Steps until the error meets the goal or stops falling, or the work allowed is spent.

    Work is counted, never timed, so that a seed gives one result on a fast machine and a slow one.

    Parameters
    ----------
    optimizer : GaussNewtonStepper
    monitor : Monitor
    measure : function or None
        Gives the error in full, which the monitor may understate. None if elements will follow: the training then also
        ends once they would gain more from its work.
    goal, effort : float
    steps : int or None
        The most steps, in place of the allowance of work.
    """

    every = 1

    def __init__(
        self,
        optimizer: GaussNewtonStepper,
        monitor: Monitor,
        measure: Callable[[], float] | None,
        goal: float,
        effort: float,
        steps: int | None,
    ) -> None:
        self._optimizer = optimizer
        self._monitor = monitor
        self._function = optimizer.function
        self._measure = measure
        self._goal = goal
        self._effort = effort
        self._steps = steps
        self._budget = allowed_work(self._function.formulation, effort, goal, before_elements=measure is None)
        check_work = monitor.estimator.n_points
        self._interval = int(
            np.clip(OPTIONS.work_between_checks * check_work / optimizer.work, *OPTIONS.check_interval)
        )
        self._monitored = measure is not None or check_work < self._budget / OPTIONS.min_checks
        self._taken = 0
        self._work = 0.0
        self._errors: dict[int, float] = {}  # by step
        self._understatement = (
            1.0 if measure is None else OPTIONS.understatement
        )  # the measured error over the monitor's
        self._best: State = {}
        self._earlier: np.ndarray | None = None  # the parameters before the last step
        self._stuck = False

    def step(self) -> float:
        work = self._optimizer.work
        energy = self._step_or_backtrack()
        self._taken += 1
        self._work += work
        if self._monitored and (self._taken % self._interval == 0 or self._may_meet_goal()):
            self._check()
        return energy

    def _check(self) -> None:
        """Estimate the error and keep the best weights. Measure it in full if it seems to meet the goal."""
        error = self._monitor.error()
        if error < self._least_error():
            self._best = weights_of(self._function, "best.")
            if self._measure is not None and 0 < error * self._understatement <= self._goal:
                self._understatement = self._measure() / error
        self._errors[self._taken] = error if math.isfinite(error) else math.inf

    def _may_meet_goal(self) -> bool:
        """Whether any step may now meet the goal, so that a check which costs less than a step would pay."""
        if self._measure is None or self._monitor.estimator.n_points >= self._optimizer.work / 2:
            return False
        return (
            self._taken < self._interval or self._least_error() * self._understatement < OPTIONS.near_goal * self._goal
        )

    def _step_or_backtrack(self) -> float:
        """Fresh nodes may show that the last step went where the density is not finite, as a solid that folds does."""
        model = self._function.model
        for backtracks_left in range(OPTIONS.max_backtracks, -1, -1):
            start = flat_parameters(model)
            try:
                energy = self._optimizer.step()
            except NotFinite:
                if self._function.formulation.terms.quadratic:
                    raise
                if self._earlier is not None and backtracks_left:
                    set_parameters(model, (start + torch.tensor(self._earlier).to(start)) / 2)
                    continue
                if self._measure is not None:
                    raise
                self._stuck = True  # the elements can start without the network
                break
            self._earlier = start.cpu().numpy()
            return energy
        return math.nan

    def _least_error(self, until: float = math.inf) -> float:
        return min((error for step, error in self._errors.items() if step <= until), default=math.inf)

    def progress(self) -> tuple[float, str | None]:
        error = self._least_error()
        if error * self._understatement <= self._goal:
            return 1, MET
        if self._stuck:
            return 1, STALLED
        if self._steps is not None:
            return _counted_progress(self._taken, self._steps)
        last_check = max(self._errors, default=0)
        if self._measure is None:
            patience = 1
            had_time = last_check >= OPTIONS.min_steps * self._effort**0.5
            stalled = had_time and error > OPTIONS.max_share_after_doubling * self._least_error(last_check / 2)
        else:
            patience = OPTIONS.patience if error > POOR / 3 else 1
            window = patience * OPTIONS.stall_steps * self._effort**0.5
            stalled = error > OPTIONS.stall_share * self._least_error(last_check - window)
        if stalled:
            return 1, STALLED
        spent = self._work / self._budget
        return spent, SPENT if spent >= patience else None

    def estimates(self) -> dict[int, float]:
        return dict(self._errors)

    def state(self) -> State:
        own: State = {
            "taken": self._taken,
            "work": self._work,
            "understatement": self._understatement,
            "stuck": self._stuck,
            "earlier": self._earlier,
            "checked": np.array(list(self._errors), int),
            "errors": np.array(list(self._errors.values())),
            "optimizer": self._optimizer.state_dict(),
        }
        return own | self._best

    def restore(self, state: State) -> None:
        self._optimizer.load_state_dict(state["optimizer"])
        self._taken = state["taken"]
        self._work = state["work"]
        self._understatement = state["understatement"]
        self._stuck = state["stuck"]
        self._earlier = state["earlier"]
        self._errors = dict(zip(state["checked"].tolist(), state["errors"].tolist(), strict=True))
        self._best = {key: value for key, value in state.items() if key.startswith("best.")}

    def finish(self, hurry: bool) -> None:
        if not self._best:
            return
        if self._taken in self._errors or hurry or not self._monitor.error() <= self._least_error():
            restore_weights(self._function, self._best, "best.")


def _counted_progress(taken: int, steps: int) -> tuple[float, str | None]:
    return taken / steps, ALL_STEPS if taken >= steps else None


def limit_energy(function: TrialFunction, stream: Stream, ranks: Ranks) -> float:
    """Scale the network down, unless fresh draws show that it lowers the energy.

    Returns
    -------
    float
        The factor α that was applied, which is 1 if the network was left alone.
    """
    whole = torch.ones(1, dtype=torch.float64)
    if _bounds(function, whole, OPTIONS.quick_test_nodes, OPTIONS.quick_test_margin, stream.child(0), ranks)[0] <= 0:
        return 1.0
    # For a quadratic energy, the best of these has 97 % of the gain of the best α of all.
    amplitudes = 2 ** -torch.arange(0, OPTIONS.max_halvings, 0.5, dtype=torch.float64)
    bounds = _bounds(function, amplitudes, OPTIONS.test_nodes, OPTIONS.test_margin, stream.child(1), ranks)
    if bounds[0] <= 0:
        return 1.0
    amplitude = float(amplitudes[bounds.argmin()]) if bounds.min() < 0 else 0.0
    log.info("The network does not lower the energy of the Dirichlet data, so it is scaled by %.2g", amplitude)
    function.model.scale(amplitude)
    return amplitude


def _bounds(
    function: TrialFunction, amplitudes: Tensor, points: int, margin: float, stream: Stream, ranks: Ranks
) -> Tensor:
    """Bound from above how far each of the amplitudes (A,) raises the energy over that of G.

    All are measured on the same draws, so that what they share adds no noise.
    """
    rule, points = affordable_rule(function, points, None, OPTIONS.rule_leeway)
    sampler = EnergyGradient(function, rule, points, control_variate=False, ranks=ranks)
    with_zero = torch.nn.functional.pad(amplitudes, (1, 0))
    energies = ranks.total(sampler.scaled_energies(with_zero, OPTIONS.test_draws, stream.of_rank(ranks)))
    if not energies[0].isfinite().all():  # a density may refuse G, and any result is then better
        return torch.full_like(amplitudes, -math.inf)
    rises = energies[1:] - energies[0]
    bounds = rises.mean(1) + margin * rises.std(1) / math.sqrt(OPTIONS.test_draws)
    return ranks.first(bounds.nan_to_num(math.inf))


def train(
    trial: Trial,
    training: Training,
    checkpoint: Checkpoint,
    entropy: object,
    callback: Callable[[int, Trial], object] | None,
    stage: Stage,
    deadline: float,
    ranks: Ranks,
) -> tuple[list[float], str]:
    """Give the energy at each step, and why the steps ended. `entropy` is the seed's, for the checkpoint."""
    function = function_of(trial)
    history: list[float] = []
    if checkpoint.state is not None:
        with blaming(checkpoint.name):
            restore_weights(function, checkpoint.state, "now.")
            training.restore(checkpoint.state)
            history = checkpoint.state["history"].tolist()

    def snapshot() -> tuple[State, int]:
        return training.state() | weights_of(function, "now."), len(history)

    def write() -> float:
        checkpoint.write(function, entropy, kept | {"history": np.array(history[:taken])})
        return time.monotonic()

    def is_late() -> bool:
        return math.isfinite(deadline) and bool(ranks.first(torch.tensor([float(time.monotonic() > deadline)])))

    kept, taken = snapshot()
    written = time.monotonic()
    done, reason = training.progress()
    try:
        while reason is None:
            history.append(training.step())
            done, reason = training.progress()
            if reason is None and is_late():
                reason = NO_TIME
            if len(history) % training.every == 0 or reason:
                kept, taken = snapshot()
                if reason or time.monotonic() - written > SECONDS_BETWEEN_CHECKPOINTS:
                    written = write()
                stage.say(_status(training, history))
                stage.advance(done)
            if callback is not None:
                callback(len(history), trial)
    except KeyboardInterrupt:
        # The step in hand may be half done, so the run ends at the last whole state.
        write()
        if ranks.size > 1:  # each has stopped at another point, and they could not finish together
            raise
        restore_weights(function, kept, "now.")
        training.restore(kept)
        return history[:taken], INTERRUPTED
    return history, reason


def _status(training: Training, history: list[float]) -> str:
    words = f"step {len(history)}, energy {np.mean(history[-training.every :]):.7g}"
    if estimates := training.estimates():
        words += f", error {min(estimates.values()):.1e}"
    return words
