"""Levenberg and Marquardt's damped system (JᵀJ + μI) p = -gradient, and the share of its solution that is noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network import Network, features_of, layers_of
from ..network.models import flat_parameters
from ..network.products import cholesky, product, solve_lower
from ..trial import TrialFunction

LEAST_DAMPING = 1e-15
STIFFENING = 4  # the factor on a damping that has proved too small
ROUNDING = 1e-14  # of an entry of JᵀJ, which is a sum over thousands of nodes
LEAST_LENGTH = 0.25  # of a step, however noisy it is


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
    steepness = features_of(network).polynomials.steepness
    if len(steepness):
        # The polynomials' small scale is no reason to hold them back.
        last, _ = layers_of(network, sizes)[-1]
        last[:, -len(steepness) :] = sizes.new_tensor(steepness**-2.0)
    formulation = function.formulation
    if formulation.slender:
        # Bending is softer than the mean motion by the fourth power of thickness over length. Under the common damping
        # it would not start for a dozen steps, and the neurons would then have to make it by fine cancellation.
        softness = (formulation.thickness / formulation.length) ** 4
        last, bias = layers_of(network, relief)[-1]
        last[:, network.hidden[-1] :] = softness
        bias[:] = softness
    return DampingScale(sizes, relief)
