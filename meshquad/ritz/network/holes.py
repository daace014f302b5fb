"""Finding the hollow stretches of a boundary: holes, fillets and round inclusions. Each gets a pole on its axis."""

from typing import NamedTuple

import numpy as np

from ...problems import Formulation
from .outline import Outline
from .singularity import Singularity

MOST_HOLES = 24  # each makes a step slower
_MOST_TRIES = 4 * MOST_HOLES

# Two facets that meet may be parts of one round face if they turn by an angle between these.
_LEAST_TURN = 0.01
_MOST_TURN = np.radians(50)
_LARGEST = 0.4  # the greatest radius of a hole, over the mesh's length
_SHARPNESS = 0.3  # the power of the turn that counts beside the radius, in ranking the ridges

# Distances from a hole's axis, over its radius.
_SAME_AXIS = 0.5  # a ridge whose own centre is this close belongs to the hole
_LEAST_CLEARANCE = 0.5  # the material must keep this far from a pole
_SERVED = 0.7  # a ridge whose own centre is this close needs no other pole

_ACROSS_AXIS = 0.95  # the least part of a facet's unit normal that lies in the plane across the hole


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
    ridges = _hollow_ridges(outline, formulation.length)
    ranking = ridges.radii / ridges.turns**_SHARPNESS
    material = outline.material if formulation.materials.any() else None
    powers = range(4) if formulation.mesh.dim == 2 else range(2)

    found = []
    waiting = np.ones(len(ranking), bool)
    for _ in range(_MOST_TRIES):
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
        if clearance > _LEAST_CLEARANCE * radius:
            terms = [("pole", float(power)) for power in powers]
            found.append(Singularity(centre.tolist(), (plane / clearance).tolist(), terms, inner=4, material=material))
            waiting &= _distances(ridges.centres, centre, plane) > _SERVED * radius
    return found


def _hollow_ridges(outline: Outline, length: float) -> _HollowRidges:
    """Find the ridges at which the outward normals converge, on a circle that is small beside the mesh's `length`."""
    middles, normals = outline.middles
    first, second = outline.ridges.facets.T
    change = normals[second] - normals[first]
    turns = np.linalg.norm(change, axis=1)
    radii = -((middles[second] - middles[first]) * change).sum(1) / np.maximum(turns, 1e-9) ** 2
    rounded = (np.abs(outline.ridges.angle - np.pi) < _MOST_TURN) & (turns > _LEAST_TURN)
    hollow = rounded & (radii > 0) & (radii < _LARGEST * length)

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
        near = np.flatnonzero(waiting & (_distances(ridges.centres, centre, plane) < _SAME_AXIS * radius))
        members[near] |= np.linalg.norm(normals[ridges.first[near]] @ plane.T, axis=1) > _ACROSS_AXIS
        facets = np.union1d(ridges.first[members], ridges.second[members])
        plane = np.linalg.svd(normals[facets], full_matrices=False)[2][:2]
        centre = np.median(ridges.centres[members], axis=0)
        radius = np.median(ridges.radii[members])
    return members, centre, radius, plane


def _distances(points: np.ndarray, centre: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Measure how far points (N, D) are from a centre, in the plane of two axes (2, D)."""
    return np.sqrt(np.square(plane @ points.T - (plane @ centre)[:, None]).sum(0))
