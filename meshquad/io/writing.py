"""From a Mesh to a file, by the extension."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import MeshquadError, listing
from ..files import PathLike, replacing
from ..mesh import Mesh
from ..mesh.blocks import checked_data
from .assembly import check_mesh
from .vtu import write_vtu

# Each takes the mesh, the file, the point data and the cell data.
WRITERS = {".vtu": write_vtu}


def write(
    mesh: Mesh,
    path: PathLike,
    *,
    point_data: Mapping[str, Any] | None = None,
    cell_data: Mapping[str, Any] | None = None,
) -> None:
    """Write the mesh's cells and data. `point_data` and `cell_data` add arrays, with a row for each point or cell."""
    check_mesh(mesh)
    extension = Path(path).suffix.lower()
    if extension not in WRITERS:
        raise MeshquadError(
            f"Cannot write {path}: the name must end in {listing(WRITERS)}. For other formats, use to_meshio()."
        )
    at_points = mesh.point_data | checked_data(point_data, len(mesh.points), "point", mesh.name)
    at_cells = mesh.cell_data | checked_data(cell_data, mesh.n_cells, "cell", mesh.name)
    with replacing(path) as scratch:
        WRITERS[extension](mesh, scratch, at_points, at_cells)
