"""Checking an estimate's gradient, by taking the integrand's derivatives in its parameters as further entries.

The gradient of an estimate is the same sum over the integrand's gradient. So it is as accurate as the value once the
patches have been refined for both, and these entries give its error bar.

Automatic differentiation leaves out the part of the gradient that is due to a jump that moves with the parameters. A
jump comes from a comparison or a rounding. Where one acts on a tensor that needs gradients, its threshold is moved past
a few nodes, and then past many. Across a kink the values change in proportion, and across a jump they do not.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.autograd.graph import GradientEdge, Node
from torch.overrides import TorchFunctionMode

from ..quadrature.patches import Patches
from ..quadrature.pilots.integrand import Integrand, Values
from ..rules import Stream, uniform_points

ROUNDING = 2e-13  # a derivative under this share of the values is only their rounding


@dataclass(frozen=True)
class GradientOptions:
    """The choices of the check on a gradient."""

    max_directions: int = 6
    """So many parameters get a derivative each. All the others share one, in a random direction."""
    max_edges: int = 100
    """Differentiate in the leaves only if at most so many edges of the graph lie between them and the integrand."""
    agreement: float = 1e-3
    """A derivative by two backward passes must agree this well with that by one, as those of float32 networks do."""
    graph_nodes: int = 256
    """The nodes with which to meet the parameters of each branch of the integrand."""
    jump_nodes: int = 4096
    """The nodes with which to tell a jump from a kink."""
    budget_share: float = 1 / 20
    """The share of the budget that either set of nodes may take."""
    moved_shares: tuple[float, float] = (1 / 512, 1 / 16)
    """A threshold is moved past these two shares of the nodes."""
    min_jump_ratio: float = 0.3
    """It makes a jump if the first change is over this share of the second. A kink gives 1/32, and a square root
    0.18."""


OPTIONS = GradientOptions()


COMPARISONS = {"lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal"}
SIGNS = {"sign", "sgn", "signbit", "heaviside"}
ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "round": 0.5}  # and where each jumps, between 0 and 1

NOT_SEEN = "The integrand uses its parameters in too small a part of the mesh for the gradient to be checked."
NOT_TWICE = "The gradient cannot be checked, since the integrand's backward pass cannot itself be differentiated."
MOVING_JUMP = (
    "The integrand has a jump that moves with its parameters or the mesh's points, and the gradient leaves that "
    "motion out. Smooth the jump, as with torch.sigmoid."
)


class Directions:
    """The tensors that an integrand's values depend on, and a few directions in which to move them.

    Parameters
    ----------
    inputs : list of GradientEdge
    terms : Tensor
        Some values that depend on them.
    """

    def __init__(self, inputs: list[GradientEdge], terms: Tensor) -> None:
        self._inputs = inputs
        self._random = np.random.default_rng(0)  # any direction will do, unless it is special to the integrand
        self._directions: list[dict[int, Tensor]] = []  # each gives the motions of some of the inputs
        gradients = self._gradients(terms, torch.ones_like(terms), create_graph=False) if self._inputs else {}
        shared = {}
        for number, gradient in sorted(gradients.items(), key=lambda item: item[1].numel()):
            if len(self) + gradient.numel() <= OPTIONS.max_directions:
                units = torch.eye(gradient.numel()).to(gradient)
                self._directions += [{number: unit.view(gradient.shape)} for unit in units]
            else:
                shared[number] = self._normal(gradient)
        if shared:
            self._directions.append(shared)

    def __len__(self) -> int:
        return len(self._directions)

    def derivatives(self, terms: Tensor) -> Tensor:
        """Differentiate values (K, ...) in each direction, giving (n K, ...).

        A backward pass is linear in its weights, so a second one, to the weights, gives each value's own derivative.
        """
        found = terms.new_zeros(len(self), *terms.shape)
        weights = torch.zeros_like(terms, requires_grad=True)
        gradients = self._gradients(terms, weights, create_graph=True) if terms.requires_grad else {}
        for row, direction in zip(found, self._directions, strict=True):
            used = [number for number in direction if number in gradients and gradients[number].requires_grad]
            if used:
                outputs = [gradients[number] for number in used]
                motions = [direction[number] for number in used]
                row.copy_(torch.autograd.grad(outputs, weights, motions, retain_graph=True)[0])
        return found.flatten(0, 1).nan_to_num(0, 0, 0)

    def work_on(self, terms: Tensor) -> bool:
        """Say whether `derivatives` is right, which a hand-written backward pass may prevent."""
        weights = self._normal(terms)
        parts = self.derivatives(terms).view(len(self), -1) * weights.flatten()
        gradients = self._gradients(terms, weights, create_graph=False)
        rounding = ROUNDING * terms.detach().abs().sum()
        for part, direction in zip(parts, self._directions, strict=True):
            products = torch.cat([(gradients[i] * motion).flatten().cpu().double() for i, motion in direction.items()])
            if (
                abs(part.sum() - products.sum())
                > OPTIONS.agreement * (part.abs().sum() + products.abs().sum()) + rounding
            ):
                return False
        return True

    def _gradients(self, terms: Tensor, weights: Tensor, create_graph: bool) -> dict[int, Tensor]:
        """Give the gradients of the weighted sum, by the number of the input, as real tensors."""
        options = {"create_graph": create_graph, "retain_graph": True, "allow_unused": True}
        found = torch.autograd.grad(terms, self._inputs, weights, **options)  # type: ignore[arg-type]
        return {number: _real(each) for number, each in enumerate(found) if each is not None}

    def _normal(self, like: Tensor) -> Tensor:
        return torch.tensor(self._random.normal(size=like.shape)).to(like)


def directions_for(first: Tensor, second: Tensor) -> Directions | None:
    """Find an integrand's parameters from the values of two calls, or give None if it has no derivatives in them.

    What the two graphs share was made before either. The parameters are the leaves behind that, or if they are too
    far behind, the tensors that the integrand uses itself.
    """
    earlier = {edge.node for edge in _edges(first, set())}
    used = [edge for edge in _edges(second, earlier) if edge.node in earlier]
    behind = [edge for edge in _edges(second, set()) if edge.node in earlier]
    choices = [used]
    if len(behind) - len(used) <= OPTIONS.max_edges and not any(isinstance(edge.node, FunctionCtx) for edge in behind):
        choices.insert(0, [edge for edge in behind if not edge.node.next_functions])
    for inputs in choices:
        with suppress(RuntimeError):  # of a backward pass that cannot be differentiated
            directions = Directions(inputs, second)
            if not directions or directions.work_on(second):
                return directions
    return None


class DifferentiatedIntegrand(Integrand):
    """An integrand whose own entries are followed by their derivatives, once it has `directions`."""

    directions: Directions | None = None

    @property
    def width(self) -> int:
        return self.own_width * (1 + len(self.directions or ()))

    def __call__(self, patches: Patches, local: Tensor, optional: int = 0, keep_graph: bool = False) -> Values:
        values = super().__call__(patches, local, optional, keep_graph)
        if not self.directions:
            return values
        own = values.terms if keep_graph else values.terms.detach()
        return values._replace(terms=torch.cat([own, self.directions.derivatives(values.terms)]))


def _edges(values: Tensor, ends: set[Node]) -> Iterator[GradientEdge]:
    """Yield each edge of the graph behind `values` once, going no further than the nodes `ends`."""
    waiting = [values.grad_fn] if values.grad_fn else []
    seen = set()
    while waiting:
        for node, output in waiting.pop().next_functions:
            if node is not None and (node, output) not in seen:
                seen.add((node, output))
                yield GradientEdge(node, output)
                if node not in ends:
                    waiting.append(node)


def _real(gradient: Tensor) -> Tensor:
    gradient = gradient.to_dense()
    return torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else gradient


class Thresholds(TorchFunctionMode):
    """Within this, each threshold that depends on a parameter is moved past a `share` of the nodes.

    `met` says afterwards whether there was one.
    """

    def __init__(self, share: float = 0.0) -> None:
        super().__init__()
        self._share = share
        self.met = False

    def __torch_function__(self, function: Any, types: Any, arguments: tuple = (), options: Any = None) -> Any:
        name = getattr(function, "__name__", "").strip("_")
        operands = arguments[:2] if name in COMPARISONS else arguments[:1]
        stepped = name in SIGNS or name in ROUNDINGS or (name in COMPARISONS and len(operands) == 2)
        if stepped and any(isinstance(each, Tensor) and each.requires_grad for each in operands):
            self.met = True
            if self._share:
                arguments = (arguments[0] + self._shift(_gaps(name, operands)), *arguments[1:])
        return function(*arguments, **(options or {}))

    def _shift(self, gaps: Tensor) -> float:
        """Find what to add to the gaps, so that the share nearest to zero on the fuller side changes its sign."""
        below, above = -gaps[gaps < 0], gaps[gaps > 0]
        if not (len(below) and len(above)):
            return 0.0

        def reach(side: Tensor) -> float:
            rank = min(2 + int(self._share * gaps.numel()), len(side))
            return float(side.kthvalue(rank).values)

        return reach(below) if len(below) > len(above) else -reach(above)


def has_moving_jump(evaluate: Callable[[], Tensor]) -> bool:
    """Say whether a function has one. `evaluate` gives its values (N, ...) at the same nodes, and is called 3 times."""
    values = evaluate().detach()
    changes = []
    for share in OPTIONS.moved_shares:
        with Thresholds(share):
            moved = evaluate().detach()
        # Beyond its threshold a branch may have no value.
        changes.append((moved - values).abs().nan_to_num(0, 0, 0).amax(0))
    rounding = torch.finfo(torch.float32).eps * values.abs().nan_to_num(0, 0, 0).mean(0)
    return bool((changes[0] > OPTIONS.min_jump_ratio * changes[1] + rounding).any())


def _gaps(name: str, operands: tuple) -> Tensor:
    """Give how far each number is above its threshold."""
    if name in COMPARISONS:
        return (operands[0] - operands[1]).detach()
    numbers = operands[0].detach()
    if name in SIGNS:
        return numbers.real
    numbers = numbers - ROUNDINGS[name]
    return numbers - numbers.round()


def watch_gradient(integrand: DifferentiatedIntegrand, sets: list[Patches], stream: Stream, limit: int) -> str | None:
    """Give the integrand the directions of its derivatives, if it has any.

    Parameters
    ----------
    integrand : DifferentiatedIntegrand
    sets : list of Patches
        The whole mesh.
    stream : Stream
    limit : int
        The budget of the whole integration.

    Returns
    -------
    str or None
        Why a gradient of the estimate cannot be trusted, if it turns out to have one.
    """
    first_nodes = 5  # not 2 or 3, which a function could take for its coordinates
    most = max(int(OPTIONS.budget_share * limit), first_nodes)
    if not integrand.has_gradients:
        _terms(integrand, list(_scattered(integrand, sets[:1], first_nodes, stream)))
    if not integrand.has_gradients:
        return NOT_SEEN
    nodes = list(_scattered(integrand, sets, min(OPTIONS.graph_nodes, most), stream))
    first, second = _terms(integrand, nodes), _terms(integrand, nodes)
    integrand.directions = directions_for(first, second)
    if integrand.directions is None:
        return NOT_TWICE
    arguments = _arguments(integrand, nodes)
    with Thresholds() as thresholds:
        _values(integrand, arguments)
    if thresholds.met:
        arguments = _arguments(integrand, list(_scattered(integrand, sets, min(OPTIONS.jump_nodes, most), stream)))
        if has_moving_jump(partial(_values, integrand, arguments)):
            return MOVING_JUMP
    return None


def _scattered(
    integrand: DifferentiatedIntegrand, sets: list[Patches], count: int, stream: Stream
) -> Iterator[tuple[Patches, Tensor]]:
    """Pick `count` patches in all by their measure, with a random point (d, 1, C) in each."""
    bounds = np.cumsum(np.concatenate([patches.portions(integrand.mesh.cell_measures) for patches in sets]))
    picks = np.searchsorted(bounds, (np.arange(count) + 0.5) / count * bounds[-1])
    for patches in sets:
        own = picks[(picks >= 0) & (picks < len(patches))]
        if len(own):
            yield patches.take(own), uniform_points(patches.shape, len(own), stream)[:, None]
        picks -= len(patches)


def _terms(integrand: DifferentiatedIntegrand, nodes: list[tuple[Patches, Tensor]]) -> Tensor:
    integrand.spend(sum(len(patches) for patches, _ in nodes))
    return torch.cat([integrand(patches, local, keep_graph=True).terms for patches, local in nodes], 2)


def _arguments(integrand: DifferentiatedIntegrand, nodes: list[tuple[Patches, Tensor]]) -> list[Tensor]:
    parts = [integrand.arguments(patches, local)[0] for patches, local in nodes]
    return [torch.cat(each) for each in zip(*parts, strict=True)]


def _values(integrand: DifferentiatedIntegrand, arguments: list[Tensor]) -> Tensor:
    integrand.spend(len(arguments[0]))
    return integrand.call(arguments)
