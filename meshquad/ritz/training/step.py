"""One step of Levenberg and Marquardt's method, which solves the damped system (JᵀJ + μI) p = -gradient.

The step gets a second-order correction, or is shortened, until it does what J predicts. Differences of the energy drown
in noise, and cannot steer the damping. The change in ∇u can. The share of the step that is noise is estimated too.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.ranks import Ranks
from ..network import Network, layers_of
from ..network.models import flat_parameters, set_parameters
from ..trial import TrialFunction
from .gradient import Evaluated
from .metric import Linearisation, cholesky, product, solve_lower

ROUNDING = 1e-14  # of an entry of JᵀJ, which is a sum over thousands of nodes


@dataclass(frozen=True)
class StepOptions:
    """The mismatch is between the change in ∇u that a step makes and the one that J predicts, relative to that."""

    min_damping: float = 1e-15
    """The least μ, over the mean of JᵀJ's diagonal."""
    damping_increase: int = 4
    """Multiply a damping that has proved too small by this."""
    min_length: float = 0.25
    """However noisy a step is, take this share of it."""
    small_mismatch: float = 0.1
    """A step with a smaller mismatch needs no further correction."""
    max_mismatch: float = 0.6
    """Reject a step with a larger one. With less than half of it, the damping may fall."""
    max_corrections: int = 7
    """The iterations of a step's second-order correction."""
    max_growth: float = 1.5
    """Reject a step that changes u this many times more on the gradient's nodes than on J's."""
    harmless_overshoot: float = 1.25
    """Shorten a step whose energy there is more than this many times that on J's nodes."""
    max_attempts: int = 20
    """After so many rejections the parameters stay as they are."""


OPTIONS = StepOptions()


class DampingScale(NamedTuple):
    """How much of the damping each parameter gets."""

    sizes: Tensor  # (P,) the squares of the parameters' own scales
    factors: Tensor  # (P,) a factor on top of those, at most 1


class Proposal(NamedTuple):
    step: Tensor
    damping: float
    noise: float  # the share of the whole step's energy


class DampedSystem:
    """JᵀJ + μI, factorised, with more damping than is asked for if rounding needs that.

    Attributes
    ----------
    matrix : Tensor
        JᵀJ.
    lower : Tensor
        Cholesky's factor of the sum.
    damping : float
        μ, over the mean of JᵀJ's diagonal.
    """

    def __init__(self, matrix: Tensor, damping: float, damping_scale: DampingScale) -> None:
        unit = float((matrix.diagonal() / damping_scale.sizes).mean()) or 1.0
        damping = max(damping, OPTIONS.min_damping)
        # A parameter with less damping keeps enough to outweigh the rounding of its own entry.
        least = ROUNDING * matrix.diagonal() * (damping_scale.factors < 1)
        while True:
            lower = cholesky(matrix, damping * unit * damping_scale.sizes * damping_scale.factors + least)
            if lower is not None:
                break
            damping *= OPTIONS.damping_increase
        self.matrix = matrix
        self.lower = lower
        self.damping = damping

    def solve(self, gradients: Tensor) -> tuple[Tensor, float, float]:
        """Find the step for the mean of two independent gradients (P, 2), its energy, and that of its noise."""
        first, second = (self._inverse_times(each) / -2 for each in gradients.T)
        step = first + second
        return step, self._energy_of(step), self._energy_of(first - second)

    def propose(self, gradients: Tensor) -> Proposal:
        """Shorten that step by the share of it that is noise, which averages the noise over the steps to come."""
        step, energy, noise = self.solve(gradients)
        share = min(noise / energy, 1.0) if energy > 0 else 0.0
        return Proposal(step * max(1 - share, OPTIONS.min_length), self.damping, share)

    def _inverse_times(self, vector: Tensor) -> Tensor:
        return solve_lower(self.lower, solve_lower(self.lower, vector), transposed=True)

    def _energy_of(self, step: Tensor) -> float:
        return float(product(step, self.matrix) @ step)


def damping_scale_of(function: TrialFunction) -> DampingScale:
    """Damping guards against the network's curvature, and u is linear in the weights of the direct inputs."""
    sizes = torch.ones_like(flat_parameters(function.model))
    factors = torch.ones_like(sizes)
    network = function.model.module
    if type(network) is not Network or not network.direct:
        return DampingScale(sizes, factors)
    steepness = network._features.polynomials.steepness
    if len(steepness):
        # The polynomials' small scale is no reason to hold them back.
        last, _ = layers_of(network, sizes)[-1]
        last[:, -len(steepness) :] = sizes.new_tensor(steepness**-2.0)
    formulation = function.formulation
    if formulation.slender:
        # Bending is softer than the mean motion by the fourth power of thickness over length. Under the common damping
        # it would not start for a dozen steps, and the neurons would then have to make it by fine cancellation.
        softness = (formulation.thickness / formulation.domain.length) ** 4
        last, bias = layers_of(network, factors)[-1]
        last[:, network.hidden[-1] :] = softness
        bias[:] = softness
    return DampingScale(sizes, factors)


class StepResult(NamedTuple):
    """What a step has shown."""

    proposal: Proposal  # the last one
    well_predicted: bool  # whether less damping would have done
    overshoot: float | None  # its energy on the gradient's draws, over that on J's. None if no step could be taken


class _CorrectedStep(NamedTuple):
    step: Tensor
    mismatch: float
    predicted_norm: float  # of the change in u


class DampedStep:
    """One step from the present parameters.

    Parameters
    ----------
    function : TrialFunction
    linear : Linearisation
    evaluated : list of Evaluated
        The gradient's nodes, which J has not seen.
    damping_scale : DampingScale
    ranks : Ranks
    """

    def __init__(
        self,
        function: TrialFunction,
        linear: Linearisation,
        evaluated: list[Evaluated],
        damping_scale: DampingScale,
        ranks: Ranks,
    ) -> None:
        self._linear = linear
        self._evaluated = evaluated
        self._damping_scale = damping_scale
        self._ranks = ranks
        self._model = function.model
        self._formulation = function.formulation
        self._start = flat_parameters(self._model)

    def make(self, system: DampedSystem, gradients: Tensor) -> StepResult:
        """Damp the step for two independent gradients (P, 2) until J's prediction holds, and take it."""
        quadratic = self._formulation.terms.quadratic
        overshoot = None
        for attempt in range(OPTIONS.max_attempts):
            proposal = self._from_first_rank(system.propose(gradients))
            if not quadratic and attempt > 1:
                # The energy may be far stiffer at the step's end than at its start.
                proposal = proposal._replace(step=proposal.step / 2 ** (attempt - 1))
            corrected = self._correct(system, proposal.step)
            self._go_to(corrected.step)

            growth = math.inf
            if corrected.mismatch <= OPTIONS.max_mismatch:
                growth = self._norm_of_change() / corrected.predicted_norm
            if growth <= OPTIONS.max_growth or (
                quadratic and corrected.mismatch < OPTIONS.small_mismatch and math.isfinite(growth)
            ):
                overshoot = growth**2 / (1 + corrected.mismatch**2)
                self._shorten(proposal.step, corrected.step, overshoot)
                break
            set_parameters(self._model, self._start)
            system = DampedSystem(system.matrix, OPTIONS.damping_increase * proposal.damping, self._damping_scale)
        well_predicted = corrected.mismatch < OPTIONS.max_mismatch / 2 and growth <= OPTIONS.max_growth
        return StepResult(proposal, well_predicted, overshoot)

    def _go_to(self, step: Tensor) -> None:
        set_parameters(self._model, self._start + step)

    def _from_first_rank(self, proposal: Proposal) -> Proposal:
        """Give rank 0's proposal, so that rounding cannot make the ranks differ."""
        figures = proposal.step.new_tensor([proposal.damping, proposal.noise])
        packed = self._ranks.first(torch.cat([proposal.step, figures]))
        damping, noise = packed[-2:].tolist()
        return Proposal(packed[:-2], damping, noise)

    def _shorten(self, straight: Tensor, corrected: Tensor, overshoot: float) -> None:
        """Stop part of the way along the corrected path. What J's nodes have missed, more damping would not find."""
        share = 1 / overshoot if overshoot > OPTIONS.harmless_overshoot else 1
        set_parameters(self._model, self._start + share * straight + share**2 * (corrected - straight))

    def _correct(self, system: DampedSystem, step: Tensor) -> _CorrectedStep:
        """Give a step the second-order correction that makes its effect on ∇u what J predicts, by Anderson's method."""
        predicted = self._linear.predicted(step)
        best = _CorrectedStep(step, math.inf, self._norm(predicted) or 1.0)
        targets, residuals = [], []
        for iteration in range(OPTIONS.max_corrections + 1):
            self._go_to(step)
            excess = self._linear.change() - predicted
            mismatch = self._norm(excess) / best.predicted_norm
            if mismatch < best.mismatch:
                best = best._replace(step=step, mismatch=mismatch)
            if iteration == OPTIONS.max_corrections or not OPTIONS.small_mismatch < mismatch < 2 * best.mismatch:
                break
            slope = self._ranks.total(self._linear.transposed_times(excess))
            residuals.append(-solve_lower(system.lower, slope))
            targets.append(step + solve_lower(system.lower, residuals[-1], transposed=True))
            mixed = _anderson_mix(targets, residuals)
            if mixed is None:
                break
            step = self._ranks.first(mixed)
        return best

    def _norm(self, values: Tensor) -> float:
        """Give the norm of a vector of which each rank has a part."""
        return math.sqrt(self._ranks.total(values.square().sum()))

    def _norm_of_change(self) -> float:
        """Measure the change in u in the energy norm, on the gradient's nodes."""
        squares = []
        for (term, correction, data, weights), jets in self._evaluated:
            moved = correction.apply(self._linear.passes.evaluate(correction.inputs))
            change = term.derivative(data, moved) - term.derivative(data, jets)
            squares.append((change * (moved - jets)).sum((0, 1)) * weights)
        return math.sqrt(abs(self._ranks.total(torch.cat(squares).sum())))


def _anderson_mix(targets: list[Tensor], residuals: list[Tensor]) -> Tensor | None:
    """Combine a fixed-point iteration's targets so that their residuals are least. Give None if any is not finite."""
    last = residuals[-1]
    differences = (torch.stack(residuals) - last).cpu().numpy()
    if not np.isfinite(differences).all():
        return None
    weights = np.linalg.lstsq(differences.T, -last.cpu().numpy(), rcond=None)[0]
    return targets[-1] + last.new_tensor(weights) @ (torch.stack(targets) - targets[-1])
