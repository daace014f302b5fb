"""One number, formula or function of a problem. It may name the mesh's own data, and may hold torch parameters."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..mesh.maps import reference_of
from ..quadrature.pilots.integrand import MeshField, bind
from ..support.derivatives import refusing
from ..support.errors import MeshquadError, listing, warn
from ..support.formula import BUILT_IN_NAMES, Formula
from ..support.functions import Data, PointFunction
from .values import Parametric, Values, by_keyword, names_in

_mode = threading.local()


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
            raise MeshquadError(f"{self.label} is complex, but an energy needs real data.")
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
        elif reference is None and any(field.at_points for field in self._fields):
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
