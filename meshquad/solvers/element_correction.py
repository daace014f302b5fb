"""What finite elements do with a trained network: add what it lacks, or only measure its error."""

import io
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..elements import Adaptation, AdaptiveResult, Approximation, Effort, Goal, TrialParts
from ..problems import Formulation
from ..ritz.trial import TrialFunction
from ..rules import Stream
from ..support.memory import available_memory
from ..support.ranks import Ranks
from .progress import Stage


@dataclass(frozen=True)
class ElementOptions:
    """The elements' allowance and goal in a solve. `elements/effort.py` has the unit of work."""

    work: tuple[float, ...] = (3e6, 1.2e7, 3e7)
    """By dimension, the work allowed for one component."""
    quadratic_work: float = 1.6e8
    """A large mesh gets quadratic elements all the same, if they take no more work than this."""
    components_power: tuple[float, ...] = (0.2, 0.2, 0.7)
    """By dimension, both grow as this power of the number of components."""
    measuring_share: float = 0.4
    """The share of that work for elements that only measure a network."""
    gradients_share: float = 0.5
    """The further share for the derivatives in the data."""
    interrupted_share: float = 0.05
    """The share of `quadratic_work` for the one level that follows Ctrl-C."""
    memory: float = 2.6e9
    """The bytes to plan for, at an effort of 1 or less."""
    max_memory_share: float = 0.6
    """Plan for no more than this share of the machine's memory, whatever the effort."""
    acceptable_error: float = 5e-3
    """A solid may stop at this relative error, which is below what the data and the mesh of a real part are worth."""
    kink_error: float = 1e-4
    """About the relative error that the kinks between curved cells leave on an ordinary mesh."""
    measuring_error: float = 0.45
    """Elements with this share of the network's error measure that to a tenth, however poor their own estimate is."""
    singular_power: float = 0.95
    """Grade the elements towards the corners from which u grows as a lower power than this."""


OPTIONS = ElementOptions()


class ElementResult(NamedTuple):
    """What the elements found, the same on every rank. The errors are relative, and estimated.

    All but `network_error` and `fluxes` concern their sum with the network.
    """

    approximation: Approximation | None
    cell_errors: np.ndarray  # (C,) of the sum, or without one of the network; their squares add up to its error's
    energy: float
    energy_error: float
    error: float
    network_error: float
    unresolved: float  # the part of the errors that is due to data which the elements' rule misses
    mean: float  # of the first component
    fluxes: list[list[float]]  # for each named boundary in turn
    reason: str
    loaded_pins: Sequence[int]
    norm: float  # to which the errors are relative


class ElementCorrection:
    """Runs the elements for a trial function. Rank 0 does so for all.

    Parameters
    ----------
    function : TrialFunction
    effort : float
        A factor on the work and the memory.
    deadline : float
        On the clock of `time.monotonic`.
    stream : Stream
    ranks : Ranks
    """

    def __init__(self, function: TrialFunction, effort: float, deadline: float, stream: Stream, ranks: Ranks) -> None:
        self._function = function
        self._effort = effort
        self._deadline = deadline
        self._stream = stream
        self._ranks = ranks
        self._measured: tuple[bytes, ElementResult] | None = None

    def complete(self, goal: float, insist: bool, stage: Stage, hurry: bool) -> ElementResult:
        """Add elements until the error meets the `goal`. In a `hurry` there is only one level, of a low degree."""
        aim = goal_for(self._function.formulation, goal, insist, self._effort)
        return self._run(aim, 0 if hurry else 1, stage, keep=True)

    def refine(self, error: float, share: float) -> ElementResult:
        """Add elements until they have that `error`, with a `share` of the work."""
        return self._run(Goal(error), share, None, keep=True)

    def measure(self, stage: Stage | None = None, hurry: bool = False) -> ElementResult:
        """Refine until the network's own error is known."""
        # The values at the probes tell whether this network has been measured already.
        values = self._function.jets(self._function.formulation.domain.few_probes[0]).numpy().tobytes()
        values = self._ranks.first_bytes(values)
        if self._measured is None or self._measured[0] != values:
            share = 0 if hurry else OPTIONS.measuring_share
            self._measured = values, self._run(Goal(0, OPTIONS.measuring_error), share, stage, keep=False)
        return self._measured[1]

    def allowance_for_gradients(self) -> Effort:
        """Give the effort for the elements that the derivatives in the data's parameters may need."""
        return self._allowance(OPTIONS.gradients_share, None)

    def _run(self, goal: Goal, share: float, stage: Stage | None, keep: bool) -> ElementResult:
        """Adapt elements with a `share` of the work. Unless they are to `keep`, they only measure the network."""
        if self._ranks.rank > 0:
            return _unpacked(self._ranks.first_bytes(b""), self._function)

        def on_level(outcome: AdaptiveResult) -> None:
            if stage is not None:
                stage.say(_status(outcome, keep), at_once=True)

        function = self._function
        parts = TrialParts(function.jets, function.boundary_jets, singular_corners(function))
        effort = self._allowance(share, stage)
        adaptation = Adaptation(function.formulation, parts, goal, effort, self._stream.seed, on_level)
        if stage is not None:
            stage.say("finite elements" if keep else "measuring the error", at_once=True)
        result = _result_of(adaptation.run(), keep)
        if self._ranks.size > 1:
            self._ranks.first_bytes(_packed(result))
        return result

    def _allowance(self, share: float, stage: Stage | None) -> Effort:
        return allowance(
            self._function.formulation,
            self._effort,
            share,
            trial_cost=_trial_cost(self._function),
            deadline=self._deadline,
            on_progress=(lambda share: None) if stage is None else stage.advance,
        )


def goal_for(formulation: Formulation, error: float, insist: bool, effort: float) -> Goal:
    """Give the elements' goal.

    Curved cells only approximate a smooth boundary, and meet at slight kinks, where the gradient is infinite.
    Unless the user `insist`s, the elements are not refined to chase those, nor to improve an acceptable solid slowly.
    """
    if insist:
        return Goal(error)
    mesh = formulation.mesh
    curved = any(block.element.order > 1 and not mesh._geometry.is_affine(block).all() for block in mesh._blocks)
    kinks = OPTIONS.kink_error if curved else 0.0
    acceptable = OPTIONS.acceptable_error / effort**2 if formulation.mesh.dim == 3 else 0.0
    return Goal(error, kinks=kinks, acceptable=acceptable)


def allowance(formulation: Formulation, effort: float, share: float, **others: Any) -> Effort:
    """Give a `share` of the work for a solve, and its memory. The `others` are further arguments of `Effort`."""
    scale = effort * formulation.components ** OPTIONS.components_power[formulation.mesh.dim - 1]
    return Effort(
        allowed=share * scale * OPTIONS.work[formulation.mesh.dim - 1],
        most=(share or OPTIONS.interrupted_share) * scale * OPTIONS.quadratic_work,
        memory=min(OPTIONS.memory * max(effort, 1), OPTIONS.max_memory_share * available_memory()),
        **others,
    )


def singular_corners(function: TrialFunction) -> np.ndarray:
    """Give the corners (K, D) of a 2D mesh at which the network's inputs have an infinite gradient."""
    mesh = function.formulation.mesh
    corners = []
    if mesh.dim == 2:
        for each in function.singularities:
            if not each.is_pole and 0 < each.leading_power < OPTIONS.singular_power:
                corners.append(each.origin)
    return np.array(corners).reshape(-1, mesh.points.shape[1])


def _trial_cost(function: TrialFunction) -> float:
    """Estimate the work of evaluating the trial function at a point, from profiles of the built-in network."""
    parameters = sum(each.numel() for each in function.model.module.parameters())
    dim = function.formulation.mesh.points.shape[1]
    return 0.8 * dim + 0.0006 * (1 + dim) * parameters + 0.2 * len(function.singularities)


def _status(outcome: AdaptiveResult, keep: bool) -> str:
    space = outcome.level.space
    if not keep:
        return f"measuring the error, {outcome.trial_error:.1e}"
    return f"{len(space.subdivision):,} elements of degree {space.degree}, error {outcome.error:.1e}"


def _result_of(outcome: AdaptiveResult, keep: bool) -> ElementResult:
    level = outcome.level
    squares = np.nan_to_num(outcome.cell_squares, posinf=0)
    error = np.nan_to_num(outcome.error if keep else outcome.trial_error, posinf=0)
    network_error = float(outcome.trial_error)
    if math.isnan(network_error):
        network_error = math.inf
    return ElementResult(
        approximation=level.approximation if keep else None,
        cell_errors=error * np.sqrt(squares / (squares.sum() or 1)),
        energy=float(level.energy),
        energy_error=float(level.energy_error),
        error=float(outcome.error),
        network_error=network_error,
        unresolved=float(outcome.unresolved),
        mean=float(level.mean[0]),
        fluxes=[flux.tolist() for flux in level.fluxes.values()],
        reason=outcome.reason,
        loaded_pins=level.loaded_pins,
        norm=float(level.norm),
    )


def _packed(result: ElementResult) -> bytes:
    """Write the result for the other ranks: the first two as arrays, and the rest as JSON."""
    arrays: dict[str, Any] = {} if result.approximation is None else result.approximation.record()
    content = io.BytesIO()
    np.savez(content, text=np.array(json.dumps(result[2:])), cell_errors=result.cell_errors, **arrays)
    return content.getvalue()


def _unpacked(content: bytes, function: TrialFunction) -> ElementResult:
    arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
    cell_errors = arrays.pop("cell_errors")
    figures = json.loads(str(arrays.pop("text")))
    approximation = None
    if arrays:
        approximation = Approximation.restore(arrays, function.formulation, function.jets, function.boundary_jets)
    return ElementResult(approximation, cell_errors, *figures)
