"""The built-in network, with its derivatives written by hand."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import MeshquadError, whole_number
from ..rules import Seed, Stream
from .features import Features

Tape = list[tuple[Tensor, Tensor | None]]  # the features, then each layer's input (n, 1 + D, K) with its tanh' (n, K)


class Network(nn.Module):
    """A tanh network from points (N, D) to (N, outputs), through layers of the widths `hidden`.

    `inputs` is D, and the points are then taken to lie about the unit cube. The defaults give the network of Taylor
    and Pardo. Weights follow Glorot's uniform law, times `gain` in the first layer. With `direct`, the inputs also
    reach the last layer. All the weights are in the one tensor `weights`.
    """

    level: Tensor
    spread: Tensor

    def __init__(
        self,
        inputs: int | Features,
        hidden: Sequence[int] = (30, 30, 30),
        outputs: int = 1,
        *,
        gain: float = 1.0,
        direct: bool = False,
        seed: Seed = None,
    ) -> None:
        super().__init__()
        self.features = inputs if isinstance(inputs, Features) else Features.unit(whole_number("inputs", inputs))
        self.hidden = tuple(whole_number("A layer's width", width) for width in hidden)
        self.outputs, self.direct = whole_number("outputs", outputs), direct and bool(self.hidden)
        widths = [self.features.inner, *self.hidden]
        self._shapes = [(b, a) for a, b in itertools.pairwise(widths)]
        self._shapes.append((outputs, widths[-1] + self.features.count * self.direct))
        self._sizes = [size for rows, columns in self._shapes for size in (rows * columns, rows)]
        self.weights = nn.Parameter(2 * Stream(seed).uniform(sum(self._sizes)) - 1)
        for number, (weight, bias) in enumerate(self.layers()):
            weight *= math.sqrt(6 / sum(weight.shape)) * (gain if number == 0 else 1)
            bias *= 0.25 * (gain if number == 0 else 1) if number < len(self.hidden) else 0
        # The output is level + spread × the last layer, so that the weights stay near 1 in any units.
        self.register_buffer("level", torch.zeros(outputs, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(outputs, dtype=torch.float64))

    def layers(self, flat: Tensor | None = None) -> list[tuple[Tensor, Tensor]]:
        """Each layer's matrix and bias, as views of `flat` (P, ...), by default of the weights themselves."""
        parts = (self.weights.detach() if flat is None else flat).split(self._sizes)
        return [(parts[2 * i].unflatten(0, shape), parts[2 * i + 1]) for i, shape in enumerate(self._shapes)]

    def forward(self, x: Tensor) -> Tensor:
        *inner, (weight, bias) = self.layers(self.weights)
        if self.features.count > len(self.features.matrix):
            raise MeshquadError("This network's inputs are made for its problem. Evaluate it through its Trial.")
        values = inputs = ((x - x.new_tensor(self.features.centre)) @ x.new_tensor(self.features.matrix).T).to(weight)
        for layer in inner:
            values = torch.tanh(nn.functional.linear(values, *layer))
        values = torch.cat([values, inputs], 1) if self.direct else values
        return self.level + self.spread * nn.functional.linear(values, weight, bias)


class NetworkJets:
    """The `Model` of a Network: value and gradient go through the layers together, in one pass."""

    def __init__(self, network: Network) -> None:
        self.module = network
        self.parameters = [network.weights]

    def lift(self, x: Tensor, materials: np.ndarray) -> Tensor:
        return self.module.features.jets(x, materials).to(self.module.weights)

    def jets(self, inputs: Tensor) -> Tensor:
        return _Differentiable.apply(self, inputs, self.module.weights)

    def run(self, inputs: Tensor) -> tuple[Tensor, Tape]:
        network = self.module
        *inner, (weight, bias) = network.layers()
        jets, size = inputs[: network.features.inner], inputs.shape[1:]
        tape: Tape = [(inputs, None), (jets, None)]
        for matrix, offset in inner:
            jets = (matrix @ jets.flatten(1)).view(-1, *size)
            # This is tanh, in a quarter of the time that torch's own takes.
            value = jets[:, 0].add_(offset[:, None]).mul_(2).sigmoid_().mul_(2).sub_(1)
            slope = torch.addcmul(value.new_ones(()), value, value, value=-1)
            jets[:, 1:].mul_(slope[:, None])
            tape.append((jets, slope))
        weight = weight * network.spread[:, None]
        result = weight[:, : len(jets)] @ jets.flatten(1)
        if network.direct:
            result.addmm_(weight[:, len(jets) :], inputs.flatten(1))
        result = result.view(-1, *size)
        result[:, 0].add_(torch.addcmul(network.level, network.spread, bias)[:, None])
        return result, tape

    def pull(self, tape: Tape, cotangent: Tensor) -> Tensor:
        flat = torch.empty_like(self.module.weights)
        for (weight, bias), (delta, sources) in zip(
            reversed(self.module.layers(flat)), self._backward(tape, cotangent[:, :, None]), strict=True
        ):
            for columns, source in sources:
                weight[:, columns] = delta.flatten(1) @ source.flatten(1).T
            torch.sum(delta[:, 0, 0], 1, out=bias)
        return flat

    def rows(self, tape: Tape, cotangents: Tensor) -> Tensor:
        flat = cotangents.new_empty(len(self.module.weights), *cotangents.shape[2:])
        for (weight, bias), (delta, sources) in zip(
            reversed(self.module.layers(flat)), self._backward(tape, cotangents), strict=True
        ):
            for columns, source in sources:
                block = torch.mul(delta[:, None, 0], source[:, 0, None], out=weight[:, columns])
                for channel in range(1, delta.shape[1]):
                    block.addcmul_(delta[:, None, channel], source[:, channel, None])
            bias.copy_(delta[:, 0])
        return flat

    def _backward(self, tape: Tape, cotangents: Tensor) -> Iterator[tuple[Tensor, list[tuple[slice, Tensor]]]]:
        """From the last layer to the first: the cotangent (n, 1 + D, R, K) of its sums, and its inputs."""
        network = self.module
        delta = cotangents * network.spread[:, None, None, None]
        for number, (weight, _) in reversed(list(enumerate(network.layers()))):
            jets, slope = tape[1 + number]
            sources = [(slice(0, len(jets)), jets)]
            if weight.shape[1] > len(jets):
                sources.append((slice(len(jets), None), tape[0][0]))
            yield delta, sources
            if slope is not None:
                delta = (weight[:, : len(jets)].T @ delta.flatten(1)).view(-1, *delta.shape[1:])
                bend = delta[:, 1] * jets[:, 1, None]
                for channel in range(2, delta.shape[1]):
                    bend.addcmul_(delta[:, channel], jets[:, channel, None])
                delta.mul_(slope[:, None, None])[:, 0].addcmul_(bend, jets[:, 0, None], value=-2)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, model: NetworkJets, inputs: Tensor, weights: Tensor) -> Tensor:
        jets, ctx.tape = model.run(inputs)
        ctx.model = model
        ctx.save_for_backward(weights)
        return jets.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, None, Tensor]:  # type: ignore[override]
        _ = ctx.saved_tensors  # raises if the weights have changed since the forward pass
        return None, None, ctx.model.pull(ctx.tape, cotangent)
