"""The built-in network's jets, and their derivatives in its weights.

A narrow network on the CPU uses the kernels of `passes`. Any other goes through autograd, as any model does.
"""

import itertools
import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.derivatives import in_torch_func
from ...support.devices import cpu_default, moved
from ...support.threads import one_blas_thread, with_helpers
from .models import Model
from .network import Network, outputs_of

_WIDEST = 64  # the blocks of wider layers leave the cache
_MOST_OUTPUTS = 12  # each takes a reverse pass, and with more the tape leaves the cache
_LEAST_SHARE = 1_500_000  # points × weights that repay the waking of a thread
_MOST_SHARES = 8  # of one sum; their number does not depend on the threads, and so neither does its rounding


class Tape(NamedTuple):
    features: np.ndarray  # (F, 1 + D, K)
    blocks: np.ndarray


class Backpropagation:
    """`evaluate`, `forward`, `backward` and `jacobian` of a `Model`. Threads may share one."""

    def __init__(self, network: Network) -> None:
        self._network, features = network, network._features
        widths = np.array([features.inner, *network.hidden, network.outputs])
        sizes = widths[1:-1] * (widths[:-2] + 1)
        self._layers = np.column_stack([np.cumsum(widths) - widths, widths, np.r_[0, 0, np.cumsum(sizes)]])
        self._n_rows, self._polynomials = int(widths[:-1].sum()), features.polynomials
        self._steps = self._polynomials.steps[: None if network.direct else 0]
        self._n_spare = max(self._n_rows, features.count + 1, 4 * network.outputs)

    @staticmethod
    def suits(network: Network) -> bool:
        weights = network.weights
        small = network.outputs <= _MOST_OUTPUTS and 0 < max(network.hidden, default=0) <= _WIDEST
        return small and weights.is_cpu and weights.dtype in (torch.float32, torch.float64)

    def evaluate(self, inputs: Tensor) -> Tensor:
        return self.forward(inputs, taped=False)[0]

    @np.errstate(all="ignore")  # the caller reports an energy that is not finite
    def forward(self, inputs: Tensor, taped: bool = True) -> tuple[Tensor, Tape]:
        network, passes, count = self._network, _passes(), inputs.shape[2]
        weights, features = network.weights.detach().numpy(), np.ascontiguousarray(inputs.numpy())
        if features.dtype != weights.dtype or len(features) < self._layers[0, 1]:
            raise ValueError("These inputs are not this network's.")  # the kernels check nothing
        if count < passes.LANES:
            features = np.pad(features, ((0, 0), (0, 0), (0, passes.LANES - count)))
        blocks, rows = -(-features.shape[2] // passes.LANES), (1 + network.outputs) * self._n_rows
        tape = Tape(features, _aligned((blocks * rows * taped, passes.LANES), weights.dtype))
        jets, series = np.empty((network.outputs, *features.shape[1:]), weights.dtype), self._series(weights)

        def evaluate(share: tuple[int, int]) -> None:
            own = tape if taped else Tape(features, _aligned((rows, passes.LANES), weights.dtype))
            passes.evaluate(*self._arguments(own, *share), series, jets)

        with_helpers(evaluate, self._shares(blocks, torch.get_num_threads()))
        jets *= network.spread.numpy()[:, None, None]
        jets[:, 0] += network.level.numpy()[:, None]
        return torch.from_numpy(jets[..., :count]), tape

    @np.errstate(all="ignore")
    def backward(self, tape: Tape, cotangent: Tensor) -> Tensor:
        passes, count = _passes(), cotangent.shape[2]
        blocks = -(-tape.features.shape[2] // passes.LANES)
        given, dtype = cotangent.numpy() * self._network.spread.numpy()[:, None, None], tape.blocks.dtype
        # The points that the last block shares with the one before count only once.
        whole, overlap = (blocks - 1) * passes.LANES, blocks * passes.LANES - tape.features.shape[2]
        cotangents, places = np.zeros((*given.shape[:2], 1, blocks * passes.LANES), dtype), np.zeros(blocks, np.int64)
        cotangents[:, :, 0, :whole] = given[..., :whole]
        cotangents[:, :, 0, whole + overlap : count + overlap] = given[..., whole:]

        def summed(share: tuple[int, int]) -> np.ndarray:
            total = _aligned((1, 1, len(self._network.weights), passes.LANES // 4), dtype)
            total.fill(0)
            passes.differentiate(*self._arguments(tape, *share), cotangents, places, total)
            return total[0, 0]

        first, *others = with_helpers(summed, self._shares(blocks, _MOST_SHARES))
        return torch.from_numpy(sum(others, first) @ np.ones(first.shape[1], dtype))

    @np.errstate(all="ignore")
    def jacobian(self, inputs: Tensor, cotangents: Tensor, spans: list[slice], target: Tensor) -> None:
        passes, (size, rank, count) = _passes(), target.shape
        # Each span is filled up to whole blocks with points that count for nothing.
        counts = [-(-(span.stop - span.start) // passes.LANES) for span in spans]
        points = np.concatenate([s.start + np.arange(n * passes.LANES) for s, n in zip(spans, counts, strict=True)])
        real = points < np.repeat([span.stop for span in spans], np.multiply(counts, passes.LANES))
        tape = self.forward(torch.from_numpy(inputs.numpy().take(points, 2, mode="clip")))[1]
        scaled = cotangents.numpy().take(points, 3, mode="clip").astype(tape.blocks.dtype, copy=False)
        scaled *= self._network.spread.numpy()[:, None, None, None] * real
        places = np.concatenate([np.arange(each) for each in counts])
        found = _aligned((counts[0], rank, size, passes.LANES), tape.blocks.dtype)
        found.fill(0)
        passes.differentiate(*self._arguments(tape, 0, len(places)), scaled, places, found)
        for start, block in zip(range(0, count, passes.LANES), found, strict=True):
            target.numpy()[..., start : start + passes.LANES] = block[..., : count - start].transpose(1, 0, 2)

    def _series(self, weights: np.ndarray) -> np.ndarray:
        if not len(self._steps):
            return weights[:0]
        table, outputs = self._polynomials.jets, self._network.outputs
        last = weights[self._layers[-1, 2] : -outputs].reshape(outputs, -1)
        return (last[:, -len(table) :] @ table.reshape(len(table), -1)).astype(weights.dtype).ravel()

    def _arguments(self, tape: Tape, start: int, end: int) -> tuple[object, ...]:
        """Those with which both kernels begin."""
        weights = self._network.weights.detach().numpy()
        work = _aligned((4 * self._n_spare, tape.blocks.shape[1]), weights.dtype)
        return weights, self._layers, self._steps, tape.features, start, end, tape.blocks, work

    def _shares(self, blocks: int, most: int) -> list[tuple[int, int]]:
        """Split the blocks among at most so many tasks."""
        worth = blocks * _passes().LANES * len(self._network.weights) // _LEAST_SHARE
        parts = max(min(worth // 2 * 2, most), 1)
        return list(itertools.pairwise(blocks * part // parts for part in range(parts + 1)))


def _passes() -> ModuleType:
    """They import Numba, which a program that evaluates no network should not wait for."""
    from . import passes

    return passes


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that begins on a cache line, so that no vector load straddles two."""
    room = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, room, -room.__array_interface__["data"][0] % 64)


class NetworkModel(Model):
    """Its inputs are all the network's features but the polynomials, which follow from the first few."""

    module: Network

    def scale(self, factor: float) -> None:
        self.module.level *= factor
        self.module.spread *= factor

    def lift(self, x: Tensor, materials: np.ndarray, further: Tensor | None = None) -> Tensor:
        return moved(self.module._features.lift(x, materials, further), self.device, self.dtype)

    def values(self, x: Tensor, materials: np.ndarray, further: Tensor | None = None) -> Tensor:
        return self.call(moved(self.module._features.values(x, materials, further), self.device, self.dtype))

    def call(self, inputs: Tensor, parameters: dict[str, Tensor] | None = None) -> Tensor:
        return outputs_of(self.module, inputs, self.module.weights if parameters is None else parameters["weights"])

    def jets(self, inputs: Tensor) -> Tensor:
        passes = passes_of(self)
        has_tangent = torch.autograd.forward_ad.unpack_dual(self.module.weights).tangent is not None
        if in_torch_func() or has_tangent or not isinstance(passes, Backpropagation):
            return super().jets(inputs)
        return _Compiled.apply(self, passes, inputs, self.module.weights)


def passes_of(model: Model) -> Model | Backpropagation:
    """Give whichever has the quickest `evaluate`, `forward`, `backward` and `jacobian` for a model."""
    if isinstance(model, NetworkModel) and Backpropagation.suits(model.module):
        return Backpropagation(model.module)
    return model


class _Compiled(torch.autograd.Function):
    """Lends the kernels to autograd. A derivative that is itself to be differentiated is left to autograd."""

    @staticmethod
    def forward(ctx: Any, model: NetworkModel, passes: Backpropagation, inputs: Tensor, weights: Tensor) -> Tensor:
        jets, ctx.tape = passes.forward(inputs)
        ctx.model, ctx.passes = model, passes
        ctx.save_for_backward(inputs, weights)
        return jets.clone()

    @staticmethod
    @one_blas_thread()
    @cpu_default
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, None, None, Tensor]:  # type: ignore[override]
        inputs, weights = ctx.saved_tensors  # raises if the weights have changed since the forward pass
        if not torch.is_grad_enabled() and not in_torch_func():
            return None, None, None, ctx.passes.backward(ctx.tape, cotangent.detach())
        with torch.enable_grad():
            jets = ctx.model._jets(inputs, {"weights": weights}, graph=True)
        return None, None, None, torch.autograd.grad(jets, weights, cotangent, create_graph=True)[0]
