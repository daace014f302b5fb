"""The plain diffusion problems whose solutions a trial function is built from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..quadrature import Draw
from ..support.errors import MeshquadWarning, filtering
from .contract import Coefficients, Constraint, Formulation, Term, formulation_of
from .data import Piecewise
from .datum import Datum
from .poisson import Poisson


class _Film(NamedTuple):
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
        self.transfer = np.zeros(self._base.boundary.n_cells)  # h, by facet

    @classmethod
    def like(cls, formulation: Formulation) -> "Laplace":
        """Take a linear problem's mean stiffness in each material as k, and that of its boundary term as h."""
        laplace = cls(formulation.mesh)
        if not formulation.quadratic:
            return laplace

        def means(term: Term, probe: Draw, data: Coefficients, channels: slice, labels: np.ndarray) -> np.ndarray:
            jets = probe.nodes.new_zeros(formulation.components, 1 + probe.nodes.shape[1], len(labels))
            squares = term.root(data, jets)[:, :, channels].square().sum(0).mean((0, 1)).expand(len(labels))
            return np.bincount(labels, squares.numpy()) / np.bincount(labels).clip(1)

        probe, wall = formulation.probe, formulation.boundary_probe
        labels = formulation.materials[probe.cells.numpy()]
        stiffness = means(formulation.domain_term, probe, formulation.probe_data, slice(1, None), labels)
        laplace._materials, laplace._conductivities = formulation.materials, stiffness / stiffness.max()
        if formulation.boundary_term is not None and formulation.stiff_boundary.any():
            film = means(formulation.boundary_term, wall, formulation.boundary_probe_data, slice(1), wall.cells.numpy())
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
            base.domain_term,
            conductivity=Piecewise([self._datum(each) for each in self._conductivities], self._materials),
            reaction=Piecewise([] if held.all() else [self._datum(base.length**-2)], np.where(held, -1, 0)),
            source=Piecewise([self._datum(source)], np.where(held, 0, -1)),
        )
        fixed = np.zeros_like(base.fixed)
        for constraint in constraints:
            fixed |= np.isin(base.boundary_sides, constraint.sides)
        film, wall = _Film(self.transfer), base.boundary_probe
        return replace(
            base,
            constraints=constraints,
            fixed=fixed,
            materials=self._materials,
            domain_term=term,
            probe_data=term.coefficients(base.probe.nodes, base.probe.cells.numpy()),
            boundary_term=film,
            boundary_probe_data=film.coefficients(wall.nodes, wall.cells.numpy()),
            loaded=self.transfer > 0,
            stiff_boundary=self.transfer > 0,
        )

    def _datum(self, value: float) -> Datum:
        return Datum(float(value), "a constant", (), self.mesh, self.mesh)
