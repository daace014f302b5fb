"""The .mq file: a zip of NumPy arrays and one JSON header. Nothing in it is pickled or run."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import MeshquadError, listing
from ..files import PathLike, replacing
from ..mesh import Group, Mesh
from ..mesh.blocks import checked_cells
from .features import Features
from .network import Network
from .poisson import Poisson
from .problem import Problem
from .solution import Report, Solution
from .trial import Trial

VERSION = 1
_FORMAT = "meshquad solution"
_PROBLEMS: dict[str, Any] = {kind._kind: kind for kind in (Poisson,)}

Arrays = dict[str, np.ndarray]


def save(solution: Solution, path: PathLike) -> None:
    arrays: Arrays = {"history": solution.history}
    header = describe(solution.trial, arrays) | {"report": asdict(solution._report), "shift": solution._shift}
    write_archive(path, _FORMAT, header, arrays)


def load(path: PathLike, *, model: nn.Module | None = None, **functions: Any) -> Solution:
    """Read a solution that `Solution.save` wrote.

    Python code is never stored. Data that were functions must be given again under their own keywords, as in
    `load(path, source=f, dirichlet={"wall": g})`, and so must a `model` of your own, which takes the stored weights.
    """
    header, arrays = read_archive(path, _FORMAT)
    try:
        problem = _problem(header, arrays, functions, model, str(path))
        trial = Trial(problem, _network(header) if header["network"] else model, cutoff=header["cutoff"])
        restore_weights(trial, header, arrays, str(path))
        return Solution(trial, Report(**header["report"]), arrays["history"], header["shift"])
    except (KeyError, TypeError, IndexError) as error:
        raise MeshquadError(f"{path} is damaged: its contents do not fit together ({error!r}).") from error


def write_archive(path: PathLike, kind: str, header: dict[str, Any], arrays: Arrays) -> None:
    text = json.dumps({"format": kind, "version": VERSION, **header})
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("header.json", text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], Arrays]:
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("header.json"))
            found, version = header["format"], header["version"]
            arrays = {}
            for name in archive.namelist() if found == kind and version <= VERSION else ():
                if name.endswith(".npy"):
                    with archive.open(name) as file:
                        arrays[name.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
    except OSError as error:
        raise MeshquadError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, EOFError, MemoryError, RuntimeError):
        raise MeshquadError(f"{path} is not a {kind}, or is damaged.") from None
    if found != kind:
        raise MeshquadError(f"{path} is not a {kind}: it is a {found}.")
    if version > VERSION:
        raise MeshquadError(
            f"{path} has format version {version}, and this meshquad reads up to {VERSION}. Upgrade it."
        )
    return header, arrays


def describe(trial: Trial, arrays: Arrays) -> dict[str, Any]:
    """The header for a trial function and its problem. Their arrays are added to `arrays`."""

    def keep(array: Any) -> str:
        name = f"array{len(arrays)}"
        arrays[name] = array.detach().cpu().numpy() if isinstance(array, Tensor) else np.asarray(array)
        return name

    def table(values: Mapping[str, Any]) -> dict[str, str]:
        return {key: keep(array) for key, array in values.items() if getattr(array, "dtype", None) != np.dtype(object)}

    def encoded(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {"dict": [[encoded(key), encoded(each)] for key, each in value.items()]}
        if isinstance(value, np.ndarray | np.generic | Tensor):
            return value.tolist()
        if isinstance(value, list | tuple):
            return [encoded(each) for each in value]
        return {"function": True} if callable(value) else value

    problem, model, mesh = trial.problem, trial.model, trial.problem.mesh
    network = None
    if type(model) is Network:
        network = {"features": model.features.record()} | {key: getattr(model, key) for key in _NETWORK_KEYS}
    groups = [
        {"name": g.name, "number": encoded(g.number), "dim": g.dim, "cells": table(g.cells)} for g in mesh._groups
    ]
    return {
        "mesh": {"name": mesh.name, "points": keep(mesh.points), "groups": groups}
        | {key: table(getattr(mesh, key)) for key in ("cells", "point_data", "cell_data")},
        "problem": problem._kind,
        "arguments": {key: encoded(value) for key, value in problem._arguments.items()},
        "regions": keep(problem._regions),
        "cutoff": trial._cutoff is not None,
        "network": network,
        "weights": table(model.state_dict()),
    }


_NETWORK_KEYS = ("hidden", "outputs", "direct")


def restore_weights(trial: Trial, header: dict[str, Any], arrays: Arrays, path: str) -> None:
    try:
        trial.model.load_state_dict({key: torch.from_numpy(arrays[name]) for key, name in header["weights"].items()})
    except RuntimeError as error:
        raise MeshquadError(f"The weights in {path} do not fit the model: {error}") from None


def _network(header: dict[str, Any]) -> Network:
    record = header["network"]
    return Network(Features.from_record(record["features"]), seed=0, **{key: record[key] for key in _NETWORK_KEYS})


def _mesh(record: dict[str, Any], arrays: Arrays) -> Mesh:
    def table(names: dict[str, str]) -> Arrays:
        return {key: arrays[name] for key, name in names.items()}

    points, name = arrays[record["points"]], record["name"]
    groups = [
        Group(each["name"], each["number"], each["dim"], checked_cells(table(each["cells"]), len(points), name).copy)
        for each in record["groups"]
    ]
    cells, point_data, cell_data = (table(record[key]) for key in ("cells", "point_data", "cell_data"))
    mesh = Mesh(points, cells, point_data=point_data, cell_data=cell_data, name=name)
    # A part of a larger mesh keeps that one's number of coordinates, even if its own last ones are zero.
    return Mesh._derived(torch.tensor(points), mesh.cells, groups.copy, mesh.point_data, mesh.cell_data, name)


def _problem(
    header: dict[str, Any], arrays: Arrays, functions: dict[str, Any], model: nn.Module | None, path: str
) -> Problem:
    missing: list[str] = [] if header["network"] or model is not None else ["model"]
    used = set()

    def decoded(stored: Any, given: Any, keyword: str, label: str) -> Any:
        if isinstance(stored, list):
            parts = given if isinstance(given, list | tuple) and len(given) == len(stored) else [None] * len(stored)
            return [decoded(each, parts[i], keyword, f"{label}[{i}]") for i, each in enumerate(stored)]
        if isinstance(stored, dict) and "dict" in stored:
            given = given if isinstance(given, Mapping) else {}
            return {key: decoded(each, given.get(key), keyword, f"{label}[{key!r}]") for key, each in stored["dict"]}
        if isinstance(stored, dict):
            used.add(keyword)
            missing.extend([label] if given is None else [])
            return given
        return stored

    arguments = {key: decoded(stored, functions.get(key), key, key) for key, stored in header["arguments"].items()}
    if missing:
        first = missing[0].split("[")[0]
        raise MeshquadError(
            f"{path} was solved with Python code, which a file cannot hold: {listing(missing)}. "
            f"Give it again, as in load(path, {first}=...)."
        )
    if extra := sorted(set(functions) - used) + ["model"] * bool(model is not None and header["network"]):
        raise MeshquadError(f"{path} needs no {listing(extra)}: load takes only what was given as Python code.")
    problem: Problem = _PROBLEMS[header["problem"]](_mesh(header["mesh"], arrays), **arguments)
    problem._regions = arrays[header["regions"]]
    return problem
