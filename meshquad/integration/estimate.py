"""The result of an integration, with whether it has converged, and if not, why."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..quadrature.pilots.integrand import Integrand
from .search import Search
from .sums import Sums, Tolerance

UNCHECKED = "With gradient_rtol=math.inf, only the value is checked."


def shortcoming(
    sums: Sums, tolerance: Tolerance, search: Search, limit: int, gradient_warning: str | None
) -> str | None:
    """Say what keeps a result from having converged.

    Parameters
    ----------
    sums : Sums
    tolerance : Tolerance
    search : Search
    limit : int
        The budget of evaluations.
    gradient_warning : str or None
        Why the gradient cannot be trusted, whatever its error bar.

    Returns
    -------
    str or None
        A warning, with {} for the estimate, or None if it has converged.
    """
    spent = tolerance.integrand.n_points
    is_value = np.arange(len(sums.value)) < tolerance.integrand.own_width
    divergent = np.broadcast_to(sums.divergent, is_value.shape) > 0
    short = sums.half_width > tolerance.allowed(sums.value, sums.stderr, sums.mass)
    if divergent[is_value].any():
        return "The integral is perhaps divergent: its integrand grows too fast at a singularity. The sum so far is {}."
    if short[is_value].any():
        return "The integral did not reach its tolerance: it is {}. " + _cause(sums, short & is_value, spent, limit)
    reached = float(np.max(sums.resolution))
    if search.resolution is not None and reached > (1 + 1e-9) * search.resolution:
        return (
            f"The integral is {{}}, but it was searched to a resolution of {reached:.2g}, not {search.resolution:.2g}. "
            f"A finer search needs more than its budget of {limit:,} evaluations, or than memory or rounding allow: "
            "raise max_points or resolution, or give hints."
        )
    if np.any(sums.unchecked):
        return (
            f"The integral is {{}}, but its budget of {limit:,} evaluations ran out before it had looked closely at "
            "each hint and each rough place. Raise max_points, and leave out any rule that does not adapt."
        )
    if divergent.any():
        gradient_warning = (
            "The gradient is perhaps divergent: the integrand's derivative grows too fast at a singularity."
        )
    elif short.any():
        gradient_warning = gradient_warning or "The gradient did not reach that tolerance. " + _cause(
            sums, short, spent, limit
        )
    return gradient_warning and f"The integral is {{}}, within its tolerance. {gradient_warning} {UNCHECKED}"


def _cause(sums: Sums, short: np.ndarray, spent: int, limit: int) -> str:
    if (sums.floor >= sums.sigma)[short].all() or spent < limit / 10:  # or else the run would have gone on
        return "Rounding limits it: the tolerance is too fine, or the integrand too singular, and perhaps divergent."
    return f"Its budget of {limit:,} evaluations ran out: raise max_points or rtol, or give atol if it may be zero."


@dataclass(frozen=True)
class Estimate:
    """An integral with its error bar, as `integrate` gives it.

    It prints as value ± stderr, and a format specifier applies to the value. Pickling keeps no gradients.

    Attributes
    ----------
    value : float, complex or Tensor
        A tensor if the integrand has several entries or gradients are needed.
    stderr : float or Tensor
        The standard error, which is real, and infinite if the integral seems to diverge.
    interval : tuple
        Its low and high ends hold the true value at least 95 times in 100, entry by entry. For complex values they are
        two corners of a rectangle.
    n_points : int
        Every evaluation of the integrand.
    converged : bool
        Whether the value and any gradient met the tolerance, and the search that was asked for was made.
    resolution : float
        The width of the features that were looked for, in the mesh's units. A narrower one may have been missed.
    gradient_error : float or None
        If the value has a gradient, its relative error at 95 %. It is infinite if that is not known.
    per_cell : Tensor or None
        Each cell's share (C, ...), if that was asked for.
    """

    value: Any
    stderr: Any
    interval: tuple[Any, Any]
    n_points: int
    converged: bool
    resolution: float = field(default=math.inf, kw_only=True)
    gradient_error: float | None = field(default=None, kw_only=True)
    per_cell: Tensor | None = field(default=None, repr=False, compare=False, kw_only=True)

    def __float__(self) -> float:
        return float(_detached(self.value))

    def __complex__(self) -> complex:
        return complex(_detached(self.value))

    def __str__(self) -> str:
        return format(self)

    def __format__(self, specifier: str) -> str:
        value, stderr = (each.tolist() if isinstance(each, Tensor) else each for each in (self.value, self.stderr))
        return _text(value, stderr, specifier)

    def __getstate__(self) -> dict[str, Any]:
        # A graph cannot be copied, or sent to another process.
        return {name: _detached(each) for name, each in vars(self).items()}


def _detached(value: Any) -> Any:
    return value.detach() if isinstance(value, Tensor) else value


def _text(value: Any, stderr: Any, specifier: str) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(_text(*pair, specifier) for pair in zip(value, stderr, strict=True)) + "]"
    if specifier or stderr == math.inf:
        return f"{value:{specifier or '.2g'}} ± {stderr:.2g}"
    digits = 16
    if value and stderr:  # the value keeps the digits that reach the second one of its error
        digits = int(np.clip(np.log10(abs(value)) // 1 - np.log10(stderr) // 1 + 2, 1, digits))
    return f"{value:.{digits}g} ± {stderr:.2g}"


def from_sums(sums: Sums, integrand: Integrand, converged: bool, per_cell: bool, device: torch.device) -> Estimate:
    """Put the integrand's own entries of the sums in its shape."""
    shape = integrand.shape or ()

    def shaped(entries: Tensor) -> Tensor:
        """Turn real entries (..., K) into values as the integrand gives them."""
        entries = entries[..., : integrand.own_width]
        if integrand.is_complex:
            entries = torch.complex(entries[..., ::2], entries[..., 1::2])
        values = entries.reshape((*entries.shape[:-1], *shape))
        if not values.ndim and not values.requires_grad:  # it becomes a Python number
            return values
        try:
            return values.to(device)
        except TypeError:  # the device has no float64
            return values.to(torch.complex64 if values.is_complex() else torch.float32).to(device)

    def unwrapped(values: Tensor) -> Any:
        """Give a Python number in place of a single value that needs no gradients."""
        return values if shape or values.requires_grad else values.item()

    unbounded = np.where(np.asarray(sums.divergent) > 0, np.inf, 0)
    value = torch.from_numpy(sums.value + sums.carry)
    half_width = torch.from_numpy(sums.half_width + unbounded)
    interval = unwrapped(shaped(value - half_width)), unwrapped(shaped(value + half_width))
    if isinstance(sums.graph, Tensor):
        value = value + (sums.graph - sums.graph.detach())
    return Estimate(
        value=unwrapped(shaped(value)),
        stderr=unwrapped(shaped(torch.from_numpy(sums.stderr + unbounded)).abs()),
        interval=interval,
        n_points=integrand.n_points,
        converged=converged,
        resolution=float(np.max(sums.resolution)),
        per_cell=shaped(sums.by_cell(integrand.mesh.n_cells, len(value))) if per_cell else None,
    )
