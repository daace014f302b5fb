"""A problem's data: one value, formula or function for everywhere, or one for each group."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..support.errors import MeshquadError
from ..support.functions import Data, format_point
from .datum import Component, Datum
from .values import TIME, Parametric

# check(values, x, label) may refuse a datum's values at the points x. It gives them back, perhaps in another shape.
Check = Callable[[Tensor, Tensor, str], Tensor]


def assign(count: int, members: Mapping[Any, np.ndarray], values: Mapping[Any, Any], what: str) -> np.ndarray:
    """Find which group gives each of `count` cells its value, or -1. A group may override one that contains it."""
    labels = np.full(count, -1)
    keys = list(members)
    for number, key in enumerate(keys):
        for earlier in (keys[i] for i in np.unique(labels[members[key]]) if i >= 0):
            inside = len(members[key]) < len(members[earlier]) and np.isin(members[key], members[earlier]).all()
            if not inside and not same(values[key], values[earlier]):
                raise MeshquadError(
                    f'{what} gives different values to the groups "{earlier}" and "{key}", which overlap. '
                    "A group may override only a larger one that contains it and comes before it."
                )
        labels[members[key]] = number
    return labels


def same(a: Data, b: Data) -> bool:
    """Say whether two data are surely one: the same object, or equal numbers or formulas."""
    if isinstance(a, Component) and isinstance(b, Component):
        return same(a.whole, b.whole)
    if a is b:
        return True
    return isinstance(a, str | int | float) and isinstance(b, str | int | float) and a == b


class Piecewise(Parametric):
    """A real function on numbered cells or facets, with a datum for each piece.

    Parameters
    ----------
    functions : list of Datum
    labels : ndarray
        Which of the functions applies to each cell or facet. Where it is -1, the value is zero.
    shape : tuple
        Of one point's value.
    check : Check, optional
        May refuse a piece's values, or bring them to that shape.
    owners : ndarray, optional
        For facets, the cell behind each.
    """

    def __init__(
        self,
        functions: list[Datum],
        labels: np.ndarray,
        shape: tuple[int, ...] = (),
        check: Check | None = None,
        owners: np.ndarray | None = None,
    ) -> None:
        self.functions = functions
        self.labels = labels
        self.shape = shape
        self._check = check
        self._owners = owners
        self._uniform = len(functions) == 1 and bool((labels == 0).all())
        self.uses_normals = any(function.uses_normals for function in functions)
        self.names = {name for function in functions for name in function.names}
        self.uses_time = TIME in self.names
        self.is_constant = all(each.constant is not None for each in functions)  # within each piece
        self.is_zero = all(each.is_zero for each in functions)
        self.may_hide_detail = not all(each.constant is not None or each.stored for each in functions)  # within a cell

    def at(self, values: Mapping[str, Any]) -> Self:
        return super().at(values) if self.names else self

    def __call__(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Tensor:
        """Evaluate it at points (N, D) of `cells` (N,). That gives (*shape, N), or (*shape, 1) for a constant."""
        if not self.functions:
            return x.new_zeros(*self.shape, 1)
        if self._uniform:
            points = x[:1] if self.is_constant else x
            return self._piece(self.functions[0], points, cells, normals).movedim(0, -1).contiguous()

        values = x.new_zeros(len(x), *self.shape)
        labels = self.labels[cells]
        for number, function in enumerate(self.functions):
            rows = np.flatnonzero(labels == number)
            if len(rows):
                index = torch.from_numpy(rows)
                own_normals = None if normals is None else normals[index]
                values[index] = self._piece(function, x[index], cells[rows], own_normals)
        return values.movedim(0, -1).contiguous()

    def _piece(self, function: Datum, x: Tensor, cells: np.ndarray, normals: Tensor | None) -> Tensor:
        if self._owners is not None:
            cells = self._owners[cells]
        values = function(x, cells, normals)
        if self._check is None:
            return values
        return self._check(values, x, function.label)


def positive(values: Tensor, x: Tensor, label: str) -> Tensor:
    return _refuse_where(values <= 0, values, x, f"{label} must be positive")


def not_negative(values: Tensor, x: Tensor, label: str) -> Tensor:
    return _refuse_where(values < 0, values, x, f"{label} must not be negative")


def _refuse_where(bad: Tensor, values: Tensor, x: Tensor, rule: str) -> Tensor:
    if bad.any():
        first = int(bad.nonzero()[0, 0])
        raise MeshquadError(f"{rule}, but is {values[first].item():.6g} at {format_point(x[first])}.")
    return values
