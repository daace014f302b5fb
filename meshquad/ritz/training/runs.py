"""The two ways to train, behind one face: take a step, say whether to stop, and hand over the state."""

import math
from typing import Protocol

import numpy as np
import torch

from ...errors import MeshquadError
from ...quadrature.quadrature import SLACK, nodes_on_cells
from ...ranks import Ranks
from ...rules import Stream
from ..estimator import Estimator
from ..storage import State, restore_weights, weights_of
from ..trial import TrialFunction
from .adam import Adam
from .gauss_newton import GaussNewtonStepper
from .loss import SampledEnergy

POOR = 0.03  # a relative error that no one would take for converged


class Training(Protocol):
    every: int  # steps between the states worth keeping

    def step(self) -> float:
        """Take one step and return its energy."""

    def progress(self) -> tuple[float, str | None]:
        """The share of the work that is done, and the reason to stop, if there is one."""

    def estimates(self) -> dict[int, float]:
        """Of the error so far, by step."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...

    def finish(self) -> None:
        """Leave the best parameters in the trial function."""


class AdamTraining:
    """A set number of steps, since the schedule needs that number."""

    every = 200

    def __init__(
        self,
        function: TrialFunction,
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
            points = points or int(np.clip(whole, 100 * 3**formulation.mesh.dim, 10_000))
            rule = "P2" if whole <= SLACK * points else "P0"  # a rule of higher degree pays only if every cell gets it
        self._function, self._steps = function, steps
        self._loss = SampledEnergy.among(ranks, function, rule, points, stream)
        self._adam = Adam(function.model.parameters, steps)
        # Adam's ε is absolute, so the energy is brought to one size whatever its units.
        _, spread, stiffness = formulation.scales
        size = stiffness * (spread or 1) ** 2 * formulation.mesh.measure / formulation.length**2
        self._scale = 100 / size if scaled else 1.0

    def step(self) -> float:
        energy = self._loss.backward(self._scale)
        if not math.isfinite(energy):
            raise MeshquadError(f"The energy is not finite at step {self._loss.drawn}. Check the model and the data.")
        self._adam.step()
        return energy

    def progress(self) -> tuple[float, str | None]:
        return self._loss.drawn / self._steps, "it took all its steps" if self._loss.drawn >= self._steps else None

    def estimates(self) -> dict[int, float]:
        return {}

    def state(self) -> State:
        state: State = {"drawn": self._loss.drawn}
        for number, parameter in enumerate(self._function.model.parameters):
            for key, value in self._adam.state[parameter].items():
                state[f"adam{number}.{key}"] = value.cpu().numpy().copy() if torch.is_tensor(value) else value
        return state

    def restore(self, state: State) -> None:
        self._loss.drawn = state["drawn"]
        for number, parameter in enumerate(self._function.model.parameters):
            for key, value in state.items():
                if key.startswith(f"adam{number}."):
                    restored = torch.tensor(value).to(parameter) if isinstance(value, np.ndarray) else value
                    self._adam.state[parameter][key.split(".")[1]] = restored

    def finish(self) -> None:
        """The schedule's last step is its best."""


class GaussNewtonTraining:
    """Steps until the estimate of the error meets the tolerance or stops falling, or the work allowed is spent.

    Work is counted, never timed, so that a seed gives one result on a fast machine and a slow one.
    """

    every = 1

    def __init__(
        self, optimizer: GaussNewtonStepper, estimator: Estimator, tol: float, effort: float, steps: int | None
    ) -> None:
        self._optimizer, self._estimator, self._function = optimizer, estimator, optimizer.function
        self._tol, self._effort, self._steps = tol, effort, steps
        formulation = self._function.formulation
        self._budget = effort * (4e6 if formulation.mesh.dim < 3 else 1e7) * formulation.components**0.5
        self._interval = int(np.clip(4 * estimator.space.cost() / optimizer.work, 5, 50))
        self._taken, self._work = 0, 0.0
        self._errors: list[float] = []
        self._best: State = {}

    def step(self) -> float:
        work = self._optimizer.work
        energy = self._optimizer.step()
        self._taken, self._work = self._taken + 1, self._work + work
        if self._taken % self._interval == 0:
            error = self._estimator.assess().error
            if error < min(self._errors, default=math.inf):
                self._best = weights_of(self._function, "best.")
            self._errors.append(error if math.isfinite(error) else math.inf)
        return energy

    def progress(self) -> tuple[float, str | None]:
        error = min(self._errors, default=math.inf)
        if error <= self._tol:
            return 1, "the error estimate met the tolerance"
        if self._steps is not None:
            return self._taken / self._steps, "it took all its steps" if self._taken >= self._steps else None
        # A poor answer is worth more patience than a good one.
        patience = 3 if error > POOR / 3 else 1
        window = math.ceil(patience * 25 * self._effort**0.5 / self._interval)
        if error > 0.85 * min(self._errors[:-window], default=math.inf):
            return 1, "the error estimate stopped falling"
        spent = self._work / self._budget
        return spent / max(spent, 1), "it spent its effort" if spent >= patience else None

    def estimates(self) -> dict[int, float]:
        return {self._interval * number: error for number, error in enumerate(self._errors, 1)}

    def state(self) -> State:
        own = {"taken": self._taken, "work": self._work, "errors": np.array(self._errors)}
        return own | {"optimizer": self._optimizer.state_dict()} | self._best

    def restore(self, state: State) -> None:
        self._optimizer.load_state_dict(state["optimizer"])
        self._taken, self._work, self._errors = state["taken"], state["work"], state["errors"].tolist()
        self._best = {key: value for key, value in state.items() if key.startswith("best.")}

    def finish(self) -> None:
        unchecked = self._taken % self._interval
        if self._best and not (unchecked and self._estimator.assess().error <= min(self._errors)):
            restore_weights(self._function, self._best, "best.")
