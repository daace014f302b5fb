"""Linear isotropic elasticity."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..devices import cpu_default_methods
from ..errors import MeshquadError, suggest
from ..functions import Data, format_point
from ..mesh import Mesh
from . import spread
from .contract import Coefficients, Formulation, Problem, Scales
from .data import Piecewise, positive
from .domain import Domain, used
from .exponents import Sector, elastic
from .pins import check_pins, split_pins
from .revolution import Revolution, weight, weighted
from .sliding import check_fixed_values, on_springs, seat_of, sliding_groups
from .supports import check_supports, rigid_motions


@cpu_default_methods
class Elasticity(Problem):
    """State a problem of linear isotropic elasticity, -div σ = f, for the displacement u.

    The energy is ∫ ½ σ:ε - f·u, less ∮ t·u, where ε is the strain less any thermal strain. The supports must stop
    every rigid motion.

    Each *datum* is a number, a formula, a function of points (N, D), or a dict of those by group. A vector is a list
    of its components, or one formula or function that gives them all.

    Parameters
    ----------
    mesh : Mesh
        A solid, or a flat 2D mesh.
    young : datum
        Young's modulus.
    poisson : datum
        Poisson's ratio, between -1 and 0.5.
    plane : {"stress", "strain"}, optional
        Needed in 2D, where forces are per unit thickness, unless the problem is `axisymmetric`.
    body_force : vector datum, optional
        f, the force on a unit of volume.
    displacement : vector datum, optional
        u. 0 clamps a group, and [0, None] or {"x": 0} within a group's entry fixes one component.
        A group may be one of points or edges, which should bear no force.
    traction : vector datum, optional
        t = σn, the force on a unit of the boundary.
    pressure : datum, optional
        p, which adds -p n to t.
    sliding : list of groups, optional
        Faces that do not move along their normal, and have no friction. They may be slanted or curved.
    force : vector or dict, optional
        By region or boundary, a total that is spread evenly over it. With no group it fills the mesh.
    expansion : datum, optional
        The linear coefficient of thermal expansion.
    temperature : datum or Solution, optional
        The rise in temperature, which needs an `expansion`.
    density : datum, optional
        The mass in a unit of volume. It exerts no weight, and matters only for `eigenmodes`.
    axisymmetric : bool
        Whether the mesh is the section of a body of revolution, with x the radius and y the axis. Totals are then
        for the full turn, and the hoop stress is the last entry of `stress`.

    Examples
    --------
    A unit square on rollers stretches by t / E, and narrows by Poisson's ratio times that:

    >>> import meshquad as mq
    >>> square, rollers = mq.box(1, "quad"), {"left": {"x": 0}, "bottom": {"y": 0}}
    >>> problem = mq.Elasticity(
    ...     square, young=100, poisson=0.25, plane="stress", displacement=rollers, traction={"right": [1, 0]}
    ... )
    >>> solution = mq.solve(problem, tol=1e-3, steps=1, seed=0)
    >>> solution([[1, 1]]).round(decimals=4).tolist()
    [[0.01, -0.0025]]
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        young: Data,
        poisson: Data,
        plane: str | None = None,
        body_force: Data = None,
        displacement: Data = None,
        traction: Data = None,
        pressure: Data = None,
        sliding: Sequence[str | int] | str | int | None = None,
        force: Data = None,
        expansion: Data = None,
        temperature: Data = None,
        density: Data = None,
        axisymmetric: bool = False,
    ) -> None:
        conditions = {"displacement": displacement, "traction": traction, "pressure": pressure}
        materials = {"young": young, "poisson": poisson, "plane": plane, "body_force": body_force}
        more = used(
            force=force, expansion=expansion, temperature=temperature, density=density, axisymmetric=axisymmetric
        )
        seats = sliding_groups(sliding)
        domain = Domain(mesh, getattr(mesh, "dim", 1), materials | conditions | more | used(sliding=seats))
        _check_geometry(domain, plane)
        in_regions, on_boundaries = spread.sorted_totals(domain, "force", force)
        dim = mesh.dim
        solid = _Solid(
            domain.in_cells("young", young, check=positive, required=True),
            domain.in_cells("poisson", poisson, check=_check_ratio, required=True),
            domain.in_cells("body_force", [0.0] * dim if body_force is None else body_force, (dim,)),
            spread.in_regions(domain, "force", in_regions, (dim,)),
            _thermal(domain, expansion, temperature),
            None if density is None else domain.in_cells("density", density, check=positive, required=True),
            plane,
            domain.revolution,
        )
        conditions["displacement"], pins = split_pins(domain, displacement)
        shares = domain.share_out(conditions | {"force": on_boundaries, "sliding": dict.fromkeys(seats or [], 0)})
        domain.constrain("displacement", shares["displacement"])
        load = _Load(
            domain.on_boundary("traction", shares["traction"], (dim,)),
            domain.on_boundary("pressure", shares["pressure"]),
            spread.on_boundaries(domain, "force", shares["force"], (dim,)),
            domain.revolution,
        )
        inside = domain.probe_cells(solid)
        seat = seat_of(domain, shares["sliding"])
        check_supports(domain, seat, pins)
        in_flux = [solid.young, solid.poisson, *solid.thermal]
        stiffness = inside["mu"] / weight(domain.revolution, domain.probe.nodes)
        formulation = _ElasticFormulation(
            **domain.fields(),
            **domain.regions(in_flux, [solid.force, *solid.totals.fields], stiffness),
            kind="elasticity",
            seat=seat,
            pins=pins,
            domain_term=solid,
            boundary_term=load,
            probe_data=inside,
            boundary_probe_data=domain.probe_boundary(load),
            stiff_boundary=np.zeros_like(domain.loaded),
            root_rows=dim * (dim + 1) // 2 + bool(domain.revolution),
            smooth_flux=all(each.is_constant for each in in_flux),
        )
        formulation.fixed_vertex_values()  # tries the displacements, so that a fault in them shows now
        check_pins(formulation)
        check_fixed_values(formulation)
        super().__init__(formulation)


def _check_geometry(domain: Domain, plane: str | None) -> None:
    mesh, planes = domain.mesh, ["stress", "strain"]
    if mesh.dim == 1 or mesh.dim < mesh.points.shape[1]:
        raise MeshquadError(f"Elasticity needs a solid or a flat 2D mesh, but {mesh.name} is a curve or a shell.")
    if domain.revolution and plane is not None:
        raise MeshquadError("plane does not apply to a body of revolution. Give it or axisymmetric, and not both.")
    if mesh.dim == 2 and not domain.revolution and plane not in planes:
        raise MeshquadError(f'In 2D, plane must be "stress" or "strain", not {plane!r}.{suggest(plane, planes)}')
    if mesh.dim == 3 and plane is not None:
        raise MeshquadError(f"plane applies only in 2D, and {mesh.name} is a solid.")


def _thermal(domain: Domain, expansion: Data, temperature: Data) -> list[Piecewise]:
    """The two factors of the thermal strain, or none. An expansion alone is a material's property, and does nothing."""
    if temperature is None:
        return []
    if expansion is None:
        raise MeshquadError("temperature strains the body only through expansion, which is missing.")
    return [domain.in_cells("expansion", expansion, required=True), domain.in_cells("temperature", temperature)]


class _ElasticFormulation(Formulation):
    domain_term: "_Solid"

    @property
    def scales(self) -> Scales:
        volumes, areas = self.probe.weights, self.boundary_probe.weights
        modulus = float((self.probe_data["mu"].log() * volumes).sum().div(volumes.sum()).exp()) * 2
        force = float(
            (self.probe_data["f"].norm(dim=0) * volumes).sum()
            + (self.boundary_probe_data["t"].norm(dim=0) * areas).sum()
        )
        fixed = [values if len(values) else values.new_zeros(1) for values in self.fixed_vertex_values()]
        level = torch.stack([(values.max() + values.min()) / 2 for values in fixed])
        given = max(float(values.max() - values.min()) / 2 for values in fixed)
        warmed = (
            float(self.probe_data["swelling"].abs().max()) * self.length / 2 if "swelling" in self.probe_data else 0
        )
        return Scales(level, max(given, warmed, force * self.length**2 / (modulus * float(volumes.sum()))), modulus)

    @cached_property
    def for_network(self) -> Formulation:
        return on_springs(self, self._confined_modulus)

    def _confined_modulus(self, x: Tensor, cells: np.ndarray) -> Tensor:
        moduli = self.domain_term.moduli(x, cells)
        return (moduli["lambda"] + 2 * moduli["mu"]) * self.weight(x)

    def exponents(self, sectors: Sequence[Sector], ends: np.ndarray | None, axes: np.ndarray, cell: int) -> list[float]:
        if len(sectors) > 1 or ends is None:
            return super().exponents(sectors, ends, axes, cell)
        data = self.domain_term.moduli(self.probe.nodes[self.probe.cells == cell][:1], np.array([cell]))
        kappa = float((data["lambda"] + 3 * data["mu"]) / (data["lambda"] + data["mu"]))
        in_plane = np.argsort(-np.linalg.norm(axes, axis=0), kind="stable")[:2]
        directions = axes[0, in_plane] + 1j * axes[1, in_plane]
        return elastic(sectors[0].angle, ends[:, in_plane], directions / np.abs(directions), kappa)

    def stiffness_at(self, x: Tensor, cell: int) -> np.ndarray:
        return float(self.domain_term.young(x[None], np.array([cell]))) * np.eye(len(x))

    def flux(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> Tensor:
        return _stress({key: values.to(jets) for key, values in self.domain_term.law(x, cells).items()}, jets)[0]

    def mass(self, x: Tensor, cells: np.ndarray) -> Tensor:
        if self.domain_term.mass is None:
            raise MeshquadError("A solid's vibrations depend on its mass. Give Elasticity a density.")
        return self.domain_term.mass(x, cells) * self.weight(x)

    def outputs(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> dict[str, Tensor]:
        dim, stress = self.mesh.dim, jets.new_zeros(len(x), 3, 3)
        if len(x):
            in_plane, across = _stress(self.domain_term.law(x, cells, for_the_turn=False), jets)
            stress[:, :dim, :dim] = in_plane.permute(2, 0, 1)
            if dim == 2 and self.domain_term.plane != "stress":
                stress[:, 2, 2] = across
        squares = 1.5 * stress.square().sum((1, 2)) - 0.5 * stress.diagonal(0, 1, 2).sum(1) ** 2
        return self.value_and_gradient(jets) | {"stress": stress, "von_mises": squares.clamp(min=0).sqrt()}

    def cheap_motions(self, x: np.ndarray) -> np.ndarray:
        return rigid_motions(x)


def _check_ratio(values: Tensor, x: Tensor, label: str) -> Tensor:
    if (bad := (values <= -1) | (values >= 0.5)).any():
        found = f"{values[bad][0].item():.6g} at {format_point(x[bad][0])}"
        raise MeshquadError(f"{label} must lie between -1 and 0.5, but is {found}.")
    return values


def _hoop_strain(data: Coefficients, jets: Tensor) -> Tensor:
    return data["hoop"] * jets[0, 0] + data["hoop_on_axis"] * jets[0, 1]


def _stress(data: Coefficients, jets: Tensor) -> tuple[Tensor, Tensor]:
    """Give σ along the mesh's axes, (D, D, N), and across its plane, (N,), which means nothing in plane stress."""
    gradient = jets[:, 1:]
    across = isotropic = data["lambda"] * gradient.diagonal().sum(1)
    if "swelling" in data:
        across = isotropic = isotropic - data["bulk"] * data["swelling"]
    if "hoop" in data:
        hoop = _hoop_strain(data, jets)
        isotropic = isotropic + data["lambda"] * hoop
        across = isotropic + 2 * data["mu"] * hoop
    stress = data["mu"] * (gradient + gradient.transpose(0, 1))
    stress.diagonal().add_(isotropic[:, None])
    return stress, across


@dataclass
class _Solid:
    young: Piecewise
    poisson: Piecewise
    force: Piecewise
    totals: spread.Spread
    thermal: list[Piecewise]
    mass: Piecewise | None
    plane: str | None
    revolution: Revolution | None

    @property
    def _directions(self) -> int:
        """Those in which the body would swell against a stress."""
        return 2 if self.plane == "stress" else 3

    def moduli(self, x: Tensor, cells: np.ndarray) -> Coefficients:
        young, ratio = self.young(x, cells), self.poisson(x, cells)
        mu = young / (2 + 2 * ratio)
        return {"mu": mu, "lambda": 2 * mu * ratio / (1 - ratio if self.plane == "stress" else 1 - 2 * ratio)}

    def law(self, x: Tensor, cells: np.ndarray, for_the_turn: bool = True) -> Coefficients:
        """Give what the stress depends on. The thermal strain is "swelling", and "bulk" its stress if it is stopped."""
        data = weighted(self.moduli(x, cells), self.revolution if for_the_turn else None, x)
        if self.thermal:
            data["swelling"] = self.thermal[0](x, cells) * self.thermal[1](x, cells)
            data["bulk"] = 2 * data["mu"] + self._directions * data["lambda"]
        if self.revolution:
            data["hoop"], data["hoop_on_axis"] = self.revolution.hoop_factors(x)
        return data

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        force = self.totals.added_to(self.force(x, cells), x, cells)
        return self.law(x, cells) | weighted({"f": force}, self.revolution, x)

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        stress, across = _stress(data, jets)
        work = (stress * jets[:, 1:]).sum((0, 1))
        if "hoop" in data:
            work = work + across * _hoop_strain(data, jets)
        if "swelling" in data:
            trace = stress.diagonal().sum(1) + (across if self._directions > len(jets) else 0)
            work = work - trace * data["swelling"]
        return work / 2 - (data["f"] * jets[:, 0]).sum(0)

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        stress, across = _stress(data, jets)
        derivative = torch.cat([-data["f"].expand_as(jets[:, 0])[:, None], stress], 1)
        if "hoop" in data:
            derivative[0, 0] += across * data["hoop"]
            derivative[0, 1] += across * data["hoop_on_axis"]
        return derivative

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        """On symmetric matrices, the square root of ε → 2με + λ tr(ε) I, applied to an orthonormal basis."""
        dim, shear, hoops = len(jets), (2 * data["mu"]).sqrt(), int("hoop" in data)
        bulk = ((2 * data["mu"] + (dim + hoops) * data["lambda"]).sqrt() - shear) / (dim + hoops)
        pairs = torch.triu_indices(dim, dim).T.tolist()
        root = jets.new_zeros(len(pairs) + hoops, dim, 1 + dim, len(bulk))
        for row, (i, j) in zip(root[:, :, 1:], pairs, strict=False):
            row[i, j] = row[j, i] = shear if i == j else shear / 2**0.5
            row.diagonal().add_(bulk[:, None] * (i == j))
        if hoops:
            root[-1, :, 1:].diagonal().add_(bulk[:, None])
            of_hoop = torch.stack([*(bulk * (i == j) for i, j in pairs), bulk + shear])
            root[:, 0, 0] += of_hoop * data["hoop"]
            root[:, 0, 1] += of_hoop * data["hoop_on_axis"]
        return root


@dataclass
class _Load:
    traction: Piecewise
    pressure: Piecewise
    totals: spread.Spread
    revolution: Revolution | None

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        assert normals is not None
        traction = self.traction(x, cells, normals) - self.pressure(x, cells, normals) * normals.T
        return weighted({"t": self.totals.added_to(traction, x, cells, normals)}, self.revolution, x)

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        return -(data["t"] * jets[:, 0]).sum(0)

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        return torch.cat([-data["t"][:, None], torch.zeros_like(jets[:, 1:])], 1)

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        return jets.new_zeros(0, *jets.shape)
