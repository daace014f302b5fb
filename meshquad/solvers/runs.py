"""The ways to train, behind one face: take a step, say whether to stop, and hand over the state."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch

from ..elements.effort import ALL_STEPS, MET, SPENT, STALLED
from ..quadrature.quadrature import nodes_on_cells
from ..ritz.network.models import flat_parameters, set_parameters
from ..ritz.training.first_order import ResumableAdam, Soap
from ..ritz.training.gauss_newton import GaussNewtonStepper, allowed_work
from ..ritz.training.loss import SampledEnergy
from ..ritz.trial import TrialFunction
from ..rules import Stream
from ..support.errors import MeshquadError, NotFinite
from ..support.ranks import Ranks
from .monitor import Monitor
from .storage import State, restore_weights, weights_of

POOR = 0.03  # a relative error that no one would take for converged
SURE = 0.7  # an estimate is at least this share of the truth, so it must be this far under a tolerance to meet it

# Adam.
LEAST_NODES = {1: 300, 2: 900, 3: 2700}  # in a draw by default, by dimension
MOST_NODES = 4000
USUAL_ENERGY = 100  # Adam's ε is absolute, so the energy is brought to this size whatever its units

# Gauss-Newton's checks of the error.
STEPS_PER_CHECK = 4  # in work, so that the checks take a fifth of it
CHECK_INTERVAL = (5, 50)  # the fewest steps between them, and the most
FEWEST_CHECKS = 12  # that the whole budget must pay for, or else a network before elements goes unchecked
USUAL_UNDERSTATEMENT = 1.15  # of the monitor. A full measure that comes too early costs several steps
NEAR = 3.5  # times the goal, from where a few steps may meet it

# Its end.
MOST_RETREATS = 8  # each halves a step
STALLED_STEPS = 25  # in which the error must fall to...
STALLED_SHARE = 0.85  # ...this share of what it was
PATIENCE = 3  # the factor on those steps and on the work, while the error is near to poor
LEAST_STEPS = 20  # the error falls erratically at first
PAYS = 0.5  # doubling the work must leave this share of the error, or elements would do better with it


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
        """Leave the best parameters in the trial function. In a `hurry`, without gauging the last ones."""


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
            points = points or int(np.clip(whole, LEAST_NODES[formulation.mesh.dim], MOST_NODES))
            rule = "P2"
        self._function = function
        self._steps = steps
        self._loss = SampledEnergy.among(ranks, function, rule, points, stream)
        self._optimizer = (Soap if optimizer == "soap" else ResumableAdam)(function.model, steps)
        _, spread, stiffness = formulation.scales
        size = stiffness * (spread or 1) ** 2 * formulation.mesh.measure / formulation.length**2
        self._scale = USUAL_ENERGY / size if scaled else 1.0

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
        self._interval = int(np.clip(STEPS_PER_CHECK * check_work / optimizer.work, *CHECK_INTERVAL))
        self._monitored = measure is not None or check_work < self._budget / FEWEST_CHECKS
        self._taken = 0
        self._work = 0.0
        self._errors: dict[int, float] = {}  # by step
        self._understatement = 1.0 if measure is None else USUAL_UNDERSTATEMENT  # the measured error over the monitor's
        self._best: State = {}
        self._earlier: np.ndarray | None = None  # the parameters before the last step
        self._stuck = False

    def step(self) -> float:
        work = self._optimizer.work
        energy = self._step_or_retreat()
        self._taken += 1
        self._work += work
        if self._monitored and (self._taken % self._interval == 0 or self._is_nearly_done()):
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

    def _is_nearly_done(self) -> bool:
        """Whether any step may now meet the goal, so that a check which costs less than a step would pay."""
        cheap = self._monitor.estimator.n_points < self._optimizer.work / 2
        return cheap and self._measure is not None and self._least_error() * self._understatement < NEAR * self._goal

    def _step_or_retreat(self) -> float:
        """Fresh nodes may show that the last step went where the density is not finite, as a solid that folds does."""
        model = self._function.model
        for retreats_left in range(MOST_RETREATS, -1, -1):
            start = flat_parameters(model)
            try:
                energy = self._optimizer.step()
            except NotFinite:
                if self._function.formulation.quadratic:
                    raise
                if self._earlier is not None and retreats_left:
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
            had_time = last_check >= LEAST_STEPS * self._effort**0.5
            stalled = had_time and error > PAYS * self._least_error(last_check / 2)
        else:
            patience = PATIENCE if error > POOR / 3 else 1
            window = patience * STALLED_STEPS * self._effort**0.5
            stalled = error > STALLED_SHARE * self._least_error(last_check - window)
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
