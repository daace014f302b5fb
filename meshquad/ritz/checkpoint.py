"""A run's state on disk, from which it goes on exactly as if it had not stopped."""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import MeshquadError, warn
from ..files import PathLike
from .network import Network
from .problem import Problem
from .storage import Arrays, describe_network, describe_problem, read_archive, rebuild_network, write_archive
from .training import State
from .trial import Trial

_FORMAT = "meshquad checkpoint"


class Checkpoint:
    """The file of one run, which is a problem and the `settings` of its solve. `state` is what it held, if anything."""

    def __init__(self, path: PathLike, resume: bool, problem: Problem, settings: dict[str, Any]) -> None:
        self._path, self._settings, self._identity = path, json.loads(json.dumps(settings)), _identity(problem)
        self.state: State | None = None
        self.network: Network | None = None
        self.entropy: Any = None
        if not Path(path).exists():
            if resume:
                warn(f"There is no checkpoint {path} to resume from, so the run starts afresh.")
            return
        if not resume:
            raise MeshquadError(f"{path} exists already. Resume from it, or delete it to start afresh.")
        header, arrays = read_archive(path, _FORMAT)
        try:
            self._check(header)
            self.state = header["state"] | {key: arrays[name] for key, name in header["arrays"].items()}
            self.network, self.entropy = rebuild_network(header["network"]), header["entropy"]
        except (KeyError, TypeError) as error:
            raise MeshquadError(f"{path} is damaged: its contents do not fit together ({error!r}).") from error

    def _check(self, header: dict[str, Any]) -> None:
        stored, own = header["identity"], self._identity
        changed = [key for key, value in header["settings"].items() if self._settings.get(key) != value]
        changed += [key for key in ("mesh", "problem") if stored[key] != own[key]]
        if not changed and not all(
            math.isclose(a, b, rel_tol=1e-9) for a, b in zip(stored["data"], own["data"], strict=False)
        ):
            changed.append("problem")
        if changed:
            raise MeshquadError(
                f"{self._path} is from a run with another {changed[0]}. Restore that, or delete it to start afresh."
            )

    def write(self, trial: Trial, entropy: Any, state: State) -> None:
        names = {key: f"array{i}" for i, key in enumerate(state) if isinstance(state[key], np.ndarray)}
        header = {
            "settings": self._settings,
            "identity": self._identity,
            "entropy": entropy,
            "network": describe_network(trial),
            "state": {key: value for key, value in state.items() if key not in names},
            "arrays": names,
        }
        write_archive(self._path, _FORMAT, header, {name: state[key] for key, name in names.items()})


def _identity(problem: Problem) -> dict[str, Any]:
    """Enough to tell one problem from another. Functions are told by their values at the mesh's points."""
    mesh, digest = problem.mesh, hashlib.sha256()
    for array in (mesh.points, *mesh.cells.values()):
        digest.update(np.ascontiguousarray(array).data)
    arrays: Arrays = {}
    record = json.loads(json.dumps(describe_problem(problem, arrays)["arguments"]))
    values = [*problem._inside.values(), *problem._outside.values(), *problem._fixed_values()]
    return {"mesh": digest.hexdigest(), "problem": record, "data": [float(each.abs().sum()) for each in values]}
