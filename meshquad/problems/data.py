"""A problem's data: one value, formula or function for everywhere, or one for each group."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import MeshquadError
from ..functions import Data, PointFunction, format_point

Check = Callable[[Tensor, Tensor, str], Tensor]


def assign(count: int, members: Mapping[Any, np.ndarray], values: Mapping[Any, Any], what: str) -> np.ndarray:
    """(count,) which of the groups gives each cell its value, or -1. A group may override one that contains it."""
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
    return a is b or (isinstance(a, str | int | float) and isinstance(b, str | int | float) and a == b)


class Piecewise:
    """A real function on numbered cells or facets. Where `labels` is -1 it is zero.

    `check(values, x, label)` may refuse a piece's values, or bring them to the common `shape`.
    """

    def __init__(
        self,
        functions: list[PointFunction],
        labels: np.ndarray,
        shape: tuple[int, ...] = (),
        check: Check | None = None,
    ) -> None:
        self.functions, self.labels, self.shape, self._check = functions, labels, shape, check
        self._uniform = len(functions) == 1 and bool((labels == 0).all())
        self.uses_normals = any(function.uses_normals for function in functions)
        self.is_constant = all(each.constant is not None for each in functions)  # within each piece
        self.is_zero = all(each.constant is not None and not each.constant.any() for each in functions)

    def __call__(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Tensor:
        """(*shape, N), or (*shape, 1) for a constant."""
        if self._uniform:
            constant = self.functions[0].constant is not None
            return self._piece(self.functions[0], x[:1] if constant else x, normals).movedim(0, -1).contiguous()
        values = x.new_zeros(len(x) if self.functions else 1, *self.shape)
        labels = self.labels[cells]
        for number, function in enumerate(self.functions):
            if len(rows := np.flatnonzero(labels == number)):
                rows_ = torch.from_numpy(rows)
                values[rows_] = self._piece(function, x[rows_], None if normals is None else normals[rows_])
        return values.movedim(0, -1).contiguous()

    def _piece(self, function: PointFunction, x: Tensor, normals: Tensor | None) -> Tensor:
        values = real_values(function, x, normals)
        return self._check(values, x, function.label) if self._check else values


def real_values(function: PointFunction, x: Tensor, normals: Tensor | None = None) -> Tensor:
    values = function(x, normals) if normals is not None and function.uses_normals else function(x)
    if values.is_complex():
        raise MeshquadError(f"{function.label} is complex, but an energy needs real data.")
    return values.detach()


def bounded_below(strict: bool) -> Check:
    """Refuses values that are negative, or if `strict` not positive."""

    def check(values: Tensor, x: Tensor, label: str) -> Tensor:
        if (bad := (values <= 0) if strict else (values < 0)).any():
            first = int(bad.nonzero()[0, 0])
            raise MeshquadError(
                f"{label} must {'be positive' if strict else 'not be negative'}, "
                f"but is {float(values[first]):.6g} at {format_point(x[first])}."
            )
        return values

    return check
