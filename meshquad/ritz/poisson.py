"""Diffusion with reaction: heat flow, electrostatics, Darcy flow."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..errors import MeshquadError, warn
from ..functions import Data, format_point
from ..mesh import Mesh
from ..quadrature import Quadrature
from ..quadrature.quadrature import nodes_on_cells
from .data import Piecewise, bounded_below, real_values
from .problem import Coefficients, Problem, Scales

_IMBALANCE = 1e-2  # of the gross flow; what is left below this is put down to the mesh's approximate geometry


class Poisson(Problem):
    """-div(k ∇u) + c u = f, with the energy ∫ ½ k∇u·∇u + ½ c u² - f u, plus ∮ ½ h u² - (g + h u_ambient) u.

    Each datum is a number, a formula, a function of points (N, D), or a dict of those by group.

    source: f. conductivity: k, positive; a scalar, the D principal values along the axes, or a symmetric matrix.
    reaction: c, not negative. dirichlet: u. neumann: g = k ∂u/∂n, the flow into the body.
    robin: the pair (h, u_ambient) of k ∂u/∂n = h (u_ambient - u).

    A boundary condition with no group covers all of the boundary that the others leave, and a boundary that none
    names is insulated. If nothing fixes the level of u, the sources must balance, and the mean of u is zero.
    """

    _kind = "poisson"

    def __init__(
        self,
        mesh: Mesh,
        *,
        source: Data = 0,
        conductivity: Data = 1,
        reaction: Data = 0,
        dirichlet: Data = None,
        neumann: Data = None,
        robin: Data = None,
    ) -> None:
        conditions = {"dirichlet": dirichlet, "neumann": neumann, "robin": robin}
        super().__init__(
            mesh, None, {"source": source, "conductivity": conductivity, "reaction": reaction} | conditions
        )
        self._body = self._diffusion = body = _Diffusion(
            self._conductivity(conductivity),
            self._in_body("reaction", reaction, check=bounded_below(strict=False)),
            self._in_body("source", source),
        )
        shares = self._share_out(conditions)
        self._constrain("dirichlet", shares["dirichlet"])
        for key, (_, pair) in shares["robin"].items():
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                where = "" if key is None else f' on "{key}"'
                raise MeshquadError(f"robin{where} must be a pair (h, u_ambient), not {pair!r}.")
        h, ambient = ({key: (sides, pair[i]) for key, (sides, pair) in shares["robin"].items()} for i in (0, 1))
        self._wall = wall = _Exchange(
            self._on_wall("neumann", shares["neumann"]),
            self._on_wall("robin's h", h, check=bounded_below(strict=False)),
            self._on_wall("robin's u_ambient", ambient),
        )
        self._stiff_wall = (wall.transfer.labels >= 0) & (not wall.transfer.is_zero)
        self._rank, self._smooth_flux = mesh.points.shape[1], body.conductivity.is_constant
        self._rank_regions([body.conductivity, body.reaction, body.source], _mean_conductivity(self._inside))
        self._check_level(body, wall)
        self._fixed_values()

    def _conductivity(self, data: Data) -> Piecewise:
        space = self.mesh.points.shape[1]
        field = self._in_body("conductivity", data, shape=None, required=True)
        x, labels = self._probe.nodes, field.labels[self._probe.cells.numpy()]
        shapes = {
            real_values(each, x[labels == i][:2]).shape[1:] for i, each in enumerate(field.functions) if i in labels
        }
        if shapes <= {(), (1,)}:
            return self._in_body("conductivity", data, (), bounded_below(strict=True))

        def as_matrix(values: Tensor, x: Tensor, label: str) -> Tensor:
            if values.shape[1:] in ((), (space,)):
                values = torch.diag_embed(values.reshape(len(x), -1).expand(-1, space))
            if values.shape[1:] != (space, space):
                raise MeshquadError(
                    f"{label} must be a number, {space} numbers or a {space} × {space} matrix at each point, "
                    f"not of shape {tuple(values.shape[1:])}."
                )
            skew = (values - values.mT).abs().amax((1, 2)) > 1e-6 * values.abs().amax((1, 2))
            for bad, wanted in ((skew, "symmetric"), (torch.linalg.cholesky_ex(values).info > 0, "positive definite")):
                if bad.any():
                    raise MeshquadError(f"{label} must be {wanted}, but is not at {format_point(x[bad][0])}.")
            return values

        return Piecewise(field.functions, field.labels, (space, space), as_matrix)

    def _check_level(self, body: "_Diffusion", wall: "_Exchange") -> None:
        """Each separate part needs something that fixes the level of u. A lone part may float, if it is balanced."""
        topology = self.mesh._topology
        held = [topology.sides.cell[constraint.sides] for constraint in self._constraints]
        if "c" in self._inside:
            held.append(self._probe.cells[(self._inside["c"] > 0).expand(len(self._probe.cells))].numpy())
        cooled = self._wall_probe.cells[(self._outside["h"] > 0).expand(len(self._wall_probe.cells))]
        held.append(topology.sides.cell[self._facet_sides[cooled.numpy()]])
        free = np.flatnonzero(~np.isin(topology.components, topology.components[np.concatenate(held)]))
        if not len(free):
            return
        if topology.components.max() > 0:
            raise MeshquadError(
                f"The problem has no unique solution: {self.mesh.name} is in {topology.components.max() + 1} separate "
                f"parts, and the one with cell {free[0]} has no dirichlet, robin or reaction data to fix its level."
            )
        net = gross = 0.0
        for mesh, data in ((self.mesh, body.source), (self._boundary, wall.inflow)):
            if mesh.n_cells:
                least = nodes_on_cells(mesh, "gauss5")
                draw = Quadrature(mesh, "gauss5", points=max(least, 200_000)).draw(normals=mesh is self._boundary)
                flow = data(draw.nodes, draw.cells.numpy(), draw.normals) * draw.weights
                net, gross = net + float(flow.sum()), gross + float(flow.abs().sum())
        if abs(net) > _IMBALANCE * gross:
            raise MeshquadError(
                "The problem has no solution: with no dirichlet, robin or reaction data, the source and the neumann "
                f"inflow must balance (the compatibility condition), but they add up to {net:.6g}."
            )
        if abs(net) > 1e-4 * gross:
            warn(f"The source and the neumann inflow add up to {net:.3g}, not 0. That much is taken off the source.")
        if gross == 0:
            raise MeshquadError(
                "The problem has no unique solution: with no source and no boundary data, any constant solves it."
            )
        self._floating, body.excess = True, net / self.mesh.measure

    def _flux(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> Tensor:
        return _conducted(self._diffusion.conductivity(x, cells).to(jets), jets[0, 1:])[None]

    def _stiffness_at(self, x: Tensor, cell: int) -> np.ndarray:
        inside = self._probe.nodes[self._probe.cells == cell][:1]
        k = self._diffusion.conductivity(torch.lerp(x, inside, 1e-3), np.array([cell]))[..., 0].numpy()
        return k * np.eye(len(x)) if k.ndim == 0 else k

    def _scales(self) -> Scales:
        body, wall, length = self._probe.weights, self._wall_probe.weights, self._length
        volume, inside, outside = float(body.sum()), self._inside, self._outside
        k = float((_mean_conductivity(inside).log() * body).sum().div(volume).exp())
        fixed = self._fixed_values()[0]
        absorbed = float((inside.get("c", 0) * body).sum() + (outside["h"] * wall).sum())
        if len(fixed):
            level = float(fixed.max() + fixed.min()) / 2
        else:
            level = float((inside["f"] * body).sum() + (outside["q"] * wall).sum()) / absorbed if absorbed else 0.0
        # What would flow if u stood at that level, over the conductance that carries it away.
        flow = ((inside["f"] - inside.get("c", 0) * level).abs() * body).sum()
        flow += ((outside["q"] - outside["h"] * level).abs() * wall).sum()
        held = float(self._boundary.cell_measures[self._fixed[0]].sum())
        conductance = k * (4 * volume / length**2 + 2 * held**2 / volume) + absorbed
        spread = max(float(flow) / conductance, float(fixed.max() - fixed.min()) / 2 if len(fixed) else 0)
        return Scales(torch.tensor([level], dtype=torch.float64), spread, k)


def _conducted(k: Tensor, gradient: Tensor) -> Tensor:
    return k * gradient if k.ndim == 1 else (k * gradient).sum(1)


def _mean_conductivity(data: Coefficients) -> Tensor:
    return data["k"] if data["k"].ndim == 1 else data["k"].diagonal().mean(-1)


@dataclass
class _Diffusion:
    conductivity: Piecewise
    reaction: Piecewise
    source: Piecewise
    excess: float = 0.0

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        data = {"k": self.conductivity(x, cells), "f": self.source(x, cells) - self.excess}
        return data if self.reaction.is_zero else data | {"c": self.reaction(x, cells)}

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        return torch.addcmul((self.derivative(data, jets) * jets).sum((0, 1)), data["f"], jets[0, 0], value=-1) / 2

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        k, u, gradient = data["k"], jets[0, :1], jets[0, 1:]
        load = data["c"] * u - data["f"] if "c" in data else -data["f"].expand_as(u)
        return torch.cat([load, _conducted(k, gradient)])[None]

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        k, size = data["k"], jets.shape[1]
        root = jets.new_zeros(size, 1, size, jets.shape[2])
        if k.ndim == 1:
            root[1:, 0, 1:] = torch.eye(size - 1, dtype=k.dtype, device=k.device)[..., None] * k.sqrt()
        else:
            root[1:, 0, 1:] = torch.linalg.cholesky(k.permute(2, 0, 1)).permute(2, 1, 0)
        if "c" not in data:
            return root[1:]
        root[0, 0, 0] = data["c"].sqrt()
        return root


@dataclass
class _Exchange:
    inflow: Piecewise
    transfer: Piecewise
    ambient: Piecewise

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        h = self.transfer(x, cells, normals)
        return {"h": h, "q": self.inflow(x, cells, normals) + h * self.ambient(x, cells, normals)}

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        return (data["h"] * jets[0, 0] / 2 - data["q"]) * jets[0, 0]

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        derivative = torch.zeros_like(jets)
        derivative[0, 0] = data["h"] * jets[0, 0] - data["q"]
        return derivative

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        root = jets.new_zeros(0 if self.transfer.is_zero else 1, *jets.shape)
        root[:, 0, 0] = data["h"].sqrt()
        return root
