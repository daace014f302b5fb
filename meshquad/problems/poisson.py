"""Diffusion with reaction, -div(k ∇u) + c u = f: heat flow, electrostatics, Darcy flow.

Heat may cross the boundary as a given flow, by convection and by radiation. If nothing fixes the level of u, the
sources must balance.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from ..mesh import Mesh
from ..quadrature import Quadrature
from ..quadrature.mapped import LocatedPoints, in_parent, points_of
from ..quadrature.quadrature import nodes_on_cells
from ..support.errors import MeshquadError, listing, warn
from ..support.functions import Data, format_point
from .builder import Builder, Condition, Totals, given_only, split_totals, totals_in_regions, totals_on_boundaries
from .data import Check, Piecewise, label_of, not_negative, positive
from .domain import Revolution, weighted
from .formulation import Formulation, Scales
from .problem import Problem
from .terms import Coefficients, Term
from .values import TIME, Parametric, Values

_CLEARLY_NEGATIVE = 0.03  # of the greatest temperature, which is the most error that a converged solution has
_ASYMMETRY = 1e-6  # of a matrix's greatest entry: less may be the rounding of float32
_JUST_INSIDE = 1e-3  # of the way from a corner into a cell, where a conductivity that jumps has that cell's value

BELOW_ZERO = "With radiation, u is an absolute temperature, as in kelvins, and cannot be below absolute zero."

# The net flow into a floating body, as shares of the gross flow.
MOST_IMBALANCE = 1e-2  # less than this is put down to the mesh's approximate geometry
SILENT_IMBALANCE = 1e-4  # less than this is not worth a warning
BALANCE_POINTS = 200_000  # the fewest nodes with which it is integrated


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
    parameters : dict, optional
        Makes a family. By name, each parameter's range (low, high), or (low, high, "log"). Any datum may use them: a
        formula by their names, and a function as further arguments of those names.
    morph : dict, optional
        Varies a family's shape. By boundary, its displacement, in the unmoved coordinates and the parameters. The
        inside follows, and the other boundaries keep their shape.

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
        parameters: Mapping[str, Any] | None = None,
        morph: Mapping[str | int, Data] | None = None,
    ) -> None:
        arguments = {"source": source, "conductivity": conductivity, "reaction": reaction}
        arguments |= {"dirichlet": dirichlet, "neumann": neumann, "robin": robin}
        arguments |= given_only(
            radiation=radiation, power=power, axisymmetric=axisymmetric, parameters=parameters, morph=morph
        )
        super().__init__(mesh, arguments)

    @staticmethod
    def _formulate(mesh: Mesh, arguments: dict[str, Any], values: Values) -> Formulation:
        builder = Builder(mesh, None, arguments, Values({TIME: 0.0}).at(values))
        region_powers, boundary_powers = split_totals(builder, "power", arguments.get("power"))
        diffusion = _Diffusion(
            conductivity=_conductivity(builder, arguments["conductivity"]),
            reaction=builder.in_cells("reaction", arguments["reaction"], check=not_negative),
            source=builder.in_cells("source", arguments["source"]),
            power=totals_in_regions(builder, "power", region_powers),
            revolution=builder.domain.revolution,
        )
        conditions = {key: arguments.get(key) for key in ("dirichlet", "neumann", "robin", "radiation")}
        by_kind = builder.share_out(conditions | {"power": boundary_powers})
        builder.constrain("dirichlet", by_kind["dirichlet"])
        exchange = Exchange.of(builder, by_kind)
        terms = builder.terms(
            diffusion,
            exchange,
            stiff_boundary=exchange.stiff,
            root_rows=mesh.points.shape[1],
            quadratic=not exchange.radiates,
            smooth_flux=diffusion.conductivity.is_constant,
            stiffness_uses_time=any(
                each.uses_time for each in (diffusion.conductivity, diffusion.reaction, exchange.transfer)
            ),
        )
        inside, outside = terms.probe_data, terms.boundary_probe_data

        floating = False
        refusal = None
        try:
            if TIME not in values:
                check_timeless(builder)
                floating = is_floating(builder, inside, outside)
            if floating:
                diffusion.excess = excess_source(builder, diffusion, exchange)
        except NoSteadyState as error:  # `evolve` and `eigenmodes` need none
            refusal = str(error)

        loads = [diffusion.reaction, diffusion.source, *diffusion.power.fields]
        stiffness = _mean_conductivity(inside) / builder.domain.weight(builder.domain.probe.nodes)
        formulation = _PoissonFormulation(
            **builder.fields("poisson", refusal, floating=floating),
            **builder.regions([diffusion.conductivity], loads, stiffness),
            terms=terms,
        )
        fixed = formulation.constraints.vertex_values()[0]  # a fault in the dirichlet data shows now
        if exchange.radiates and (fixed < 0).any():
            raise MeshquadError(f"dirichlet is {fixed.min():.6g} in places. {BELOW_ZERO}", key="dirichlet")
        return formulation


def _conductivity(builder: Builder, data: Data) -> Piecewise:
    """Attach the conductivity: as a scalar if it is one in every region, and otherwise as a matrix."""
    space = builder.mesh.points.shape[1]
    field = builder.in_cells("conductivity", data, shape=None, required=True)
    x, cells = builder.domain.probe.nodes, builder.domain.probe.cells.numpy()
    shapes = set()
    for number, function in enumerate(field.functions):
        rows = np.flatnonzero(field.labels[cells] == number)[:2]
        if len(rows):
            shapes.add(function(x[rows], cells[rows]).shape[1:])
    if shapes <= {(), (1,)}:
        return builder.in_cells("conductivity", data, (), positive)
    return Piecewise(field.functions, field.labels, (space, space), _as_matrix)


def _as_matrix(values: Tensor, x: Tensor, label: str) -> Tensor:
    """Bring conductivities to the shape (N, D, D), and refuse any that is not symmetric and positive definite."""
    space = x.shape[1]
    if values.shape[1:] in ((), (space,)):
        values = torch.diag_embed(values.reshape(len(x), -1).expand(-1, space))
    if values.shape[1:] != (space, space):
        raise MeshquadError(
            f"{label} must be a number, {space} numbers or a {space} × {space} matrix at each point, "
            f"not of shape {tuple(values.shape[1:])}."
        )
    skew = (values - values.mT).abs().amax((1, 2)) > _ASYMMETRY * values.abs().amax((1, 2))
    indefinite = torch.linalg.cholesky_ex(values).info > 0
    for bad, wanted in ((skew, "symmetric"), (indefinite, "positive definite")):
        if bad.any():
            raise MeshquadError(f"{label} must be {wanted}, but is not at {format_point(x[bad][0])}.")
    if values.requires_grad:
        return (values + values.mT) / 2  # so that an optimiser's step keeps it symmetric
    return values


class _PoissonFormulation(Formulation):
    @property
    def _conductivity(self) -> Piecewise:
        return cast(_Diffusion, self.terms.domain).conductivity

    def flux(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> Tensor:
        k = self._conductivity(x, cells) * self.domain.weight(x)
        return _conducted(k.to(jets), jets[0, 1:])[None]

    def outputs(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> dict[str, Tensor]:
        flow = jets[0, 1:]
        if len(x):  # a user's function need not take an empty batch
            flow = _conducted(self._conductivity(x, cells), flow)
        return self.value_and_gradient(jets) | {"heat_flux": -flow.T}

    def check_solution(self, jets: Callable[[LocatedPoints], Tensor]) -> None:
        if not self.terms.quadratic:  # it radiates
            located = in_parent(self.mesh, self.domain.boundary, points_of(self.domain.boundary_probe))
            u = jets(located)[0, 0]
            radiating = torch.where(self.terms.boundary_probe_data["emission"] > 0, u, torch.inf)
            if radiating.min() < -_CLEARLY_NEGATIVE * u.abs().max():
                place = format_point(located.x[radiating.argmin()])
                raise MeshquadError(
                    f"More heat is drawn off than radiation can supply: the radiating wall falls below absolute zero, "
                    f"to {radiating.min():.6g} at {place}. Check the signs of the sources, and that u is absolute."
                )

    def stiffness_at(self, x: Tensor, cell: int) -> np.ndarray:
        inside = self.domain.probe.nodes[self.domain.probe.cells == cell][:1]
        k = self._conductivity(torch.lerp(x, inside, _JUST_INSIDE), np.array([cell]))[..., 0].numpy()
        return k * np.eye(len(x)) if k.ndim == 0 else k

    @property
    def scales(self) -> Scales:
        inside, volumes = self.terms.probe_data, self.domain.probe.weights
        outside, areas = self.terms.boundary_probe_data, self.domain.boundary_probe.weights
        volume = float(volumes.sum())
        k = float((_mean_conductivity(inside).log() * volumes).sum().div(volume).exp())  # its geometric mean
        reaction = inside.get("c", 0)
        emission = outside.get("emission", areas.new_zeros(1))

        # A body at a uniform u loses absorbed u + emitted u⁴.
        absorbed = float((reaction * volumes).sum() + (outside["h"] * areas).sum())
        emitted = float((emission * areas).sum())
        fixed = self.constraints.vertex_values()[0]
        if len(fixed):
            level = float(fixed.max() + fixed.min()) / 2
            fixed_spread = float(fixed.max() - fixed.min()) / 2
        else:
            inflow = float((inside["f"] * volumes).sum() + (outside["q"] * areas).sum())
            level = _balance(inflow, absorbed, emitted)
            fixed_spread = 0.0

        # What would flow if u stood at that level, over the conductance that carries it away.
        flow = ((inside["f"] - reaction * level).abs() * volumes).sum()
        flow += ((outside["q"] - outside["h"] * level - emission * level**4).abs() * areas).sum()
        fixed_area = float(self.domain.boundary.cell_measures[self.constraints.fixed[0]].sum())
        conduction = k * (4 * volume / self.domain.length**2 + 2 * fixed_area**2 / volume)
        conductance = conduction + absorbed + 4 * emitted * abs(level) ** 3
        spread = max(float(flow) / conductance, fixed_spread)
        return Scales(torch.tensor([level], dtype=torch.float64), spread, k)


def _balance(inflow: float, absorbed: float, emitted: float) -> float:
    """Solve absorbed u + emitted u⁴ = inflow."""
    if not emitted:
        return inflow / absorbed if absorbed else 0.0
    by_radiation_alone = abs(inflow / emitted) ** 0.25
    if not by_radiation_alone:
        return 0.0
    return brentq(lambda u: absorbed * u + emitted * u**4 - abs(inflow), 0, 2 * by_radiation_alone)


def _conducted(k: Tensor, gradient: Tensor) -> Tensor:
    """Give k∇u, (D, N), for a scalar k (N,) or a matrix (D, D, N)."""
    return k * gradient if k.ndim == 1 else (k * gradient).sum(1)


def _mean_conductivity(data: Coefficients) -> Tensor:
    """Give the mean of k's principal values, (N,)."""
    return data["k"] if data["k"].ndim == 1 else data["k"].diagonal().mean(-1)


@dataclass
class _Diffusion(Parametric):
    """The domain term ½ k∇u·∇u + ½ c u² - f u. Its coefficients have no "c" if there is no reaction."""

    conductivity: Piecewise
    reaction: Piecewise
    source: Piecewise
    power: Totals
    revolution: Revolution | None
    excess: float = 0.0  # taken off the source, to balance a floating body

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        data = {
            "k": self.conductivity(x, cells),
            "f": self.power.added_to(self.source(x, cells), x, cells) - self.excess,
        }
        if not self.reaction.is_zero:
            data["c"] = self.reaction(x, cells)
        return weighted(data, self.revolution, x)

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        work = (self.derivative(data, jets) * jets).sum((0, 1))  # k∇u·∇u + c u² - f u
        return torch.addcmul(work, data["f"], jets[0, 0], value=-1) / 2

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        u, gradient = jets[0, :1], jets[0, 1:]
        in_u = data["c"] * u - data["f"] if "c" in data else -data["f"].expand_as(u)
        return torch.cat([in_u, _conducted(data["k"], gradient)])[None]

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        k = data["k"]
        size = jets.shape[1]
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
            raise MeshquadError(
                f"{label_of(what, key)} must be a pair ({factor}, u_ambient), not {pair!r}.", key=(what, key)
            )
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


class NoSteadyState(MeshquadError):
    """The problem is well stated, but `solve` cannot take it."""


def check_timeless(builder: Builder) -> None:
    """Refuse data that use the time."""
    if TIME in builder.users:
        raise NoSteadyState(
            f"The problem has no steady solution: the time t is in {listing(dict.fromkeys(builder.users[TIME]))}. "
            "Follow it in time with evolve, or put a number in place of t."
        )


def is_floating(builder: Builder, inside: Coefficients, outside: Coefficients) -> bool:
    """Say whether nothing fixes the level of u. Only a mesh in one part may float.

    `inside` and `outside` are the coefficients on the domain's probe and on the boundary's.
    """
    topology = builder.mesh._topology
    held_cells = [topology.sides.cell[constraint.sides] for constraint in builder.constraints]
    if "c" in inside:
        cells = builder.domain.probe.cells
        held_cells.append(cells[(inside["c"] > 0).expand(len(cells))].numpy())
    facets = builder.domain.boundary_probe.cells
    cooled = (outside["h"] + outside.get("emission", 0) > 0).expand(len(facets))
    held_cells.append(topology.sides.cell[builder.domain.boundary_sides[facets[cooled].numpy()]])

    parts = topology.components
    free_cells = np.flatnonzero(~np.isin(parts, parts[np.concatenate(held_cells)]))
    if not len(free_cells):
        return False
    if parts.max() > 0:
        raise NoSteadyState(
            f"The problem has no unique solution: {builder.mesh.name} is in {parts.max() + 1} separate "
            f"parts, and the one with cell {free_cells[0]} has no dirichlet, robin or reaction data to fix its level."
        )
    return True


def excess_source(builder: Builder, diffusion: Term, exchange: Term) -> float:
    """Find what must be taken off the source of a floating body to balance it, and refuse a large imbalance."""
    net = gross = volume = 0.0
    for mesh, term, key in ((builder.mesh, diffusion, "f"), (builder.domain.boundary, exchange, "q")):
        if not mesh.n_cells:  # a closed surface has no boundary
            continue
        points = max(nodes_on_cells(mesh, "gauss5"), BALANCE_POINTS)
        draw = Quadrature(mesh, "gauss5", points=points).draw(normals=mesh is builder.domain.boundary)
        flow = term.coefficients(draw.nodes, draw.cells.numpy(), draw.normals)[key] * draw.weights
        net += float(flow.sum())
        gross += float(flow.abs().sum())
        if mesh is builder.mesh:
            volume = float((builder.domain.weight(draw.nodes) * draw.weights).sum())

    if abs(net) > MOST_IMBALANCE * gross:
        raise NoSteadyState(
            "The problem has no solution: with no dirichlet, robin or reaction data, the source and the neumann "
            f"inflow must balance (the compatibility condition), but they add up to {net:.6g}."
        )
    if abs(net) > SILENT_IMBALANCE * gross:
        warn(f"The source and the neumann inflow add up to {net:.3g}, not 0. That much is taken off the source.")
    if gross == 0:
        raise NoSteadyState(
            "The problem has no unique solution: with no source and no boundary data, any constant solves it."
        )
    return net / volume
