"""The values of what data may depend on besides the points: a family's parameters, and the time t.

They are immutable. Whatever depends on them is `Parametric`: its method `at` gives a copy with other values, and
evaluates nothing. So `formulation.at(values)` is one member of a family, or one instant. pyMOR treats time likewise,
as one more parameter.
"""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Self

import numpy as np
from torch import Tensor

from ..support.devices import moved
from ..support.formula import WORD
from ..support.functions import Data, PointFunction, signature_of

TIME = "t"  # in lower case only: T would more likely be meant as the temperature


class Parametric:
    """Something that holds `Values`, or holds things that do."""

    def at(self, values: Mapping[str, Any]) -> Self:
        """Give a copy with these values in each attribute that is parametric, or is a list of such things."""
        twin = object.__new__(type(self))
        vars(twin).update({name: _at(each, values) for name, each in vars(self).items()})
        return twin


def _at(item: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(item, Parametric):
        return item.at(values)
    return [_at(each, values) for each in item] if type(item) is list else item


class Values(Parametric, Mapping[str, Any]):
    """By name, a float64 scalar tensor for each parameter, and a float for the time."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        self._values = dict(values or {})

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def at(self, values: Mapping[str, Any]) -> Self:
        return type(self)({**self._values, **values})

    def beside(self, x: Tensor, name: str) -> Tensor:
        """Give a value as a user's function gets it with points (N, D): a parameter as a scalar, the time as (N,)."""
        return x.new_full((len(x),), self[name]) if name == TIME else moved(self[name], x.device, x.dtype)


def names_in(data: Data, names: Collection[str]) -> list[str]:
    """List those of the `names` that a formula or a function uses, or any entry of a list of those.

    A function takes a parameter as any argument but its first, and the time only by keyword, with no default.
    """
    found: Collection[str] = ()
    if isinstance(data, str):
        found = WORD.findall(data)
    elif isinstance(data, list | tuple):
        found = [name for each in data for name in names_in(each, names)]
    elif callable(data) and names:
        by_keyword = [each.name for each in signature_of(data) if each.kind is each.KEYWORD_ONLY and _needed(each)]
        found = by_keyword + [each.name for each in signature_of(data)[1:] if each.name != TIME]
    return [name for name in names if name in found]


def _needed(argument: inspect.Parameter) -> bool:
    return argument.default is argument.empty


def by_keyword(data: Data, names: Collection[str]) -> Data:
    """Make a function, or each one in a list, take by keyword those of the parameters that it has as arguments."""
    if isinstance(data, list | tuple) and names_in(data, names):
        return [by_keyword(each, names) for each in data]
    own = [name for name in names_in(data, names) if name != TIME]
    return _ByKeyword(data, own) if callable(data) and own else data


class _ByKeyword:
    """A user's function with its parameters as keyword-only arguments. A NumPy function gets them as floats."""

    def __init__(self, function: Callable[..., Any], names: list[str]) -> None:
        self._function, self._names = function, names
        arguments = [each for each in signature_of(function) if each.name not in names]
        self._places = [each.name for each in arguments if each.kind <= each.POSITIONAL_OR_KEYWORD][1:]
        arguments += [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
        self.__signature__ = inspect.Signature(sorted(arguments, key=lambda each: each.kind))

    def __call__(self, x: Any, /, *arguments: Any, **keywords: Any) -> Any:
        for name in self._names:
            keywords[name] = float(keywords[name]) if isinstance(x, np.ndarray) else keywords[name].to(x)
        return self._function(x, **dict(zip(self._places, arguments, strict=False)), **keywords)


def with_time(data: Data, label: str, time: float | None) -> Data:
    """Give a scalar function of points alone, by putting any `time` for t."""
    if time is None or not names_in(data, [TIME]):
        return data
    function = PointFunction(data, label, (), [TIME])
    return lambda x: function(x, x.new_full((len(x),), time))
