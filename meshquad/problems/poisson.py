"""Diffusion with reaction: heat flow, electrostatics, Darcy flow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from ..devices import cpu_default_methods
from ..errors import MeshquadError, listing, warn
from ..functions import Data, format_point
from ..mesh import Mesh, core_of
from ..quadrature import Quadrature
from ..quadrature.located import LocatedPoints, in_parent, points_of
from ..quadrature.quadrature import nodes_on_cells
from . import spread
from .clock import Clock
from .contract import Coefficients, Formulation, Problem, Scales
from .data import Piecewise, not_negative, positive
from .domain import Domain, used
from .exchange import BELOW_ZERO, Exchange
from .revolution import Revolution, weight, weighted

_CLEARLY_NEGATIVE = 0.03  # of the greatest temperature, which is the most error that a converged solution has
_IMBALANCE = 1e-2  # of the gross flow; what is left below this is put down to the mesh's approximate geometry


@cpu_default_methods
class Poisson(Problem):
    """State a problem of diffusion with reaction, -div(k ∇u) + c u = f, such as heat flow.

    The energy is ∫ ½ k∇u·∇u + ½ c u² - f u, plus ∮ ½ h u² - (g + h u_ambient) u.

    Each *datum* is a number, a formula, a function of points (N, D), or a dict of those by group. A boundary condition
    with no group covers all of the boundary that the others leave, and a boundary that none names is insulated. If
    nothing fixes the level of u, the sources must balance, and the mean of u is zero. For `evolve` they need not,
    and the data may use the time t.

    Parameters
    ----------
    mesh : Mesh
        Of lines, surfaces or solids. A curve or a surface may lie in space.
    source : datum
        f. Regions that a dict leaves out get 0.
    conductivity : datum
        k, positive: a scalar, the D principal values along the axes, or a symmetric matrix. A dict must cover every
        cell.
    reaction : datum
        c, which is not negative.
    dirichlet : datum, optional
        u, on the boundary or on facets inside the mesh.
    neumann : datum, optional
        g = k ∂u/∂n, the flow into the body.
    robin : pair of data, or a dict of pairs by group, optional
        (h, u_ambient), for k ∂u/∂n = h (u_ambient - u).
    radiation : pair of data, or a dict of pairs by group, optional
        (c, u_ambient), for k ∂u/∂n = c (u_ambient⁴ - u⁴). u is then an absolute temperature.
    power : float or dict, optional
        By region or boundary, a total that is spread evenly over it. With no group it fills the mesh.
    axisymmetric : bool
        Whether the mesh is the section of a body of revolution, with x the radius and y the axis. Totals are then
        for the full turn.

    Examples
    --------
    Heat flows through two layers in series, with a resistance of 0.5 / 1 + 0.5 / 4:

    >>> import meshquad as mq
    >>> wall = mq.box(2).with_regions({"foam": "x < 0.5", "brick": "x > 0.5"})
    >>> problem = mq.Poisson(wall, conductivity={"foam": 1, "brick": 4}, dirichlet={"left": 20, "right": 0})
    >>> round(mq.solve(problem, tol=1e-3, seed=0).fluxes["left"], 2)
    32.0
    """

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
        radiation: Data = None,
        power: Data = None,
        axisymmetric: bool = False,
    ) -> None:
        conditions = {"dirichlet": dirichlet, "neumann": neumann, "robin": robin}
        data = {"source": source, "conductivity": conductivity, "reaction": reaction}
        more = used(radiation=radiation, power=power, axisymmetric=axisymmetric)
        clock = Clock()
        domain = Domain(mesh, None, data | conditions | more, clock)
        in_regions, on_boundaries = spread.sorted_totals(domain, "power", power)
        diffusion = _Diffusion(
            _conductivity(domain, conductivity),
            domain.in_cells("reaction", reaction, check=not_negative),
            domain.in_cells("source", source),
            spread.in_regions(domain, "power", in_regions),
            domain.revolution,
        )
        shares = domain.share_out(conditions | {"radiation": radiation, "power": on_boundaries})
        domain.constrain("dirichlet", shares["dirichlet"])
        exchange = Exchange.of(domain, shares)
        inside, outside = domain.probe_cells(diffusion), domain.probe_boundary(exchange)
        floating, refusal = False, None
        try:
            if not clock.running:
                _check_steady(clock)
                floating = _is_floating(domain, inside, outside)
            if floating:
                diffusion.excess = _excess_source(domain, diffusion, exchange)
        except _NoSteadyState as error:  # `evolve` and `eigenmodes` need none
            refusal = str(error)
        loads = [diffusion.reaction, diffusion.source, *diffusion.power.fields]
        stiffness = _mean_conductivity(inside) / weight(domain.revolution, domain.probe.nodes)
        formulation = _PoissonFormulation(
            **domain.fields(),
            **domain.regions([diffusion.conductivity], loads, stiffness),
            kind="poisson",
            domain_term=diffusion,
            boundary_term=exchange,
            probe_data=inside,
            boundary_probe_data=outside,
            stiff_boundary=exchange.stiff,
            root_rows=mesh.points.shape[1],
            floating=floating,
            quadratic=not exchange.radiates,
            refusal=refusal,
            stiffness_uses_time=any(
                each.uses_time for each in (diffusion.conductivity, diffusion.reaction, exchange.transfer)
            ),
            smooth_flux=diffusion.conductivity.is_constant,
        )
        fixed = formulation.fixed_vertex_values()[0]  # tries the dirichlet data, so that a fault in them shows now
        if exchange.radiates and (fixed < 0).any():
            raise MeshquadError(f"dirichlet is {fixed.min():.6g} in places. {BELOW_ZERO}")
        super().__init__(formulation)


def _conductivity(domain: Domain, data: Data) -> Piecewise:
    space = domain.mesh.points.shape[1]
    field = domain.in_cells("conductivity", data, shape=None, required=True)
    x, cells, shapes = domain.probe.nodes, domain.probe.cells.numpy(), set()
    for number, function in enumerate(field.functions):
        if len(rows := np.flatnonzero(field.labels[cells] == number)[:2]):
            shapes.add(function(x[rows], cells[rows]).shape[1:])
    if shapes <= {(), (1,)}:
        return domain.in_cells("conductivity", data, (), positive)
    return Piecewise(field.functions, field.labels, (space, space), _as_matrix)


def _as_matrix(values: Tensor, x: Tensor, label: str) -> Tensor:
    space = x.shape[1]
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
    return (values + values.mT) / 2 if values.requires_grad else values  # so that a step keeps it symmetric


class _NoSteadyState(MeshquadError):
    """The problem is well stated, but `solve` cannot take it."""


def _check_steady(clock: Clock) -> None:
    if clock.readers:
        raise _NoSteadyState(
            f"The problem has no steady solution: the time t is in {listing(dict.fromkeys(clock.readers))}. "
            "Follow it in time with evolve, or put a number in place of t."
        )


def _is_floating(domain: Domain, inside: Coefficients, outside: Coefficients) -> bool:
    """Say whether nothing fixes the level of u. Only a mesh in one part may float."""
    topology = core_of(domain.mesh).topology
    held = [topology.sides.cell[constraint.sides] for constraint in domain.constraints]
    if "c" in inside:
        held.append(domain.probe.cells[(inside["c"] > 0).expand(len(domain.probe.cells))].numpy())
    cooled = domain.boundary_probe.cells[
        (outside["h"] + outside.get("emission", 0) > 0).expand(len(domain.boundary_probe.cells))
    ]
    held.append(topology.sides.cell[domain.boundary_sides[cooled.numpy()]])
    free = np.flatnonzero(~np.isin(topology.components, topology.components[np.concatenate(held)]))
    if not len(free):
        return False
    if topology.components.max() > 0:
        raise _NoSteadyState(
            f"The problem has no unique solution: {domain.mesh.name} is in {topology.components.max() + 1} separate "
            f"parts, and the one with cell {free[0]} has no dirichlet, robin or reaction data to fix its level."
        )
    return True


def _excess_source(domain: Domain, diffusion: "_Diffusion", exchange: Exchange) -> float:
    """Find what must be taken off the source of a floating body to balance it, and refuse a large imbalance."""
    net = gross = volume = 0.0
    for mesh, term, key in ((domain.mesh, diffusion, "f"), (domain.boundary, exchange, "q")):
        if mesh.n_cells:
            least = nodes_on_cells(mesh, "gauss5")
            draw = Quadrature(mesh, "gauss5", points=max(least, 200_000)).draw(normals=mesh is domain.boundary)
            flow = term.coefficients(draw.nodes, draw.cells.numpy(), draw.normals)[key] * draw.weights
            volume = volume or float((weight(domain.revolution, draw.nodes) * draw.weights).sum())
            net, gross = net + float(flow.sum()), gross + float(flow.abs().sum())
    if abs(net) > _IMBALANCE * gross:
        raise _NoSteadyState(
            "The problem has no solution: with no dirichlet, robin or reaction data, the source and the neumann "
            f"inflow must balance (the compatibility condition), but they add up to {net:.6g}."
        )
    if abs(net) > 1e-4 * gross:
        warn(f"The source and the neumann inflow add up to {net:.3g}, not 0. That much is taken off the source.")
    if gross == 0:
        raise _NoSteadyState(
            "The problem has no unique solution: with no source and no boundary data, any constant solves it."
        )
    return net / volume


class _PoissonFormulation(Formulation):
    domain_term: "_Diffusion"
    boundary_term: Exchange

    def flux(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> Tensor:
        return _conducted((self.domain_term.conductivity(x, cells) * self.weight(x)).to(jets), jets[0, 1:])[None]

    def outputs(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> dict[str, Tensor]:
        flow = _conducted(self.domain_term.conductivity(x, cells), jets[0, 1:]) if len(x) else jets[0, 1:]
        return self.value_and_gradient(jets) | {"heat_flux": -flow.T}

    def check_solution(self, jets: Callable[[LocatedPoints], Tensor]) -> None:
        if self.boundary_term.radiates:
            located = in_parent(self.mesh, self.boundary, points_of(self.boundary_probe))
            u = jets(located)[0, 0]
            radiating = torch.where(self.boundary_probe_data["emission"] > 0, u, torch.inf)
            if radiating.min() < -_CLEARLY_NEGATIVE * u.abs().max():
                place = format_point(located.x[radiating.argmin()])
                raise MeshquadError(
                    f"More heat is drawn off than radiation can supply: the radiating wall falls below absolute zero, "
                    f"to {radiating.min():.6g} at {place}. Check the signs of the sources, and that u is absolute."
                )

    def stiffness_at(self, x: Tensor, cell: int) -> np.ndarray:
        inside = self.probe.nodes[self.probe.cells == cell][:1]
        k = self.domain_term.conductivity(torch.lerp(x, inside, 1e-3), np.array([cell]))[..., 0].numpy()
        return k * np.eye(len(x)) if k.ndim == 0 else k

    @property
    def scales(self) -> Scales:
        volumes, areas, length = self.probe.weights, self.boundary_probe.weights, self.length
        volume, inside, outside = float(volumes.sum()), self.probe_data, self.boundary_probe_data
        k = float((_mean_conductivity(inside).log() * volumes).sum().div(volume).exp())
        fixed = self.fixed_vertex_values()[0]
        absorbed = float((inside.get("c", 0) * volumes).sum() + (outside["h"] * areas).sum())
        emission = outside.get("emission", areas.new_zeros(1))
        emitted = float((emission * areas).sum())
        if len(fixed):
            level = float(fixed.max() + fixed.min()) / 2
        else:
            level = _balance(float((inside["f"] * volumes).sum() + (outside["q"] * areas).sum()), absorbed, emitted)
        # What would flow if u stood at that level, over the conductance that carries it away.
        flow = ((inside["f"] - inside.get("c", 0) * level).abs() * volumes).sum()
        flow += ((outside["q"] - outside["h"] * level - emission * level**4).abs() * areas).sum()
        held = float(self.boundary.cell_measures[self.fixed[0]].sum())
        conductance = k * (4 * volume / length**2 + 2 * held**2 / volume) + absorbed + 4 * emitted * abs(level) ** 3
        swing = max(float(flow) / conductance, float(fixed.max() - fixed.min()) / 2 if len(fixed) else 0)
        return Scales(torch.tensor([level], dtype=torch.float64), swing, k)


def _balance(inflow: float, absorbed: float, emitted: float) -> float:
    """Solve absorbed u + emitted u⁴ = inflow."""
    if not emitted:
        return inflow / absorbed if absorbed else 0.0
    most = abs(inflow / emitted) ** 0.25
    return brentq(lambda u: absorbed * u + emitted * u**4 - abs(inflow), 0, 2 * most) if most else 0.0


def _conducted(k: Tensor, gradient: Tensor) -> Tensor:
    return k * gradient if k.ndim == 1 else (k * gradient).sum(1)


def _mean_conductivity(data: Coefficients) -> Tensor:
    return data["k"] if data["k"].ndim == 1 else data["k"].diagonal().mean(-1)


@dataclass
class _Diffusion:
    conductivity: Piecewise
    reaction: Piecewise
    source: Piecewise
    power: spread.Spread
    revolution: Revolution | None
    excess: float = 0.0

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        data = {
            "k": self.conductivity(x, cells),
            "f": self.power.added_to(self.source(x, cells), x, cells) - self.excess,
        }
        if not self.reaction.is_zero:
            data["c"] = self.reaction(x, cells)
        return weighted(data, self.revolution, x)

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        return torch.addcmul((self.derivative(data, jets) * jets).sum((0, 1)), data["f"], jets[0, 0], value=-1) / 2

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        k, u, gradient = data["k"], jets[0, :1], jets[0, 1:]
        load = data["c"] * u - data["f"] if "c" in data else -data["f"].expand_as(u)
        return torch.cat([load, _conducted(k, gradient)])[None]

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        k, size = data["k"], jets.shape[1]
        count = max(data[key].shape[-1] for key in ("k", "c") if key in data)
        root = jets.new_zeros(size, 1, size, count)
        if k.ndim == 1:
            root[1:, 0, 1:] = torch.eye(size - 1, dtype=k.dtype, device=k.device)[..., None] * k.sqrt()
        else:
            root[1:, 0, 1:] = torch.linalg.cholesky_ex(k.permute(2, 0, 1)).L.permute(2, 1, 0)  # k is 0 on an axis
        if "c" not in data:
            return root[1:]
        root[0, 0, 0] = data["c"].sqrt()
        return root
