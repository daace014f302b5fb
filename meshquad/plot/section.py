"""A solid cut by a plane, as triangles that know where in the mesh they lie."""

from typing import Any

import numpy as np

from .model import DisplayMesh
from .panel import polydata
from .tessellation import Tessellation, cell_pieces, tessellate


def located(simplices: Tessellation) -> Any:
    """Make a PyVista data set with each point's "cell" and "reference" coordinates, which cutting interpolates."""
    import pyvista

    if simplices.corners.shape[1] == 4:
        data = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: simplices.corners}, simplices.points)
    else:
        data = polydata(simplices.points, simplices.corners)
    data.point_data["cell"] = simplices.cells.astype(float)
    data.point_data["reference"] = simplices.reference
    return data


def cut_open(model: DisplayMesh) -> tuple[Any, Any]:
    """Give the section, and the part of the boundary behind it."""
    normal = model.normal
    plane = {"normal": normal, "origin": model.cut_depth * normal}
    solid = tessellate(model.geometry, cell_pieces(model.geometry, np.flatnonzero(model.crossed)), fine=True)
    depths = (solid.points @ normal)[solid.corners] - model.cut_depth
    crossed = (depths.min(1) <= 0) & (depths.max(1) >= 0)
    solid = solid._replace(corners=solid.corners[crossed])
    skin = tessellate(model.geometry, model.skin(), fine=True)
    return located(solid).slice(**plane, generate_triangles=True), located(skin).clip(**plane)
