"""Cutting polyhedra into tetrahedra and pyramids.

Each face is cut as `split_polygons` cuts it, which depends on its corners alone, so neighbours and patches still match.
The pieces are joined to a point that sees them all. Where there is no such point, as in a U, gmsh fills the cell.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, diags_array

from ..mesh.blocks import chunks, row_labels
from ..support.errors import MeshError
from ..support.functions import format_point
from .arrays import by_value, components, equal_pairs, ranges, windows
from .meshing.gmsh_process import run_gmsh
from .model import Arrays, MeshBuilder, Unreadable
from .polygons import split_polygons, turned_faces

_WELL_INSIDE = 1e-3  # of a cell's size: if its centre is nearer to the plane of a face, a better point is sought
_ROUNDING = 1e-9  # of a cell's size or volume
_SLIGHT = 1e-4  # of the whole volume may count twice, with a warning, where twisted cells cannot be cut
_CELLS_AT_ONCE = 500  # in one linear program
_KINDS = {4: "tetra", 5: "pyramid"}  # by the number of corners
_GMSH_CORNERS = {4: 4, 7: 5}  # by gmsh's number for the type

Pieces = list[tuple[np.ndarray, np.ndarray]]  # rows of points, of one width, with the polyhedron of each row


class Faces(NamedTuple):
    """The faces of some polyhedra. One between two cells is listed for each, either way round."""

    corners: np.ndarray  # the point numbers of all faces, in one run
    sizes: np.ndarray  # (F,) how many of them each face has
    cells: np.ndarray  # (F,) the cell that each bounds

    def take(self, chosen: np.ndarray) -> "Faces":
        starts = np.cumsum(self.sizes) - self.sizes
        return Faces(self.corners[ranges(starts[chosen], self.sizes[chosen])], self.sizes[chosen], self.cells[chosen])


def add_polyhedra(model: MeshBuilder, faces: Faces, labels: np.ndarray, data: Arrays) -> None:
    """Add the pieces of some polyhedra. Each has the label and the data at the row that `faces` gives its cell."""
    model.check_range(faces.corners, faces.sizes, "face")
    model.check_limit(len(faces.sizes))
    if faces.sizes.min() < 3:
        raise Unreadable("a polyhedron has a face with fewer than three corners")
    parents, cells = np.unique(faces.cells, return_inverse=True)
    points, faces = model.points, faces._replace(cells=cells)
    members = coo_array(
        (np.ones(len(faces.corners)), (cells.repeat(faces.sizes), faces.corners)), (len(parents), len(points))
    )
    members = (diags_array(1 / members.sum(1)) @ members).tocsr()
    centres = members @ points
    if not np.isfinite(centres).all():
        raise Unreadable("a polyhedron has a coordinate that is not finite")
    bases = _bases(points, faces, centres)

    # The triangles of each base that the apex must see: of a quadrilateral, those of both diagonals.
    trios = np.concatenate([bases[0][0], *(np.roll(bases[1][0], i, 1)[:, :3] for i in range(4))])
    owners = np.concatenate([bases[0][1], np.tile(bases[1][1], 4)])
    a, b, c = points[trios.T] - centres[owners]
    normals = np.cross(b - a, c - a) * np.where(np.arange(len(a)) < len(bases[0][0]), 1 / 6, 1 / 12)[:, None]
    volumes = np.bincount(owners, (normals * a).sum(1))
    normals *= np.sign(volumes)[owners, None]
    bases = [(np.where(volumes[own, None] > 0, rows[:, ::-1], rows), own) for rows, own in bases]  # they face inwards
    volumes = np.abs(volumes)
    shifts = _shifts_into_kernels(normals, a, owners, np.cbrt(volumes))
    shares = (normals * (a - shifts[owners])).sum(1)
    reach = _ROUNDING * np.linalg.norm(normals, axis=1) * np.cbrt(volumes)[owners]
    hard = np.bincount(owners, shares < reach) > 0

    pieces, added, homes = _filled_by_gmsh(model, bases, np.flatnonzero(hard), volumes)
    coned = np.ones(len(parents), bool)
    for _, own in pieces:
        coned[own] = False
    if (twisted := np.flatnonzero(hard & coned)).size:
        excess = -2 * shares[coned[owners] & (shares < 0)].sum()
        where = f"{len(twisted):,} twisted or flat polyhedra, as near {format_point(centres[twisted[0]])}"
        if excess > _SLIGHT * volumes.sum():
            raise Unreadable(f"it has {where}, which cannot be cut into tetrahedra")
        model.remarks.append(f"has {where}, whose pieces overlap by a volume of {abs(excess):.2g}")
    apexes = len(points) + len(added) + np.cumsum(coned) - 1
    pieces += [(np.c_[rows, apexes[own]][coned[own]], own[coned[own]]) for rows, own in bases]
    homes = np.r_[homes, np.flatnonzero(coned)]
    model.add_points_among(np.r_[added, (centres + shifts)[coned]], members[homes].tocoo())
    for rows, own in pieces:
        model.add_from(_KINDS[rows.shape[1]], rows, parents[own], labels, data)


def _bases(points: np.ndarray, faces: Faces, centres: np.ndarray) -> Pieces:
    """Cut the faces into triangles and convex quadrilaterals, which face the same way all round each cell."""
    corners, sizes, cells = faces
    starts = np.cumsum(sizes) - sizes
    following = np.arange(1, len(corners) + 1)
    following[starts + sizes - 1] = starts
    real = corners != corners[following]
    ends, of_face = np.c_[corners, corners[following]][real], np.arange(len(sizes)).repeat(sizes)[real]
    edges = row_labels(np.c_[cells[of_face], np.sort(ends, 1)])
    pairs = equal_pairs(edges)
    shells = components(len(sizes), of_face[pairs])
    n_shells = np.bincount(cells[np.unique(shells, return_index=True)[1]])
    for wrong in (cells[of_face[np.bincount(edges)[edges] % 2 == 1]], np.flatnonzero(n_shells > 1)):
        if len(wrong):
            raise Unreadable(
                f"the faces of the polyhedron near {format_point(centres[wrong[0]])} are not one closed shell"
            )
    turned = turned_faces(ends, of_face, pairs)

    found: dict[int, Pieces] = {3: [], 4: []}
    for size, chosen in by_value(sizes):
        rows = windows(corners, starts[chosen], size)
        rows = np.where(turned[chosen, None], rows[:, ::-1], rows)
        keep, failed, triangles = split_polygons(points, rows)
        if failed.any():
            raise Unreadable(f"a face near {format_point(points[rows[failed][0]].mean(0))} crosses itself")
        found[4].append((rows[keep].reshape(-1, 4), cells[chosen[keep]]))
        found[3].append((triangles[~keep].reshape(-1, 3), cells[chosen[~keep]].repeat(size - 2)))
    return [
        (np.concatenate([rows for rows, _ in parts]), np.concatenate([own for _, own in parts]))
        for parts in found.values()
    ]


def _shifts_into_kernels(normals: np.ndarray, arms: np.ndarray, owners: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Find how far (C, 3) to move the centres that do not see every face: to the point furthest inside all planes.

    The faces have outward `normals` (F, 3), and a point at `arms` (F, 3) from the centres of their `owners` (F,).
    """
    from scipy.optimize import linprog

    lengths = np.linalg.norm(normals, axis=1)
    real = lengths > _ROUNDING * sizes[owners] ** 2
    units, owners = normals[real] / lengths[real, None], owners[real]
    heights = (units * arms[real]).sum(1) / sizes[owners]
    poor = np.unique(owners[heights < _WELL_INSIDE])
    shifts = np.zeros((len(sizes), 3))
    for part in chunks(len(poor), _CELLS_AT_ONCE):
        some = poor[part]
        own = np.flatnonzero(np.isin(owners, some))
        # For each cell, the unknowns are the shift and the least height above a plane, which is to be greatest.
        columns = 4 * np.searchsorted(some, owners[own])[:, None] + np.arange(4)
        limits = coo_array(
            (np.c_[units[own], np.ones(len(own))].ravel(), (np.arange(len(own)).repeat(4), columns.ravel()))
        )
        best = linprog(np.tile([0, 0, 0, -1], len(some)), limits, heights[own], bounds=(None, None))
        if best.success:
            shifts[some] = best.x.reshape(-1, 4)[:, :3] * sizes[some, None]
    return shifts


def _filled_by_gmsh(
    model: MeshBuilder, bases: Pieces, hard: np.ndarray, volumes: np.ndarray
) -> tuple[Pieces, np.ndarray, np.ndarray]:
    """Fill those of the `hard` polyhedra that gmsh can. Give the pieces, the new points, and the cell of each."""
    nothing: tuple[Pieces, np.ndarray, np.ndarray] = [], np.zeros((0, 3)), np.zeros(0, int)
    if not len(hard):
        return nothing
    # Each cell has its own copies of its points, so that one that fails does not stop its neighbours.
    walls = [(rows[np.isin(own, hard)], own[np.isin(own, hard)]) for rows, own in bases]
    keys = [own[:, None] * model.n_points + rows for rows, own in walls]
    copies = np.unique(np.concatenate([each.ravel() for each in keys]))
    cells, numbers = np.divmod(copies, model.n_points)
    source = {
        "points": model.points[numbers],
        "cells": cells,
        "walls": [(np.searchsorted(copies, each), own) for each, (_, own) in zip(keys, walls, strict=True)],
        "volumes": dict(zip(hard.tolist(), volumes[hard], strict=True)),
    }
    with suppress(MeshError):
        made = run_gmsh("polyhedra", source, model.name, None, None)
        blocks = [(tag - 1, *block) for (dim, tag), found in made["blocks"].items() if dim == 3 for block in found]
        homes = np.full(int(made["tags"].max()) + 1, -1)
        for cell, _, nodes in blocks:
            homes[nodes] = cell
        new = (made["tags"] > len(copies)) & (homes[made["tags"]] >= 0)
        by_tag = np.r_[-1, numbers, np.zeros(len(homes), int)]
        by_tag[made["tags"][new]] = model.n_points + np.arange(new.sum())
        solids = [(by_tag[nodes].reshape(-1, _GMSH_CORNERS[kind]), cell) for cell, kind, nodes in blocks]
        return (
            [(rows, np.full(len(rows), cell)) for rows, cell in solids],
            made["points"][new],
            homes[made["tags"][new]],
        )
    return nothing
