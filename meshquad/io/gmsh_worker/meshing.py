"""From the model's geometry to its cells."""

import math

import gmsh
import numpy as np

from . import Refusal
from .model import NOUNS
from .unfolding import unfold

MOST_CELLS = 20_000_000

_CELL_MEASURE = {1: 1.0, 2: 0.43, 3: 0.21}  # of gmsh's average simplex, at size 1


def make_cells(size: float | None, order: int | None, scale: float, remarks: list[str]) -> None:
    """Mesh the model. Without `size` or `order`, gmsh's options decide. The user's lengths are `scale` times these."""
    mesh, get, put = gmsh.model.mesh, gmsh.option.getNumber, gmsh.option.setNumber
    dim = gmsh.model.getDimension()
    if dim < 1:
        raise Refusal("it defines no curves, surfaces or volumes.")
    # A script that makes its own mesh may also have refined it.
    if size is not None or _unmeshed(dim):
        factor = get("Mesh.MeshSizeFactor")
        if size is not None:
            put("Mesh.MeshSizeMax", size / factor)
            put("Mesh.MeshSizeMin", min(get("Mesh.MeshSizeMin"), size / factor))
            if not np.any(mesh.getSizes(gmsh.model.getEntities(0))):
                put("Mesh.MeshSizeFromPoints", 0)  # or a point without a size counts as having a tenth of the model's
        order = order or int(get("Mesh.ElementOrder"))
        put("Mesh.ElementOrder", 1)
        _check_count(dim, get("Mesh.MeshSizeMax") * factor, scale)
        _generate(dim)
    if empty := _unmeshed(dim):
        raise Refusal(f"gmsh made no cells in {NOUNS[dim]} {empty[0]}. Check that it is closed, or try another size.")
    if order is not None:
        mesh.setOrder(order)
    unfold(dim, remarks)


def diagonal() -> float:
    box = gmsh.model.getBoundingBox(-1, -1)
    return math.dist(box[:3], box[3:])


def _generate(dim: int) -> None:
    gmsh.model.mesh.generate(1)  # this drops any earlier mesh
    if dim > 1:
        gmsh.model.mesh.generate(dim)


def _unmeshed(dim: int) -> list[int]:
    return [tag for _, tag in gmsh.model.getEntities(dim) if not len(gmsh.model.mesh.getElementTypes(dim, tag))]


def _check_count(dim: int, size: float, scale: float) -> None:
    def count(measures: dict[int, float]) -> float:
        # A thin body has at least as many cells as facets.
        return max(measure / _CELL_MEASURE[each] * min(1 / size, 1e90) ** each for each, measure in measures.items())

    dims = range(max(dim - 1, 1), dim + 1)
    span = diagonal()
    if count({each: len(gmsh.model.getEntities(each)) * (4 * span) ** each for each in dims}) <= MOST_CELLS:
        return
    try:
        measures = {each: sum(abs(gmsh.model.occ.getMass(*e)) for e in gmsh.model.getEntities(each)) for each in dims}
    except Exception:  # only OpenCASCADE knows its measures
        if count({each: sum(_box_measure(*e) for e in gmsh.model.getEntities(each)) for each in dims}) <= MOST_CELLS:
            return
        measures = _coarse_measures(dims, span / 20)
    if count(measures) > MOST_CELLS:
        raise Refusal(too_many(count(measures), size * scale, span * scale))


def too_many(count: float, size: float, span: float) -> str:
    return (
        f"a size of {size:g} would give about {count:.0e} cells, and the limit is {MOST_CELLS:,}. "
        f"It is {span:.4g} across: check the unit, and try a size such as {span / 20:.2g}."
    )


def _box_measure(dim: int, tag: int) -> float:
    low, high = np.reshape(gmsh.model.getBoundingBox(dim, tag), (2, 3))
    return float(np.sort(high - low)[-dim:].prod())


def _coarse_measures(dims: range, size: float) -> dict[int, float]:
    mesh = gmsh.model.mesh
    kept = {option: gmsh.option.getNumber(option) for option in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax")}
    for option in kept:
        gmsh.option.setNumber(option, size / gmsh.option.getNumber("Mesh.MeshSizeFactor"))
    _generate(dims[-1])
    for option, value in kept.items():
        gmsh.option.setNumber(option, value)
    return {
        dim: sum(np.abs(mesh.getElementQualities(tags, "volume")).sum() for tags in mesh.getElements(dim)[1])
        for dim in dims
    }
