"""Finding where a solution is singular, from the outline of each material, and choosing the network's functions.

u grows in known powers from a corner, from a straight edge in 3D, and from a jump in the data. A hollow stretch of the
boundary, such as a hole, a fillet or a round inclusion, gets a pole on its axis.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag, null_space

from ...mesh.blocks import first_rows, row_labels
from ...mesh.faces import facets_on, sides_of_facets
from ...mesh.maps import dual_basis
from ...mesh.topology import centres_and_normals, normals_at
from ...problems import Formulation
from ...problems.exponents import HIGHEST, Sector
from .features import Singularity

_Filter = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # marks discs, from their x, y and radii
_ROOM = 1.001  # a factor on those radii, for rounding
# The pieces of one straight edge share their plane and their foot in it, to four decimals. The offset keeps round
# numbers away from where the rounding flips.
_KEY_SCALE, _KEY_OFFSET = 1e4, 0.437


@dataclass(frozen=True)
class SingularityOptions:
    """Which corners and holes get functions, and how many. α is the power in r^α."""

    max_corners: int = 48
    """Each corner makes a step slower, so only the strongest so many get functions."""
    max_holes: int = 24
    """The same for holes."""
    max_tries: int = 96
    """The search for holes fits at most so many circles."""
    max_inner: int = 6
    """So many corners, and as many holes, enter the first layer, where each costs many parameters."""
    terms: int = 36
    """All singularities share this many terms, as far as their later ones can be spared."""
    min_corner_turn: float = np.radians(8)
    """A boundary that turns by less than this angle has no corner."""
    min_angle: float = 1e-3
    """A wedge with a smaller angle holds next to no material."""
    min_edge: float = 0.3
    """In 3D, an edge of only one piece counts if it has this share of the mesh's length."""
    strong_power: float = 0.9
    """Below this α the gradient grows fast enough for a corner to enter the first layer."""
    max_power_in_3d: float = 1.1
    """An edge whose least α is higher gets no functions."""
    max_power_of_vector: float = 0.97
    """A displacement gets no term with a higher α."""
    nearly_whole: float = 0.09
    """With α this close to a whole number, r^α is too like a polynomial, and a logarithm takes its place."""
    at_corner: float = 1e-5
    """Within this share of the facets' size, a ray from a corner has not yet left it."""
    min_cut: float = 0.05
    """A corner needs this share of that size outside the material for its branch cut."""
    near_jump: float = 0.01
    """A jump in the Dirichlet data within this share of that size is at the corner."""
    vanishing: float = 1e-4
    """A combination of terms that is relatively this small on the fixed faces counts as zero there."""
    min_turn: float = 0.01
    """Two facets that meet may be parts of one round face if they turn by more than this angle."""
    max_turn: float = np.radians(50)
    """They must also turn by less than this one."""
    max_radius: float = 0.4
    """A hole's radius is at most this share of the mesh's length."""
    turn_power: float = 0.3
    """Holes are tried in the order of their radius over this power of their facets' turn."""
    same_axis: float = 0.5
    """Two facets belong to a hole if their own centre is within this share of its radius from its axis."""
    min_across_axis: float = 0.95
    """This much of their unit normals must also lie in the plane across the hole."""
    covered: float = 0.7
    """Facets whose centre is within this share of a hole's radius need no pole of their own."""
    min_clearance: float = 0.5
    """The material must keep this share of the radius away from a pole."""


OPTIONS = SingularityOptions()


class Ridges(NamedTuple):
    """Where two facets meet: a vertex in 2D, an edge in 3D. The material runs from `start` towards `turn`."""

    position: np.ndarray  # (n, D)
    facets: np.ndarray  # (n, 2)
    start: np.ndarray  # (n, D) the unit vector across the ridge into the first facet
    turn: np.ndarray  # (n, D) the first facet's inward normal
    angle: np.ndarray  # (n,)


class Outline:
    """The facets around the cells of one material.

    Attributes
    ----------
    material : int
    facets : Mesh
        Of the F facets.
    sides : ndarray (F,)
        The position of each among the sides of the mesh's topology.
    across : ndarray (F,)
        The material on the other side of each, or -1.
    """

    def __init__(self, formulation: Formulation, material: int) -> None:
        self.material = material
        self._mesh = formulation.mesh
        self._materials = formulation.materials

        topology = self._mesh._topology
        behind = self._materials[topology.sides.cell]  # the material of each side's own cell
        across = np.full(len(topology.labels), -1)
        a, b = topology.neighbours
        across[a], across[b] = behind[b], behind[a]
        self.facets = facets_on(self._mesh, np.flatnonzero((behind == material) & (across != material)))
        self.sides = sides_of_facets(self._mesh, self.facets)
        self.across = across[self.sides]

    @cached_property
    def ridges(self) -> Ridges:
        """The places where just two of the facets meet."""
        mesh = self.facets
        labels, pairs = mesh._topology.labels, mesh._topology.neighbours
        pairs = pairs[:, np.bincount(labels)[labels[pairs[0]]] == 2]
        count = pairs.shape[1]

        # Each ridge is seen from its first facet, and then from its second: its middle, and the way into the facet.
        sides = mesh._topology.sides.take(pairs.ravel())
        middles, inwards = np.empty((2, 2 * count, self.facets.dim))
        for block, facet, where, _ in sides.by_facet(mesh._blocks):
            shape = block.element.shape
            middles[where] = shape.vertices[list(shape.facets[facet])].mean(0)
            inwards[where] = -shape.halfspaces[0][facet]
        reference = torch.from_numpy(middles)
        x, tangents = mesh._geometry.at(sides.cell, reference)
        into = np.einsum("nd,ndk->nk", inwards, dual_basis(tangents).numpy())
        start, end = np.split(into / np.maximum(np.linalg.norm(into, axis=1, keepdims=True), 1e-300), 2)

        turn = -normals_at(mesh._geometry, mesh._outward, sides.cell, reference).numpy()[:count]
        angle = np.arctan2((turn * end).sum(1), (start * end).sum(1)) % (2 * np.pi)
        return Ridges(x.numpy()[:count], sides.cell.reshape(2, -1).T, start, turn, angle)

    @cached_property
    def middles(self) -> tuple[np.ndarray, np.ndarray]:
        """Each facet's centre and outward normal, (F, D) each."""
        mesh = self.facets
        return centres_and_normals(mesh._geometry, mesh._outward, np.arange(self.facets.n_cells))

    @cached_property
    def _polygons(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each block's corners (C, V, D), in order round each facet, and the centres and radii of balls about them."""
        found = []
        for block in self.facets._blocks:
            corners = self.facets.points[block.vertices]
            centres = corners.mean(1)
            found.append((corners, centres.T.copy(), np.linalg.norm(corners - centres[:, None], axis=2).max(1)))
        return found

    def _shadows(self, origin: np.ndarray, axes: np.ndarray, matters: _Filter) -> Iterator[np.ndarray]:
        """Project the facets that may matter on the plane of `axes` (2, D), as complex corners (C, V)."""
        stretch = _ROOM * np.linalg.norm(axes, 2)
        for corners, centres, radii in self._polygons:
            real, imaginary = axes @ centres - (axes @ origin)[:, None]
            yield (corners[matters(real, imaginary, stretch * radii)] - origin) @ (axes[0] + 1j * axes[1])

    def _covers(self, origin: np.ndarray, axes: np.ndarray, z: complex) -> bool:
        """Say whether the material holds the point z of the plane, or in 3D any point of the line through it."""
        if self._mesh.dim == 2:
            point = origin + np.linalg.solve(axes, [z.real, z.imag])
            cell = self._mesh._locator.locate(point[None])[0][0]
            return bool(cell >= 0 and self._materials[cell] == self.material)

        def may_hold_z(x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
            return (np.abs(x - z.real) <= radii) & (np.abs(y - z.imag) <= radii)

        for corners in self._shadows(origin, axes, may_hold_z):
            # Twice the signed areas of the triangles from z to each side. They share a sign if z is inside.
            areas = ((corners - z).conj() * (np.roll(corners, -1, 1) - z)).imag
            not_edge_on = np.abs(areas.sum(1)) > 1e-9 * np.abs(corners - corners[:, :1]).max(1) ** 2
            if (not_edge_on & ((areas >= 0).all(1) | (areas <= 0).all(1))).any():
                return True
        return False

    def free_ray(self, origin: np.ndarray, axes: np.ndarray, near: float) -> float:
        """Measure how far the plane's real axis runs from an origin on the outline before it meets the material.

        Crossings within the distance `near` are the origin's own.
        """
        free = np.inf
        for a in self._shadows(origin, axes, lambda x, y, r: np.abs(y) <= r):
            b = np.roll(a, -1, 1)
            crossing = (a.imag > 0) != (b.imag > 0)
            a, b = a[crossing], b[crossing]
            hits = a.real + (b.real - a.real) * a.imag / (a.imag - b.imag)
            free = min(free, hits[hits > near].min(initial=np.inf))
        early_point = complex(min(free / 2, 1e3 * near))
        if self._covers(origin, axes, early_point):  # the ray starts within the material
            return 0.0
        return float(free)

    def clearance(self, origin: np.ndarray, axes: np.ndarray) -> float:
        """Measure the distance in the plane from the origin to the material."""

        def may_be_nearest(x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
            distances = np.sqrt(x * x + y * y)
            return distances - radii <= (distances + radii).min()

        least = np.inf
        for a in self._shadows(origin, axes, may_be_nearest):
            edge = np.roll(a, -1, 1) - a
            along = np.clip(-(a * edge.conj()).real / np.maximum(np.abs(edge) ** 2, 1e-300), 0, 1)
            least = min(least, np.abs(a + along * edge).min())
        if self._covers(origin, axes, 0j):
            return 0.0
        return float(least)

    def conditions(self, formulation: Formulation) -> tuple[np.ndarray, np.ndarray]:
        """Say which components are fixed on each facet, (F, m), and label the facets, (F,), by their data."""
        fixed = np.zeros((len(self.sides), formulation.components), bool)
        for constraint in formulation.constraints.on_facets:
            fixed[np.isin(self.sides, constraint.sides)] |= constraint.mask
        labels = np.full((len(formulation.mesh._topology.labels), len(formulation.statement.condition_labels)), -1)
        for column, pieces in zip(labels.T, formulation.statement.condition_labels, strict=True):
            column[formulation.domain.boundary_sides] = pieces
        return fixed, row_labels(np.c_[fixed, labels[self.sides], self.across])


class Corner(NamedTuple):
    """A singularity, with the polar angles of ζ at which u is fixed."""

    singularity: Singularity
    fixed_angles: list[float]


class _Wedge(NamedTuple):
    """One material at one corner. In the plane of `axes` (2, D) it fills the angles from 0 to `angle`."""

    outline: Outline
    origin: np.ndarray
    axes: np.ndarray
    angle: float
    ends: np.ndarray  # (2, m) the components that are fixed on each of its two faces
    across: np.ndarray  # (2,) the material beyond each face, or -1
    cell: int
    size: float  # of the facets there


def find_corners(formulation: Formulation, outlines: list[Outline], jumps: np.ndarray) -> list[Corner]:
    """Make the functions of each material at each corner, the strongest first. The data jump at `jumps` (J, D)."""
    by_corner: dict[tuple[int, ...], list[_Wedge]] = {}
    for outline in outlines:
        for key, wedge in _wedges(formulation, outline):
            by_corner.setdefault(key, []).append(wedge)
    corners = [corner for wedges in by_corner.values() for corner in _at_corner(formulation, wedges, jumps)]
    return sorted(corners, key=lambda corner: corner.singularity.leading_power)


def _wedges(formulation: Formulation, outline: Outline) -> list[tuple[tuple[int, ...], _Wedge]]:
    """Find where an outline turns or its conditions change. Each wedge has a key, the same for all at one corner."""
    ridges = outline.ridges
    fixed, labels = outline.conditions(formulation)
    changes = np.not_equal(*labels[ridges.facets].T)
    turns = np.abs(ridges.angle - np.pi) > OPTIONS.min_corner_turn
    chosen = np.flatnonzero((changes | turns) & (ridges.angle > OPTIONS.min_angle))
    if not len(chosen):
        return []

    # Gather the ridges into straight lines. In 2D each is one of its own.
    planes = np.stack([ridges.start, ridges.turn], 1)[chosen]
    onto_plane = planes.transpose(0, 2, 1) @ planes
    arms = ridges.position[chosen] - np.mean(formulation.domain.extent, axis=0)
    feet = np.einsum("nij,nj->ni", onto_plane, arms) / formulation.domain.length
    keys = np.floor(np.c_[feet, onto_plane.reshape(len(chosen), -1)] * _KEY_SCALE + _KEY_OFFSET).astype(np.int64)
    lines = row_labels(keys)
    sizes = outline.facets.cell_measures[ridges.facets[chosen]].min(1) ** (1 / outline.facets.dim)
    long = (np.bincount(lines) > 1) | (np.bincount(lines, sizes) > OPTIONS.min_edge * formulation.domain.length)
    worthwhile = long | (formulation.mesh.dim == 2)

    # Take each line's most singular ridge. One between a fixed face and a free one acts as if twice as wide.
    half_fixed = np.not_equal(*fixed[ridges.facets, 0].T)
    severity = (ridges.angle * np.where(half_fixed, 2, 1))[chosen]
    order = np.argsort(-severity, kind="stable")
    firsts = np.sort(first_rows(lines[order])[worthwhile])[: 2 * OPTIONS.max_corners]

    wedges = []
    for i in order[firsts]:
        ridge = chosen[i]
        facets = ridges.facets[ridge]
        wedge = _Wedge(
            outline=outline,
            origin=ridges.position[ridge],
            axes=planes[i],
            angle=float(ridges.angle[ridge]),
            ends=fixed[facets],
            across=outline.across[facets],
            cell=int(outline.facets._parent_sides.cell[facets[0]]),
            size=sizes[i],
        )
        wedges.append((tuple(keys[i]), wedge))
    return wedges


def _at_corner(formulation: Formulation, wedges: list[_Wedge], jumps: np.ndarray) -> list[Corner]:
    """Make the functions of the wedges that meet at one corner, unless u is smooth enough there."""
    pairs = [_isotropic(formulation, wedge) for wedge in wedges]
    wedges = [wedge for wedge, _ in pairs]
    powers = _exponents(formulation, wedges, [stiffness for _, stiffness in pairs])
    if not powers or powers[0] > _highest_leading_power(formulation):
        return []
    terms = _terms(formulation, powers)
    inner = 0
    if powers[0] < OPTIONS.strong_power:
        inner = 2 if formulation.scalar else 3

    corners = []
    for wedge in wedges:
        # The real axis of z points straight away from the material, and carries the cut.
        away = np.pi + wedge.angle / 2
        axes = np.array([[np.cos(away), np.sin(away)], [-np.sin(away), np.cos(away)]]) @ wedge.axes
        cut = min(
            wedge.outline.free_ray(wedge.origin, axes, OPTIONS.at_corner * wedge.size) / 2, formulation.domain.length
        )
        if cut < OPTIONS.min_cut * wedge.size:
            continue
        frame = (axes / cut).tolist()
        material = wedge.outline.material if formulation.materials.any() else None
        fixed_angles = [side * wedge.angle / 2 for side, ends in zip((-1, 1), wedge.ends, strict=True) if ends.all()]
        corners.append(Corner(Singularity(wedge.origin.tolist(), frame, terms, inner, material), fixed_angles))

        if (
            len(jumps)
            and np.linalg.norm((jumps - wedge.origin) @ axes.T, axis=1).min() < OPTIONS.near_jump * wedge.size
        ):
            # A bridged jump looks like the polar angle from a point just outside.
            outside = wedge.origin + min(wedge.size / 3, cut / 2) * np.linalg.pinv(axes)[:, 0]
            corners.append(Corner(Singularity(outside.tolist(), frame, [("log", 0.0)], 2, material), []))
    return corners


def _highest_leading_power(formulation: Formulation) -> float:
    """Give the limit on a corner's least power, beyond which it gets no functions."""
    if not formulation.scalar:
        return OPTIONS.strong_power
    return HIGHEST if formulation.mesh.dim == 2 else OPTIONS.max_power_in_3d


def _terms(formulation: Formulation, powers: list[float]) -> list[tuple[str, float]]:
    """Choose a corner's terms from its powers, those that matter most first."""
    own = [(_kind(power), power) for power in powers[:3]]
    # ζ is not quite z, and the next power up makes good the difference.
    raised = [(kind, power + 1) for kind, power in own[:2]]
    if not formulation.scalar:
        singular = [power for power in powers[:2] if power < OPTIONS.max_power_of_vector]
        return [(kind, power) for power in singular for kind in ("power", "mixed")] + raised[:1]
    if powers[0] < OPTIONS.strong_power and formulation.mesh.dim == 2:
        return [own[0], raised[0], *own[1:], *raised[1:]]
    return [own[0], raised[0]]


def _kind(power: float) -> str:
    whole = round(power)
    return "log" if whole > 0 and abs(power - whole) < OPTIONS.nearly_whole else "power"


def _isotropic(formulation: Formulation, wedge: _Wedge) -> tuple[_Wedge, float]:
    """Give the wedge in coordinates in which its material is isotropic, and that material's stiffness."""
    matrix = formulation.stiffness_at(torch.from_numpy(wedge.origin), wedge.cell)
    matrix = wedge.axes @ matrix @ wedge.axes.T
    stiffness = float(np.sqrt(np.linalg.det(matrix)))
    # An upper triangular map keeps the first face on the real axis.
    stretch = np.linalg.cholesky(np.linalg.inv(matrix / stiffness)).T
    end = stretch @ [np.cos(wedge.angle), np.sin(wedge.angle)]
    angle = float(np.arctan2(end[1], end[0]) % (2 * np.pi))
    return wedge._replace(axes=stretch @ wedge.axes, angle=angle), stiffness


def _exponents(formulation: Formulation, wedges: list[_Wedge], stiffnesses: list[float]) -> list[float]:
    """Find the powers at a corner. Its wedges are taken in turn from the boundary, or else all the way round."""
    by_material = {wedge.outline.material: number for number, wedge in enumerate(wedges)}
    on_boundary = [(number, side) for number, wedge in enumerate(wedges) for side in (0, 1) if wedge.across[side] < 0]
    number, entry = on_boundary[0] if on_boundary else (0, 0)  # a wedge, and the face by which the walk enters it
    first = wedges[number]
    first_end = first.ends[entry]

    sectors: list[Sector] = []
    ends = None
    while len(sectors) < len(wedges):
        wedge = wedges[number]
        sectors.append(Sector(wedge.angle, stiffnesses[number]))
        beyond = wedge.across[1 - entry]
        if beyond not in by_material:
            ends = np.array([first_end, wedge.ends[1 - entry]])
            break
        number = by_material[beyond]
        entry = 0 if wedges[number].across[0] == wedge.outline.material else 1
    return formulation.exponents(sectors, ends, first.axes, first.cell)


class _HollowRidges(NamedTuple):
    """Where two facets meet in a hollow, with the circle that they suggest."""

    first: np.ndarray  # (n,) facets
    second: np.ndarray
    centres: np.ndarray  # (n, D)
    radii: np.ndarray
    turns: np.ndarray  # (n,) the distance between the facets' unit normals


def find_holes(formulation: Formulation, outline: Outline) -> list[Singularity]:
    """Put a pole on the axis of each hollow stretch of an outline, the tightest first."""
    normals = outline.middles[1]
    ridges = _hollow_ridges(outline, formulation.domain.length)
    ranking = ridges.radii / ridges.turns**OPTIONS.turn_power
    material = outline.material if formulation.materials.any() else None
    powers = range(4) if formulation.mesh.dim == 2 else range(2)

    found = []
    waiting = np.ones(len(ranking), bool)
    for _ in range(OPTIONS.max_tries):
        if not waiting.any():
            break
        tightest = np.flatnonzero(waiting)[np.argmin(ranking[waiting])]
        members, centre, radius, plane = _fit_circle(ridges, normals, waiting, tightest)
        used = np.zeros(len(normals), bool)
        used[ridges.first[members]] = used[ridges.second[members]] = True
        waiting &= ~(used[ridges.first] | used[ridges.second])
        if members.sum() < 2:  # one ridge alone is a corner
            continue
        clearance = outline.clearance(centre, plane)
        if clearance > OPTIONS.min_clearance * radius:
            terms = [("pole", float(power)) for power in powers]
            found.append(Singularity(centre.tolist(), (plane / clearance).tolist(), terms, inner=4, material=material))
            waiting &= _distances(ridges.centres, centre, plane) > OPTIONS.covered * radius
    return found


def _hollow_ridges(outline: Outline, length: float) -> _HollowRidges:
    """Find the ridges at which the outward normals converge, on a circle that is small beside the mesh's `length`."""
    middles, normals = outline.middles
    first, second = outline.ridges.facets.T
    change = normals[second] - normals[first]
    turns = np.linalg.norm(change, axis=1)
    radii = -((middles[second] - middles[first]) * change).sum(1) / np.maximum(turns, 1e-9) ** 2
    rounded = (np.abs(outline.ridges.angle - np.pi) < OPTIONS.max_turn) & (turns > OPTIONS.min_turn)
    hollow = rounded & (radii > 0) & (radii < OPTIONS.max_radius * length)

    first, second, radii = first[hollow], second[hollow], radii[hollow]
    centres = (middles[first] + middles[second] + radii[:, None] * (normals[first] + normals[second])) / 2
    return _HollowRidges(first, second, centres, radii, turns[hollow])


def _fit_circle(
    ridges: _HollowRidges, normals: np.ndarray, waiting: np.ndarray, start: np.intp
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """Gather the `waiting` ridges that share an axis with the one at the `start`, and fit a circle to them.

    That gives which they are (n,), and the circle's centre, its radius and the two axes (2, D) of its plane.
    """
    members = np.arange(len(waiting)) == start
    centre, radius = ridges.centres[start], ridges.radii[start]
    plane = np.linalg.svd(normals[[ridges.first[start], ridges.second[start]]])[2][:2]
    for _ in range(2):  # the second round gathers about the better circle of the first
        near = np.flatnonzero(waiting & (_distances(ridges.centres, centre, plane) < OPTIONS.same_axis * radius))
        members[near] |= np.linalg.norm(normals[ridges.first[near]] @ plane.T, axis=1) > OPTIONS.min_across_axis
        facets = np.union1d(ridges.first[members], ridges.second[members])
        plane = np.linalg.svd(normals[facets], full_matrices=False)[2][:2]
        centre = np.median(ridges.centres[members], axis=0)
        radius = np.median(ridges.radii[members])
    return members, centre, radius, plane


def _distances(points: np.ndarray, centre: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Measure how far points (N, D) are from a centre, in the plane of two axes (2, D)."""
    return np.sqrt(np.square(plane @ points.T - (plane @ centre)[:, None]).sum(0))


def find(formulation: Formulation, jumps: np.ndarray) -> list[Singularity]:
    """Find the corners and then the holes, each with the strongest first. The data jump at `jumps` (J, D)."""
    mesh = formulation.mesh
    if mesh.dim == 1 or mesh.dim < mesh.points.shape[1]:
        return []
    outlines = [Outline(formulation, material) for material in range(formulation.materials.max() + 1)]
    corners = find_corners(formulation, outlines, jumps)[: OPTIONS.max_corners]
    holes = [hole for outline in outlines for hole in find_holes(formulation, outline)][: OPTIONS.max_holes]

    share = OPTIONS.terms // max(len(corners) + len(holes), 1)
    found = []
    for rank, corner in enumerate(corners):
        found.append(_trimmed(corner.singularity, corner.fixed_angles, share, rank < OPTIONS.max_inner))
    for rank, hole in enumerate(holes):
        found.append(_trimmed(hole, [], share, rank < OPTIONS.max_inner))
    return found


def _trimmed(singularity: Singularity, fixed_angles: Sequence[float], share: int, inner: bool) -> Singularity:
    """Keep a `share` of terms, or the one or two that it needs. Unless it is `inner`, none enters the first layer."""
    needed = 2 if singularity.inner else 1
    terms = singularity.terms[: max(share, needed)]
    blocks = []
    for power, alike in itertools.groupby(terms, key=lambda term: term[1]):
        blocks.append(_combinations([kind for kind, _ in alike], power, fixed_angles))
    mix = block_diag(*blocks)
    kept, functions = mix.shape
    return replace(
        singularity,
        terms=terms,
        inner=min(singularity.inner, kept) if inner else 0,
        mix=mix.tolist() if kept < functions else None,
    )


def _combinations(kinds: list[str], power: float, fixed_angles: Sequence[float]) -> np.ndarray:
    """Give the combinations to keep, as rows, of the functions of the terms that have one power.

    Below the power 1, those are the ones that vanish on the fixed faces. Any other has an infinite slope along such a
    face, which the correction would carry across a cell.
    """
    if not (fixed_angles and power < 1 and kinds[0] == "power"):
        return np.eye(2 * len(kinds))
    windings = [power - 2 if kind == "mixed" else power for kind in kinds]
    on_faces = np.exp(1j * np.outer(fixed_angles, windings))
    return null_space(on_faces.view(float), OPTIONS.vanishing).T
