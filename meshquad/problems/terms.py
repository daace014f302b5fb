"""The terms of an energy: a density in the domain, and one on the boundary.

*Jets* are the values and gradients of a function, as one tensor (m, 1 + D, N): for each of m components, its value and
then its D derivatives, at N points. Points come last because torch is slow along a short last axis.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from torch import Tensor

from ..quadrature import Draw

Coefficients = dict[str, Tensor]  # each (..., N), or (..., 1) if constant


class Term(Protocol):
    """An energy density, as a function of jets."""

    def at(self, values: Mapping[str, Any]) -> "Term":
        """Give the term with other values of the parameters or the time, as any `Parametric` does."""

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        """Evaluate all that does not depend on u.

        Parameters
        ----------
        x : Tensor (N, D)
        cells : ndarray (N,)
            The cell of each point. For a boundary term, its facet among those of the boundary.
        normals : Tensor (N, D)
            The outward unit normals, for a boundary term.
        """

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Evaluate the density, (N,)."""

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Differentiate the density in the jets, (m, 1 + D, N). The gradient's part is the flux."""

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Factor the second derivative into R vectors (R, m, 1 + D, N or 1), whose outer products add up to it."""


@runtime_checkable
class NonlinearTerm(Term, Protocol):
    """The terms of an energy that is not quadratic. Their `root` is that of a convex stand-in for this."""

    def hessian(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Differentiate the density twice in the jets, (m, 1 + D, m, 1 + D, N)."""


def coefficients_on(term: Term | None, draw: Draw) -> Coefficients:
    """Evaluate a term's coefficients at the nodes of one draw. No term has none."""
    return {} if term is None else term.coefficients(draw.nodes, draw.cells.numpy(), draw.normals)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Terms:
    """The energy ∫ `domain` + ∮ `boundary`, and what is known of the two densities."""

    domain: Term
    boundary: Term | None
    loaded: np.ndarray  # (F,) whether the boundary term applies to each facet of the boundary
    stiff_boundary: np.ndarray  # (F,) whether it is other than linear in u there
    varies_in_domain: bool  # some datum of the domain term may have detail within a cell
    varies_on_boundary: bool
    root_rows: int  # about how many vectors the domain term's `root` gives
    quadratic: bool = True
    smooth_flux: bool = False  # the flux of a smooth u is known to be smooth within each material
    stiffness_uses_time: bool = False
    # The coefficients on the domain's two probes, for checks and rough sizes. They do not follow `at`.
    probe_data: Coefficients
    boundary_probe_data: Coefficients

    def at(self, values: Mapping[str, Any]) -> Self:
        boundary = None if self.boundary is None else self.boundary.at(values)
        return replace(self, domain=self.domain.at(values), boundary=boundary)
