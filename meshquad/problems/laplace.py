"""The plain diffusion problems whose solutions a trial function is built from."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..quadrature import Draw
from ..support.errors import MeshquadWarning, filtering
from .constraints import Constraint, Constraints
from .data import Datum, Piecewise
from .formulation import Formulation
from .poisson import Poisson
from .problem import formulation_of
from .terms import Coefficients, Term, coefficients_on
from .values import Parametric


@dataclass
class _Film(Parametric):
    """The boundary term ½ h u², with h given for each facet."""

    transfer: np.ndarray

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        return {"h": torch.from_numpy(self.transfer[cells]), "q": x.new_zeros(1)}

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        return data["h"] * jets[0, 0].square() / 2

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        return torch.cat([data["h"] * jets[:, :1], torch.zeros_like(jets[:, 1:])], 1)

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        return torch.cat([data["h"].sqrt().expand_as(jets[:, :1]), torch.zeros_like(jets[:, 1:])], 1)[None]


class Laplace:
    """States -div(k ∇u) = f on a mesh, with k ∂u/∂n + h u = 0 wherever u is free. By default k is 1 and h is 0."""

    def __init__(self, mesh: Mesh) -> None:
        with filtering("ignore", category=MeshquadWarning):  # the user's own problem has given them
            self._base = formulation_of(Poisson(mesh, reaction=1))
        self.mesh = self._base.mesh
        self._materials = np.zeros(mesh.n_cells, int)
        self._conductivities = np.ones(1)  # by material
        self.transfer = np.zeros(self._base.domain.boundary.n_cells)  # h, by facet

    @classmethod
    def like(cls, formulation: Formulation) -> "Laplace":
        """Take a linear problem's mean stiffness in each material as k, and that of its boundary term as h."""
        laplace = cls(formulation.mesh)
        if not formulation.terms.quadratic:
            return laplace

        def means(term: Term, probe: Draw, data: Coefficients, channels: slice, labels: np.ndarray) -> np.ndarray:
            jets = probe.nodes.new_zeros(formulation.components, 1 + probe.nodes.shape[1], len(labels))
            squares = term.root(data, jets)[:, :, channels].square().sum(0).mean((0, 1)).expand(len(labels))
            return np.bincount(labels, squares.numpy()) / np.bincount(labels).clip(1)

        probe, wall = formulation.domain.probe, formulation.domain.boundary_probe
        labels = formulation.materials[probe.cells.numpy()]
        stiffness = means(formulation.terms.domain, probe, formulation.terms.probe_data, slice(1, None), labels)
        laplace._materials, laplace._conductivities = formulation.materials, stiffness / stiffness.max()
        if formulation.terms.boundary is not None and formulation.terms.stiff_boundary.any():
            film = means(
                formulation.terms.boundary, wall, formulation.terms.boundary_probe_data, slice(1), wall.cells.numpy()
            )
            laplace.transfer[: len(film)] = film / stiffness.max()
        return laplace

    def zero_on(self, sides: np.ndarray) -> list[Constraint]:
        """Make the constraint u = 0 on some sides, if there are any."""
        return [Constraint("the cutoff", sides, [self._datum(0.0)])] if len(sides) else []

    def held_by(self, constraints: list[Constraint]) -> np.ndarray:
        """Mark the cells (C,) of the bodies that some constraint touches."""
        topology = self.mesh._topology
        sides = np.concatenate([np.zeros(0, int), *(each.sides for each in constraints)])
        return np.isin(topology.components, topology.components[topology.sides.cell[sides]])

    def formulation(self, constraints: list[Constraint], source: float) -> Formulation:
        """State the problem. A body that no constraint holds has no source and a reaction, so that u is zero there."""
        base, held = self._base, self.held_by(constraints)
        term = replace(  # type: ignore[type-var]
            base.terms.domain,
            conductivity=Piecewise([self._datum(each) for each in self._conductivities], self._materials),
            reaction=Piecewise([] if held.all() else [self._datum(base.domain.length**-2)], np.where(held, -1, 0)),
            source=Piecewise([self._datum(source)], np.where(held, 0, -1)),
        )
        fixed = np.zeros_like(base.constraints.fixed)
        for constraint in constraints:
            fixed |= np.isin(base.domain.boundary_sides, constraint.sides)
        film = _Film(self.transfer)
        return replace(
            base, constraints=Constraints(base.domain, constraints, fixed), materials=self._materials
        ).with_terms(
            domain=term,
            probe_data=coefficients_on(term, base.domain.probe),
            boundary=film,
            boundary_probe_data=coefficients_on(film, base.domain.boundary_probe),
            loaded=self.transfer > 0,
            stiff_boundary=self.transfer > 0,
        )

    def _datum(self, value: float) -> Datum:
        return Datum(float(value), "a constant", (), self.mesh, self.mesh)
