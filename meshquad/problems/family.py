"""Families of problems: data that depend on parameters, each within a range.

A family is stated once, with each such datum wrapped in a function of points alone. That reads the values of the
*member* in hand, an immutable mapping that `at_member` sets. So all that evaluates one problem serves a family too.
"""

import inspect
import keyword
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..support.devices import moved
from ..support.errors import MeshquadError, listing, suggest
from ..support.formula import BUILT_IN_NAMES, NORMALS, Formula
from ..support.functions import Data, PointFunction, signature_of

Member = Mapping[str, Tensor]  # a float64 scalar for each parameter

_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\s*\()")  # a name that is not called
_WIDE = 4  # a positive range whose ends differ by more than this factor is scaled by its logarithm
_ROUNDING = 1e-7  # of a range, by which a float32 value may lie outside it
_NOT_DATA = ("plane", "sliding", "axisymmetric", "components")
_member: ContextVar[Member | None] = ContextVar("member", default=None)


@contextmanager
def at_member(member: Member | None) -> Iterator[None]:
    """Let a family's data have these values meanwhile. Otherwise they have those at the middle of the ranges."""
    token = _member.set(None if member is None else MappingProxyType(dict(member)))
    try:
        yield
    finally:
        _member.reset(token)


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
                raise MeshquadError(f"A parameter's name must be a word such as k or k_2, not {name!r}.")
            if name in taken:
                raise MeshquadError(f'A parameter cannot be called "{name}", which has a meaning in formulas already.')
        return cls({name: _checked_range(name, ends) for name, ends in given.items()})

    def __len__(self) -> int:
        return len(self.ranges)

    @property
    def now(self) -> Member:
        """The member in hand."""
        return _member.get() or self.unscaled(torch.zeros(len(self), dtype=torch.float64))

    def _axes(self, as_stated: bool) -> Iterator[tuple[str, float, float, bool]]:
        for name, (low, high, logarithmic) in self.ranges.items():
            if logarithmic or (not as_stated and 0 < _WIDE * low < high):
                yield name, math.log(low), math.log(high), True
            else:
                yield name, low, high, False

    def scaled(self, member: Member) -> Tensor:
        """Map a member to a point (P,) of [-1, 1]^P, as a network takes it."""
        return torch.stack(
            [
                (2 * (member[name].log() if logarithmic else member[name]) - low - high) / (high - low)
                for name, low, high, logarithmic in self._axes(as_stated=False)
            ]
        )

    def unscaled(self, point: Tensor, as_stated: bool = False) -> Member:
        """Undo `scaled`. If `as_stated`, only the ranges that the user has called logarithmic are so."""
        member = {}
        for (name, low, high, logarithmic), share in zip(self._axes(as_stated), (point + 1) / 2, strict=True):
            value = low + share * (high - low)
            member[name] = (value.exp() if logarithmic else value).clamp(*self.ranges[name][:2])
        return member

    def members(self, values: Mapping[str, Any]) -> tuple[list[Member], bool]:
        """Check a user's values: numbers, or tensors (M,). Give the members, and whether they were a batch."""
        for name in values.keys() - self.ranges.keys():
            known = f"{suggest(name, self.ranges)} Its parameters: {listing(self.ranges)}."
            raise MeshquadError(f'The family has no parameter "{name}".{known}')
        if missing := [name for name in self.ranges if name not in values]:
            raise MeshquadError(f"The family needs a value for {listing(missing)}, as in {missing[0]}=....")
        columns = {name: self._checked_values(name, values[name]) for name in self.ranges}
        sizes = {len(each) for each in columns.values() if each.ndim}
        if len(sizes) > 1 or 0 in sizes:
            raise MeshquadError(f"A batch needs as many values of each parameter, but has {listing(sorted(sizes))}.")
        rows = zip(*(each.expand(max(sizes, default=1)) for each in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows], bool(sizes)

    def _checked_values(self, name: str, given: Any) -> Tensor:
        try:
            values = moved(given) if isinstance(given, Tensor) else torch.from_numpy(np.array(given, float))
        except (TypeError, ValueError):
            values = torch.zeros(1, 1)
        if values.ndim > 1:
            raise MeshquadError(f"{name} must be a number, or a list or tensor of shape (M,), not {given!r}.")
        low, high, _ = self.ranges[name]
        slack = _ROUNDING * max(abs(low), abs(high))
        inside = (values >= low - slack) & (values <= high + slack)
        if not inside.all():
            raise MeshquadError(f"{name} = {values[~inside][0].item():g} is outside its range, {low:g} to {high:g}.")
        return values


def _checked_range(name: str, ends: Any) -> Range:
    mistake = MeshquadError(
        f'The parameter "{name}" needs a range (low, high) of finite numbers with low < high, or (low, high, "log") '
        f"with low > 0, not {ends!r}."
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


def bound_arguments(arguments: dict[str, Any], parameters: Parameters, mesh: Mesh) -> dict[str, Any]:
    """Wrap each datum that names a parameter, to read the member in hand. Refuse a parameter that none names."""
    used: set[str] = set()

    def bound(datum: Data, names: list[str]) -> Data:
        used.update(names)
        return (_BoundFormula if isinstance(datum, str) else _BoundFunction)(datum, names, parameters, mesh)

    found = _replaced(arguments, parameters, bound)
    if unused := [name for name in parameters.ranges if name not in used]:
        raise MeshquadError(
            f'No datum uses the parameter "{unused[0]}". Name it in a formula, or as an argument of a function.'
        )
    return found


def member_arguments(arguments: dict[str, Any], parameters: Parameters, member: Member) -> dict[str, Any]:
    """Put a member's values in the data. A formula that is left with no variable becomes a number."""

    def filled(datum: Data, names: list[str]) -> Data:
        if not isinstance(datum, str):
            return _BoundFunction(datum, names, parameters, None, {name: member[name].detach() for name in names})
        text = _WORD.sub(lambda word: f"({float(member[word[0]])!r})" if word[0] in names else word[0], datum)
        if set(_WORD.findall(text)) <= {"pi", "e"}:
            return Formula(text)(torch.zeros(1, 3, dtype=torch.float64))[0].tolist()
        return text

    return _replaced(arguments, parameters, filled)


def _replaced(
    arguments: dict[str, Any], parameters: Parameters, replace: Callable[[Data, list[str]], Data]
) -> dict[str, Any]:
    """Replace each formula or function that names some parameters, wherever it stands in a problem's arguments."""

    def visit(data: Data) -> Data:
        if isinstance(data, Mapping):
            return {key: visit(each) for key, each in data.items()}
        if isinstance(data, list | tuple):
            return [visit(each) for each in data]
        words: list[str] = []
        if isinstance(data, str):
            words = _WORD.findall(data)
        elif callable(data):
            words = [each.name for each in signature_of(data)[1:]]
        names = [name for name in parameters.ranges if name in words]
        return replace(data, names) if names else data

    return {key: data if key in _NOT_DATA else visit(data) for key, data in arguments.items()}


class _BoundFunction:
    """A user's function without its arguments for the parameters, which it gets as scalar tensors."""

    def __init__(
        self, function: Any, names: list[str], parameters: Parameters, mesh: Mesh | None, member: Member | None = None
    ) -> None:
        self._function, self._names, self._parameters, self._member = function, names, parameters, member
        self.__signature__ = inspect.Signature([each for each in signature_of(function) if each.name not in names])

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        member, x = self._member or self._parameters.now, arguments[0]
        convert: Any = float if isinstance(x, np.ndarray) else partial(moved, device=x.device, dtype=x.dtype)
        by_place = self.__signature__.bind(*arguments, **keywords).arguments
        first = by_place.pop(next(iter(by_place)))
        return self._function(first, **by_place, **{name: convert(member[name]) for name in self._names})


class _BoundFormula:
    """A formula as a function of the points, of any normals, and of any of the mesh's data that it names."""

    def __init__(self, text: str, names: list[str], parameters: Parameters, mesh: Mesh) -> None:
        stored = [name for name in (*mesh.point_data, *mesh.cell_data) if name not in BUILT_IN_NAMES]
        self._function = PointFunction(text, "the datum", None, [*parameters.ranges, *stored])
        self._parameters = parameters
        kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.KEYWORD_ONLY
        by_place = ["points", "normals"][: 1 + any(word.lower() in NORMALS for word in _WORD.findall(text))]
        by_name = [name for name in self._function.fields if name not in names]
        self.__signature__ = inspect.Signature(
            [
                inspect.Parameter(name, kind)
                for kind, own in zip(kinds, (by_place, by_name), strict=True)
                for name in own
            ]
        )

    def __call__(self, *arguments: Tensor, **fields: Tensor) -> Tensor:
        values = {**self._parameters.now, **fields}
        return self._function.unchecked(*arguments, *(values[name] for name in self._function.fields))
