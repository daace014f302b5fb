"""Whether the cells of a mesh meet facet to facet, as a solver needs."""

import numpy as np

from ..support.errors import warn
from ..support.functions import format_point
from .mesh import Mesh, core_of
from .normals import centres_and_normals

_MOST_PROBES = 50_000  # facets; a larger boundary is sampled evenly
# A probe lies just outside a facet, and hits a cell that it is in. Both are in units of the thickness of its own cell.
_OUTSIDE, _HIT = 0.02, 1e-3


def warn_unless_conforming(mesh: Mesh) -> None:
    """Warn of hanging nodes, overlapping cells and seams, whose facets would pass for boundary or be lost."""
    if core_of(mesh).topology.welded and mesh.dim == mesh.points.shape[1]:
        warn(
            f"{mesh.name} repeats some vertices, and the cells that meet there are treated as joined. "
            "If they are the two lips of a crack, give the crack a width."
        )
    boundary = mesh.boundary()
    if boundary.n_cells == 0:
        return
    facets = np.arange(0, boundary.n_cells, -(-boundary.n_cells // _MOST_PROBES))
    owners = core_of(boundary).parent_sides.cell[facets]
    centres, normals = centres_and_normals(core_of(boundary).geometry, core_of(boundary).outward, facets)
    thickness = mesh.cell_measures[owners] / np.maximum(boundary.cell_measures[facets], 1e-300)
    probes = centres + _OUTSIDE * thickness[:, None] * normals
    locator = core_of(mesh).locator
    cells, reference = locator.locate(probes)
    hits = np.flatnonzero((cells >= 0) & (cells != owners))
    # The locator also accepts points that are only near a cell.
    nearest = locator.geometry.at(cells[hits], reference[hits])[0].numpy()
    hits = hits[np.linalg.norm(nearest - probes[hits], axis=1) < _HIT * thickness[hits]]
    if len(hits):
        warn(
            f"{mesh.name} is not conforming: a facet of cell {owners[hits[0]]}, at {format_point(centres[hits[0]])}, "
            "lies against another cell without matching one of its facets. Such facets count as boundary, so a "
            "solution on this mesh may be wrong. Mesh the parts together, so that they share their nodes."
        )
