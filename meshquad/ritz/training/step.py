"""One step of Levenberg and Marquardt's method, which solves the damped system (JᵀJ + μI) p = -gradient.

The step gets a second-order correction, or is shortened, until it does what J predicts. Differences of the energy drown
in noise, and cannot steer the damping. The change in ∇u can. The share of the step that is noise is estimated too.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...quadrature.mapped import LocatedPoints
from ...support.ranks import Ranks
from ..network import Network, layers_of
from ..network.models import flat_parameters, set_parameters
from ..trial import TrialFunction
from .gradient import Evaluated
from .metric import Linearisation, Metric, cholesky, product, solve_lower

LEAST_DAMPING = 1e-15
STIFFENING = 4  # the factor on a damping that has proved too small
ROUNDING = 1e-14  # of an entry of JᵀJ, which is a sum over thousands of nodes
LEAST_LENGTH = 0.25  # of a step, however noisy it is

# The gap is between the change in ∇u that a step makes and the one that J predicts, as a share of that.
SMALL_GAP = 0.1
MOST_GAP = 0.6
MOST_CORRECTIONS = 7  # iterations that close it

MOST_GROWTH = 1.5  # of that change, from J's draw to another
HARMLESS_OVERSHOOT = 1.25  # of its energy; a step with more is shortened
MOST_EASY_NOISE = 0.8  # a step with a larger share of noise is no reason for less damping
MOST_ATTEMPTS = 20

MISSED_NODES = 256  # that J takes over from the gradient at a time: about a tenth of its own, so they cost little
MOST_REPAIRS = 3  # times in one step


class DampingScale(NamedTuple):
    """How much of the damping each parameter gets."""

    sizes: Tensor  # (P,) the squares of the parameters' own scales
    relief: Tensor  # (P,) a factor on top of those, at most 1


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
        damping = max(damping, LEAST_DAMPING)
        # A relieved parameter keeps enough to outweigh the rounding of its own entry.
        least = ROUNDING * matrix.diagonal() * (damping_scale.relief < 1)
        while True:
            lower = cholesky(matrix, damping * unit * damping_scale.sizes * damping_scale.relief + least)
            if lower is not None:
                break
            damping *= STIFFENING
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
        return Proposal(step * max(1 - share, LEAST_LENGTH), self.damping, share)

    def _inverse_times(self, vector: Tensor) -> Tensor:
        return solve_lower(self.lower, solve_lower(self.lower, vector), transposed=True)

    def _energy_of(self, step: Tensor) -> float:
        return float(product(step, self.matrix) @ step)


def damping_scale_of(function: TrialFunction) -> DampingScale:
    """Damping guards against the network's curvature, and u is linear in the weights of the direct inputs."""
    sizes = torch.ones_like(flat_parameters(function.model))
    relief = torch.ones_like(sizes)
    network = function.model.module
    if type(network) is not Network or not network.direct:
        return DampingScale(sizes, relief)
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
        last, bias = layers_of(network, relief)[-1]
        last[:, network.hidden[-1] :] = softness
        bias[:] = softness
    return DampingScale(sizes, relief)


class StepResult(NamedTuple):
    """What a step has shown."""

    proposal: Proposal  # the last one
    easy: bool  # whether less damping would have done
    overshoot: float | None  # its energy on the gradient's draws, over that on J's. None if no step could be taken


class _CorrectedStep(NamedTuple):
    step: Tensor
    gap: float
    predicted_norm: float  # of the change in u


class DampedStep:
    """One step from the present parameters.

    Parameters
    ----------
    metric : Metric
    linear : Linearisation
        Its latest draw.
    evaluated : list of Evaluated
        The gradient's nodes, which J has not seen.
    damping_scale : DampingScale
    ranks : Ranks
    """

    def __init__(
        self,
        metric: Metric,
        linear: Linearisation,
        evaluated: list[Evaluated],
        damping_scale: DampingScale,
        ranks: Ranks,
    ) -> None:
        self._metric = metric
        self._linear = linear
        self._evaluated = evaluated
        self._damping_scale = damping_scale
        self._ranks = ranks
        self._model = metric.function.model
        self._formulation = metric.function.formulation
        self._start = flat_parameters(self._model)

    def make(self, system: DampedSystem, gradients: Tensor) -> StepResult:
        """Damp the step for two independent gradients (P, 2) until J's prediction holds, and take it."""
        quadratic = self._formulation.terms.quadratic
        # Repairs stand in for the damping that a slender body is spared. On the L-shape they only raised the error.
        most_repairs = MOST_REPAIRS if quadratic and self._formulation.slender else 0
        repairs = 0
        overshoot = None
        for attempt in range(MOST_ATTEMPTS):
            proposal = self._agreed(system.propose(gradients))
            if not quadratic and attempt > 1:
                # The energy may be far stiffer at the step's end than at its start.
                proposal = proposal._replace(step=proposal.step / 2 ** (attempt - 1))
            corrected = self._correct(system, proposal.step)
            self._go_to(corrected.step)

            growth = math.inf
            if corrected.gap <= MOST_GAP:
                energies = self._energies_of_change()
                predicted_norm = corrected.predicted_norm
                if repairs:  # the matrix has gained nodes that the linearisation lacks
                    predicted_norm = float(self._ranks.first(proposal.step @ system.matrix @ proposal.step).sqrt())
                growth = math.sqrt(abs(self._ranks.total(torch.cat(energies).sum()))) / predicted_norm

            if MOST_GROWTH < growth < math.inf and repairs < most_repairs:
                set_parameters(self._model, self._start)
                repaired = system.matrix + self._at_missed_nodes(energies).gram(self._ranks)
                system = DampedSystem(repaired, proposal.damping, self._damping_scale)
                repairs += 1
            elif growth <= MOST_GROWTH or (quadratic and corrected.gap < SMALL_GAP and math.isfinite(growth)):
                overshoot = growth**2 / (1 + corrected.gap**2)
                self._shorten(proposal.step, corrected.step, overshoot)
                break
            else:
                set_parameters(self._model, self._start)
                system = DampedSystem(system.matrix, STIFFENING * proposal.damping, self._damping_scale)
        easy = corrected.gap < MOST_GAP / 2 and growth <= MOST_GROWTH and proposal.noise < MOST_EASY_NOISE
        return StepResult(proposal, easy, overshoot)

    def _go_to(self, step: Tensor) -> None:
        set_parameters(self._model, self._start + step)

    def _agreed(self, proposal: Proposal) -> Proposal:
        """Give rank 0's proposal, so that rounding cannot part the ranks."""
        figures = proposal.step.new_tensor([proposal.damping, proposal.noise])
        packed = self._ranks.first(torch.cat([proposal.step, figures]))
        damping, noise = packed[-2:].tolist()
        return Proposal(packed[:-2], damping, noise)

    def _shorten(self, straight: Tensor, corrected: Tensor, overshoot: float) -> None:
        """Stop part of the way along the corrected path. What J's nodes have missed, more damping would not find."""
        share = 1 / overshoot if overshoot > HARMLESS_OVERSHOOT else 1
        set_parameters(self._model, self._start + share * straight + share**2 * (corrected - straight))

    def _correct(self, system: DampedSystem, step: Tensor) -> _CorrectedStep:
        """Give a step the second-order correction that makes its effect on ∇u what J predicts, by Anderson's method."""
        predicted = self._linear.predicted(step)
        best = _CorrectedStep(step, math.inf, self._norm(predicted) or 1.0)
        targets, residuals = [], []
        for iteration in range(MOST_CORRECTIONS + 1):
            self._go_to(step)
            excess = self._linear.change() - predicted
            gap = self._norm(excess) / best.predicted_norm
            if gap < best.gap:
                best = best._replace(step=step, gap=gap)
            if iteration == MOST_CORRECTIONS or not SMALL_GAP < gap < 2 * best.gap:
                break
            pull = self._ranks.total(self._linear.pulled(excess))
            residuals.append(-solve_lower(system.lower, pull))
            targets.append(step + solve_lower(system.lower, residuals[-1], transposed=True))
            mixed = _anderson_mix(targets, residuals)
            if mixed is None:
                break
            step = self._ranks.first(mixed)
        return best

    def _norm(self, values: Tensor) -> float:
        """Give the norm of a vector of which each rank has a part."""
        return math.sqrt(self._ranks.total(values.square().sum()))

    def _energies_of_change(self) -> list[Tensor]:
        """Give each of the gradient's nodes' part of the squared energy norm of the change in u."""
        found = []
        for (term, correction, data, weights), _, jets in self._evaluated:
            moved = correction.apply(self._linear.passes.look(correction.inputs))
            change = term.derivative(data, moved) - term.derivative(data, jets)
            found.append((change * (moved - jets)).sum((0, 1)) * weights)
        return found

    def _at_missed_nodes(self, energies: list[Tensor]) -> Linearisation:
        """Linearise at the nodes of the domain that hold the most of a step's energy.

        A step may hide between J's nodes, in a place that is small and stiff: by a clamped edge, or in the correction
        of a flat cell. Shortening it would hold back all its other parts too. These nodes stiffen it only there.
        """
        pairs = zip(self._evaluated, energies, strict=True)
        inside = [(each, energy) for each, energy in pairs if each.part.term is self._formulation.terms.domain]
        cells, reference, x = zip(*(each.located for each, _ in inside), strict=True)
        located = LocatedPoints(np.concatenate(cells), torch.cat(reference), torch.cat(x))
        weights = torch.cat([each.part.weights for each, _ in inside]).abs()
        sizes = torch.cat([energy for _, energy in inside]).abs()
        count = math.ceil(MISSED_NODES / self._ranks.size)
        worst = sizes.argsort(descending=True, stable=True)[:count]
        return self._metric.at(located.take(worst.cpu().numpy()), weights[worst])


def _anderson_mix(targets: list[Tensor], residuals: list[Tensor]) -> Tensor | None:
    """Combine a fixed-point iteration's targets so that their residuals are least. Give None if any is not finite."""
    last = residuals[-1]
    differences = (torch.stack(residuals) - last).cpu().numpy()
    if not np.isfinite(differences).all():
        return None
    weights = np.linalg.lstsq(differences.T, -last.cpu().numpy(), rcond=None)[0]
    return targets[-1] + last.new_tensor(weights) @ (torch.stack(targets) - targets[-1])
