"""What crosses the boundary in a Poisson problem: a given flow, convection and radiation."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..support.errors import MeshquadError
from ..support.functions import format_point
from .builder import Builder, Condition, label_of
from .data import Check, Piecewise, not_negative
from .domain import Revolution, weighted
from .terms import Coefficients
from .totals import Totals, totals_on_boundaries
from .values import Parametric

BELOW_ZERO = "With radiation, u is an absolute temperature, as in kelvins, and cannot be below absolute zero."


@dataclass
class Exchange(Parametric):
    """The boundary term ½ h u² + ⅕ c |u|⁵ - q u, in which q holds all that flows in where u is zero."""

    inflow: Piecewise
    power: Totals
    transfer: Piecewise  # h
    ambient: Piecewise
    emission: Piecewise  # c
    sky: Piecewise  # the temperature of what the boundary radiates to
    revolution: Revolution | None

    @classmethod
    def of(cls, builder: Builder, conditions: dict[str, Condition]) -> "Exchange":
        """Attach a Poisson problem's boundary data to its domain."""
        check_ambient = _absolute if conditions["radiation"] else None
        inflow = builder.on_boundary("neumann", conditions["neumann"])
        transfer, ambient = _pairs(builder, "robin", "h", conditions["robin"], check_ambient)
        emission, sky = _pairs(builder, "radiation", "c", conditions["radiation"], check_ambient)
        power = totals_on_boundaries(builder, "power", conditions["power"])
        return cls(inflow, power, transfer, ambient, emission, sky, builder.domain.revolution)

    @property
    def radiates(self) -> bool:
        return not self.emission.is_zero

    @property
    def stiff(self) -> np.ndarray:
        """Whether it is other than linear in u on each facet, (F,)."""
        return np.any([(each.labels >= 0) & (not each.is_zero) for each in (self.transfer, self.emission)], axis=0)

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        h = self.transfer(x, cells, normals)
        inflow = self.power.added_to(self.inflow(x, cells, normals), x, cells, normals)
        data = {"h": h, "q": inflow + h * self.ambient(x, cells, normals)}
        if self.radiates:
            data["emission"] = self.emission(x, cells, normals)
            data["q"] = data["q"] + data["emission"] * self.sky(x, cells, normals) ** 4
        return weighted(data, self.revolution, x)

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        u = jets[0, 0]
        return ((data["h"] / 2 + _radiated(data, u) / 5) * u - data["q"]) * u

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        u = jets[0, 0]
        derivative = torch.zeros_like(jets)
        derivative[0, 0] = (data["h"] + _radiated(data, u)) * u - data["q"]
        return derivative

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        if self.transfer.is_zero and not self.radiates:
            return jets.new_zeros(0, *jets.shape)
        root = jets.new_zeros(1, *jets.shape)
        root[:, 0, 0] = (data["h"] + 4 * _radiated(data, jets[0, 0])).sqrt()
        return root


def _radiated(data: Coefficients, u: Tensor) -> Tensor | float:
    """Give c |u|³. The absolute value keeps the energy convex, wherever a step may go."""
    if "emission" not in data:
        return 0.0
    return data["emission"] * u.abs() ** 3


def _pairs(
    builder: Builder, what: str, factor: str, condition: Condition, check_ambient: Check | None
) -> tuple[Piecewise, Piecewise]:
    """Attach the two halves of a condition whose values are pairs (`factor`, u_ambient)."""
    factors: Condition = {}
    ambient: Condition = {}
    for key, (sides, pair) in condition.items():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise MeshquadError(f"{label_of(what, key)} must be a pair ({factor}, u_ambient), not {pair!r}.")
        factors[key] = sides, pair[0]
        ambient[key] = sides, pair[1]
    return (
        builder.on_boundary(f"{what}'s {factor}", factors, check=not_negative),
        builder.on_boundary(f"{what}'s u_ambient", ambient, check=check_ambient),
    )


def _absolute(values: Tensor, x: Tensor, label: str) -> Tensor:
    """Refuse a temperature below absolute zero."""
    if (values < 0).any():
        raise MeshquadError(f"{label} is {values.min().item():.6g} at {format_point(x[values.argmin()])}. {BELOW_ZERO}")
    return values
