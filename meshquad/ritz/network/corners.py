"""Finding the corners of a mesh, or in 3D its straight edges, and the powers in which u grows from each."""

from typing import NamedTuple

import numpy as np
import torch

from ...mesh import core_of
from ...mesh.blocks import first_rows, row_labels
from ...problems import Formulation
from ...problems.exponents import HIGHEST, Sector
from .outline import Outline
from .singularity import Singularity

MOST_CORNERS = 48  # each makes a step slower

_KINK = np.radians(8)  # a boundary that turns less than this has no corner
_LEAST_ANGLE = 1e-3  # a wedge with less holds next to no material
_LONG = 0.3  # of the mesh's length: in 3D, an edge that has only one piece must be this long to count
# The pieces of one straight edge share their plane and their foot in it, to four decimals. The offset keeps round
# numbers away from where the rounding flips.
_KEY_SCALE, _KEY_OFFSET = 1e4, 0.437

# Limits on the powers α of r^α.
_STRONG = 0.9  # below this the gradient grows fast enough for the corner to enter the first layer
_HIGHEST_IN_3D = 1.1
_HIGHEST_OF_VECTOR = 0.97
_NEARLY_WHOLE = 0.09  # r^α is then too like a polynomial to add anything, and gives way to a "log" term

# Distances from a corner, over the size of the facets there.
_AT_CORNER = 1e-5  # a ray from the corner has not yet left it
_LEAST_CUT = 0.05  # with less room outside the material for its cut, a corner gets no functions
_NEAR_JUMP = 0.01  # the Dirichlet data jump at the corner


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
    turns = np.abs(ridges.angle - np.pi) > _KINK
    chosen = np.flatnonzero((changes | turns) & (ridges.angle > _LEAST_ANGLE))
    if not len(chosen):
        return []

    # Gather the ridges into straight lines. In 2D each is one of its own.
    planes = np.stack([ridges.start, ridges.turn], 1)[chosen]
    onto_plane = planes.transpose(0, 2, 1) @ planes
    arms = ridges.position[chosen] - np.mean(formulation.extent, axis=0)
    feet = np.einsum("nij,nj->ni", onto_plane, arms) / formulation.length
    keys = np.floor(np.c_[feet, onto_plane.reshape(len(chosen), -1)] * _KEY_SCALE + _KEY_OFFSET).astype(np.int64)
    lines = row_labels(keys)
    sizes = outline.facets.cell_measures[ridges.facets[chosen]].min(1) ** (1 / outline.facets.dim)
    long = (np.bincount(lines) > 1) | (np.bincount(lines, sizes) > _LONG * formulation.length)
    worthwhile = long | (formulation.mesh.dim == 2)

    # Take each line's most singular ridge. One between a fixed face and a free one acts as if twice as wide.
    half_fixed = np.not_equal(*fixed[ridges.facets, 0].T)
    severity = (ridges.angle * np.where(half_fixed, 2, 1))[chosen]
    order = np.argsort(-severity, kind="stable")
    firsts = np.sort(first_rows(lines[order])[worthwhile])[: 2 * MOST_CORNERS]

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
            cell=int(core_of(outline.facets).parent_sides.cell[facets[0]]),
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
    if powers[0] < _STRONG:
        inner = 2 if formulation.scalar else 3

    corners = []
    for wedge in wedges:
        # The real axis of z points straight away from the material, and carries the cut.
        away = np.pi + wedge.angle / 2
        axes = np.array([[np.cos(away), np.sin(away)], [-np.sin(away), np.cos(away)]]) @ wedge.axes
        cut = min(wedge.outline.free_ray(wedge.origin, axes, _AT_CORNER * wedge.size) / 2, formulation.length)
        if cut < _LEAST_CUT * wedge.size:
            continue
        frame = (axes / cut).tolist()
        material = wedge.outline.material if formulation.materials.any() else None
        fixed_angles = [side * wedge.angle / 2 for side, ends in zip((-1, 1), wedge.ends, strict=True) if ends.all()]
        corners.append(Corner(Singularity(wedge.origin.tolist(), frame, terms, inner, material), fixed_angles))

        if len(jumps) and np.linalg.norm((jumps - wedge.origin) @ axes.T, axis=1).min() < _NEAR_JUMP * wedge.size:
            # A bridged jump looks like the polar angle from a point just outside.
            outside = wedge.origin + min(wedge.size / 3, cut / 2) * np.linalg.pinv(axes)[:, 0]
            corners.append(Corner(Singularity(outside.tolist(), frame, [("log", 0.0)], 2, material), []))
    return corners


def _highest_leading_power(formulation: Formulation) -> float:
    """Give the limit on a corner's least power, beyond which it gets no functions."""
    if not formulation.scalar:
        return _STRONG
    return HIGHEST if formulation.mesh.dim == 2 else _HIGHEST_IN_3D


def _terms(formulation: Formulation, powers: list[float]) -> list[tuple[str, float]]:
    """Choose a corner's terms from its powers, those that matter most first."""
    own = [(_kind(power), power) for power in powers[:3]]
    # ζ is not quite z, and the next power up makes good the difference.
    raised = [(kind, power + 1) for kind, power in own[:2]]
    if not formulation.scalar:
        singular = [power for power in powers[:2] if power < _HIGHEST_OF_VECTOR]
        return [(kind, power) for power in singular for kind in ("power", "mixed")] + raised[:1]
    if powers[0] < _STRONG and formulation.mesh.dim == 2:
        return [own[0], raised[0], *own[1:], *raised[1:]]
    return [own[0], raised[0]]


def _kind(power: float) -> str:
    whole = round(power)
    return "log" if whole > 0 and abs(power - whole) < _NEARLY_WHOLE else "power"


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
