"""The built-in network, with its derivatives written by hand."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor, nn

from ...devices import cpu_default, cpu_default_methods
from ...errors import MeshquadError, whole_number
from ...rules import Seed, Stream
from ...threads import one_blas_thread
from .features import Features
from .models import add_spans
from .products import product

_IN_CACHE = 1024  # points


class Tape(NamedTuple):
    features: Tensor  # (F, 1 + D, K) all but the polynomials
    basis: Tensor  # (B, K) the values from which the polynomials' jets follow
    layers: list[tuple[Tensor, Tensor | None]]  # each layer's input (n, 1 + D, K), with its tanh' (n, K)


@cpu_default_methods
class Network(nn.Module):
    """A tanh network from points (N, D) to values (N, outputs), for use as a `model`.

    The defaults give the network of Taylor and Pardo. Its first weights follow Glorot's uniform law.

    Parameters
    ----------
    inputs : int
        D, the number of coordinates. The points are taken to lie about the unit cube.
    hidden : sequence of int
        The widths of the hidden layers.
    outputs : int
        The number of values at each point.
    direct : bool
        Whether the inputs also reach the last layer.
    seed : int, optional
        Makes the first weights repeatable.

    Attributes
    ----------
    weights : torch.nn.Parameter (P,)
        Each layer's matrix and then its bias, all in one flat tensor.
    level, spread : Tensor (outputs,)
        The output is level + spread × the last layer, so that the weights can stay near 1 in any units.

    Examples
    --------
    >>> import meshquad as mq
    >>> len(mq.Network(2, [5]).weights)  # 2 × 5 + 5, and 5 + 1
    21
    """

    level: Tensor
    spread: Tensor

    def __init__(
        self,
        inputs: int | Features,
        hidden: Sequence[int] = (30, 30, 30),
        outputs: int = 1,
        *,
        direct: bool = False,
        seed: Seed = None,
    ) -> None:
        super().__init__()
        self._features = inputs if isinstance(inputs, Features) else Features.unit(whole_number("inputs", inputs))
        self.hidden = tuple(whole_number("A layer's width", width) for width in hidden)
        self.outputs, self.direct = whole_number("outputs", outputs), direct and bool(self.hidden)
        widths = [self._features.inner, *self.hidden]
        self._shapes = [(b, a) for a, b in itertools.pairwise(widths)]
        self._shapes.append((outputs, widths[-1] + self._features.count * self.direct))
        self._sizes = [size for rows, columns in self._shapes for size in (rows * columns, rows)]
        self.weights = nn.Parameter(2 * Stream(seed).uniform(sum(self._sizes)) - 1)
        for number, (weight, bias) in enumerate(self._layers()):
            weight *= math.sqrt(6 / sum(weight.shape))
            bias *= 0.25 if number < len(self.hidden) else 0
        self.register_buffer("level", torch.zeros(outputs, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(outputs, dtype=torch.float64))

    def _layers(self, flat: Tensor | None = None) -> list[tuple[Tensor, Tensor]]:
        """Each layer's matrix and bias, as views of `flat` (P, ...), by default of the weights themselves."""
        parts = (self.weights.detach() if flat is None else flat).split(self._sizes)
        return [(parts[2 * i].unflatten(0, shape), parts[2 * i + 1]) for i, shape in enumerate(self._shapes)]

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the network.

        Parameters
        ----------
        x : Tensor (N, D)

        Returns
        -------
        Tensor (N, outputs)
        """
        if self._features.count > len(self._features.matrix):
            raise MeshquadError("This network's inputs are made for its problem. Evaluate it through its Trial.")
        return self._of_inputs(self._features.values(x, None))

    def _of_inputs(self, inputs: Tensor) -> Tensor:
        *inner, (weight, bias) = self._layers(self.weights)
        inputs = inputs.to(weight)
        values = inputs[:, : self._features.inner]
        for layer in inner:
            values = torch.tanh(nn.functional.linear(values, *layer))
        values = torch.cat([values, inputs], 1) if self.direct else values
        return self.level + self.spread * nn.functional.linear(values, weight, bias)


def features_of(network: Network) -> Features:
    """Give the inputs of a network."""
    return network._features


def layers_of(network: Network, flat: Tensor | None = None) -> list[tuple[Tensor, Tensor]]:
    """Give each layer's matrix and bias, as views of `flat` (P, ...), by default of the weights themselves."""
    return network._layers(flat)


class NetworkJets:
    """The `Model` of a Network: value and gradient go through the layers together, in one pass."""

    def __init__(self, network: Network) -> None:
        self.module = network
        self.parameters = [network.weights]
        polynomials = torch.from_numpy(network._features.polynomials.jets)
        self._polynomials = polynomials.to(network.weights)
        self._sparse = csr_array(polynomials.flatten(1).numpy())  # few are not 0

    def lift(self, x: Tensor, materials: np.ndarray) -> Tensor:
        return self.module._features.lift(x, materials).to(self.module.weights)

    def values(self, x: Tensor, materials: np.ndarray) -> Tensor:
        return self.module._of_inputs(self.module._features.values(x, materials))

    def jets(self, inputs: Tensor) -> Tensor:
        return _Differentiable.apply(self, inputs, self.module.weights)

    def scale(self, factor: float) -> None:
        self.module.level *= factor
        self.module.spread *= factor

    def look(self, inputs: Tensor) -> Tensor:
        if inputs.shape[2] <= _IN_CACHE or not inputs.is_cpu:
            return self.run(inputs)[0]
        return torch.cat([self.run(part)[0] for part in inputs.chunk(-(-inputs.shape[2] // _IN_CACHE), 2)], 2)

    def run(self, inputs: Tensor) -> tuple[Tensor, Tape]:
        network = self.module
        *inner, (weight, bias) = network._layers()
        features = inputs.contiguous()
        basis = network._features.polynomials.basis(features[: len(network._features.matrix), 0])
        jets, size = features[: network._features.inner], features.shape[1:]
        tape = Tape(features, basis, [(jets, None)])
        for matrix, offset in inner:
            jets = product(matrix, jets.flatten(1)).view(-1, *size)
            # This is tanh, in a quarter of the time that torch's own takes.
            value = jets[:, 0].add_(offset[:, None]).mul_(2).sigmoid_().mul_(2).sub_(1)
            slope = torch.addcmul(value.new_ones(()), value, value, value=-1)
            jets[:, 1:].mul_(slope[:, None])
            tape.layers.append((jets, slope))
        weight, split = weight * network.spread[:, None], len(jets) + len(features)
        result = weight[:, : len(jets)] @ jets.flatten(1)
        if network.direct:
            result.addmm_(weight[:, len(jets) : split], features.flatten(1))
            result += product(torch.tensordot(weight[:, split:], self._polynomials, 1).flatten(0, 1), basis).view_as(
                result
            )
        result = result.view(-1, *size)
        result[:, 0].add_(torch.addcmul(network.level, network.spread, bias)[:, None])
        return result, tape

    def pull(self, tape: Tape, cotangent: Tensor) -> Tensor:
        flat = torch.empty_like(self.module.weights)
        layers = self.module._layers(flat)
        if len(self._polynomials) and self.module.direct:
            moments = (
                product(cotangent.flatten(0, 1), tape.basis.T).view(len(cotangent), -1) * self.module.spread[:, None]
            )
            layers[-1][0][:, -len(self._polynomials) :] = moments @ self._polynomials.flatten(1).T
        for (weight, bias), (delta, sources) in zip(
            layers[::-1], self._backward(tape, cotangent[:, :, None]), strict=True
        ):
            for columns, source in sources:
                weight[:, columns] = product(delta.flatten(1), source.flatten(1).T)
            torch.sum(delta[:, 0, 0], 1, out=bias)
        return flat

    def rows(self, inputs: Tensor, cotangents: Tensor, spans: list[slice], target: Tensor) -> None:
        layers, tape = self.module._layers(target), self.run(inputs)[1]
        if len(self._polynomials) and self.module.direct:
            # The sum over each point's projections is taken on the basis, where it costs far less.
            scaled = (cotangents * self.module.spread[:, None, None, None]).flatten(0, 1)[:, None]
            moments = scaled.new_empty(len(scaled), len(tape.basis), *target.shape[1:])
            _outer_sums(scaled, tape.basis[:, None], spans, moments)
            block = layers[-1][0][:, -len(self._polynomials) :]
            for own, moment in zip(block, moments.view(len(block), -1, target[0].numel()), strict=True):
                found = (
                    torch.from_numpy(self._sparse @ moment.numpy())
                    if own.is_cpu
                    else self._polynomials.flatten(1) @ moment
                )
                own.copy_(found.view(own.shape))
        for (weight, bias), (delta, sources) in zip(layers[::-1], self._backward(tape, cotangents), strict=True):
            for columns, source in sources:
                _outer_sums(delta, source, spans, weight[:, columns])
            add_spans(delta[:, 0], spans, bias)

    def _backward(self, tape: Tape, cotangents: Tensor) -> Iterator[tuple[Tensor, list[tuple[slice, Tensor]]]]:
        """From the last layer to the first: the cotangent (n, 1 + D, R, K) of its sums, and its inputs' jets."""
        network = self.module
        delta = cotangents * network.spread[:, None, None, None]
        for (weight, _), (jets, slope) in zip(network._layers()[::-1], tape.layers[::-1], strict=True):
            sources = [(slice(0, len(jets)), jets)]
            if weight.shape[1] > len(jets):
                sources.append((slice(len(jets), len(jets) + len(tape.features)), tape.features))
            yield delta, sources
            if slope is not None:
                delta = product(weight[:, : len(jets)].T, delta.flatten(1)).view(-1, *delta.shape[1:])
                bend = delta[:, 1] * jets[:, 1, None]
                for channel in range(2, delta.shape[1]):
                    bend.addcmul_(delta[:, channel], jets[:, channel, None])
                delta.mul_(slope[:, None, None])[:, 0].addcmul_(bend, jets[:, 0, None], value=-2)


def _outer_sums(deltas: Tensor, sources: Tensor, spans: list[slice], target: Tensor) -> None:
    """Fill `target` (a, b, R, N) with the products of `deltas` (a, C, R, K) and `sources` (b, C, K), summed over C and
    over the spans."""
    for span in spans:
        block = target[..., : span.stop - span.start]
        pairs = zip(deltas[:, None, ..., span].unbind(2), sources[:, :, None, span].unbind(1), strict=True)
        for channel, (delta, source) in enumerate(pairs):
            block.addcmul_(delta, source) if channel or span.start else torch.mul(delta, source, out=block)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, model: NetworkJets, inputs: Tensor, weights: Tensor) -> Tensor:
        jets, ctx.tape = model.run(inputs)
        ctx.model = model
        ctx.save_for_backward(weights)
        return jets.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    @one_blas_thread()
    @cpu_default
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, None, Tensor]:  # type: ignore[override]
        _ = ctx.saved_tensors  # raises if the weights have changed since the forward pass
        return None, None, ctx.model.pull(ctx.tape, cotangent)
