"""The built-in network, and the default widths, inputs and first weights that suit a problem."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor, nn

from ...problems import Formulation
from ...rules import Seed, Stream
from ...support.devices import cpu_default
from ...support.errors import MeshquadError, concerning, whole_number
from ...support.memory import check_memory
from . import singularities
from .features import Features, Polynomials, Singularity


@dataclass(frozen=True)
class NetworkOptions:
    """The default network's size, inputs and first weights."""

    widths: dict[int, int] = field(default_factory=lambda: {1: 12, 2: 14, 3: 17})
    """By the number of coordinates, the layers' width for one component and an effort of 1."""
    widening: float = 0.15
    """The width grows as this power of the components and of the effort."""
    min_effort: float = 0.3
    """Less effort than this makes the network no narrower."""
    weights_per_polynomial: int = 5
    """There is at most one polynomial input for so many weights of the hidden layers."""
    min_degree: int = 3
    """The polynomials have at least this degree."""
    max_degree: int = 12
    """They have at most this one."""
    thin: float = 0.05
    """A body is a plate or a bar where it spans less than this share of its length."""
    thin_degrees: dict[int, int] = field(default_factory=lambda: {1: 2, 2: 4})
    """By the number of thin axes, the degree across them. A plate thins as z², and a bar warps as y³z."""
    roundness: float = 0.3
    """A body keeps the mesh's own axes if its least variance is over this share of its greatest."""
    flat: float = 1e-6
    """Along an axis with less than this share of the longest span, the mesh is flat and is not stretched."""
    stretch: float = 0.75
    """A thin body is stretched across by this power of its aspect ratio."""
    min_range: float = 1e-3
    """A singular function that varies less than this over the mesh is scaled up no further."""
    bias_range: float = 0.25
    """The hidden layers' first biases lie within this of zero."""
    coordinate_gain: int = 3
    """The default network's first weights on the coordinates lie within this of zero."""
    coordinate_gain_in_1d: int = 8
    """The same on a line."""
    bias_gain: int = 4
    """Its first layer's biases are multiplied by this."""
    hidden_gain: float = 1.5
    """Glorot's weights are multiplied by this in its other hidden layers."""
    output_gain: float = 0.15
    """They are multiplied by this in its last layer."""
    output_spread: int = 3
    """Its output is scaled by this many times the problem's guess at the spread of u."""


OPTIONS = NetworkOptions()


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
            bias *= OPTIONS.bias_range if number < len(self.hidden) else 0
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


def default_widths(formulation: Formulation, effort: float) -> tuple[int, ...]:
    """Choose the hidden layers' widths. Three narrow layers do better than two wide ones with as many parameters."""
    width = OPTIONS.widths[formulation.mesh.points.shape[1]]
    factor_of_effort = max(effort, OPTIONS.min_effort) ** OPTIONS.widening
    return (round(width * formulation.components**OPTIONS.widening * factor_of_effort),) * 3


def singularities_of(formulation: Formulation, jumps: np.ndarray) -> list[Singularity]:
    """Find the corners, edges and holes that get inputs of their own. The Dirichlet data jump at `jumps` (J, D)."""
    if (
        formulation.domain.moves
    ):  # singular functions stay where they are, and their cuts would cross a boundary that moves
        return []
    return singularities.find(formulation, jumps)


def default_network(
    formulation: Formulation,
    widths: str | Sequence[int] | None,
    found: list[Singularity],
    cutoff: bool,
    seed: Seed,
    modes: int = 0,
    degree: int | None = None,
) -> Network:
    """Make a network for a problem.

    Parameters
    ----------
    formulation : Formulation
    widths : sequence of int, "paper" or None
        As the `network` of `Trial`.
    found : list of Singularity
        Those that get inputs.
    cutoff : bool
        Whether a cutoff adds the level of u, so that the network must not.
    seed : Seed
    modes : int
        How many of the mesh's modes are inputs.
    degree : int, optional
        That of the polynomials; by default to suit the widths.
    """
    low, high = formulation.domain.extent
    dim = len(low)
    if widths == "paper":
        features = Features(
            ((low + high) / 2).tolist(), (np.eye(dim) / formulation.domain.length).tolist(), modes=modes
        )
        return Network(features, outputs=formulation.components, seed=seed)
    if not isinstance(widths, list | tuple | None):
        raise MeshquadError(
            f'network must be "paper" or a list of widths such as [20, 20], not {widths!r}.', key="network"
        )

    with concerning("network"):
        widths = [whole_number("A layer's width", width) for width in widths or default_widths(formulation, 1)]
    materials = int(formulation.materials.max()) + 1
    features = replace(_features(formulation, found, degree or _degree(dim, widths)), modes=modes)
    network = Network(features, widths, formulation.components * materials, direct=True, seed=seed)
    level, spread, _ = formulation.scales
    if cutoff:
        held = np.any([np.zeros(len(level), bool), *(each.mask for each in formulation.constraints.on_facets)], 0)
        network.level[: len(level)] = level * level.new_tensor(~held)
    else:
        network.level[:] = level.repeat(materials)
    network.spread[:] = OPTIONS.output_spread * spread or 1
    # A random displacement of a slender body has far more energy than its solution, so that starts from rest.
    _steepen(network, dim, at_rest=not spread or formulation.slender)
    return network


def _steepen(network: Network, dim: int, at_rest: bool) -> None:
    """Rescale a new network's weights. If it starts `at_rest`, its output is constant.

    Steep first neurons, with their steps spread over the mesh, make Gauss-Newton's Jacobian far better conditioned
    than Glorot's do.
    """
    (first, bias), *hidden, (last, _) = layers_of(network)
    first *= math.sqrt(sum(first.shape) / 6)  # which undoes Glorot's factor
    first[:, :dim] *= OPTIONS.coordinate_gain_in_1d if dim == 1 else OPTIONS.coordinate_gain
    first[:, dim:] /= math.sqrt(max(first.shape[1] - dim, 1))
    bias *= OPTIONS.bias_gain
    for weight, _ in hidden:
        weight *= OPTIONS.hidden_gain
    width = network.hidden[-1]
    last[:, :width] *= 0 if at_rest else OPTIONS.output_gain
    last[:, width:] = 0  # the inputs that reach the last layer directly


def _degree(dim: int, widths: list[int]) -> int:
    """Choose the degree of the polynomials that reach the last layer, and settle the smooth part of u."""
    weights = np.dot(np.add(widths, 1), [dim, *widths[:-1]])
    for degree in range(OPTIONS.max_degree, OPTIONS.min_degree, -1):
        if math.comb(degree + dim, dim) <= weights / OPTIONS.weights_per_polynomial:
            return degree
    return OPTIONS.min_degree


def _features(formulation: Formulation, found: list[Singularity], degree: int) -> Features:
    """Make inputs that each span about -½ to ½ over the mesh. A thin part is stretched across, along its own axes."""
    probe, _ = formulation.domain.few_probes
    centre, axes, spans = _principal_box(probe.x)
    scales = spans**-OPTIONS.stretch * spans.max() ** (OPTIONS.stretch - 1)
    features = Features(centre.tolist(), (axes * scales).T.tolist(), found)

    singular = features.lift(probe.x, formulation.materials[probe.cells])[len(axes) :, 0]
    low, high = singular.amin(1), singular.amax(1)
    features = replace(
        features,
        degree=degree,
        shift=((low + high) / 2).tolist(),
        scale=(1 / (high - low).clamp(min=OPTIONS.min_range)).tolist(),
    )
    thin_axes = int(np.cumprod(spans < OPTIONS.thin * spans.max()).sum())  # how many of the first axes are thin
    if formulation.slender and len(axes) == 3 and thin_axes:
        return _drawn_out(features, thin_axes)
    return features


def _principal_box(x: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a box round points (N, D). Give its centre, its axes as columns, and its span along each."""
    arms = (x - x.mean(0)).numpy()
    variances, axes = np.linalg.eigh(arms.T @ arms)
    if variances[0] > OPTIONS.roundness * variances[-1]:
        axes = np.eye(len(axes))
    along = arms @ axes
    spans = np.ptp(along, axis=0)
    spans = np.where(spans > OPTIONS.flat * spans.max(), spans, spans.max())
    centre = x.mean(0).numpy() + axes @ (along.max(0) + along.min(0)) / 2
    return centre, axes, spans


def _drawn_out(features: Features, thin_axes: int) -> Features:
    """Trade the polynomials' degree across a plate or a bar for degree along it, with about as many of them in all."""
    matrix = np.array(features.matrix)
    thin_degree = OPTIONS.thin_degrees[thin_axes]
    most = 1.05 * features.polynomials.n_basis
    degree = max(
        degree
        for degree in range(features.degree, OPTIONS.max_degree + 1)
        if Polynomials(matrix, degree, thin_axes, thin_degree).n_basis <= most
    )
    return replace(features, degree=degree, thin_axes=thin_axes, thin_degree=thin_degree)
