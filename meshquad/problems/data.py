"""A problem's data: a number, a formula or a function, for everywhere or for each group.

A datum may name the mesh's own data, the parameters and the time, and may hold tensors that are being learnt. Its
readings at a few fixed points show when it has changed.
"""

import copy
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..mesh import Mesh
from ..mesh.groups import Key
from ..mesh.maps import reference_of
from ..quadrature.pilots.integrand import MeshField, bind
from ..support.derivatives import leaves_of, refusing
from ..support.errors import ErrorKey, MeshquadError, concerning, listing, warn
from ..support.formula import BUILT_IN_NAMES, WORD, Formula
from ..support.functions import Data, PointFunction, format_point
from .values import TIME, Parametric, Values, by_keyword, names_in

_mode = threading.local()

# check(values, x, label) may refuse a datum's values at the points x. It gives them back, perhaps in another shape.
Check = Callable[[Tensor, Tensor, str], Tensor]

WATCHED_POINTS = 64  # cheap enough for each call of a loss
SAME = 1e-6  # relative; a float32 function may round differently on other threads or another machine


@contextmanager
def learning() -> Iterator[None]:
    """Let data keep their graphs meanwhile, to their parameters and to the points. Otherwise they are detached."""
    before = is_learning()
    _mode.learning = True
    try:
        yield
    finally:
        _mode.learning = before


def is_learning() -> bool:
    return getattr(_mode, "learning", False)


class Solved:
    """What a `Solution` is to a problem that takes it as a datum: a function that hides no small feature."""


class Label(str):
    """How messages name one group's value of an argument. Its `key` says the same as data, for errors to carry."""

    key: ErrorKey


def label_of(what: str, group: Key | None = None, word: str = "on") -> Label:
    """Name an argument, or a half of one as in "robin's h", with any group."""
    label = Label(what if group is None else f'{what} {word} "{group}"')
    label.key = (what.partition("'s ")[0], *([] if group is None else [group]))
    return label


def key_of(label: str) -> ErrorKey:
    """Give a label's key. Plain text is an argument's keyword."""
    return label.key if isinstance(label, Label) else (label,)


class Component(NamedTuple):
    """One of the `size` entries of a vector that is given whole."""

    whole: Data
    axis: int
    size: int


class Datum(Parametric):
    """A real function on a mesh.

    Parameters
    ----------
    data : Data or Component
    label : str
        Names it in errors.
    shape : tuple or None
        What one point's value must look like.
    mesh : Mesh
        Whose point and cell data it may name.
    source : Mesh
        The user's own mesh, whose points may be learnable.
    values : Values, optional
        Of the parameters and the time, which it may name too.

    Attributes
    ----------
    names : list of str
        Those of the `values` that it uses.
    changeable : bool
        Whether it uses any, or holds a tensor or Python code, and so may be learnable or have other values later.
    stored : bool
        Whether it is just one of the mesh's arrays, or a solution.
    cell_values : list of ndarray
        The cell data that it reads.
    reads_point_data : bool
    is_uniform : bool
        Whether it is known to be the same at all points, as a formula in the parameters alone is.
    """

    def __init__(
        self,
        data: Data,
        label: str,
        shape: tuple[int, ...] | None,
        mesh: Mesh,
        source: Mesh,
        values: Values | None = None,
    ) -> None:
        self.data = data
        self.label = label
        self._mesh, self._source = mesh, source
        self._axis = None
        if isinstance(data, Component):
            self._axis = data.axis
            shape = (data.size,)
            data = data.whole

        stored = [*mesh.point_data, *mesh.cell_data]
        self._values = values or Values()
        self.names = names_in(data, [name for name in self._values if name not in stored])
        data = by_keyword(data, self.names)
        if isinstance(data, list) and self.names and any(_is_code(each) for each in _entries(data)):
            self.function = PointFunction(data, label, shape, self.names)
            self._fields: list[MeshField] = []
            self.uses_normals = self.function.uses_normals
        else:
            self.function, self.uses_normals, self._fields = bind(data, mesh, label, shape, BUILT_IN_NAMES, self.names)
        self.changeable = bool(self.names) or any(_is_code(each) for each in _entries(data))
        is_array = isinstance(data, str) and self.function.data is not data and bool(self._fields)
        self.stored = is_array or isinstance(data, Solved)
        self.cell_values = [field.values for field in self._fields if not field.at_points]
        self.reads_point_data = any(field.at_points for field in self._fields)
        self.is_uniform = self.function.constant is not None or all(
            not callable(each) and {*WORD.findall(each if isinstance(each, str) else "")} <= {*self.names, "pi", "e"}
            for each in _entries(data)
        )
        self._warn_of_hidden_names(data, stored + self.names)

    def at(self, values: Mapping[str, Any]) -> Self:
        return super().at(values) if self.names else self

    def _warn_of_hidden_names(self, data: Data, stored: list[str]) -> None:
        """Warn if a formula has a built-in name, such as e, which is also one of the `stored` names of data."""
        hidden = set(stored).intersection(BUILT_IN_NAMES)
        if not hidden:
            return
        for text in _entries(data):
            if not isinstance(text, str):
                continue
            used = [text] if text in stored else Formula(text, stored).fields
            names = [name for name in used if name in hidden]
            if names:
                warn(
                    f"In {self.label}, {listing(names)} has its usual meaning, and is not the data of that name in "
                    f"{self._mesh.name}. For those, use a function such as lambda points, *, {names[0]}: {names[0]}."
                )

    @property
    def constant(self) -> Tensor | None:
        """Its value, if that is known to be the same at all points."""
        constant = self.function.constant
        if constant is None:
            return None
        dtype = torch.promote_types(constant.dtype, torch.float64)
        return self._finished(constant[None].cpu().to(dtype))[0]

    @property
    def is_zero(self) -> bool:
        """Whether it is zero, and will stay so."""
        return not self.changeable and self.constant is not None and not self.constant.any()

    def __call__(
        self, x: Tensor, cells: np.ndarray | None = None, normals: Tensor | None = None, reference: Tensor | None = None
    ) -> Tensor:
        """Evaluate it, (N, ...), at points (N, D). Their `cells` and `reference` coordinates are found if needed."""
        arguments = self._arguments(x, cells, normals, reference)
        with concerning(*key_of(self.label)):
            values = self.function(*arguments)
        if self.function.uses_numpy and any(each.requires_grad for each in arguments):
            cause = f"{self.label} is a NumPy function, so autograd cannot follow it in x or in the mesh's points."
            values = refusing(f"{cause} Write it in torch, or as a formula.", values, *arguments)
        return self._finished(values)

    def unchecked(self, x: Tensor, cells: np.ndarray, reference: Tensor) -> Tensor:
        """Evaluate it without refusing values that are NaN or infinite."""
        return self._finished(self.function.unchecked(*self._arguments(x, cells, None, reference)))

    def _finished(self, values: Tensor) -> Tensor:
        if values.is_complex():
            raise MeshquadError(f"{self.label} is complex, but an energy needs real data.", key=key_of(self.label))
        if self._axis is not None:
            values = values[:, self._axis]
        return values if is_learning() else values.detach()

    def _arguments(
        self, x: Tensor, cells: np.ndarray | None, normals: Tensor | None, reference: Tensor | None
    ) -> list[Tensor]:
        """List the function's arguments: the points, any normals, and then the named ones in its own order."""
        positional = [x]
        if normals is not None and self.uses_normals:
            positional.append(normals)
        named = self._field_values(x, cells, reference)
        for place, name in enumerate(self.function.fields):
            if name in self.names:
                named.insert(place, self._values.beside(x, name))
        return positional + named

    def _field_values(self, x: Tensor, cells: np.ndarray | None, reference: Tensor | None) -> list[Tensor]:
        """Evaluate the mesh's data that it names."""
        if not self._fields:
            return []
        if cells is None:
            cells, reference = self._mesh._locator.locate(x.detach().numpy())
        elif reference is None and self.reads_point_data:
            reference = self._mesh._locator.invert(x.detach().numpy(), cells)[0]
            if x.requires_grad:
                reference = reference_of(self._source._geometry, cells, reference, x)
        return [field.at(cells, reference) for field in self._fields]


def _is_code(data: Data) -> bool:
    return isinstance(data, Tensor) or callable(data)


def _entries(data: Data) -> Iterator[Data]:
    """Go through the entries of a vector or a matrix, or give a scalar itself."""
    if isinstance(data, list | tuple):
        for each in data:
            yield from _entries(each)
    else:
        yield data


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
                    "A group may override only a larger one that contains it and comes before it.",
                    key=label_of(what, key).key,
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
            points = x[:1] if self.functions[0].is_uniform else x
            return self._piece(self.functions[0], points, cells, normals).movedim(0, -1).contiguous()

        labels = self.labels[cells]
        table = x.new_zeros(len(self.functions) + 1, *self.shape)  # of the uniform pieces; the last is for no piece
        varying = []
        for number, function in enumerate(self.functions):
            rows = np.flatnonzero(labels == number)
            if len(rows) and function.is_uniform:
                table[number] = self._piece(function, x[rows[0], None], cells[rows[:1]], None)[0]
            elif len(rows):
                varying.append((function, rows))
        values = table.index_select(0, torch.from_numpy(labels.astype(np.int64) % len(table)))
        for function, rows in varying:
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
        with concerning(*key_of(function.label)):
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
