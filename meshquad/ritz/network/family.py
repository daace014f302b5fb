"""The built-in network of a family, whose last layer's weights are polynomials in the parameters μ.

    u(x; μ) = Σⱼ Σₛ Wⱼₛ bⱼ(x) ψₛ(μ)

The bⱼ are the neurons and the other inputs of the last layer of a `Network`, and the ψₛ are products of Chebyshev
polynomials. This is the separated form of DeepONet (Lu and others, 2021).

If the shape varies, u is no smooth function on the unmoved mesh: it has the kinks of the move, and its corners turn. So
the bⱼ are then those of several networks, each of which reads the coordinates of a point in one of the family's shapes.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...problems import Formulation, formulation_of
from ...problems.morph import with_gradients_by
from ...rules import Seed, Stream
from ...support.devices import moved
from .features import Singularity
from .models import Model
from .network import Network, default_network, layers_of


@dataclass(frozen=True)
class FamilyNetworkOptions:
    neurons: int = 48
    """In all its hidden layers together, unless the user gives the widths."""
    degree_in_space: dict[int, int] = field(default_factory=lambda: {1: 16, 2: 12, 3: 8})
    """By the number of coordinates, that of the polynomials among the bⱼ."""
    degree_in_other_shapes: float = 0.65
    """As a share of that."""
    reach_of_shapes: float = 0.8
    """Each parameter of a shape gives other shapes, at this share of the way to the ends of its range."""
    most_shapes: int = 6
    """Beyond which each gives one shape, and not two."""
    most_terms: int = 200
    """Of the ψₛ."""
    highest_degree: int = 12
    """Of the ψₛ, in any one parameter."""
    sparsity: float = 0.8
    """The ψₛ are ranked by the sum of this power of their degrees, which favours those in few parameters."""


OPTIONS = FamilyNetworkOptions()


class FamilyNetwork(nn.Module):
    """Gives outputs (N, O) from inputs (N, F): those of each of its `networks`, and then the scaled parameters.

    Parameters
    ----------
    networks : sequence of Network
        Their hidden layers and inputs give the bⱼ, and the first has the `level` and `spread` of the outputs.
    exponents : ndarray (S, P)
        The degrees of each ψₛ.
    shapes : Tensor (points, networks × D), optional
        Where the mesh's points lie for each network, if the shape varies.

    Attributes
    ----------
    series : Parameter (O, r, S)
        The Wⱼₛ.
    """

    exponents: Tensor
    shapes: Tensor | None

    def __init__(self, networks: Sequence[Network], exponents: np.ndarray, shapes: Tensor | None = None) -> None:
        super().__init__()
        self.networks: Any = nn.ModuleList(networks)
        self.register_buffer("exponents", torch.tensor(exponents, dtype=torch.int64))
        self.register_buffer("shapes", shapes)
        self._widths = [each._features.count - len(each._features.polynomials.powers) for each in networks]
        weight = layers_of(networks[0])[-1][0]
        size = 1 + sum(each.hidden[-1] + each._features.count for each in networks)
        self.series = nn.Parameter(weight.new_zeros(len(weight), size, len(exponents)))

    @property
    def level(self) -> Tensor:
        return self.networks[0].level

    @property
    def spread(self) -> Tensor:
        return self.networks[0].spread

    def polynomials(self, scaled: Tensor) -> Tensor:
        """Evaluate the ψₛ (..., S) at scaled parameters (..., P)."""
        table = torch.stack([torch.ones_like(scaled), scaled], -2)
        while table.shape[-2] <= OPTIONS.highest_degree:  # Tₙ₊ₖ = 2 Tₙ Tₖ - Tₙ₋ₖ
            table = torch.cat([table, 2 * table[..., -1:, :] * table[..., 1:, :] - table[..., :-1, :].flip(-2)], -2)
        return table.gather(-2, self.exponents.expand(*scaled.shape[:-1], -1, -1)).prod(-1)

    @torch.no_grad()
    def member(self, scaled: Tensor) -> "Network | FamilyNetwork":
        """Give one member's network, which has no parameters among its inputs."""
        last, networks = self.series @ self.polynomials(scaled.to(self.series)), copy.deepcopy(self.networks)
        if self.shapes is None:
            weight, bias = layers_of(networks[0])[-1]
            weight[:], bias[:] = last[:, :-1], last[:, -1]
            return networks[0]
        member = FamilyNetwork(networks, np.zeros((1, 0), int), self.shapes).to(last.device)
        member.series.data = last[..., None]
        return member

    def forward(self, inputs: Tensor) -> Tensor:
        *by_network, scaled = inputs.split([*self._widths, self.exponents.shape[1]], 1)
        basis = []
        for network, own in zip(self.networks, by_network, strict=True):
            features = network._features
            neurons = own[:, : features.inner]
            for layer in layers_of(network, network.weights)[:-1]:
                neurons = torch.tanh(nn.functional.linear(neurons, *layer))
            basis += [neurons, own, features.polynomials.values(own[:, : len(features.matrix)])]
        last = self.series @ self.polynomials(scaled[0])  # all points belong to one member
        return self.level + self.spread * nn.functional.linear(torch.cat(basis, 1), last[:, :-1], last[:, -1])

    @torch.no_grad()
    def basis(self, inputs: Tensor) -> Tensor:
        """Give the jets (r, 1 + D, N) of the bⱼ, the last of which is 1, from those of the inputs."""
        basis = []
        for network, own in zip(self.networks, inputs[: sum(self._widths)].split(self._widths), strict=True):
            features = network._features
            jets = own[: features.inner]
            for weight, bias in layers_of(network)[:-1]:
                jets = torch.tensordot(weight, jets, 1)
                values = jets[:, :1].add_(bias[:, None, None]).tanh_()
                jets[:, 1:] *= 1 - values.square()
            scaled = own[: len(features.matrix)]
            polynomials = features.polynomials.jets_at(scaled[:, 0])
            if self.shapes is not None:  # their gradients are those in this network's shape
                moves = torch.tensordot(scaled.new_tensor(features.matrix).inverse(), scaled[:, 1:], 1)
                polynomials = with_gradients_by(moves.transpose(0, 1), polynomials)
            basis += [jets, own, polynomials]
        one = torch.zeros_like(inputs[:1])
        one[:, 0] = 1
        return torch.cat([*basis, one])


class FamilyModel(Model):
    """Its further inputs are the coordinates in any `shapes`, then any modes, and then the scaled parameters."""

    module: FamilyNetwork

    def _split(self, x: Tensor, further: Tensor | None, axis: int) -> tuple[Sequence[Tensor], Tensor | None, Tensor]:
        module = self.module
        assert further is not None
        sizes = [0 if module.shapes is None else module.shapes.shape[1], module.networks[0]._features.modes]
        shapes, modes, scaled = further.split([*sizes, module.exponents.shape[1]], axis)
        return shapes.split(x.shape[1], axis) if sizes[0] else (), modes if sizes[1] else None, scaled

    def lift(self, x: Tensor, materials: np.ndarray, further: Tensor | None = None) -> Tensor:
        shapes, modes, scaled = self._split(
            x, x.new_zeros(0, 1 + x.shape[1], len(x)) if further is None else further, 0
        )
        inputs = [] if shapes else [self.module.networks[0]._features.lift(x, materials, modes)]
        for network, shape in zip(self.module.networks, shapes, strict=False):
            own = network._features.lift(shape[:, 0].T, materials, modes)
            own = with_gradients_by(shape[:, 1:].transpose(0, 1), own)
            if modes is not None:  # whose gradients are those on the mesh already
                own[len(shape) : len(shape) + len(modes)] = modes / 2
            inputs.append(own)
            modes = None
        return moved(torch.cat([*inputs, scaled]), self.device, self.dtype)

    def values(self, x: Tensor, materials: np.ndarray, further: Tensor | None = None) -> Tensor:
        shapes, modes, scaled = self._split(x, x[:, :0] if further is None else further, 1)
        inputs = [
            network._features.values(shape, materials, modes if network._features.modes else None)
            for network, shape in zip(self.module.networks, shapes or [x], strict=True)
        ]
        return self._outputs(moved(torch.cat([*inputs, scaled], 1), self.device, self.dtype))

    def jets(self, inputs: Tensor) -> Tensor:
        has_graph = torch.is_grad_enabled() and self.module.series.requires_grad
        return super().jets(inputs) if has_graph else self.evaluate(inputs)

    @torch.no_grad()
    def evaluate(self, inputs: Tensor) -> Tensor:
        module = self.module
        last = module.series @ module.polynomials(inputs[len(inputs) - module.exponents.shape[1] :, 0, 0])
        jets = torch.tensordot(module.spread[:, None] * last, module.basis(inputs), 1)
        jets[:, 0] += module.level[:, None]
        return self.amplitude * jets


class MovedModel(Model):
    """A user's model of a family whose shape varies. The first of its further inputs are the member's coordinates."""

    def lift(self, x: Tensor, materials: np.ndarray, further: Tensor | None = None) -> Tensor:
        assert further is not None
        return moved(further, self.device, self.dtype)

    def values(self, x: Tensor, materials: np.ndarray, further: Tensor | None = None) -> Tensor:
        return self._outputs(self.lift(x, materials, further))


def other_shapes(family: Formulation) -> list[Formulation]:
    """State the members, if the shape varies, whose coordinates the network reads besides those of the mesh."""
    morph = family.domain.morph
    if morph is None or family.member_of is None:
        return []
    ends = OPTIONS.reach_of_shapes * np.eye(len(morph.names))
    members = map(morph.member_at, np.r_[ends, -ends] if 2 * len(ends) <= OPTIONS.most_shapes else ends)
    return [replace(formulation_of(family.member_of(each)), materials=family.materials) for each in members]


def default_family_network(
    shapes: Sequence[tuple[Formulation, list[Singularity]]], widths: Any, cutoff: bool, seed: Seed, modes: int
) -> FamilyNetwork:
    """Make the network for a family. Its `shapes` are the family itself and any members that differ from that in shape.

    Each has the singularities that get inputs. The other arguments are those of `default_network`.
    """
    (family, found), *others = shapes
    assert family.parameters is not None
    degree = OPTIONS.degree_in_space[family.mesh.points.shape[1]]
    if widths is None or widths == "paper":
        widths = [math.ceil(OPTIONS.neurons / len(shapes))]
    networks = [default_network(family, widths, found, cutoff, seed, modes, degree)]
    degree = round(OPTIONS.degree_in_other_shapes * degree)
    for number, (member, found) in enumerate(others):
        networks.append(default_network(member, widths, found, cutoff, Stream(seed).child(number).seed, 0, degree))
    points = torch.from_numpy(np.hstack([each.mesh.points for each, _ in shapes])) if others else None
    network = FamilyNetwork(networks, lowest_exponents(len(family.parameters), OPTIONS.most_terms), points)
    if not family.terms.quadratic:  # which may have no stiffness at a constant u
        weight = layers_of(networks[0])[-1][0]
        network.series.data[:, : weight.shape[1], 0] = weight
    return network


def ranks_of(exponents: np.ndarray) -> np.ndarray:
    """Say how high each ψₛ is, (S,), from its exponents (S, P)."""
    return (exponents**OPTIONS.sparsity).sum(1).round(9)


def lowest_exponents(count: int, most: int) -> np.ndarray:
    """List up to `most` exponents (S, count), the lowest first. All of degree 2 or less are among them."""
    most = max(most, math.comb(count + 2, 2))

    def lowest(exponents: Any, number: int) -> list[tuple[int, ...]]:
        listed = sorted(exponents)
        return [listed[each] for each in np.argsort(ranks_of(np.array(listed)), kind="stable")[:number]]

    found = level = [(0,) * count]
    for _ in range(OPTIONS.highest_degree):
        pairs = itertools.product(level, range(count))
        level = lowest({(*each[:i], each[i] + 1, *each[i + 1 :]) for each, i in pairs}, most)
        found = lowest(found + level, most + 1)
    # Exponents of equal rank go in or stay out together, so that no parameter is favoured.
    ranks = ranks_of(np.array(found))
    return np.array(found)[(ranks < ranks[-1]) | (len(found) <= most)]
