"""Meshing a CAD model again and again, until gmsh succeeds and the mesh has the model's measure."""

import math
import time
from collections.abc import Iterator

import gmsh
import numpy as np

from .accuracy import Comparison, compare, mean_gap
from .cells import blocks_of, points_by_tag
from .generating import Failure, generate
from .meshing import check_size
from .sizing import Sizes, default_size
from .unfolding import straightening_remarks, unfold

_REFINEMENTS = 5
_RETRIES = 8  # after gmsh has failed, which it does early and cheaply
_LOCAL_RETRIES = 4  # gmsh names one fault at a time, so after these all round faces are refined
_SPLITTINGS = 4  # of the edges of a face that fails; each doubles the work, and gmsh's own limit is 10
_PATIENCE = 4  # times what the first try took may be spent on all, and this many seconds of processor time more:
_FACE_SECONDS, _CROSSING_SECONDS = 3, 20  # smaller cells seldom help a face that fails, but do part walls that cross
_RETRY_FACTOR = 0.6  # brings a chord three times closer to its wall
_CLOSER = 0.3  # of the least size on a face that has failed, as one does that tapers to less than its cells
_MARGIN = 0.8  # of the tolerance is aimed at, so that one refinement is mostly enough
_FACTORS = (0.4, 0.9)  # one refinement scales a size by a factor between these
_MOST_TRIANGLES = 250_000  # a finer mesh is too large to solve on, and is made only if the user asks
_LAST_RESORT = 2 * _MOST_TRIANGLES  # where the other choice is no mesh at all
_REACH = 4  # mean gaps; no point of a face's cells is further from the face
_FEW = 0.01  # of the cells: most real parts have some slivers to straighten, and the measure shows if that matters
_EXPLAINED = 0.2  # of a solid's error at least should lie in the gaps between its faces and their cells
_TRIAL_FACTOR = 0.75  # if it does not, one slight refinement shows whether the cells are to blame
_STALLED = 0.95  # a refinement that leaves this share of the error has not helped
_SHARPEST = 1e-6  # degrees between two facets, where gmsh's own 0.1 refuses a knife edge or a needle
_OTHER_ALGORITHMS = (5, 1)  # gmsh's Delaunay and MeshAdapt, for a face on which its default fails


def cad_meshes(size: float | None, order: int | None, scale: float) -> Iterator[list[str]]:
    """Make meshes, and yield the remarks on each. A size that the user chose is not refined."""
    dim = gmsh.model.getDimension()
    chosen = size is not None
    size = size or default_size(dim)
    check_size(dim, size, scale)
    sizes = Sizes(size)
    last_misses = np.array(math.inf)
    for _ in range(1 + _REFINEMENTS):
        _generate_somehow(dim, sizes, scale)
        gmsh.model.mesh.setOrder(order or 1)
        straightened = unfold(dim)
        count = sum(len(block.tags) for block in blocks_of(dim))
        remarks = straightening_remarks(straightened) if straightened > _FEW * count else []
        comparison = compare(dim)
        if chosen or comparison.holds:
            yield remarks + comparison.remarks(scale)
            return
        errors = np.abs(comparison.errors)
        missing = errors > comparison.tolerance
        if (errors > _STALLED * last_misses)[missing].all():
            yield remarks + comparison.remarks(
                scale,
                "Smaller cells came no closer, so its faces may not fit together, or OpenCASCADE may measure them "
                "inexactly. Compare the mesh's measure with the CAD program's.",
            )
            return
        yield remarks + comparison.remarks(scale)
        last_misses = np.where(missing, errors, math.inf)
        if dim == 3:
            sizes.shrink_faces(_face_factors(comparison, sizes))
        else:
            share = _MARGIN * comparison.tolerance / abs(comparison.total_error)
            sizes.shrink(_factor(share, comparison.order))
        if sizes.triangles() > _MOST_TRIANGLES:
            return


def _generate_somehow(dim: int, sizes: Sizes, scale: float) -> None:
    """Make the cells. Where gmsh fails, make them smaller and try again."""
    gmsh.option.setNumber("Mesh.MaxRetries", _SPLITTINGS)
    start, allowed = time.process_time(), 0.0
    for retry in range(1 + _RETRIES):
        try:
            sizes.impose()
            generate(dim, scale)
            return
        except Failure as failure:
            most, seconds = (_LOCAL_RETRIES, _FACE_SECONDS) if failure.point is None else (_RETRIES, _CROSSING_SECONDS)
            spent = time.process_time() - start
            allowed = allowed or _PATIENCE * spent
            # The next try will take at least as long as all so far.
            if retry >= most or 2 * spent > allowed + seconds:
                raise
            _adapt_to(failure, sizes, retry)
            if sizes.triangles() > _LAST_RESORT:
                raise


def _adapt_to(failure: Failure, sizes: Sizes, retry: int) -> None:
    """Prepare the next try. Walls that cross get smaller cells, and other faults get other algorithms first."""
    faces = failure.faces or sizes.round_faces
    if failure.point is not None:
        faces = _round_faces_at(failure.point, sizes) or faces
    else:
        gmsh.option.setNumber("Mesh.AngleToleranceFacetOverlap", _SHARPEST)
        for face in faces:
            gmsh.model.mesh.setAlgorithm(2, face, _OTHER_ALGORITHMS[retry % len(_OTHER_ALGORITHMS)])
            sizes.lower_floor(face, _CLOSER)
        if faces and retry < len(_OTHER_ALGORITHMS):
            return
    if not faces & sizes.round_faces or retry >= _LOCAL_RETRIES:
        faces = faces | sizes.round_faces
    sizes.shrink_faces(dict.fromkeys(faces, _RETRY_FACTOR))


def _round_faces_at(point: np.ndarray, sizes: Sizes) -> set[int]:
    """Find the round faces whose cells may pass through a point."""
    points = points_by_tag()
    found = set()
    for face in sizes.round_faces:
        low, high = np.reshape(gmsh.model.getBoundingBox(2, face), (2, 3))
        if np.all((low <= point) & (point <= high)):
            nearest = gmsh.model.getClosestPoint(2, face, point)[0]
            if len(nearest) and math.dist(nearest, point) <= _REACH * mean_gap(face, points):
                found.add(face)
    return found


def _face_factors(comparison: Comparison, sizes: Sizes) -> dict[int, float]:
    """Choose how much to shrink the cells of the faces that cost their solids the most volume."""
    points = points_by_tag()
    factors: dict[int, float] = {}
    for solid, exact, error in zip(comparison.tags, comparison.exact, np.abs(comparison.errors), strict=True):
        if error <= comparison.tolerance:
            continue
        faces = gmsh.model.getAdjacencies(3, solid)[1].tolist()
        areas = np.array([sizes.areas[face] for face in faces])
        gaps = np.array([mean_gap(face, points) if face in sizes.round_faces else 0.0 for face in faces])
        if gaps @ areas < _EXPLAINED * error * exact:
            factors = dict.fromkeys(sizes.round_faces.intersection(faces), _TRIAL_FACTOR) | factors
            continue
        widest = _level(gaps, areas, _MARGIN * comparison.tolerance / error)
        for face, gap in zip(faces, gaps, strict=True):
            if gap > widest:
                factors[face] = min(factors.get(face, 1), _factor(widest / gap, comparison.order))
    return factors


def _level(gaps: np.ndarray, areas: np.ndarray, share: float) -> float:
    """Find the level to which the widest gaps must close, for the volume in all gaps to fall to a share of itself."""
    levels = np.r_[0, np.sort(gaps)]
    volumes = np.minimum(gaps, levels[:, None]) @ areas
    return float(np.interp(share * volumes[-1], volumes, levels))


def _factor(share: float, order: int) -> float:
    """Choose what to scale a size by, for its error to fall to a share of itself."""
    rate = 2 if order == 1 else 4  # the power of the size by which the measure's error falls
    return float(np.clip(share ** (1 / rate), *_FACTORS))
