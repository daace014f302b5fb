"""Noticing that a problem's data have parameters or have changed, and copying them so that they cannot."""

import copy
import operator
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..support.derivatives import leaves_of
from .datum import learning
from .values import Values

WATCHED_POINTS = 64  # cheap enough for each call of a loss
SAME = 1e-6  # relative; a float32 function may round differently on other threads or another machine


class Reading(NamedTuple):
    """A datum, and the arguments that evaluate it at a few fixed points."""

    datum: Any
    arguments: tuple[Any, ...]

    def __call__(self, values: Mapping[str, Any]) -> Tensor:
        return self.datum.at(values)(*self.arguments)


class DataState(NamedTuple):
    """Some data as they are now."""

    parameters: list[Tensor]  # those that autograd reaches from them
    weights: list[Tensor]  # a copy of each
    readings: list[Tensor]

    @classmethod
    def of(cls, readings: Iterable[Reading], values: Values) -> "DataState":
        with learning(), torch.enable_grad():
            found = [reading(values) for reading in readings]
        parameters = leaves_of(*found)
        weights = [each.detach().clone() for each in parameters]
        return cls(parameters, weights, [each.detach().clone() for each in found])

    def __reduce__(self) -> tuple[type, tuple[list[Tensor], ...]]:
        return DataState, ([], [], self.readings)  # a function that is pickled by name has no parameters to copy

    def matches(self, other: "DataState") -> bool:
        """Say whether the readings agree, and the parameters that both have are unchanged."""
        known = {id(parameter): weights for parameter, weights in zip(other.parameters, other.weights, strict=True)}
        for parameter, weights in zip(self.parameters, self.weights, strict=True):
            if not torch.equal(known.get(id(parameter), weights), weights):
                return False
        return self.agrees_with(other)

    def agrees_with(self, other: "DataState") -> bool:
        """Say whether the readings agree, whatever has become of the parameters."""
        return all(_close(mine, theirs) for mine, theirs in zip(self.readings, other.readings, strict=True))


def _close(one: Tensor, other: Tensor) -> bool:
    if torch.equal(one, other):
        return True
    size = float(one.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(one, other, rtol=0, atol=SAME * size, equal_nan=True)


def copied(data: Any, copies: dict[int, Any]) -> Any:
    """Copy the tensors and modules in a problem's arguments. What holds none is given back as it is.

    `copies` holds those made so far, by their originals' ids, so that what was one thing stays one.
    """
    if id(data) not in copies:
        copies[id(data)] = _copy(data, copies)
    return copies[id(data)]


def _copy(data: Any, copies: dict[int, Any]) -> Any:
    if isinstance(data, Tensor):
        return data.detach().clone()
    if isinstance(data, nn.Module):
        try:
            return copy.deepcopy(data)
        except (RuntimeError, TypeError):  # it holds a graph or an open file, and is watched like any function
            return data
    if not isinstance(data, Mapping | list | tuple):
        return data
    entries = list(data.values() if isinstance(data, Mapping) else data)
    new = [copied(each, copies) for each in entries]
    if all(map(operator.is_, entries, new)):
        return data
    return dict(zip(data, new, strict=True)) if isinstance(data, Mapping) else new
