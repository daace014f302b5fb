"""A solid's supports: displacements on points and edges, faces that slide, and whether they stop every rigid motion.

A network cannot meet the condition of sliding exactly, so for it those faces rest on stiff springs.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells import ELEMENTS
from ..mesh import Mesh
from ..mesh.blocks import find_rows, vertex_sets
from ..mesh.groups import Group, Key, find_group
from ..mesh.slip import SlipBoundary, SlipConstraints
from ..support.errors import MeshquadError, listing, warn
from ..support.functions import Data, format_point
from .builder import Builder, Condition
from .constraints import Pin
from .data import key_of, label_of
from .formulation import Formulation
from .solid import Solid
from .terms import Coefficients, Term
from .values import Parametric

# The weight of sliding beside a fixed component, so that uncertainties in the normals never outweigh one of those.
SLIP_WEIGHT = 1e-3
SINGULAR = 1e-12  # of a Gram matrix's greatest eigenvalue: a smaller one is rounding
NOTABLE = 0.1  # the least part that a rigid motion must have in the free ones, for the message to name it

AGREEMENT = 1e-6  # of the greatest displacement: two supports that differ by less agree

SPRING = 1e4  # times the body's own stiffness. It sinks in by the inverse, and a network trains worse with more
ROUGH_KINK = np.radians(2)  # the stress beside a facet is off by about the angle between its normal and the true one
# Times a node's tolerance. A greater share of the fixed values across the slip boundary is no fault of the mesh.
CLASH = 2


def check_supports(builder: Builder, slip: SlipBoundary | None, pins: list[Pin]) -> None:
    """Refuse supports that leave any separate part free to move as a rigid body, and name the motion."""
    dim = builder.mesh.dim
    names = [f"slide along {axis}" for axis in "xyz"[:dim]]
    names += ["turn"] if dim == 2 else [f"turn about {axis}" for axis in "xyz"]
    possible = list(range(len(names)))
    if builder.domain.revolution:
        possible = [names.index("slide along y")]  # a ring cannot widen or tilt unstrained

    eigenvalues, eigenvectors = np.linalg.eigh(_restraints(builder, slip, pins, possible))
    unresisted = eigenvalues <= SINGULAR * eigenvalues[:, -1:]
    if not unresisted.any():
        return
    part = unresisted.any(1).argmax()
    free = np.linalg.norm(eigenvectors[part][:, unresisted[part]], axis=1) > NOTABLE
    which = "the body"
    if len(eigenvalues) > 1:
        which = f"the part with cell {np.argmax(builder.mesh._topology.components == part)}"
    raise MeshquadError(
        f"The problem has no unique solution: {which} is free to {listing(np.array(names)[possible][free])}. "
        "Fix more components in displacement.",
        key="displacement",
    )


def _restraints(builder: Builder, slip: SlipBoundary | None, pins: list[Pin], possible: list[int]) -> np.ndarray:
    """Give each part's Gram matrix of the k `possible` rigid motions, in what its supports hold: (parts, k, k)."""
    mesh = builder.mesh
    parts = mesh._topology.components
    centre = np.mean(builder.domain.extent, 0)
    length = np.ptp(builder.domain.extent, axis=0).max()
    grams = np.zeros((parts.max() + 1, len(possible), len(possible)))

    def motions_at(points: np.ndarray) -> np.ndarray:
        return rigid_motions((builder.mesh.points[points] - centre) / length)[..., possible]

    for constraint in builder.constraints:
        for block, facet, _, rows in mesh._topology.sides.take(constraint.sides).by_facet(mesh._blocks):
            nodes = block.cells[rows][:, block.element.facets[facet][1]]
            held = motions_at(nodes.ravel())[:, constraint.mask]
            np.add.at(grams, np.repeat(parts[block.start + rows], nodes.shape[1]), _gram(held))
    for pin, block in itertools.product(pins, mesh._blocks):
        ids = mesh._topology.vertex_ids[block.vertices]
        rows, corners = np.nonzero(np.isin(ids, pin.vertices))
        held = motions_at(ids[rows, corners])[:, pin.mask]
        np.add.at(grams, parts[block.start + rows], _gram(held))
    if slip is not None:
        # A faceted hole would stop a turn, but only by as much as its normals are wrong. That much does not count.
        motions = motions_at(slip.points)
        held = slip.normals[:, None] @ motions
        uncertain = slip.uncertainties[slip.facets, None, None] * motions
        np.add.at(grams, parts[slip.cells[slip.facets]], SLIP_WEIGHT * (_gram(held) - _gram(uncertain)))
    return grams


def _gram(matrices: np.ndarray) -> np.ndarray:
    return matrices.transpose(0, 2, 1) @ matrices


def rigid_motions(x: np.ndarray) -> np.ndarray:
    """Evaluate the slides and then the turns, (N, D, 3 or 6), at points (N, D)."""
    dim = x.shape[1]
    axes = np.eye(3) if dim == 3 else np.eye(3)[2:]
    turns = np.cross(axes, np.pad(x, ((0, 0), (0, 3 - dim)))[:, None]).transpose(0, 2, 1)[:, :dim]
    slides = np.broadcast_to(np.eye(dim), (len(x), dim, dim))
    return np.concatenate([slides, turns], axis=2)


def split_pins(builder: Builder, displacement: Data) -> tuple[Data, list[Pin]]:
    """Give the displacements on facets, and the others as pins. A name that has facets means those."""
    if not isinstance(displacement, Mapping):
        return displacement, []
    on_facets, pins = {}, []
    for key, value in displacement.items():
        group = _pinned_group(builder.mesh, key)
        if group is None:
            on_facets[key] = value
            continue
        vertices = _vertices(builder.mesh, group)
        values = builder.fixed_at(label_of("displacement", key), value, np.unique(vertices))
        pins.append(Pin(group.key, vertices, values))
        builder.condition_groups.append(group.key)
    return on_facets, pins


def _pinned_group(mesh: Mesh, key: Key) -> Group | None:
    """Find the group of points or edges that a key names, unless it names facets too."""
    for dim in reversed(range(mesh.dim)):
        try:
            group = find_group(mesh._groups, key, dim, mesh.name)
        except MeshquadError:
            continue
        return group if dim < mesh.dim - 1 else None
    return None


def _vertices(mesh: Mesh, group: Group) -> np.ndarray:
    """Give the vertices (K, 1 or 2) of each of the group's points or edges, which must be those of cells."""
    ids = mesh._topology.vertex_ids
    size = group.dim + 1
    rows = [ids[cells[:, : len(ELEMENTS[kind].shape.vertices)]] for kind, cells in group.cells.items()]
    vertices = np.concatenate([np.zeros((0, size), int), *rows])
    present = [
        vertex_sets(ids[block.cells[:, list(face)]])
        for block in mesh._blocks
        for _, face in block.element.shape.faces
        if len(face) == size
    ]
    if not len(vertices) or (find_rows(vertex_sets(vertices), np.concatenate(present)) < 0).any():
        what = "edges" if group.dim else "vertices"
        raise MeshquadError(
            f'The group "{group.key}" of {mesh.name} is empty, or is not made of {what} of its cells.',
            key=("displacement", group.key),
        )
    return vertices


def check_pins(formulation: Formulation) -> None:
    """Refuse a pin that contradicts another support. A point or an edge has no room to bridge the jump."""
    if not formulation.constraints.pins:
        return
    given = formulation.constraints.given_at_points()
    tolerance = AGREEMENT * np.nan_to_num(np.abs(given)).max()
    for pin in formulation.constraints.pins:
        points = np.unique(pin.vertices)
        x = torch.tensor(formulation.mesh.points[points])
        for column, function in zip(given.T, pin.values, strict=True):
            if function is None:
                continue
            differs = np.abs(function(x).numpy() - column[points]) > tolerance
            if differs.any():
                place = format_point(x[differs.argmax()])
                raise MeshquadError(
                    f"{function.label} differs at {place} from another support there. Give one value.",
                    key=key_of(function.label),
                )


def sliding_groups(sliding: object) -> list[Key] | None:
    """Check that the argument names groups, and list them."""
    if sliding is None:
        return None
    keys: list[Any] = [sliding]
    if isinstance(sliding, Iterable) and not isinstance(sliding, str | Mapping):
        keys = list(sliding)
    if not all(isinstance(key, str | Integral) and not isinstance(key, bool) for key in keys):
        raise MeshquadError(
            f'sliding must list groups of the boundary, as in ["seat"], not {sliding!r}.', key="sliding"
        )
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
    held = SlipConstraints(slip.points, slip.normals, slip.uncertainties[slip.facets], ~np.isnan(given))
    values = np.nan_to_num(given[held.nodes])[..., None]
    gaps = np.linalg.norm(held.across @ (values - held.excess @ values), axis=(1, 2))
    greatest = np.linalg.norm(np.nan_to_num(given), axis=1).max()
    clashes = gaps > CLASH * held.tolerances * greatest
    if clashes.any():
        place = format_point(formulation.mesh.points[held.nodes[clashes.argmax()]])
        raise MeshquadError(
            f"displacement moves the point {place} across a face that is sliding, which would take infinite energy. "
            "Leave that component free, or make the displacement follow the face there.",
            key="displacement",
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
