"""From a Mesh to a file, by the extension."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ...mesh import Mesh, checked_mesh
from ...mesh.blocks import checked_data
from ...support.errors import MeshquadError
from ...support.files import PathLike, replacing
from .msh import write_msh
from .orientation import positively_oriented
from .vtu import write_vtu

# Each takes the mesh, the file, the point data and the cell data.
WRITERS = {".vtu": write_vtu, ".msh": write_msh}


def write(
    mesh: Mesh,
    path: PathLike,
    *,
    point_data: Mapping[str, Any] | None = None,
    cell_data: Mapping[str, Any] | None = None,
) -> None:
    """Write a mesh's cells, groups and data to a .vtu or .msh file.

    A mirrored solid or plane cell is written with its nodes reordered, so that its volume is positive. For other
    formats, use `to_meshio`.

    Parameters
    ----------
    mesh : Mesh
        What to write.
    path : str or Path
        Ends in .vtu, for ParaView, or in .msh, for gmsh 4.1. Missing folders are made. A file that is there is replaced
        only once the new one is whole.
    point_data, cell_data : dict of arrays, optional
        By name, arrays with a row for each point or cell, to write beside the mesh's own.

    Examples
    --------
    >>> import meshquad as mq
    >>> line = mq.box(2)
    >>> mq.write(line, "line.vtu", cell_data={"length": line.cell_measures})
    >>> mq.read("line.vtu").cell_data["length"].round(9).tolist()
    [0.5, 0.5]
    """
    checked_mesh(mesh)
    writer = writer_for(path)
    if mesh.n_cells == 0:
        raise MeshquadError(f"Cannot write {path}: {mesh.name} has no cells.")
    at_points = mesh.point_data | checked_data(point_data, len(mesh.points), "point", mesh.name)
    at_cells = mesh.cell_data | checked_data(cell_data, mesh.n_cells, "cell", mesh.name)
    with replacing(path) as scratch:
        writer(positively_oriented(mesh), scratch, at_points, at_cells)


def writer_for(path: PathLike) -> Callable[..., None]:
    """Choose the writer by the path's extension, or refuse the path."""
    if (extension := Path(path).suffix.lower()) not in WRITERS:
        raise MeshquadError(
            f"Cannot write {path}: the name must end in {' or '.join(WRITERS)}, the formats that keep every cell and "
            "group. For others, use to_meshio() in Python."
        )
    return WRITERS[extension]
