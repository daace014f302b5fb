"""A run's state on disk, from which it goes on exactly as if it had not stopped."""

import json
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..io.paths import check_writable
from ..problems import Formulation
from ..ritz.trial import TrialFunction
from ..ritz.trial.cutoff import Fields, record_of, restored_fields
from ..support.errors import MeshquadError, warn
from ..support.files import PathLike
from ..support.ranks import Ranks
from .archive import Arrays, describe_problem, get_arrays, read_archive, write_archive
from .storage import State, blaming, describe_network, rebuild_network

_FORMAT = "meshquad checkpoint"


class Checkpoint:
    """The file of one run, which is a problem and the settings of its solve. `state` is what it held, if anything.

    Rank 0 alone reads and writes it, so the ranks need no common disk. With no `path` there, nothing is kept.
    """

    def __init__(self, path: PathLike | None, resume: bool, formulation: Formulation, ranks: Ranks) -> None:
        self._path = path if ranks.rank == 0 else None
        self._formulation = formulation
        self._settings: dict[str, str] = {}
        self._header: dict[str, Any] | None = None
        self._arrays: Arrays = {}
        self.earlier_settings: dict[str, str] = {}  # of a release that had other defaults
        self.fields: Fields = {}
        self._warned = False
        self.name = path or "The checkpoint"
        self.state: State | None = None
        self.network: torch.nn.Module | None = None
        self.entropy: Any = None
        self.depth: float | None = None  # of the boundary correction; version 1 did not store it
        self.materials: np.ndarray | None = None  # as its network numbers them, if the problem does otherwise
        content = _content(path, resume) if ranks.rank == 0 else b""
        content = ranks.first_bytes(content)
        if not content:
            return
        self._header, self._arrays = read_archive(self.name, _FORMAT, content)
        with blaming(self.name):
            if self._header["version"] < 3:
                self.earlier_settings = dict(self._header["settings"])

    def open(self, settings: dict[str, str]) -> None:
        """Take the run's settings, and the state of a file that was written with the same."""
        self._settings = settings
        header, arrays, formulation = self._header, self._arrays, self._formulation
        if header is None:
            return
        with blaming(self.name):
            self._check(header)
            self.fields = restored_fields(get_arrays(header.get("fields", {}), arrays), formulation)
            self.state = header["state"] | {key: arrays[name] for key, name in header["arrays"].items()}
            if header["version"] == 1:
                self.state = _from_version_1(self.state)
                self.materials = formulation.materials_in_version_1()
            self.network = rebuild_network(header["network"])
            self.entropy = header["entropy"]
            self.depth = header.get("depth")

    @cached_property
    def _identity(self) -> dict[str, Any]:
        return identity(self._formulation)

    def _check(self, header: dict[str, Any]) -> None:
        stored, own = header["identity"], self._identity
        changed = [
            key for key, value in ({"modes": "0"} | header["settings"]).items() if self._settings.get(key) != value
        ]
        changed += [key for key in ("mesh", "problem") if stored[key] != own[key]]
        pairs = zip(stored["data"], own["data"], strict=False)
        if not changed and not all(math.isclose(a, b, rel_tol=1e-9) for a, b in pairs):
            changed.append("problem")
        if changed:
            raise MeshquadError(
                f"{self._path} is from a run with another {changed[0]}. Restore that, or delete it to start afresh."
            )

    def write(self, function: TrialFunction, entropy: Any, state: State) -> None:
        if self._path is None:
            return
        names = {key: f"array{i}" for i, key in enumerate(state) if isinstance(state[key], np.ndarray)}
        arrays = {name: state[key] for key, name in names.items()}
        fields = record_of(function.fields)
        arrays |= fields
        header = {
            "fields": {key: key for key in fields},
            "settings": self._settings,
            "identity": self._identity,
            "entropy": entropy,
            "depth": function.depth,
            "network": describe_network(function),
            "state": {key: value for key, value in state.items() if key not in names},
            "arrays": names,
        }
        try:
            write_archive(self._path, _FORMAT, header, arrays)
        except MeshquadError as error:  # a full disk, or on Windows a reader, is not worth the run
            if not self._warned:
                self._warned = True
                warn(f"{error} The solve goes on, but its checkpoint may be out of date.")


def _from_version_1(state: State) -> State:
    """Gauss-Newton's errors came at even intervals, which were not stored, and were taken at face value."""
    if "errors" not in state:
        return state
    count = len(state["errors"])
    checked = state["taken"] // max(count, 1) * np.arange(1, count + 1)
    return state | {"checked": checked, "understatement": 1.0, "stuck": False, "earlier": None}


def _content(path: PathLike | None, resume: bool) -> bytes:
    """Read what there is to resume from, and refuse a path that could never be written."""
    if path is None and resume:
        raise MeshquadError("resume=True needs checkpoint=, the file to go on from.")
    if path is not None:
        check_writable([Path(path)])
    if path is None or not Path(path).exists():
        if resume:
            warn(f"There is no checkpoint {path} to resume from, so the run starts afresh.")
        return b""
    if not resume:
        raise MeshquadError(f"{path} exists already. Resume from it, or delete it to start afresh.")
    read_archive(path, _FORMAT)  # which names any fault of the file
    return Path(path).read_bytes()


def identity(formulation: Formulation) -> dict[str, Any]:
    """Give enough to tell one problem from another. Functions are told by their values on the probes."""
    arrays: Arrays = {}
    record = json.loads(json.dumps(describe_problem(formulation, arrays)["arguments"]))
    values = [
        *formulation.terms.probe_data.values(),
        *formulation.terms.boundary_probe_data.values(),
        *formulation.constraints.vertex_values(),
    ]
    sizes = [float(each.abs().sum()) for each in values]
    # These sums notice a change of sign or of place too. Their terms are positive, so that rounding matters little.
    terms = [(2 * each.abs() + each).flatten() for each in (*values, *formulation.probe_densities())]
    sums = [float(each.nan_to_num(0, 0, 0) @ (2 + torch.arange(len(each)).to(each).sin())) for each in terms]
    return {"mesh": formulation.mesh._digest, "problem": record, "data": sizes + sums}
