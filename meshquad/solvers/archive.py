"""The container of solutions and checkpoints, and how it holds a problem: its mesh, and its arguments.

It is a zip of NumPy arrays and one JSON header. Nothing is pickled or run.

In the header, a dict of arguments is {"dict": its pairs}, since its keys may be numbers. Any other dict there stands
for Python code: it is `CODE`, or holds a whole solution under "solution".
"""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..elements.approximation import function_record, recorded_space
from ..elements.space import KnownField
from ..mesh import Group, Mesh
from ..mesh.blocks import checked_cells
from ..problems import Elasticity, Energy, Formulation, Poisson, Problem, formulation_of
from ..problems.derived import derived_problem
from ..problems.formulation import Origin
from ..problems.problem import restore_materials, stated
from ..problems.values import TIME
from ..support.errors import MeshquadError
from ..support.files import PathLike, most_unpacked, replacing, too_compressed

VERSION = 3

Arrays = dict[str, np.ndarray]
Header = dict[str, Any]  # or a part of one; JSON can hold it

PROBLEMS: dict[str, Any] = {"poisson": Poisson, "elasticity": Elasticity, "energy": Energy}  # by their `kind`
CODE = {"function": True}  # stands for a datum that must be given again

_MESH_TABLES = ("cells", "point_data", "cell_data")


def write_archive(path: PathLike, kind: str, header: Header, arrays: Arrays) -> None:
    """Write a file of some `kind`, which replaces an earlier one only once it is whole."""
    text = json.dumps({"format": kind, "version": VERSION, **header})
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("header.json", text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def read_archive(path: PathLike, kind: str, content: bytes | None = None) -> tuple[Header, Arrays]:
    """Read a file that must be of some `kind`. `content` is the file's, if it has been read already."""
    try:
        with _opened(path, content) as archive:
            header = json.loads(archive.read("header.json"))
            found, version = header["format"], header["version"]
            if found != kind:
                raise MeshquadError(f"{path} is not a {kind}: it is a {found}.")
            if version > VERSION:
                raise MeshquadError(
                    f"{path} has format version {version}, and this meshquad reads up to {VERSION}. Upgrade it."
                )
            arrays = {}
            for name in archive.namelist():
                if name.endswith(".npy"):
                    with archive.open(name) as file:
                        arrays[name.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
    except MeshquadError:
        raise
    except OSError as error:
        raise MeshquadError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, EOFError, MemoryError, RuntimeError):
        raise MeshquadError(f"{path} is not a {kind}, or is damaged.") from None
    return header, arrays


@contextmanager
def _opened(path: PathLike, content: bytes | None) -> Iterator[zipfile.ZipFile]:
    """Open the zip, and refuse one that would unpack to far more than its own size."""
    source: PathLike | io.BytesIO
    if content is None:
        source, size = path, Path(path).stat().st_size
    else:
        source, size = io.BytesIO(content), len(content)
    with zipfile.ZipFile(source) as archive:
        if sum(each.file_size for each in archive.infolist()) > most_unpacked(size):
            raise MeshquadError(too_compressed(path, "unzip it, and zip its contents again without compression"))
        yield archive


def put_arrays(values: Mapping[str, np.ndarray], arrays: Arrays) -> dict[str, str]:
    """Add some values to an archive's `arrays`, and give the name there of each. Python objects are stored as text."""
    names = {}
    for key, array in values.items():
        names[key] = f"array{len(arrays)}"
        arrays[names[key]] = array.astype(str) if array.dtype == object else array
    return names


def get_arrays(names: Mapping[str, str], arrays: Arrays) -> Arrays:
    """Find the values for which `put_arrays` gave these names."""
    return {key: arrays[name] for key, name in names.items()}


def _as_code(function: object) -> Header:
    return CODE


def describe_problem(
    formulation: Formulation, arrays: Arrays, describe_function: Callable[[object], Header] = _as_code
) -> Header:
    """Make the header of a problem and its mesh, and add their arrays to `arrays`."""
    mesh = formulation.mesh
    groups = []
    for group in mesh._groups:
        cells = put_arrays(group.cells, arrays)
        groups.append({"name": group.name, "number": _encoded(group.number), "dim": group.dim, "cells": cells})
    arrays |= {"points": mesh.points, "regions": formulation.materials}
    tables = {key: put_arrays(getattr(mesh, key), arrays) for key in _MESH_TABLES}
    arguments = {key: _encoded(value, describe_function) for key, value in formulation.statement.arguments.items()}
    header = {"mesh": {"name": mesh.name, "groups": groups} | tables, "problem": formulation.statement.kind}
    if formulation.origin is not None:
        header["origin"] = _describe_origin(formulation.origin, arrays)
    return header | {"arguments": arguments}


def _encoded(value: Any, describe_function: Callable[[object], Header] = _as_code) -> Any:
    """Put an argument in a form that JSON can hold."""
    if isinstance(value, Mapping):
        return {"dict": [[_encoded(key), _encoded(each, describe_function)] for key, each in value.items()]}
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_encoded(each, describe_function) for each in value]
    if callable(value):
        return describe_function(value)
    return value


def _describe_origin(origin: Origin, arrays: Arrays) -> Header:
    assert isinstance(origin.known, KnownField)
    known = put_arrays(function_record(origin.known.space, origin.known.values), arrays)
    clock = origin.steady.values.get(TIME, 0.0)  # just before any switch at that time
    return {"known": known, "shift": origin.shift, "time": origin.time, "clock": clock, "eigenvalue": origin.eigenvalue}


def needs_code(encoded: Any) -> bool:
    """Say whether any of some stored arguments must be given again."""
    if isinstance(encoded, dict):
        return encoded == CODE or any(map(needs_code, encoded.values()))
    return isinstance(encoded, list) and any(map(needs_code, encoded))


class Arguments:
    """A problem's stored arguments, with the user's functions put back in their places.

    Parameters
    ----------
    stored : dict
        By keyword, as the header has them.
    functions : dict
        By keyword, what the user gives again. Each has the form of the original argument.
    read_solution : function
        Makes a solution that is stored as a datum, from its entry in the header.

    Attributes
    ----------
    values : dict
        By keyword.
    missing : list of str
        The places, such as "dirichlet['wall']", that need a function and got none.
    needless : list of str
        The keywords of `functions` that have no such place.
    """

    def __init__(self, stored: Header, functions: dict[str, Any], read_solution: Callable[[Header], Any]) -> None:
        self._read_solution = read_solution
        self._with_code: set[str] = set()
        self.missing: list[str] = []
        self.values = {key: self._decoded(each, functions.get(key), key, key) for key, each in stored.items()}
        self.needless = sorted(set(functions) - self._with_code)

    def _decoded(self, stored: Any, given: Any, keyword: str, place: str) -> Any:
        if isinstance(stored, list):
            if not isinstance(given, list | tuple) or len(given) != len(stored):
                given = [None] * len(stored)
            return [self._decoded(each, given[i], keyword, f"{place}[{i}]") for i, each in enumerate(stored)]
        if not isinstance(stored, dict):
            return stored
        if "dict" in stored:
            if not isinstance(given, Mapping):
                given = {}
            pairs = stored["dict"]
            return {key: self._decoded(each, given.get(key), keyword, f"{place}[{key!r}]") for key, each in pairs}

        self._with_code.add(keyword)
        if given is not None:
            return given
        if "solution" in stored:
            return self._read_solution(stored)
        self.missing.append(place)
        return None


def rebuild_problem(header: Header, arrays: Arrays, arguments: dict[str, Any]) -> Problem:
    """Make the problem that `describe_problem` described, from the `values` of its `Arguments`."""
    if "origin" in header:
        problem = _rebuild_derived(header, arrays, arguments)
    else:
        problem = PROBLEMS[header["problem"]](_rebuild_mesh(header["mesh"], arrays), **arguments)
    if arrays["regions"].shape != (problem.mesh.n_cells,):
        raise IndexError("the materials are not those of the cells")
    restore_materials(problem, arrays["regions"])
    return problem


def _rebuild_derived(header: Header, arrays: Arrays, arguments: dict[str, Any]) -> Problem:
    """Make the problem of a state in time, or of a mode."""
    stored = header["origin"]
    capacity = arguments.pop("capacity", None)
    steady = stated(
        PROBLEMS[header["problem"]], _rebuild_mesh(header["mesh"], arrays), arguments, float(stored["clock"])
    )
    formulation = formulation_of(steady)
    record = get_arrays(stored["known"], arrays)
    known = KnownField(recorded_space(record, formulation), record["values"])
    time, eigenvalue = _float_or_none(stored["time"]), _float_or_none(stored["eigenvalue"])
    return derived_problem(steady, Origin(formulation, known, float(stored["shift"]), time, eigenvalue), capacity)


def _float_or_none(value: Any) -> float | None:
    return None if value is None else float(value)


def _rebuild_mesh(record: Header, arrays: Arrays) -> Mesh:
    points, name = arrays["points"], record["name"]
    groups = []
    for each in record["groups"]:
        members = checked_cells(get_arrays(each["cells"], arrays), len(points), name)
        groups.append(Group(each["name"], each["number"], each["dim"], members.copy))
    cells, point_data, cell_data = (get_arrays(record[key], arrays) for key in _MESH_TABLES)
    mesh = Mesh(points, cells, point_data=point_data, cell_data=cell_data, name=name)
    # A part of a larger mesh keeps that one's number of coordinates, even if its own last ones are zero.
    return Mesh._unchecked(torch.tensor(points), mesh.cells, groups.copy, mesh.point_data, mesh.cell_data, name)
