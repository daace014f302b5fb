"""The built-in network's jets and their derivatives, written out in torch.

This serves any device and any width. For a narrow network on the CPU, the kernels of `backpropagation` are faster.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ...devices import cpu_default
from ...threads import one_blas_thread
from .models import add_spans
from .network import Network, features_of, layers_of, outputs_of
from .products import product

_IN_CACHE = 1024  # points whose jets stay in the cache from one layer to the next


class Tape(NamedTuple):
    """What the forward pass keeps for the backward one."""

    features: Tensor  # (F, 1 + D, K) all but the polynomials
    basis: Tensor  # (B, K) the values from which the polynomials' jets follow
    layers: list[tuple[Tensor, Tensor | None]]  # each layer's input (n, 1 + D, K), with its tanh' (n, K)


class NetworkJets:
    """The `Model` of a Network: value and gradient go through the layers together, in one pass."""

    def __init__(self, network: Network) -> None:
        self.module = network
        self.parameters = [network.weights]
        self._features = features_of(network)
        self._has_polynomials = network.direct and len(self._features.polynomials.powers) > 0
        polynomials = torch.from_numpy(self._features.polynomials.jets)
        self._polynomials = polynomials.to(network.weights)
        self._sparse = csr_array(polynomials.flatten(1).numpy())  # few are not 0

    def lift(self, x: Tensor, materials: np.ndarray) -> Tensor:
        return self._features.lift(x, materials).to(self.module.weights)

    def values(self, x: Tensor, materials: np.ndarray) -> Tensor:
        return outputs_of(self.module, self._features.values(x, materials))

    def jets(self, inputs: Tensor) -> Tensor:
        return _Differentiable.apply(self, inputs, self.module.weights)

    def scale(self, factor: float) -> None:
        self.module.level *= factor
        self.module.spread *= factor

    def look(self, inputs: Tensor) -> Tensor:
        if inputs.shape[2] <= _IN_CACHE or not inputs.is_cpu:
            return self.run(inputs)[0]
        parts = inputs.chunk(math.ceil(inputs.shape[2] / _IN_CACHE), 2)
        return torch.cat([self.run(part)[0] for part in parts], 2)

    def run(self, inputs: Tensor) -> tuple[Tensor, Tape]:
        network = self.module
        *hidden, (weight, bias) = layers_of(network)
        features = inputs.contiguous()
        size = features.shape[1:]
        coordinates = features[: len(self._features.matrix), 0]
        basis = self._features.polynomials.basis(coordinates)

        jets = features[: self._features.inner]
        tape = Tape(features, basis, [(jets, None)])
        for matrix, offset in hidden:
            jets = product(matrix, jets.flatten(1)).view(-1, *size)
            # This is tanh, in a quarter of the time that torch's own takes.
            value = jets[:, 0].add_(offset[:, None]).mul_(2).sigmoid_().mul_(2).sub_(1)
            slope = torch.addcmul(value.new_ones(()), value, value, value=-1)
            jets[:, 1:].mul_(slope[:, None])
            tape.layers.append((jets, slope))

        # The last layer's columns are those of the neurons, then of the features, and then of the polynomials.
        weight = weight * network.spread[:, None]
        neurons = len(jets)
        result = weight[:, :neurons] @ jets.flatten(1)
        if network.direct:
            first_polynomial = neurons + len(features)
            result.addmm_(weight[:, neurons:first_polynomial], features.flatten(1))
            series = torch.tensordot(weight[:, first_polynomial:], self._polynomials, 1).flatten(0, 1)
            result += product(series, basis).view_as(result)
        result = result.view(-1, *size)
        result[:, 0].add_(torch.addcmul(network.level, network.spread, bias)[:, None])
        return result, tape

    def pull(self, tape: Tape, cotangent: Tensor) -> Tensor:
        gradient = torch.empty_like(self.module.weights)
        layers = layers_of(self.module, gradient)
        if self._has_polynomials:
            moments = product(cotangent.flatten(0, 1), tape.basis.T).view(len(cotangent), -1)
            moments = moments * self.module.spread[:, None]
            self._polynomial_columns(layers)[:] = moments @ self._polynomials.flatten(1).T
        backward = self._backward(tape, cotangent[:, :, None])
        for (weight, bias), (delta, sources) in zip(layers[::-1], backward, strict=True):
            for columns, source in sources:
                weight[:, columns] = product(delta.flatten(1), source.flatten(1).T)
            torch.sum(delta[:, 0, 0], 1, out=bias)
        return gradient

    def rows(self, inputs: Tensor, cotangents: Tensor, spans: list[slice], target: Tensor) -> None:
        layers = layers_of(self.module, target)
        tape = self.run(inputs)[1]
        if self._has_polynomials:
            self._polynomial_rows(tape, cotangents, spans, self._polynomial_columns(layers))
        for (weight, bias), (delta, sources) in zip(layers[::-1], self._backward(tape, cotangents), strict=True):
            for columns, source in sources:
                _outer_sums(delta, source, spans, weight[:, columns])
            add_spans(delta[:, 0], spans, bias)

    def _polynomial_columns(self, layers: list[tuple[Tensor, Tensor]]) -> Tensor:
        """View the part of the last layer's matrix that multiplies the polynomials."""
        last, _ = layers[-1]
        return last[:, -len(self._polynomials) :]

    def _polynomial_rows(self, tape: Tape, cotangents: Tensor, spans: list[slice], target: Tensor) -> None:
        """Fill `target` (O, polynomials, R, N) as `rows` does. The spans are summed on the basis, at far less cost."""
        scaled = (cotangents * self.module.spread[:, None, None, None]).flatten(0, 1)[:, None]
        moments = scaled.new_empty(len(scaled), len(tape.basis), *target.shape[2:])
        _outer_sums(scaled, tape.basis[:, None], spans, moments)
        for own, moment in zip(target, moments.view(len(target), -1, target[0, 0].numel()), strict=True):
            if own.is_cpu:
                own.copy_(torch.from_numpy(self._sparse @ moment.numpy()).view(own.shape))
            else:
                own.copy_((self._polynomials.flatten(1) @ moment).view(own.shape))

    def _backward(self, tape: Tape, cotangents: Tensor) -> Iterator[tuple[Tensor, list[tuple[slice, Tensor]]]]:
        """Go from the last layer to the first, and give the cotangent (n, 1 + D, R, K) of each one's sums.

        With it come the jets of the layer's inputs, in one or two parts, each with the columns that multiply it.
        """
        network = self.module
        delta = cotangents * network.spread[:, None, None, None]
        for (weight, _), (jets, slope) in zip(layers_of(network)[::-1], tape.layers[::-1], strict=True):
            sources = [(slice(0, len(jets)), jets)]
            if weight.shape[1] > len(jets):
                sources.append((slice(len(jets), len(jets) + len(tape.features)), tape.features))
            yield delta, sources
            if slope is not None:
                delta = product(weight[:, : len(jets)].T, delta.flatten(1)).view(-1, *delta.shape[1:])
                # The gradient depends on the sum through tanh' too, and tanh'' is -2 tanh tanh'.
                bend = delta[:, 1] * jets[:, 1, None]
                for channel in range(2, delta.shape[1]):
                    bend.addcmul_(delta[:, channel], jets[:, channel, None])
                delta.mul_(slope[:, None, None])[:, 0].addcmul_(bend, jets[:, 0, None], value=-2)


def _outer_sums(deltas: Tensor, sources: Tensor, spans: list[slice], target: Tensor) -> None:
    """Fill `target` (a, b, R, N) with the products of `deltas` (a, C, R, K) and `sources` (b, C, K).

    They are summed over the C channels, and over the spans as in `Model.rows`.
    """
    for span in spans:
        block = target[..., : span.stop - span.start]
        pairs = zip(deltas[:, None, ..., span].unbind(2), sources[:, :, None, span].unbind(1), strict=True)
        for channel, (delta, source) in enumerate(pairs):
            if channel == 0 and span.start == 0:
                torch.mul(delta, source, out=block)
            else:
                block.addcmul_(delta, source)


class _Differentiable(torch.autograd.Function):
    """Lends `run` and `pull` to autograd."""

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
