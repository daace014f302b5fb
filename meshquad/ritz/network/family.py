"""The built-in network of a family, whose last layer's weights are polynomials in the parameters μ.

    u(x; μ) = Σⱼ Σₛ Wⱼₛ bⱼ(x) ψₛ(μ)

The bⱼ are the neurons and the other inputs of the last layer of a `Network`, and the ψₛ are products of Chebyshev
polynomials. For one member it is that `Network` again. This is the separated form of DeepONet (Lu and others, 2021).
"""

import copy
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from ...problems import Formulation
from ...rules import Seed
from ...support.devices import moved
from .features import Singularity
from .models import Model
from .network import Network, default_network, layers_of, outputs_of


@dataclass(frozen=True)
class FamilyNetworkOptions:
    neurons: int = 48
    """In its one hidden layer, unless the user gives the widths."""
    degree_in_space: dict[int, int] = field(default_factory=lambda: {1: 16, 2: 12, 3: 8})
    """By the number of coordinates, that of the polynomials among the bⱼ."""
    most_terms: int = 128
    """Of the ψₛ, at an effort of 1."""
    highest_degree: int = 12
    """Of the ψₛ, in any one parameter."""
    sparsity: float = 0.8
    """The ψₛ are ranked by the sum of this power of their degrees, which favours those in few parameters."""


OPTIONS = FamilyNetworkOptions()


class FamilyNetwork(nn.Module):
    """Holds a `Network` for its hidden layers, and the `series` (O, r + 1, S) of its last layer's weights and bias."""

    exponents: Tensor  # (S, P)

    def __init__(self, network: Network, exponents: np.ndarray) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("exponents", torch.tensor(exponents, dtype=torch.int64))
        weight, bias = layers_of(network)[-1]
        self.series = nn.Parameter(weight.new_zeros(len(weight), weight.shape[1] + 1, len(exponents)))
        self.series.data[..., 0] = torch.column_stack([weight, bias])

    def polynomials(self, scaled: Tensor) -> Tensor:
        """Evaluate the ψₛ (..., S) at scaled parameters (..., P)."""
        chebyshev = [torch.ones_like(scaled), scaled]
        while len(chebyshev) <= OPTIONS.highest_degree:
            chebyshev.append(2 * scaled * chebyshev[-1] - chebyshev[-2])
        table = torch.stack(chebyshev, -2)
        return table.gather(-2, self.exponents.expand(*scaled.shape[:-1], -1, -1)).prod(-1)

    def weights_at(self, scaled: Tensor) -> Tensor:
        """Give the flat weights of one member's `Network`."""
        last = self.series @ self.polynomials(scaled)
        return torch.cat([self.network.weights[: -last.numel()], last[:, :-1].flatten(), last[:, -1]])

    def member(self, scaled: Tensor) -> Network:
        network = copy.deepcopy(self.network)
        network.weights.data = self.weights_at(scaled.to(self.series)).detach()
        return network

    @torch.no_grad()
    def basis(self, inputs: Tensor) -> Tensor:
        """Give the jets (r + 1, 1 + D, K) of the bⱼ, the last of which is 1, from those of the network's inputs."""
        features = self.network._features
        jets = inputs[: features.inner]
        for weight, bias in layers_of(self.network)[:-1]:
            sums = torch.tensordot(weight, jets, 1)
            values = torch.tanh(sums[:, :1] + bias[:, None, None])
            jets = torch.cat([values, (1 - values.square()) * sums[:, 1:]], 1)
        one = torch.zeros_like(inputs[:1])
        one[:, 0] = 1
        polynomials = features.polynomials.jets_at(inputs[: len(features.matrix), 0])
        return torch.cat([jets, inputs[: features.count - len(polynomials)], polynomials, one])


class FamilyModel(Model):
    """The inputs are the `Network`'s, and then the scaled parameters, which are the same at all points."""

    module: FamilyNetwork

    def _split(self, further: Tensor | None, axis: int) -> tuple[Tensor | None, Tensor]:
        assert further is not None
        count = self.module.network._features.modes
        modes, parameters = further.tensor_split([count], axis)
        return modes if count else None, parameters

    def lift(self, x: Tensor, materials: np.ndarray, further: Tensor | None = None) -> Tensor:
        modes, parameters = self._split(further, 0)
        inputs = torch.cat([self.module.network._features.lift(x, materials, modes), parameters])
        return moved(inputs, self.device, self.dtype)

    def values(self, x: Tensor, materials: np.ndarray, further: Tensor | None = None) -> Tensor:
        modes, parameters = self._split(further, 1)
        inputs = torch.cat([self.module.network._features.values(x, materials, modes), parameters], 1)
        return self.call(moved(inputs, self.device, self.dtype))

    def call(self, inputs: Tensor, parameters: dict[str, Tensor] | None = None) -> Tensor:
        count = self.module.exponents.shape[1]
        return outputs_of(self.module.network, inputs[:, :-count], self.module.weights_at(inputs[0, -count:]))

    def jets(self, inputs: Tensor) -> Tensor:
        module = self.module
        if torch.is_grad_enabled() and module.network.weights.requires_grad:
            return super().jets(inputs)
        last = module.series @ module.polynomials(inputs[-module.exponents.shape[1] :, 0, 0])
        jets = torch.tensordot(module.network.spread[:, None] * last, module.basis(inputs), 1)
        jets[:, 0] += module.network.level[:, None]
        return jets


def default_family_network(
    formulation: Formulation, widths: object, found: list[Singularity], cutoff: bool, seed: Seed, modes: int
) -> FamilyNetwork:
    """Make the network for a family. The arguments are those of `default_network`."""
    assert formulation.parameters is not None
    degree = OPTIONS.degree_in_space[formulation.mesh.points.shape[1]]
    hidden = [OPTIONS.neurons] if widths is None or widths == "paper" else widths
    network = default_network(formulation, hidden, found, cutoff, seed, modes, degree)  # type: ignore[arg-type]
    return FamilyNetwork(network, lowest_exponents(len(formulation.parameters), OPTIONS.most_terms))


def lowest_exponents(count: int, most: int) -> np.ndarray:
    """List up to `most` exponents (S, count), the lowest first. All of degree 2 or less are among them."""
    most = max(most, math.comb(count + 2, 2))

    def rank(exponent: tuple[int, ...]) -> float:
        return round(sum(each**OPTIONS.sparsity for each in exponent), 9)

    found = level = [(0,) * count]
    for _ in range(OPTIONS.highest_degree):
        raised = {(*each[:i], each[i] + 1, *each[i + 1 :]) for each, i in itertools.product(level, range(count))}
        level = sorted(raised, key=lambda each: (rank(each), each))[:most]
        found = sorted(found + level, key=lambda each: (rank(each), each))[: most + 1]
    # Exponents of equal rank go in or stay out together, so that no parameter is favoured.
    return np.array([each for each in found if len(found) <= most or rank(each) < rank(found[-1])])
