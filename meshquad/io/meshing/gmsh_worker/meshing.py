"""From the model's geometry to its cells."""

import math
from collections.abc import Iterator

import gmsh
import numpy as np

from . import Refusal
from .accuracy import compare
from .generating import generate, unmeshed
from .unfolding import straightening_remarks, unfold

ACROSS = 15  # cells along the diagonal, when the user gives no size

_WEDGE = 6  # gmsh's number for the type
_MOST_CELLS = 20_000_000
_GENEROUS = 4  # diagonals; for a first, rough count each entity is taken to be this wide
_MOST_PER_LENGTH = 1e90  # cells, so that the cube of it does not overflow
CELL_MEASURE = {1: 1.0, 2: 0.43, 3: 0.21}  # of gmsh's average simplex, at size 1


def plain_mesh(size: float | None, order: int | None, scale: float) -> Iterator[list[str]]:
    """Mesh the model once, and yield the remarks. Without `size` or `order`, gmsh's options decide."""
    mesh = gmsh.model.mesh
    get, put = gmsh.option.getNumber, gmsh.option.setNumber
    dim = gmsh.model.getDimension()
    if dim < 1:
        raise Refusal("it defines no curves, surfaces or volumes.")
    if order is None and get("Mesh.ElementOrder") > 1:
        order = int(get("Mesh.ElementOrder"))
    # A script that makes its own mesh may also have refined it.
    if size is not None or unmeshed(dim):
        factor = get("Mesh.MeshSizeFactor")
        if size is not None:
            put("Mesh.MeshSizeMax", size / factor)
            put("Mesh.MeshSizeMin", min(get("Mesh.MeshSizeMin"), size / factor))
            if not np.any(mesh.getSizes(gmsh.model.getEntities(0))):
                put("Mesh.MeshSizeFromPoints", 0)  # or a point without a size counts as having a tenth of the model's
        put("Mesh.ElementOrder", 1)
        check_size(dim, get("Mesh.MeshSizeMax") * factor, scale)
        generate(dim, scale)
    if (order or 1) > 2 and _WEDGE in mesh.getElementTypes(3):
        raise Refusal(f"it has wedges, which cannot be of order {order}. Choose order 2.")
    if order is not None:
        mesh.setOrder(order)
    yield straightening_remarks(unfold(dim))


def script_mesh(size: float | None, order: int | None, scale: float) -> Iterator[list[str]]:
    """Mesh as `plain_mesh` does, with a remark if the script uses OpenCASCADE and the mesh misses its measure."""
    for remarks in plain_mesh(size, order, scale):
        dim = gmsh.model.getDimension()
        if gmsh.model.occ.getEntities(dim) == gmsh.model.getEntities(dim):
            remarks += compare(dim).remarks(scale)
        yield remarks


def diagonal() -> float:
    """Measure the diagonal of the model's bounding box."""
    box = gmsh.model.getBoundingBox(-1, -1)
    return math.dist(box[:3], box[3:])


def check_count(measures: dict[int, float], size: float, span: float, scale: float) -> None:
    """Refuse a size that is absurd for a body with these measures, by dimension."""
    count = _count(measures, size)
    if count > _MOST_CELLS:
        raise Refusal(
            f"a size of {size * scale:g} would give about {count:.0e} cells, and the limit is {_MOST_CELLS:,}. "
            f"Its diagonal is {span * scale:.4g}: check the unit, and try a size such as {span * scale / ACROSS:.2g}."
        )


def check_size(dim: int, size: float, scale: float) -> None:
    """Refuse a size that is absurd for the model. The user's lengths are `scale` times the model's."""
    entities = {each: gmsh.model.getEntities(each) for each in range(max(dim - 1, 1), dim + 1)}
    span = diagonal()
    generous = {each: len(found) * (_GENEROUS * span) ** each for each, found in entities.items()}
    if _count(generous, size) <= _MOST_CELLS:
        return
    try:
        measures = {each: sum(abs(gmsh.model.occ.getMass(*e)) for e in found) for each, found in entities.items()}
    except Exception:  # only OpenCASCADE knows its measures
        measures = {each: sum(_box_measure(*e) for e in found) for each, found in entities.items()}
        if _count(measures, size) > _MOST_CELLS:
            measures = _coarse_measures(list(entities), span / ACROSS, scale)
    check_count(measures, size, span, scale)


def _count(measures: dict[int, float], size: float) -> float:
    """Estimate the number of cells. A thin body has at least as many cells as facets."""
    return max(
        measure / CELL_MEASURE[dim] * min(1 / size, _MOST_PER_LENGTH) ** dim for dim, measure in measures.items()
    )


def _box_measure(dim: int, tag: int) -> float:
    low, high = np.reshape(gmsh.model.getBoundingBox(dim, tag), (2, 3))
    return float(np.sort(high - low)[-dim:].prod())


def _coarse_measures(dims: list[int], size: float, scale: float) -> dict[int, float]:
    """Measure the model in these dimensions, by meshing it coarsely."""
    mesh = gmsh.model.mesh
    kept = {option: gmsh.option.getNumber(option) for option in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax")}
    for option in kept:
        gmsh.option.setNumber(option, size / gmsh.option.getNumber("Mesh.MeshSizeFactor"))
    generate(dims[-1], scale)
    for option, value in kept.items():
        gmsh.option.setNumber(option, value)
    return {
        dim: sum(np.abs(mesh.getElementQualities(tags, "volume")).sum() for tags in mesh.getElements(dim)[1])
        for dim in dims
    }
