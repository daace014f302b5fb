"""One job, from the file that states it to the file that answers it."""

import os
import pickle
import threading
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import Refusal


def main(folder: str) -> None:
    threading.Thread(target=_end_with_parent, args=[os.getppid()], daemon=True).start()
    job = pickle.loads(Path(folder, "job").read_bytes())
    try:
        import gmsh

        gmsh.initialize([], readConfigFiles=False)
    except (ImportError, OSError, AttributeError) as error:  # the last if gmsh.py finds no library at all
        _answer(folder, {"missing": str(error), "absent": isinstance(error, ModuleNotFoundError)})
        return
    # Each mesh is handed over when it is made, with a remark on what it lacks. A finer one that fails, or that ends
    # this process, then does not cost it.
    try:
        for model in _models(gmsh, **job):
            _answer(folder, {"model": model})
    except Exception as error:  # gmsh raises nothing more specific
        if not Path(folder, "reply").exists():
            failed = type(error) not in (Refusal, MemoryError)  # those two would be the same by any other way
            _answer(folder, {"refusal": _cause(error), "failed": failed, "traceback": traceback.format_exc()})


def _answer(folder: str, reply: dict[str, Any]) -> None:
    """Write the reply whole or not at all, since this process may end at any moment."""
    draft = Path(folder, "draft")
    draft.write_bytes(pickle.dumps(reply))
    draft.replace(Path(folder, "reply"))


def _cause(error: Exception) -> str:
    if isinstance(error, Refusal):
        return str(error)
    if isinstance(error, MemoryError):
        return "its mesh is too large for the memory. Try a larger size."
    return (
        "its geometry has a flaw that gmsh cannot work round, such as a sliver or faces that cross. Repair it in the "
        "program that made it, or try another size."
    )


def _end_with_parent(parent: int) -> None:
    """End this process once its parent is gone. One that is killed cannot do so, and gmsh may go on for hours."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _models(
    gmsh: Any, kind: str, source: Any, size: float | None, order: int | None, scale: float
) -> Iterator[dict[str, Any]]:
    from .loading import KINDS
    from .model import take_model

    gmsh.option.setNumber("General.Terminal", 0)
    load, make_meshes = KINDS[kind]
    remarks: list[str] = []
    if size is not None:
        size /= scale
    groups, size = load(source, size, scale, remarks)
    for on_cells in make_meshes(size, order, scale):
        model = take_model(gmsh, groups)
        yield model | {"points": scale * model["points"], "remarks": remarks + on_cells + model["remarks"]}
