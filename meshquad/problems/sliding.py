"""Faces that slide: which they are, whether the fixed values allow it, and the springs that keep a network on them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..mesh.groups import Key
from ..mesh.slip import SlipBoundary, SlipConstraints
from ..support.errors import MeshquadError, warn
from ..support.functions import format_point
from .builder import Builder, Condition
from .formulation import Formulation
from .solid import Solid
from .terms import Coefficients, Term
from .values import Parametric

SPRING = 1e4  # times the body's own stiffness. It sinks in by the inverse, and a network trains worse with more
ROUGH_KINK = np.radians(2)  # the stress beside a facet is off by about the angle between its normal and the true one
# Times a node's tolerance. A greater share of the fixed values across the slip boundary is no fault of the mesh.
CLASH = 2


def sliding_groups(sliding: object) -> list[Key] | None:
    """Check that the argument names groups, and list them."""
    if sliding is None:
        return None
    keys: list[Any] = [sliding]
    if isinstance(sliding, Iterable) and not isinstance(sliding, str | Mapping):
        keys = list(sliding)
    if not all(isinstance(key, str | Integral) and not isinstance(key, bool) for key in keys):
        raise MeshquadError(f'sliding must list groups of the boundary, as in ["seat"], not {sliding!r}.')
    return [key if isinstance(key, str) else int(key) for key in keys] or None


def slip_boundary_of(builder: Builder, condition: Condition) -> SlipBoundary | None:
    """Make the slip boundary of the groups that slide, once the domain has its constraints."""
    if not condition:
        return None
    builder.boundary_labels("sliding", condition)  # refuses facets that are inside the mesh, or are fixed
    slip = SlipBoundary(builder.mesh, [sides for sides, _ in condition.values()])
    if slip.kinks.max() > ROUGH_KINK:
        roughest = slip.sides[slip.kinks.argmax()]
        key = next(key for key, (sides, _) in condition.items() if roughest in sides)
        warn(
            f'sliding on "{key}" takes its facets for a smooth face, which they miss by up to '
            f"{np.degrees(slip.kinks.max()):.0f}°. The stress next to it is rough, and the error estimate leaves that "
            "out. Mesh a round face with order=2. If the kinks are true corners, give each flat face its own group."
        )
    return slip


def check_fixed_values(formulation: Formulation) -> None:
    """Refuse displacements that would push a point of the slip boundary through it, or lift it off."""
    slip = formulation.constraints.slip
    if slip is None:
        return
    given = formulation.constraints.given_at_points()
    stops = SlipConstraints(slip.points, slip.normals, slip.doubts[slip.facets], ~np.isnan(given))
    values = np.nan_to_num(given[stops.nodes])[..., None]
    gaps = np.linalg.norm(stops.across @ (values - stops.excess @ values), axis=(1, 2))
    greatest = np.linalg.norm(np.nan_to_num(given), axis=1).max()
    clashes = gaps > CLASH * stops.tolerances * greatest
    if clashes.any():
        place = format_point(formulation.mesh.points[stops.nodes[clashes.argmax()]])
        raise MeshquadError(
            f"displacement moves the point {place} across a face that is sliding, which would take infinite energy. "
            "Leave that component free, or make the displacement follow the face there."
        )


def on_springs(formulation: Formulation, solid: Solid) -> Formulation:
    """Give the formulation with stiff springs across its slip boundary."""
    slip = formulation.constraints.slip
    if slip is None:
        return formulation
    assert formulation.terms.boundary is not None
    slides = formulation.constraints.slides
    numbers = np.where(slides, np.searchsorted(slip.sides, formulation.domain.boundary_sides), -1)
    width = formulation.domain.boundary.cell_measures[slides].sum() ** (1 / formulation.domain.boundary.dim)
    depth = min(formulation.thickness, width)  # of the part of the body that gives way
    term = _Springs(formulation.terms.boundary, slip, numbers, solid, SPRING / depth)
    stiff = formulation.terms.stiff_boundary | slides
    return formulation.with_terms(boundary=term, loaded=formulation.terms.loaded | slides, stiff_boundary=stiff)


@dataclass
class _Springs(Parametric):
    """Adds ½ (s·u)² to a boundary term, where s is the smooth normal times the root of the springs' stiffness."""

    loads: Term
    slip: SlipBoundary
    numbers: np.ndarray  # (F,) among the slip boundary's facets, or -1
    solid: Solid
    factor: float

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        assert normals is not None
        spring = torch.zeros_like(x)
        rows = np.flatnonzero(self.numbers[cells] >= 0)
        if len(rows):
            facets = self.numbers[cells[rows]]
            # The slip boundary's smooth normals, with the graph that the facets' own have to the mesh's points, if any.
            own = normals[rows]
            smooth = own + (self.slip.normals_near(facets, x[rows].detach()) - own.detach())
            stiffness = self.factor * self.solid.confined_modulus(x[rows], self.slip.cells[facets])
            spring[rows] = smooth * stiffness.sqrt()[:, None]
        return self.loads.coefficients(x, cells, normals) | {"spring": spring.T}

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        return self.loads.density(data, jets) + (data["spring"] * jets[:, 0]).sum(0).square() / 2

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        return self.loads.derivative(data, jets) + _on_values(data, jets) * (data["spring"] * jets[:, 0]).sum(0)

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        return torch.cat([self.loads.root(data, jets).expand(-1, *jets.shape), _on_values(data, jets)[None]])


def _on_values(data: Coefficients, jets: Tensor) -> Tensor:
    """Write s·u as a linear form on jets, (m, 1 + D, N)."""
    return torch.cat([data["spring"][:, None].to(jets), torch.zeros_like(jets[:, 1:])], 1)
