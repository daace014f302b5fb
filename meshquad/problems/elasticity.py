"""Linear isotropic elasticity."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from torch import Tensor

from ..mesh import Mesh
from ..support.errors import MeshquadError, suggest
from ..support.functions import Data, format_point
from .builder import Builder, given_only, split_totals, totals_in_regions, totals_on_boundaries
from .data import Piecewise, positive
from .exponents import Sector, elastic
from .formulation import Formulation, Scales
from .problem import Problem
from .solid import Load, Solid, stresses
from .supports import (
    check_fixed_values,
    check_pins,
    check_supports,
    on_springs,
    rigid_motions,
    sliding_groups,
    slip_boundary_of,
    split_pins,
)
from .values import Values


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
    parameters : dict, optional
        Makes a family. By name, each parameter's range (low, high), or (low, high, "log"). Any datum may use them: a
        formula by their names, and a function as further arguments of those names.
    morph : dict, optional
        Varies a family's shape. By boundary, its displacement, in the unmoved coordinates and the parameters. The
        inside follows, and the other boundaries keep their shape.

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
        parameters: Mapping[str, Any] | None = None,
        morph: Mapping[str | int, Data] | None = None,
    ) -> None:
        arguments = {"young": young, "poisson": poisson, "plane": plane, "body_force": body_force}
        arguments |= {"displacement": displacement, "traction": traction, "pressure": pressure}
        arguments |= given_only(
            force=force,
            expansion=expansion,
            temperature=temperature,
            density=density,
            axisymmetric=axisymmetric,
            sliding=sliding_groups(sliding),
            parameters=parameters,
            morph=morph,
        )
        super().__init__(mesh, arguments)

    @staticmethod
    def _formulate(mesh: Mesh, arguments: dict[str, Any], values: Values) -> Formulation:
        dim = getattr(mesh, "dim", 1)  # Domain refuses what is not a mesh
        builder = Builder(mesh, dim, arguments, values)
        plane, body_force, density = arguments["plane"], arguments["body_force"], arguments.get("density")
        _check_geometry(builder, plane)

        region_forces, boundary_forces = split_totals(builder, "force", arguments.get("force"))
        if body_force is None:
            body_force = [0.0] * dim
        solid = Solid(
            young=builder.in_cells("young", arguments["young"], check=positive, required=True),
            poisson=builder.in_cells("poisson", arguments["poisson"], check=_check_ratio, required=True),
            force=builder.in_cells("body_force", body_force, (dim,)),
            totals=totals_in_regions(builder, "force", region_forces, (dim,)),
            thermal=_thermal(builder, arguments.get("expansion"), arguments.get("temperature")),
            mass=None if density is None else builder.in_cells("density", density, check=positive, required=True),
            plane=plane,
            revolution=builder.domain.revolution,
        )

        on_facets, pins = split_pins(builder, arguments["displacement"])
        conditions = {"displacement": on_facets, "traction": arguments["traction"], "pressure": arguments["pressure"]}
        sliding = dict.fromkeys(arguments.get("sliding") or [], 0)
        by_kind = builder.share_out(conditions | {"force": boundary_forces, "sliding": sliding})
        builder.constrain("displacement", by_kind["displacement"])
        load = Load(
            traction=builder.on_boundary("traction", by_kind["traction"], (dim,)),
            pressure=builder.on_boundary("pressure", by_kind["pressure"]),
            totals=totals_on_boundaries(builder, "force", by_kind["force"], (dim,)),
            revolution=builder.domain.revolution,
        )
        in_flux = [solid.young, solid.poisson, *solid.thermal]
        strains = dim * (dim + 1) // 2 + bool(builder.domain.revolution)  # with any hoop strain
        terms = builder.terms(solid, load, root_rows=strains, smooth_flux=all(each.is_constant for each in in_flux))
        slip = slip_boundary_of(builder, by_kind["sliding"])
        check_supports(builder, slip, pins)

        stiffness = terms.probe_data["mu"] / builder.domain.weight(builder.domain.probe.nodes)
        formulation = _ElasticFormulation(
            **builder.fields("elasticity", slip=slip, pins=pins),
            **builder.regions(in_flux, [solid.force, *solid.totals.fields], stiffness),
            terms=terms,
        )
        formulation.constraints.vertex_values()  # tries the displacements, so that a fault in them shows now
        check_pins(formulation)
        check_fixed_values(formulation)
        return formulation


def _check_geometry(builder: Builder, plane: str | None) -> None:
    mesh = builder.mesh
    planes = ["stress", "strain"]
    if mesh.dim == 1 or mesh.dim < mesh.points.shape[1]:
        raise MeshquadError(f"Elasticity needs a solid or a flat 2D mesh, but {mesh.name} is a curve or a shell.")
    if builder.domain.revolution and plane is not None:
        raise MeshquadError(
            "plane does not apply to a body of revolution. Give it or axisymmetric, and not both.", key="plane"
        )
    if mesh.dim == 2 and not builder.domain.revolution and plane not in planes:
        raise MeshquadError(
            f'In 2D, plane must be "stress" or "strain", not {plane!r}.{suggest(plane, planes)}', key="plane"
        )
    if mesh.dim == 3 and plane is not None:
        raise MeshquadError(f"plane applies only in 2D, and {mesh.name} is a solid.", key="plane")


def _thermal(builder: Builder, expansion: Data, temperature: Data) -> list[Piecewise]:
    """Attach the two factors of the thermal strain, or none. An expansion alone is a property, and does nothing."""
    if temperature is None:
        return []
    if expansion is None:
        raise MeshquadError("temperature strains the body only through expansion, which is missing.", key="temperature")
    return [builder.in_cells("expansion", expansion, required=True), builder.in_cells("temperature", temperature)]


class _ElasticFormulation(Formulation):
    @property
    def _solid(self) -> Solid:
        return cast(Solid, self.terms.domain)

    @property
    def scales(self) -> Scales:
        inside, volumes = self.terms.probe_data, self.domain.probe.weights
        outside, areas = self.terms.boundary_probe_data, self.domain.boundary_probe.weights
        modulus = 2 * float((inside["mu"].log() * volumes).sum().div(volumes.sum()).exp())  # the geometric mean of 2μ
        force = float((inside["f"].norm(dim=0) * volumes).sum() + (outside["t"].norm(dim=0) * areas).sum())

        # How far the supports, the loads and the warming each move the body.
        level, by_supports = self.constraints.level_and_spread()
        by_loads = force * self.domain.length**2 / (modulus * float(volumes.sum()))
        by_warming = 0.0
        if "swelling" in inside:
            by_warming = float(inside["swelling"].abs().max()) * self.domain.length / 2
        return Scales(level, max(by_supports, by_warming, by_loads), modulus)

    @cached_property
    def for_network(self) -> Formulation:
        return on_springs(self, self._solid)

    def exponents(self, sectors: Sequence[Sector], ends: np.ndarray | None, axes: np.ndarray, cell: int) -> list[float]:
        if len(sectors) > 1 or ends is None:
            return super().exponents(sectors, ends, axes, cell)
        data = self._solid.moduli(self.domain.probe.nodes[self.domain.probe.cells == cell][:1], np.array([cell]))
        kappa = float((data["lambda"] + 3 * data["mu"]) / (data["lambda"] + data["mu"]))
        # The two components of u that lie most nearly in the plane, and their directions there as complex numbers.
        in_plane = np.argsort(-np.linalg.norm(axes, axis=0), kind="stable")[:2]
        directions = axes[0, in_plane] + 1j * axes[1, in_plane]
        return elastic(sectors[0].angle, ends[:, in_plane], directions / np.abs(directions), kappa)

    def stiffness_at(self, x: Tensor, cell: int) -> np.ndarray:
        return float(self._solid.young(x[None], np.array([cell]))) * np.eye(len(x))

    def flux(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> Tensor:
        law = {key: values.to(jets) for key, values in self._solid.law(x, cells).items()}
        return stresses(law, jets)[0]

    def mass(self, x: Tensor, cells: np.ndarray) -> Tensor:
        if self._solid.mass is None:
            raise MeshquadError("A solid's vibrations depend on its mass. Give Elasticity a density.")
        return self._solid.mass(x, cells) * self.domain.weight(x)

    def outputs(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> dict[str, Tensor]:
        dim = self.mesh.dim
        stress = jets.new_zeros(len(x), 3, 3)
        if len(x):
            in_plane, across = stresses(self._solid.law(x, cells, for_the_turn=False), jets)
            stress[:, :dim, :dim] = in_plane.permute(2, 0, 1)
            if dim == 2 and self._solid.plane != "stress":
                stress[:, 2, 2] = across
        squares = 1.5 * stress.square().sum((1, 2)) - 0.5 * stress.diagonal(0, 1, 2).sum(1) ** 2
        return self.value_and_gradient(jets) | {"stress": stress, "von_mises": squares.clamp(min=0).sqrt()}

    def cheap_motions(self, x: np.ndarray) -> np.ndarray:
        return rigid_motions(x)


def _check_ratio(values: Tensor, x: Tensor, label: str) -> Tensor:
    bad = (values <= -1) | (values >= 0.5)
    if bad.any():
        found = f"{values[bad][0].item():.6g} at {format_point(x[bad][0])}"
        raise MeshquadError(f"{label} must lie between -1 and 0.5, but is {found}.")
    return values
