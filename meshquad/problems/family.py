"""Families of problems: data that depend on parameters, each within a range.

A family is stated once, at the middle of its ranges. `Formulation.at` gives it the values of any other *member*.
"""

import keyword
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..support.devices import moved
from ..support.errors import MeshquadError, listing, suggest
from ..support.formula import BUILT_IN_NAMES, WORD, Formula
from ..support.functions import Data
from .values import by_keyword, names_in

Member = Mapping[str, Tensor]  # a float64 scalar for each parameter

_WIDE = 4  # a positive range whose ends differ by more than this factor is scaled by its logarithm
_ROUNDING = 1e-7  # of a range, by which a float32 value may lie outside it
_NOT_DATA = ("plane", "sliding", "axisymmetric", "components")


class Range(NamedTuple):
    low: float
    high: float
    logarithmic: bool


@dataclass(frozen=True)
class Parameters:
    """The ranges of a family's parameters, by name."""

    ranges: dict[str, Range]

    @classmethod
    def checked(cls, given: Any, mesh: Mesh) -> "Parameters":
        if not isinstance(given, Mapping) or not given:
            raise MeshquadError(
                f'parameters must be a dict of ranges by name, such as {{"k": (1, 10)}}, not {given!r}.'
            )
        taken = {*BUILT_IN_NAMES, "t", *mesh.point_data, *mesh.cell_data}
        for name in given:
            if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
                raise MeshquadError(
                    f"A parameter's name must be a word such as k or k_2, not {name!r}.", key=("parameters", name)
                )
            if name in taken:
                raise MeshquadError(
                    f'A parameter cannot be called "{name}", which has a meaning in formulas already.',
                    key=("parameters", name),
                )
        return cls({name: _checked_range(name, ends) for name, ends in given.items()})

    def __len__(self) -> int:
        return len(self.ranges)

    def _axes(self, as_stated: bool) -> Iterator[tuple[str, float, float, bool]]:
        for name, (low, high, logarithmic) in self.ranges.items():
            if logarithmic or (not as_stated and 0 < _WIDE * low < high):
                yield name, math.log(low), math.log(high), True
            else:
                yield name, low, high, False

    def scaled(self, member: Member, as_stated: bool = False) -> Tensor:
        """Map a member to a point (P,) of [-1, 1]^P, as a network takes it.

        If `as_stated`, only the ranges that the user has called logarithmic are so.
        """
        return torch.stack(
            [
                (2 * (member[name].log() if logarithmic else member[name]) - low - high) / (high - low)
                for name, low, high, logarithmic in self._axes(as_stated)
            ]
        )

    def unscaled(self, point: Tensor, as_stated: bool = False) -> Member:
        """Undo `scaled`."""
        member = {}
        for (name, low, high, logarithmic), share in zip(self._axes(as_stated), (point + 1) / 2, strict=True):
            value = low + share * (high - low)
            member[name] = (value.exp() if logarithmic else value).clamp(*self.ranges[name][:2])
        return member

    def members(self, values: Mapping[str, Any]) -> tuple[list[Member], bool]:
        """Check a user's values: numbers, or tensors (M,). Give the members, and whether they were a batch."""
        columns, is_batch = self.columns(values)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], is_batch

    def columns(self, values: Mapping[str, Any]) -> tuple[dict[str, Tensor], bool]:
        """Do the same, but give a tensor (M,) for each parameter."""
        for name in values.keys() - self.ranges.keys():
            known = f"{suggest(name, self.ranges)} Its parameters: {listing(self.ranges)}."
            raise MeshquadError(f'The family has no parameter "{name}".{known}')
        if missing := [name for name in self.ranges if name not in values]:
            raise MeshquadError(f"The family needs a value for {listing(missing)}, as in {missing[0]}=....")
        columns = {name: self._checked_values(name, values[name]) for name in self.ranges}
        sizes = {len(each) for each in columns.values() if each.ndim}
        if len(sizes) > 1 or 0 in sizes:
            raise MeshquadError(f"A batch needs as many values of each parameter, but has {listing(sorted(sizes))}.")
        return {name: each.expand(max(sizes, default=1)) for name, each in columns.items()}, bool(sizes)

    def _checked_values(self, name: str, given: Any) -> Tensor:
        try:
            values = moved(given) if isinstance(given, Tensor) else torch.from_numpy(np.array(given, float))
        except (TypeError, ValueError):
            values = torch.zeros(1, 1)
        if values.ndim > 1:
            raise MeshquadError(f"{name} must be a number, or a list or tensor of shape (M,), not {given!r}.")
        low, high, _ = self.ranges[name]
        slack = _ROUNDING * max(abs(low), abs(high))
        for value in values.detach().flatten().tolist():
            if not low - slack <= value <= high + slack:
                raise MeshquadError(f"{name} = {value:g} is outside its range, {low:g} to {high:g}.")
        return values


def _checked_range(name: str, ends: Any) -> Range:
    mistake = MeshquadError(
        f'The parameter "{name}" needs a range (low, high) of finite numbers with low < high, or (low, high, "log") '
        f"with low > 0, not {ends!r}.",
        key=("parameters", name),
    )
    if isinstance(ends, str | Mapping) or not np.iterable(ends) or list(ends)[2:] not in ([], ["log"]):
        raise mistake
    ends = list(ends)
    try:
        low, high = map(float, ends[:2])
    except (TypeError, ValueError):
        raise mistake from None
    if not 0 < high - low < math.inf or (len(ends) > 2 and low <= 0):
        raise mistake
    return Range(low, high, len(ends) > 2)


def describe_member(member: Member) -> str:
    return ", ".join(f"{name} = {float(value):.4g}" for name, value in member.items())


def member_arguments(arguments: dict[str, Any], member: Member) -> dict[str, Any]:
    """Put a member's values in the data. A formula that is left with no variable becomes a number."""

    def filled(data: Data) -> Data:
        if isinstance(data, Mapping):
            return {key: filled(each) for key, each in data.items()}
        if isinstance(data, list | tuple):
            return [filled(each) for each in data]
        names = names_in(data, member)
        if not names:
            return data
        if not isinstance(data, str):
            return partial(by_keyword(data, names), **{name: member[name].detach() for name in names})
        text = WORD.sub(lambda word: f"({float(member[word[0]])!r})" if word[0] in names else word[0], data)
        if set(WORD.findall(text)) <= {"pi", "e"}:
            return Formula(text)(torch.zeros(1, 3, dtype=torch.float64))[0].tolist()
        return text

    return {key: data if key in _NOT_DATA else filled(data) for key, data in arguments.items()}
