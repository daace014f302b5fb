"""Users' own rules."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells import SHAPES, Shape
from ..support.devices import default_device
from ..support.errors import MeshquadError, listing, suggest
from .audit import audit
from .rule import CellRule
from .stream import Stream

Sampler = Callable[[int, torch.Generator], tuple[Any, Any]]

_TRIAL_DRAWS = 1000  # on which a new rule's nodes and weights are checked


class Rule(str):
    """A rule of your own, accepted wherever a rule's name is.

    Its degree, and whether it is biased, are measured when it is made. It pickles if its functions do.

    Parameters
    ----------
    samplers : dict
        By the name of a reference cell, such as "triangle", a function `(count, generator)` that makes `count`
        independent draws from the torch generator. It returns nodes (count, J, d) in that cell and weights (count, J),
        both in float64. The weights are shares of the cell's measure, and so sum to 1.
    name : str, optional
        What messages and tables call the rule.

    See Also
    --------
    check_rule : Reports the degree and the bias.

    Examples
    --------
    A uniform point and its mirror image are exact on linear functions:

    >>> import torch
    >>> import meshquad as mq
    >>> def mirrored(count, generator):
    ...     x = torch.rand(count, 1, 1, generator=generator, dtype=torch.float64)
    ...     return torch.cat([x, 1 - x], 1), torch.full((count, 2), 0.5, dtype=torch.float64)
    >>> nodes, weights = mq.Quadrature(mq.box(3), mq.Rule({"line": mirrored})).sample()
    >>> round(float(nodes[:, 0] @ weights), 9)
    0.5
    """

    # It is its own name, so that code which only hands a rule on, or prints it, needs no second case.
    _samplers: dict[str, Sampler]
    _by_shape: dict[Shape, CellRule]

    def __new__(cls, samplers: Mapping[str, Sampler], *, name: str = "custom") -> "Rule":
        if not isinstance(samplers, Mapping) or not samplers or not all(map(callable, samplers.values())):
            raise MeshquadError('A Rule needs a dict of functions by cell, such as {"triangle": draw}.')
        if not isinstance(name, str) or not name:
            raise MeshquadError(f"A Rule's name must be some text, not {name!r}.")
        rule = super().__new__(cls, name)
        rule._samplers = dict(samplers)
        rule._by_shape = {shape_named(key): _measured(name, shape_named(key), each) for key, each in samplers.items()}
        return rule

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self._samplers,), {"name": str(self)}

    def __getstate__(self) -> None:
        return None

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        return f"<Rule {self} on {listing(self._samplers)}>"


def shape_named(name: str) -> Shape:
    """Give the reference cell that the user has named, or raise an error."""
    solid = [key for key, shape in SHAPES.items() if shape.dim]
    if name not in solid:
        raise MeshquadError(f'There is no reference cell "{name}".{suggest(name, solid)} The cells: {listing(solid)}.')
    return SHAPES[name]


def _measured(name: str, shape: Shape, sampler: Sampler) -> CellRule:
    """Check a user's function, and make a rule of it with the degree and bias that its draws show."""

    def mistake(cause: str) -> MeshquadError:
        return MeshquadError(f'On {shape.name} cells, the rule "{name}" {cause}.')

    def call(count: int, stream: Stream, size: int | None) -> tuple[Tensor, Tensor]:
        with default_device(stream.generator.device):
            result = sampler(count, stream.generator)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise mistake("must return two things, nodes and weights")
        nodes, shares = (each if isinstance(each, Tensor) else torch.tensor(np.asarray(each)) for each in result)
        if size is None and shares.ndim == 2:
            size = shares.shape[1]
        if not size or nodes.shape != (count, size, shape.dim) or shares.shape != (count, size):
            raise mistake(
                f"gave nodes of shape {tuple(nodes.shape)} and weights of shape {tuple(shares.shape)}, but must give "
                f"({count}, {size or 'J'}, {shape.dim}) and ({count}, {size or 'J'})"
            )
        return nodes.detach(), shares.detach()

    nodes, shares = (each.cpu() for each in call(_TRIAL_DRAWS, Stream(0), None))
    normals, offsets = shape.halfspaces
    if nodes.dtype != torch.float64 or shares.dtype != torch.float64:
        raise mistake("must give float64 nodes and weights. Pass dtype=torch.float64 where they are made")
    if not (nodes.numpy() @ normals.T <= offsets + 1e-12).all():
        raise mistake(f"gave a node outside the reference cell, whose vertices are {listing(shape.corners)}")
    size = shares.shape[1]
    totals = shares.sum(1)
    stderr = totals.std() / len(totals) ** 0.5
    if not abs(totals.mean() - 1) <= 1e-6 + 6 * stderr:  # only their mean need be 1
        raise mistake(f"gave weights that sum to {totals.mean():.6g}. They are shares of the cell, and must sum to 1")

    def draw(count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        nodes, shares = (each.to(stream.device, stream.dtype) for each in call(count, stream, size))
        return nodes.flatten(1).T.contiguous(), shares.T

    # The random numbers are the nodes and shares themselves, so the maps are identities with no constant term.
    node_map = np.eye(1 + size * shape.dim)[:, 1:].reshape(-1, size, shape.dim)
    maps = node_map, np.eye(1 + size)[:, 1:]
    found = audit(CellRule(name, shape, -1, *maps, draw), Stream(0))
    return CellRule(name, shape, found.degree, *maps, draw, unbiased=not found.biased)
