"""The built-in network."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...rules import Seed, Stream
from ...support.devices import cpu_default
from ...support.errors import MeshquadError, whole_number
from ...support.memory import check_memory
from .features import Features

_BIAS_RANGE = 0.25  # of the hidden layers' first biases, either side of zero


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

    @cpu_default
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
        if not isinstance(inputs, Features):
            count = whole_number("inputs", inputs)
            check_memory(f"A network with inputs={count}", 8 * count**2)  # the matrix that scales them
            inputs = Features.unit(count)
        self._features = inputs
        self.hidden = tuple(whole_number("A layer's width", width) for width in hidden)
        self.outputs = whole_number("outputs", outputs)
        self.direct = direct and bool(self.hidden)

        widths = [self._features.inner, *self.hidden]
        last_columns = widths[-1]
        if self.direct:
            last_columns += self._features.count
        self._shapes = [(rows, columns) for columns, rows in itertools.pairwise(widths)]
        self._shapes.append((self.outputs, last_columns))
        self._sizes = [size for rows, columns in self._shapes for size in (rows * columns, rows)]
        described = f"A network with inputs={widths[0]}, hidden layers {list(self.hidden)} and outputs={outputs}"
        check_memory(described, 16 * sum(self._sizes), "Make it narrower.")  # the weights and their gradient

        self.weights = nn.Parameter(2 * Stream(seed).uniform(sum(self._sizes)) - 1)
        for number, (weight, bias) in enumerate(layers_of(self)):
            weight *= math.sqrt(6 / sum(weight.shape))
            bias *= _BIAS_RANGE if number < len(self.hidden) else 0
        self.register_buffer("level", torch.zeros(outputs, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(outputs, dtype=torch.float64))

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
        return outputs_of(self, self._features.values(x, None).to(self.weights), self.weights)


def features_of(network: Network) -> Features:
    """Give the inputs of a network."""
    return network._features


def layers_of(network: Network, flat: Tensor | None = None) -> list[tuple[Tensor, Tensor]]:
    """Give each layer's matrix and bias, as views of `flat` (P, ...), by default of the weights themselves."""
    if flat is None:
        flat = network.weights.detach()
    parts = flat.split(network._sizes)
    return [(parts[2 * i].unflatten(0, shape), parts[2 * i + 1]) for i, shape in enumerate(network._shapes)]


def outputs_of(network: Network, inputs: Tensor, weights: Tensor) -> Tensor:
    """Evaluate a network, (N, O), in plain torch, from the values (N, F) of its inputs but the polynomials."""
    *hidden, (weight, bias) = layers_of(network, weights)
    features = network._features
    values = inputs[:, : features.inner]
    for layer in hidden:
        values = torch.tanh(nn.functional.linear(values, *layer))
    if network.direct:
        values = torch.cat([values, inputs, features.polynomials.values(inputs[:, : len(features.matrix)])], 1)
    return network.level + network.spread * nn.functional.linear(values, weight, bias)
