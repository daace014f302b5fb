"""The integrand's derivatives in its parameters, as further entries.

The gradient of an estimate is the same sum over the integrand's gradient. So it is as accurate as the value once the
patches have been refined for both, and these entries give its error bar.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.autograd.graph import GradientEdge, Node

from ..quadrature.patches import Patches
from ..quadrature.pilots.integrand import Integrand, Values

MOST_APART = 6  # numbers with a derivative each; all the others share one, in a random direction
MOST_BEHIND = 100  # edges of the graph between the leaves and the integrand, which every call goes through
NEGLIGIBLE = 2e-13  # of the values: a derivative this small is only their rounding
AGREEMENT = 1e-3  # of a derivative by two backward passes with that by one; float32 networks come within this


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
            if len(self) + gradient.numel() <= MOST_APART:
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
        rounding = NEGLIGIBLE * terms.detach().abs().sum()
        for part, direction in zip(parts, self._directions, strict=True):
            products = torch.cat([(gradients[i] * motion).flatten().cpu().double() for i, motion in direction.items()])
            if abs(part.sum() - products.sum()) > AGREEMENT * (part.abs().sum() + products.abs().sum()) + rounding:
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
    if len(behind) - len(used) <= MOST_BEHIND and not any(isinstance(edge.node, FunctionCtx) for edge in behind):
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
