"""Writing VTK's XML files. meshio's writer lacks the third-order cells, and does not escape the names of arrays."""

import base64
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from ...mesh import Mesh
from ...mesh.blocks import in_space
from ...support.errors import MeshquadError
from ..convert.vtk_cells import to_vtk
from ..convert.vtu_groups import group_arrays
from ..model import Arrays

_TYPES = {"i": "Int", "u": "UInt", "f": "Float"}


def write_vtu(mesh: Mesh, file: Path, point_data: Arrays, cell_data: Arrays) -> None:
    connectivity, sizes, types, _ = to_vtk(mesh)
    fields, regions = group_arrays(mesh)
    sections = {
        "Points": {"Points": in_space(mesh.points)},
        "Cells": {"connectivity": connectivity, "offsets": np.cumsum(sizes), "types": types},
        "PointData": point_data,
        "CellData": {**cell_data, **regions},
    }
    counts = f'NumberOfPoints="{len(mesh.points)}" NumberOfCells="{len(types)}"'
    _write(file, "UnstructuredGrid", counts, sections, fields)


def write_vtp(points: np.ndarray, file: Path, point_data: Arrays) -> None:
    """Write points (N, D) as a cloud."""
    numbers = np.arange(len(points))
    sections = {
        "Points": {"Points": in_space(points)},
        "Verts": {"connectivity": numbers, "offsets": numbers + 1},
        "PointData": point_data,
    }
    _write(file, "PolyData", f'NumberOfPoints="{len(points)}" NumberOfVerts="{len(points)}"', sections, {})


def real_arrays(arrays: Arrays) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each name and array, with a complex one as two."""
    for name, values in arrays.items():
        if values.dtype.kind == "c":
            yield from ((f"{name}_real", values.real), (f"{name}_imag", values.imag))
        elif values.dtype.kind in "biuf":
            yield str(name), values
        else:
            raise MeshquadError(f'The data "{name}" cannot be written: it does not hold numbers.')


def _write(file: Path, kind: str, counts: str, sections: Mapping[str, Arrays], fields: Arrays) -> None:
    with file.open("w", encoding="utf-8", newline="\n") as out:
        out.write('<?xml version="1.0" encoding="UTF-8"?>\n')
        out.write(f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n')
        out.write(f"<{kind}>\n")
        if fields:
            out.writelines(_section("FieldData", fields))
        out.write(f"<Piece {counts}>\n")
        for section, arrays in sections.items():
            out.writelines(_section(section, arrays))
        out.write(f"</Piece>\n</{kind}>\n</VTKFile>\n")


def _section(section: str, arrays: Arrays) -> Iterator[str]:
    yield f"<{section}>\n"
    for name, values in real_arrays(arrays):
        count = f' NumberOfTuples="{len(values)}"' if section == "FieldData" else ""
        yield from _data_array(name, values, count)
    yield f"</{section}>\n"


def _data_array(name: str, values: np.ndarray, count: str) -> Iterator[str]:
    kind = values.dtype.kind.replace("b", "u")
    size = values.itemsize
    if kind == "f":  # VTK has only Float32 and Float64
        size = min(max(size, 4), 8)
    raw = values.astype(f"<{kind}{size}").tobytes()
    components = f' NumberOfComponents="{np.prod(values.shape[1:])}"' if values.ndim > 1 else ""
    # XML has no way to spell these characters.
    label = quoteattr(re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", name))
    yield f'<DataArray type="{_TYPES[kind]}{8 * size}" Name={label}{components}{count} format="binary">'
    yield base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
    yield "</DataArray>\n"
