"""A solution's fields at the points of a picture."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..mesh import core_of
from ..mesh.blocks import first_rows, row_labels
from ..solvers import Solution
from ..solvers.solution import evaluator_of
from ..support.errors import MeshquadError, listing, suggest

Component = int | tuple[int, ...] | None
Source = Callable[[np.ndarray, torch.Tensor], dict[str, np.ndarray]]  # gives fields, from cells and reference points
ERROR, SHARES = "error", "shares"  # pictures of how the solve went, which are asked for like fields
_MOST_POINTS = 300_000  # beyond which cells share their values, and a jump between them blurs by under a pixel
_GRID = 2**12  # steps across the mesh; points that agree to one step are then evaluated once


class ScalarField:
    """One number at each place, from one of a solution's fields: an entry of it, or its norm.

    Attributes
    ----------
    name, label : str
        The field's name, and what is drawn of it, such as "|gradient|" or "stress[0, 1]".
    shapes : dict
        The shape of the value of each of the solution's fields.
    """

    def __init__(self, solution: Solution, name: str, component: Component) -> None:
        centroid = core_of(solution.mesh).blocks[0].element.shape.centroid
        known = evaluator_of(solution).in_cells(np.zeros(1, int), torch.tensor(centroid[None]))
        if not isinstance(name, str) or name not in known:
            names = [*known, ERROR, SHARES]
            raise MeshquadError(f'The solution has no field "{name}".{suggest(name, names)} It has: {listing(names)}.')
        self.shapes = {key: values.shape[1:] for key, values in known.items()}
        self.name = name
        shape = self.shapes[name]
        self._index: tuple[int, ...] | None  # None for the norm
        if component is not None:
            self._index = _checked_index(name, shape, component)
            self.label = f"{name}[{listing(self._index)}]"
        elif np.prod(shape) > 1:
            self._index = None
            self.label = f"|{name}|"
        else:
            self._index = (0,) * len(shape)
            self.label = name

    def of(self, fields: dict[str, np.ndarray]) -> np.ndarray:
        """Take its values (N,) from all the fields at N places."""
        values = np.asarray(fields[self.name], float)
        if self._index is None:
            return np.linalg.norm(values.reshape(len(values), -1), axis=1)
        return np.moveaxis(values, 0, -1)[self._index]


def _checked_index(name: str, shape: tuple[int, ...], component: Component) -> tuple[int, ...]:
    index = tuple(component) if isinstance(component, tuple | list) else (component,)
    choices = list(np.ndindex(shape)) if shape else []
    if index not in choices:
        offered = range(shape[0]) if len(shape) == 1 else choices
        raise MeshquadError(f'"{name}" has no component {component!r}. Its components: {listing(offered)}.')
    return choices[choices.index(index)]


def fields_on(source: Source, data: Any) -> dict[str, np.ndarray]:
    """Evaluate all the fields at the points of a data set from `located`."""
    cells = np.rint(np.asarray(data["cell"])).astype(int)
    reference = torch.tensor(np.asarray(data["reference"]).reshape(len(cells), -1))
    if len(cells) <= _MOST_POINTS:
        return source(cells, reference)
    labels = row_labels(np.rint(np.asarray(data.points) * _GRID).astype(np.int64))
    first = first_rows(labels)
    return {name: values[labels] for name, values in source(cells[first], reference[first]).items()}
