"""The options of `solve`: checking them, and choosing those that the user leaves open."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from torch import nn

from ..elements import elements_fit
from ..problems import Formulation
from ..support.errors import MeshquadError, concerning, positive_number, suggest, warn, whole_number
from .training import SURE

Value = TypeVar("Value")

OPTIMIZERS = ("gauss-newton", "adam", "soap")
MOST_PARAMETERS = 3000  # beyond which SOAP is the default: Gauss-Newton factors a dense matrix of that size
DEFAULT_TOL = 1e-5

# Those that make one run differ from another, in the order in which a checkpoint stores them.
_SETTINGS = (
    *("seed", "tol", "effort", "steps", "rule", "optimizer", "points", "network", "cutoff", "elements", "dtype"),
    "modes",
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `solve` by the same names. Once `checked`, `optimizer`, `cutoff` and `elements` are settled."""

    seed: int | None
    tol: float | None
    effort: float
    steps: int | None
    optimizer: str | None
    rule: str | None
    points: int | None
    model: nn.Module | None
    network: str | Sequence[int] | None
    cutoff: bool | None
    modes: int
    dtype: torch.dtype
    device: torch.device | str | None
    elements: bool | None
    max_seconds: float | None
    differentiable: bool

    def checked(self, formulation: Formulation, earlier: dict[str, str]) -> "Options":
        """Refuse a value that makes no sense, and settle those that are left open.

        A run that resumes a checkpoint with these `earlier` settings keeps the defaults of the release that wrote it.
        """
        modes = whole_number("modes", self.modes, least=0)
        _check_device(self.device)
        if self.optimizer is not None:
            optimizer = _known_optimizer(self.optimizer)
        else:
            optimizer = earlier.get("optimizer") or self._default_optimizer(formulation)
        if self.cutoff is not None:
            cutoff = bool(self.cutoff)
        else:
            # The correction stalls a first-order optimiser, and on a fine solid it makes a family's steps noisy.
            needed = optimizer != "gauss-newton" or (formulation.parameters is not None and formulation.mesh.dim == 3)
            cutoff = needed and not earlier and self.model is None and elements_fit(formulation)
        return replace(
            self,
            cutoff=cutoff,
            modes=modes,
            effort=positive_number("effort", self.effort),
            tol=optional(positive_number, "tol", self.tol),
            steps=optional(whole_number, "steps", self.steps),
            points=optional(whole_number, "points", self.points),
            max_seconds=optional(positive_number, "max_seconds", self.max_seconds),
            differentiable=true_or_false("differentiable", self.differentiable),
            optimizer=optimizer,
            elements=self._adds_elements(formulation, optimizer),
        )

    @property
    def goal(self) -> float:
        """The estimated error at which the true one surely meets the tolerance."""
        return SURE * (self.tol or DEFAULT_TOL)

    @property
    def seconds(self) -> float:
        """The time allowed, which may be infinite."""
        return self.max_seconds or math.inf

    def settings(self) -> dict[str, str]:
        """Write down what tells this run from another on the same problem."""
        return {name: str(getattr(self, name)) for name in _SETTINGS} | {"model": str(self.model is None)}

    def _default_optimizer(self, formulation: Formulation) -> str:
        if formulation.parameters is not None:
            return "gauss-newton" if self.model is None and self.dtype == torch.float64 else "soap"
        size = 0
        if isinstance(self.network, list | tuple):
            with concerning("network"):
                hidden = [whole_number("A layer's width", width) for width in self.network]
            widths = [formulation.mesh.points.shape[1] + self.modes, *hidden, formulation.components]
            size = sum(rows * (columns + 1) for columns, rows in itertools.pairwise(widths))
        elif isinstance(self.model, nn.Module):
            size = sum(each.numel() for each in self.model.parameters() if each.requires_grad)
        if size > MOST_PARAMETERS:
            return "soap"
        return "adam" if self.dtype == torch.float32 else "gauss-newton"

    def _adds_elements(self, formulation: Formulation, optimizer: str) -> bool:
        if formulation.parameters is not None:
            if self.elements or self.differentiable:
                raise MeshquadError(
                    "A family's solution is its network alone, with gradients to its parameters, so it takes neither "
                    "elements=True nor differentiable=True. For those, solve one member, family.at(...).",
                    key="elements",
                )
            return False
        if self.elements is None:
            plain = self.model is None and self.network is None and not self.cutoff and not self.modes
            wanted = plain and optimizer == "gauss-newton"
        else:
            wanted = true_or_false("elements", self.elements)
        if elements_fit(formulation):
            return wanted
        if self.differentiable:
            raise MeshquadError(
                f"differentiable=True needs finite elements, which do not fit the collapsed cells of "
                f"{formulation.mesh.name}. Mesh it with cells of the standard shapes.",
                key="differentiable",
            )
        warn(
            f"{formulation.mesh.name} has collapsed cells that finite elements do not fit, so the solution is the "
            "network's alone, and its error estimate may be wrong. Mesh it with cells of the standard shapes."
        )
        return False


def true_or_false(name: str, value: object) -> bool:
    """Refuse an argument that is not a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise MeshquadError(f"{name} must be True or False, not {value!r}.", key=name)
    return bool(value)


def optional(check: Callable[[str, object], Value], name: str, value: object) -> Value | None:
    """Check an argument, unless it is None."""
    return None if value is None else check(name, value)


def _check_device(device: torch.device | str | None) -> None:
    try:
        torch.empty(0, device=device or "cpu")
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:  # as each backend refuses
        cause = str(error).partition("\n")[0].rstrip(".")
        raise MeshquadError(f'torch cannot use the device "{device}": {cause}.', key="device") from None


def _known_optimizer(name: str) -> str:
    plain = str(name).strip().lower().replace("_", "-")
    if plain not in OPTIMIZERS:
        raise MeshquadError(
            f'There is no optimizer "{name}".{suggest(name, OPTIMIZERS)} Use "gauss-newton", "adam" or "soap".',
            key="optimizer",
        )
    return plain
