"""An energy with a mass in it, as a step in time has, or a step towards an eigenmode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .formulation import Formulation
from .terms import Coefficients, Term, coefficients_on
from .values import Parametric

Field = Callable[[Tensor, np.ndarray], Tensor]  # of points (N, D) and their cells; it gives (..., N), or (..., 1)


@dataclass
class Mass(Parametric):
    """The term ½ m u·u."""

    mass: Field

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        return {"m": self.mass(x, cells)}

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        return data["m"] * jets[:, 0].square().sum(0) / 2

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        return torch.cat([data["m"] * jets[:, :1], torch.zeros_like(jets[:, 1:])], 1)

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        components, size, _ = jets.shape
        root = jets.new_zeros(components, components, size, len(data["m"]))
        root[:, :, 0] = torch.eye(components).to(jets)[..., None] * data["m"].sqrt()
        return root


class Amended(Parametric):
    """A term that is another in all but its coefficients."""

    def __init__(self, term: Term) -> None:
        self._term = term

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as pickle asks, before there is a term
            raise AttributeError(name)
        return getattr(self._term, name)


class Inertial(Amended):
    """A domain term plus m (½ `shift` u·u - w·u), where m is the `mass` and w (m, N) is `known`.

    Those join the term's own reaction "c" and source "f". So only a term that can have a reaction may have a shift.
    """

    def __init__(self, term: Term, mass: Field, shift: float, known: Field | None) -> None:
        super().__init__(term)
        self.shift = shift
        self._mass = mass
        self._known = known

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        data = self._term.coefficients(x, cells)
        mass = self._mass(x, cells)
        if self.shift:
            data["c"] = data.get("c", 0) + self.shift * mass
        if self._known is not None:
            data["f"] = data["f"] + mass * self._known(x, cells).squeeze(0)
        return data


def with_inertia(formulation: Formulation, mass: Field, shift: float, known: Field | None = None) -> Formulation:
    """Give the formulation with an `Inertial` domain term."""
    term: Any = Inertial(formulation.terms.domain, mass, shift, known)
    rows = formulation.terms.root_rows + bool(shift)  # one more for the reaction
    return formulation.with_terms(
        domain=term, probe_data=coefficients_on(term, formulation.domain.probe), root_rows=rows
    )


def slowest_rate(formulation: Formulation, mass: Field) -> float:
    """Give stiffness / (mass length²): about a tenth of the least eigenvalue other than zero."""
    probe = formulation.domain.probe
    mean_mass = (mass(probe.nodes, probe.cells.numpy()) * probe.weights).sum() / probe.weights.sum()
    return formulation.scales.stiffness / float(mean_mass) / formulation.domain.length**2
