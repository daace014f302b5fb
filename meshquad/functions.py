"""One checked way to call whatever users give as a function of position."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import MeshquadError, filtering
from .formula import Formula

# A number, an array, a formula, a list of those, or a torch or NumPy function of points (N, D).
Data = Any


class PointFunction:
    """Turns `Data` into a function from points (N, D) to a finite tensor (N, ...).

    `label` names it in errors. `shape` is what one point's value must look like, if that is known.
    """

    def __init__(self, data: Data, label: str, shape: tuple[int, ...] | None = None) -> None:
        self.data, self.label, self.shape = data, label, shape
        self.constant: Tensor | None = None
        self.uses_numpy: bool | None = None
        self._function: Callable[..., Any]
        self._parts: list[PointFunction] = []
        if isinstance(data, str):
            try:
                self._function, self.uses_numpy = Formula(data), False
            except MeshquadError as error:
                raise MeshquadError(f"{label[:1].upper()}{label[1:]}: {error}") from None
        elif callable(data):
            self._function = data
        elif isinstance(data, list | tuple) and not _numeric(data):
            self._parts = [PointFunction(part, label) for part in data]
            self._function, self.uses_numpy = self._stacked, False
        elif _numeric(data):
            self.constant = constant = self._tensor(data)
            self._function, self.uses_numpy = lambda x, *_: constant.expand(len(x), *constant.shape), False
        else:
            raise self._error(f"must be a number, a formula or a function of points, not {data!r}")

    @cached_property
    def uses_normals(self) -> bool:
        """Whether it is a formula in nx, ny or nz, or a function that needs a second argument."""
        if isinstance(self._function, Formula):
            return self._function.uses_normals
        if self._parts:
            return any(part.uses_normals for part in self._parts)
        try:
            parameters = inspect.signature(self._function).parameters.values()
        except (TypeError, ValueError):
            return False
        return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters) == 2

    def _stacked(self, x: Tensor, *more: Tensor) -> Tensor:
        return torch.stack([part.unchecked(x, *more[: part.uses_normals]) for part in self._parts], 1)

    def __call__(self, x: Tensor, *more: Tensor) -> Tensor:
        value = self.unchecked(x, *more)
        # One sum finds a NaN or an infinity much faster than a test of each value.
        if not torch.isfinite(value.detach().sum()) and not (finite := torch.isfinite(value)).all():
            first = int((~finite).reshape(len(x), -1).any(1).nonzero()[0])
            raise self.not_finite(x[first], value[first])
        return value

    def not_finite(self, point: Tensor, value: Tensor) -> MeshquadError:
        return self._error(f"is {'NaN' if value.isnan().any() else 'infinite'} at {format_point(point)}")

    def unchecked(self, x: Tensor, *more: Tensor) -> Tensor:
        """The values (N, ...), which may be NaN or infinite."""
        value = self._tensor(self._call(x, *more))
        if value.ndim == 0:
            value = self._spread(value, x, *more)
        if self.shape == () and value.shape == (len(x), 1):
            value = value[:, 0]
        if len(value) != len(x) or self.shape not in (None, value.shape[1:]):
            wanted = f"({len(x)},) or ({len(x)}, ...)" if self.shape is None else str((len(x), *self.shape))
            raise self._error(
                f"gave shape {tuple(value.shape)} for points of shape {tuple(x.shape)}, but must give {wanted}: "
                "one value for each row. The first coordinate is x[:, 0]"
            )
        return value.to(x.device, torch.promote_types(x.dtype, torch.complex64) if value.is_complex() else x.dtype)

    def _spread(self, value: Tensor, x: Tensor, *more: Tensor) -> Tensor:
        """One number for all points is a constant, unless it came from a sum or norm over them."""
        for rows in (slice(0, 1), slice(-1, None)):
            alone = self._tensor(self._call(x[rows], *[each[rows] for each in more]))
            if alone.ndim or (alone != value and not value.isnan()):
                raise self._error(
                    f"gave one number for {len(x)} points, but must give shape ({len(x)},): one value for each row. "
                    "A sum or norm over the coordinates needs its axis, as in x.sum(1)"
                )
        return value.expand(len(x))

    def _call(self, *arguments: Tensor) -> Any:
        if self.uses_numpy is False:
            return self._function(*arguments)
        if self.uses_numpy:
            return self._function(*[each.detach().cpu().numpy() for each in arguments])
        try:
            # NumPy's functions half accept tensors, with this warning.
            with filtering("error", "__array", DeprecationWarning):
                value = self._function(*arguments)
            self.uses_numpy = isinstance(value, np.ndarray)
            return value
        except MeshquadError:
            raise
        except Exception as as_torch:
            try:
                value = self._function(*[each.detach().cpu().numpy() for each in arguments])
            except Exception:
                as_torch.add_note(f"meshquad called {self.label} with points of shape {tuple(arguments[0].shape)}.")
                raise as_torch from None
            self.uses_numpy = True
            return value

    def _tensor(self, value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value
        array = np.asarray(None) if isinstance(value, list | tuple) and not _numeric(value) else np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise self._error(f"must give numbers in one tensor or array, but gave {type(value).__name__}")
        return torch.from_numpy(array.astype(np.result_type(array.dtype, np.float64)))

    def _error(self, cause: str) -> MeshquadError:
        text = f' "{self.data}"' if isinstance(self.data, str) and len(self.data) <= 80 else ""
        return MeshquadError(f"{self.label[:1].upper()}{self.label[1:]}{text} {cause}.")


def format_point(point: Any) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point.tolist()) + ")"


def _numeric(data: Any) -> bool:
    if isinstance(data, Tensor):
        return True
    try:
        return np.asarray(data).dtype.kind in "biufc"
    except (ValueError, TypeError, RuntimeError):
        return False
