"""Running gmsh in a child process, where it cannot print, crash the caller, or touch the caller's gmsh and Ctrl-C."""

import json
import logging
import numbers
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ...support.errors import MeshError, MeshquadError, positive_number

log = logging.getLogger(__name__)

_START = "import json, sys; sys.path[:] = json.loads(sys.argv[1]); import gmsh_worker.main as m; m.main(sys.argv[2])"
_LIBRARIES = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"


class CellsFailed(MeshError):
    """gmsh failed or crashed while it worked on a geometry, so another way of meshing it may succeed."""


def run_gmsh(
    kind: str, source: Any, name: str, size: object, order: object, scale: float = 1.0, folder: Path | None = None
) -> dict[str, Any]:
    """Mesh a geometry in a child process, and give the model as `take_model` does.

    Parameters
    ----------
    kind, source
        One of the `KINDS` in gmsh_worker/loading.py, and what its loader takes.
    name : str
        What errors call the geometry.
    size, order
        As the user gave them. The size is a length after scaling.
    scale : float
        What the geometry's lengths are multiplied by.
    folder : Path, optional
        Where gmsh runs, by default in a scratch folder.
    """
    job = {"kind": kind, "source": source, "size": checked_size(size), "order": checked_order(order), "scale": scale}
    search = [*(str(Path(each).absolute()) for each in sys.path), str(Path(__file__).parent)]
    with tempfile.TemporaryDirectory(prefix="meshquad-") as scratch:
        Path(scratch, "job").write_bytes(pickle.dumps(job))
        ended = subprocess.run(
            [sys.executable, "-P", "-c", _START, json.dumps(search), scratch],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=folder or scratch,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            check=False,
        )
        answer = Path(scratch, "reply")
        reply = pickle.loads(answer.read_bytes()) if answer.exists() else None
    if reply is None and ended.returncode == 0:
        raise MeshError(f"Cannot mesh {name}: gmsh ended before it was done. Take any Exit command out of the script.")
    if reply is None:
        raise CellsFailed(
            f"Cannot mesh {name}: gmsh crashed with status {ended.returncode}. "
            "The geometry may be damaged, or the mesh too large for the memory. Try another size."
        )
    if reply.get("absent"):
        raise MeshquadError(
            f"Cannot mesh {name}: gmsh is not installed. Run: pip install gmsh. For Linux on Arm pip has none, so "
            "build gmsh 4.13 or later from its source, or make the mesh on another machine and read its file."
        )
    if "missing" in reply:
        raise MeshquadError(
            f"Cannot mesh {name}: gmsh does not load ({reply['missing']}). Even without a screen, it needs "
            f"some system libraries. On Debian or Ubuntu: apt-get install {_LIBRARIES}"
        )
    if "refusal" in reply:
        log.debug("Meshing %s failed in the child process:\n%s", name, reply["traceback"])
        raise (CellsFailed if reply["failed"] else MeshError)(f"Cannot mesh {name}: {reply['refusal']}")
    return reply["model"]


def checked_size(size: object) -> float | None:
    return None if size is None else positive_number("size", size, "a length above 0")


def checked_order(order: object) -> int | None:
    if order is None:
        return None
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or int(order) not in (1, 2, 3):
        raise MeshquadError(f"order must be 1 for straight cells, or 2 or 3 for curved ones, not {order!r}.")
    return int(order)
