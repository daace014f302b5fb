"""The picture of a solution."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..errors import MeshquadError, listing, suggest
from ..files import PathLike
from ..mesh.rows import first_rows, row_labels
from . import captions
from .graphs import graph
from .model import Cut, Model
from .output import SIZE, Output
from .scene import Scene
from .section import cut_open, located
from .style import COLOUR_MAP, EDGE, INK, counted
from .tessellation import tessellate

if TYPE_CHECKING:
    from ..ritz import Solution

Component = int | tuple[int, ...] | None
_MOST_POINTS = 300_000  # beyond which cells share their values, and a jump between them blurs by under a pixel


def plot_solution(
    solution: "Solution",
    *,
    field: str = "u",
    component: Component = None,
    cut: Cut = None,
    at: Any = None,
    title: str | None = None,
    size: tuple[int, int] = SIZE,
    screenshot: PathLike | None = None,
    show: bool = True,
) -> Any:
    """Draw one field of a solution, such as "u" or "gradient", in colour; on an interval, as a graph.

    A vector or tensor shows its norm, or the entry `component`. A solid is cut open unless `cut=False`. The other
    options are those of `plot_mesh`; for a graph, `show=False` returns the Matplotlib figure.
    """
    if not hasattr(solution, "_fields"):
        raise MeshquadError(f"Expected a Solution, not {type(solution).__name__}. Get one from solve() or load().")
    model = Model(solution.mesh, cut, at)
    values = _Field(solution, field, component)
    output = Output(screenshot, show, size, title)
    title = "Solution" if field == "u" else f"Solution: {field}"
    if model.space == 1:
        return graph(*_curve(model, values), ("x", values.label), title, output)

    cut = model.mesh.dim == 3 and cut is not False
    scene = Scene(model, output, cut=cut)
    if cut:
        parts = dict(zip(("section", "solution"), cut_open(model), strict=True))
    else:
        parts = {"solution": located(tessellate(model.geometry, model.skin(), fine=True))}
    parts = {name: data for name, data in parts.items() if data.n_points}
    for data in parts.values():
        data.point_data["values"] = values.on(data)
    shown = np.concatenate([data["values"] for data in parts.values()])
    finite = shown[np.isfinite(shown)]
    if not len(finite):
        raise MeshquadError(f'The field "{field}" is nowhere finite: the training diverged. Solve again.')
    low, high = float(finite.min()), float(finite.max())
    low, high = (0.0 if abs(end) < 1e-12 * (high - low) else end for end in (low, high))
    scene.notes.append(f"{values.label} from {low:.4g} to {high:.4g}, on {counted(model.mesh.n_cells, 'cell')}")
    if len(finite) < len(shown):
        scene.notes[0] += ". Grey is not a number"
    if high - low <= 1e-12 * abs(high):
        low, high = low - (abs(low) or 1) / 20, high + (abs(high) or 1) / 20
    for name, data in parts.items():
        data.point_data["shade"] = (data["values"] - low) / (high - low)  # from 0 to 1, for single precision
        light = {"lighting": False} if name == "section" else {"ambient": 0.5, "diffuse": 0.55}
        scene.add(data, name, scalars="shade", clim=(0, 1), cmap=COLOUR_MAP, width=7, **light)
    if cut:
        scene.notes.append(f"Showing the part behind {model.cut_name}")
        scene.add_lines(model.outline(), "ghost", EDGE, 1.4)
    elif model.mesh.dim > 1:
        scene.add_lines(model.outline(), "outline", INK, 1.6)
    return scene.finish(title, captions.colour_bar(values.label, (low, high), output.zoom))


class _Field:
    """One number at each place, from one of a solution's fields."""

    def __init__(self, solution: "Solution", name: str, component: Component) -> None:
        centroid = solution.mesh._blocks[0].element.shape.centroid
        known = solution._fields(np.zeros(1, int), torch.tensor(centroid[None]))
        if not isinstance(name, str) or name not in known:
            raise MeshquadError(f'The solution has no field "{name}".{suggest(name, known)} It has: {listing(known)}.')
        shape = known[name].shape[1:]
        self.solution, self.name, self.label = solution, name, name
        self.index: tuple[int, ...] | None = (0,) * len(shape)
        if component is not None:
            self.index = tuple(component) if isinstance(component, tuple | list) else (component,)
            choices = list(np.ndindex(shape)) if shape else []
            if self.index not in choices:
                known_ones = listing(each[0] if len(each) == 1 else each for each in choices)
                raise MeshquadError(f'"{name}" has no component {component!r}. Its components: {known_ones}.')
            self.index = choices[choices.index(self.index)]
            self.label = f"{name}[{listing(self.index)}]"
        elif np.prod(shape) > 1:
            self.index, self.label = None, f"|{name}|"

    def at(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        values = np.asarray(self.solution._fields(cells, torch.tensor(reference))[self.name], float)
        if self.index is None:
            return np.linalg.norm(values.reshape(len(values), -1), axis=1)
        return np.moveaxis(values, 0, -1)[self.index]

    def on(self, data: Any) -> np.ndarray:
        """At the points of a data set from `located`."""
        cells = np.rint(np.asarray(data["cell"])).astype(int)
        reference = np.asarray(data["reference"]).reshape(len(cells), -1)
        if len(cells) <= _MOST_POINTS:
            return self.at(cells, reference)
        labels = row_labels(np.rint(np.asarray(data.points) * 2**12).astype(np.int64))
        first = first_rows(labels)
        return self.at(cells[first], reference[first])[labels]


def _curve(model: Model, field: _Field) -> tuple[np.ndarray, np.ndarray]:
    """x and y from left to right, with NaN where the mesh has a gap."""
    line = tessellate(model.geometry, model.skin(), fine=True)
    x = line.points[:, 0]
    ends = np.take_along_axis(line.corners, np.argsort(x[line.corners], 1), 1)
    order = ends[np.argsort(x[ends[:, 0]])].ravel()
    gaps = 2 + 2 * np.flatnonzero(x[order[2::2]] - x[order[1:-1:2]] > 1e-9)
    y = field.at(line.cells, line.reference)
    return np.insert(model.origin[0] + model.scale * x[order], gaps, np.nan), np.insert(y[order], gaps, np.nan)
