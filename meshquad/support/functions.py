"""One checked way to call whatever users give as a function of position."""

import inspect
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .devices import default_device
from .errors import MeshquadError, filtering, users_code
from .formula import COORDINATES, LONGEST_QUOTED, NORMALS, Formula

# A number, an array, a formula, a list of those, or a torch or NumPy function of points (N, D).
Data = Any

_NUMERIC_KINDS = "biufc"  # of NumPy's dtypes


class PointFunction:
    """Turns `Data` into a function from points (N, D) to a finite tensor (N, ...).

    Parameters
    ----------
    data : Data
        What the user gave.
    label : str
        Names it in errors.
    shape : tuple, optional
        What one point's value must look like, if that is known.
    fields : sequence of str
        The names of further values that a formula may use, or that a function takes by keyword.

    Attributes
    ----------
    fields : sequence of str
        Those that it does use. Their values are the last arguments of each call.
    uses_numpy : bool or None
        Whether it takes NumPy arrays, and so has no graph. For a user's function, None until the first call.
    constant : Tensor or None
        Its value, if it is the same at all points. A user's own tensor is not copied.
    rounding : float
        The relative precision of the numbers that it last gave.
    """

    def __init__(
        self, data: Data, label: str, shape: tuple[int, ...] | None = None, fields: Sequence[str] = ()
    ) -> None:
        self.data = data
        self.label = label
        self.shape = shape
        self.fields = fields
        self.uses_numpy: bool | None = False
        self.rounding = torch.finfo(torch.float64).eps
        self.constant: Tensor | None = None
        self._function: Callable[..., Any]
        self._parts: list[PointFunction] = []
        if isinstance(data, str):
            try:
                formula = Formula(data, fields)
            except MeshquadError as error:
                raise MeshquadError(f"{_capitalised(label)}: {error}") from None
            self._function = formula
            self.fields = formula.fields
        elif callable(data):
            self._function = _ByCoordinates.of(data) or data
            self.uses_numpy = None
        elif _is_numeric(data):
            self.constant = self._tensor(data)
            self._function = self._repeated
        elif isinstance(data, list | tuple):
            self._parts = [PointFunction(part, label, fields=_taken_by(part, fields)) for part in data]
            self._function = self._stacked
        else:
            raise self._error(f"must be a number, a formula or a function of points, not {data!r}")

    @cached_property
    def uses_normals(self) -> bool:
        """Whether it is a formula in nx, ny or nz, or a function that needs a second argument."""
        if isinstance(self._function, Formula | _ByCoordinates):
            return self._function.uses_normals
        if self._parts:
            return any(part.uses_normals for part in self._parts)
        return len(_required_arguments(self._function)) == 2

    def _repeated(self, x: Tensor, *_: Tensor) -> Tensor:
        assert self.constant is not None
        return self.constant.expand(len(x), *self.constant.shape)

    def _stacked(self, x: Tensor, *more: Tensor) -> Tensor:
        normals, fields = self._split(more)
        columns = []
        for part in self._parts:
            own = normals if part.uses_normals else ()
            columns.append(part.unchecked(x, *own, *(fields[name] for name in part.fields)))
        return torch.stack(columns, 1)

    def __call__(self, x: Tensor, *more: Tensor) -> Tensor:
        """Evaluate at points (N, D). `more` has the normals, if it uses them, and then the values of its fields."""
        value = self.unchecked(x, *more)
        # One sum finds a NaN or an infinity much faster than a test of each value.
        if torch.isfinite(value.detach().sum()):
            return value
        finite = torch.isfinite(value)
        if finite.all():  # only the sum overflowed
            return value
        first = int((~finite).reshape(len(x), -1).any(1).nonzero()[0])
        raise self.not_finite(x[first], value[first])

    def not_finite(self, point: Tensor, value: Tensor) -> MeshquadError:
        """Make the error for a value that is NaN or infinite at a point."""
        fault = "NaN" if value.isnan().any() else "infinite"
        return self._error(f"is {fault} at {format_point(point)}")

    def unchecked(self, x: Tensor, *more: Tensor) -> Tensor:
        """Evaluate as a call does, but let values (N, ...) that are NaN or infinite pass."""
        value = self._tensor(self._call(x, *more))
        if value.is_floating_point():
            self.rounding = torch.finfo(value.dtype).eps
        if value.ndim == 0:
            value = self._as_constant(value, x, *more)
        if self.shape == () and value.shape == (len(x), 1):
            value = value[:, 0]
        if len(value) != len(x) or self.shape not in (None, value.shape[1:]):
            raise self._wrong_shape(value, x)
        if value.is_complex():
            return value.to(x.device, torch.promote_types(x.dtype, torch.complex64))
        return value.to(x.device, x.dtype)

    def _wrong_shape(self, value: Tensor, x: Tensor) -> MeshquadError:
        """Make the error for values of the wrong shape. A constant or a formula is told how to be written."""
        found = tuple(value.shape)
        wanted = f"({len(x)},) or ({len(x)}, ...)" if self.shape is None else str((len(x), *self.shape))
        if callable(self.data) or self.shape is None:
            return self._error(
                f"gave shape {found} for points of shape {tuple(x.shape)}, but must give {wanted}: "
                "one value for each row. The first coordinate is x[:, 0]"
            )
        if self.shape == ():
            form = "one number or formula, and not a list"
        else:
            form = f"a list of {' by '.join(map(str, self.shape))}, as in {np.zeros(self.shape, int).tolist()}"
        return self._error(f"must be {form}. At {len(x)} points it must give {wanted}, but gave {found}")

    def _as_constant(self, value: Tensor, x: Tensor, *more: Tensor) -> Tensor:
        """Repeat one number for all points. If a single point gives another, it was a sum or norm over them."""
        for rows in (slice(0, 1), slice(-1, None)):
            alone = self._tensor(self._call(x[rows], *[each[rows] if each.ndim else each for each in more]))
            if alone.ndim or (alone != value and not value.isnan()):
                raise self._error(
                    f"gave one number for {len(x)} points, but must give shape ({len(x)},): one value for each row. "
                    "A sum or norm over the coordinates needs its axis, as in x.sum(1)"
                )
        return value.expand(len(x))

    def _call(self, *arguments: Tensor) -> Any:
        if not callable(self.data):
            with default_device(arguments[0].device):
                return self._function(*arguments)
        with users_code(f"{self.label} with points of shape {tuple(arguments[0].shape)}"):
            return self._call_either_way(arguments)

    def _call_either_way(self, arguments: Sequence[Tensor]) -> Any:
        """Call the user's function with tensors or with arrays. The first call finds out which it takes."""
        if self.uses_numpy is False:
            return self._with_torch(arguments)
        if self.uses_numpy:
            return self._with_numpy(arguments)
        try:
            # NumPy's functions half accept tensors, with this warning.
            with filtering("error", "__array", DeprecationWarning):
                value = self._with_torch(arguments)
            self.uses_numpy = isinstance(value, np.ndarray)
            return value
        except MeshquadError:
            raise
        except Exception as torch_error:
            try:
                value = self._with_numpy(arguments)
            except Exception:
                raise torch_error from None
            self.uses_numpy = True
            return value

    def _with_numpy(self, arguments: Sequence[Tensor]) -> Any:
        by_place, by_name = self._split([each.detach().cpu().numpy() for each in arguments])
        return self._function(*by_place, **by_name)

    def _with_torch(self, arguments: Sequence[Tensor]) -> Any:
        x = arguments[0]
        function = self._function
        by_place, by_name = self._split(arguments)
        with default_device(x.device):
            try:
                return function(*by_place, **by_name)
            except RuntimeError:
                # Modules are float32 by default. Casting the weights keeps both the points' digits and the gradients.
                if not isinstance(function, nn.Module):
                    raise
                weights = _cast_weights(function, x)
                if not weights:
                    raise
            return torch.func.functional_call(function, weights, by_place, by_name)

    def _split(self, arguments: Sequence[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Part the points and normals, which go by position, from the fields, which go by keyword."""
        count = len(arguments) - len(self.fields)
        return tuple(arguments[:count]), dict(zip(self.fields, arguments[count:], strict=True))

    def _tensor(self, value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value
        try:
            array = np.asarray(value)
        except (ValueError, TypeError, RuntimeError):
            array = np.asarray(None)
        if array.dtype.kind not in _NUMERIC_KINDS:
            raise self._error(f"must give numbers in one tensor or array, but gave {type(value).__name__}")
        return torch.from_numpy(array.astype(np.result_type(array.dtype, np.float64)))

    def _error(self, cause: str) -> MeshquadError:
        subject = _capitalised(self.label)
        if isinstance(self.data, str) and len(self.data) <= LONGEST_QUOTED:
            subject += f' "{self.data}"'
        return MeshquadError(f"{subject} {cause}.")


class _ByCoordinates:
    """Wraps a function such as `lambda x, y`, with arguments named as in a formula, to take points and normals."""

    def __init__(self, function: Callable[..., Any], names: list[str]) -> None:
        self._function = function
        self._names = names
        self.uses_normals = not set(names).isdisjoint(NORMALS)

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "_ByCoordinates | None":
        """Wrap a function if its arguments are such names. Without a y or z, as in `lambda x`, x is all the points."""
        names = [name.lower() for name in _required_arguments(function)]
        all_known = set(names) <= {*COORDINATES, *NORMALS}
        if all_known and len(names) > 1 and ("y" in names or "z" in names):
            return cls(function, names)
        return None

    def __call__(self, x: Any, normals: Any = None, **keywords: Any) -> Any:
        if normals is None and self.uses_normals:
            raise MeshquadError("The arguments nx, ny and nz exist only on a boundary.")
        columns = dict(zip(COORDINATES, x.T, strict=False))
        if normals is not None:
            columns.update(zip(NORMALS, normals.T, strict=False))
        if missing := [name for name in self._names if name not in columns]:
            raise MeshquadError(
                f"A function takes the argument {missing[0]}, but the mesh is {x.shape[1]}D and has no such "
                "coordinate. Give it one argument for each, or one for all the points, whose first is x[:, 0]."
            )
        return self._function(*(columns[name] for name in self._names), **keywords)


def signature_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Give the arguments of a function, or of a module's `forward`. There are none if Python cannot tell."""
    if isinstance(function, nn.Module):
        function = function.forward
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _taken_by(data: Data, fields: Sequence[str]) -> Sequence[str]:
    """Give those of the `fields` that an entry of a list may use."""
    if isinstance(data, str | list | tuple):
        return fields
    return [each.name for each in signature_of(data) if each.name in fields and each.kind is each.KEYWORD_ONLY]


def _required_arguments(function: Callable[..., Any]) -> list[str]:
    by_place = (each for each in signature_of(function) if each.kind <= each.POSITIONAL_OR_KEYWORD)
    return [each.name for each in by_place if each.default is each.empty]


def _cast_weights(module: nn.Module, x: Tensor) -> dict[str, Tensor]:
    """Cast those of the module's weights whose precision or device is not that of x."""
    weights = dict(module.named_parameters()) | dict(module.named_buffers())
    real = {name: each for name, each in weights.items() if each.is_floating_point()}
    return {name: each.to(x) for name, each in real.items() if (each.dtype, each.device) != (x.dtype, x.device)}


def _capitalised(label: str) -> str:
    return label[:1].upper() + label[1:]


def format_point(point: Any) -> str:
    """Write a point's coordinates for a message, as in (0.5, 2)."""
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point.tolist()) + ")"


def _is_numeric(data: Any) -> bool:
    if isinstance(data, Tensor):
        return True
    if isinstance(data, list | tuple) and any(isinstance(each, Tensor) or not _is_numeric(each) for each in data):
        return False  # a tensor in a list must keep its gradient, and follow its changes
    try:
        return np.asarray(data).dtype.kind in _NUMERIC_KINDS
    except (ValueError, TypeError, RuntimeError):
        return False
