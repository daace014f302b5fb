"""One field in colour on a mesh, with its contours, and perhaps deformed."""

from typing import Any

import numpy as np

from ..mesh.blocks import in_space
from ..support.errors import MeshquadError
from .fields import ScalarField, Source, fields_on
from .model import DisplayMesh
from .panel import Panel
from .section import cut_open, located
from .style import COLOUR_MAP, EDGE, INK, counted
from .tessellation import tessellate

_REACH = 0.08  # of the mesh's size, about how far a deformed picture moves its farthest point
_ROUNDING = 1e-12  # relative: an end of the range that is smaller is zero, and a range that is narrower is a constant
_END_OF_RANGE = 0.01  # a contour this near an end would only trace the rounding along a boundary
_LIGHT: dict[str, dict[str, Any]] = {"section": {"lighting": False}, "solution": {"ambient": 0.5, "diffuse": 0.55}}


class FieldPanel:
    """One field on the skin and on the section.

    Attributes
    ----------
    panel : Panel
    notes : list of str
        For under the title.
    limits : tuple
        The ends of the colour bar.
    span : str
        The range of the values.
    """

    def __init__(self, model: DisplayMesh, source: Source, field: ScalarField, caption: str) -> None:
        self._model = model
        self.panel = Panel(model, model.view, caption)
        if model.is_open:
            section, skin = cut_open(model)
            parts = {"section": section, "solution": skin}
        else:
            parts = {"solution": located(tessellate(model.geometry, model.skin(), fine=True))}
        self._parts = {name: data for name, data in parts.items() if data.n_points}
        self._fields = [fields_on(source, data) for data in self._parts.values()]
        for data, fields in zip(self._parts.values(), self._fields, strict=True):
            data.point_data["values"] = field.of(fields)
        shown = np.concatenate([data["values"] for data in self._parts.values()])
        finite = shown[np.isfinite(shown)]
        if not len(finite):
            raise MeshquadError(f'The field "{field.name}" is nowhere finite: the training diverged. Solve again.')
        low, high = _range_of(finite)
        self.span = f"from {low:.4g} to {high:.4g}"
        self.limits = low, high
        if high - low <= _ROUNDING * abs(high):  # a constant goes in the middle of the bar
            self.limits = low - (abs(low) or 1) / 20, high + (abs(high) or 1) / 20
        self.notes = [f"{field.label} {self.span}, on {counted(model.mesh.n_cells, 'cell')}"]
        if len(finite) < len(shown):
            self.notes[0] += ". Grey is not a number"

    def draw(self, levels: int, deformed: bool | float) -> None:
        """Fill the panel, with about so many `levels` of contours."""
        model = self._model
        low, high = self.limits
        if deformed:
            self._deform(deformed)
        for name, data in self._parts.items():
            data.point_data["shade"] = (data["values"] - low) / (high - low)  # from 0 to 1, for single precision
            self.panel.add(data, name, scalars="shade", clim=(0, 1), cmap=COLOUR_MAP, width=7, **_LIGHT[name])
        if levels and model.mesh.dim > 1:
            self._add_contours(levels)
        if model.is_open or deformed:
            self.panel.add_lines(model.outline(), "ghost", EDGE, 1.4)
        elif model.mesh.dim > 1:
            self.panel.add_lines(model.outline(), "outline", INK, 1.6)

    def _deform(self, factor: bool | float) -> None:
        """Move each point by `factor` times u. With True, a round factor is chosen."""
        moves = [in_space(np.nan_to_num(fields["u"])) / self._model.scale for fields in self._fields]
        if factor is True:
            farthest = max(np.linalg.norm(each, axis=1).max() for each in moves)
            factor = 1.0
            if 0 < farthest < _REACH:
                factor = float(f"{_REACH / farthest:.0e}")  # to one digit
        for data, move in zip(self._parts.values(), moves, strict=True):
            data.points = data.points + factor * move
        self.notes.append(f"Deformed by {factor:g} × u. The grey outline is at rest")

    def _add_contours(self, count: int) -> None:
        """Add about `count` level lines, at round values."""
        from matplotlib.ticker import MaxNLocator

        low, high = self.limits
        levels = MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
        shades = (levels - low) / (high - low)
        shades = shades[(shades > _END_OF_RANGE) & (shades < 1 - _END_OF_RANGE)]
        varying = {name: data for name, data in self._parts.items() if np.ptp(np.nan_to_num(data["shade"])) > 0}
        if not varying or not len(shades):
            return
        for name, data in varying.items():
            lines = data.contour(shades.tolist(), scalars="shade")
            self.panel.add(lines, f"{name} contours", color="white", opacity=0.7, width=1.3)
        self.notes[0] += f". Contours every {levels[1] - levels[0]:.4g}"


def _range_of(values: np.ndarray) -> tuple[float, float]:
    """Give the least and greatest value, with 0 for one that is only rounding."""
    ends = np.array([values.min(), values.max()])
    ends[np.abs(ends) < _ROUNDING * np.ptp(ends)] = 0
    low, high = (ends + 0.0).tolist()  # adding zero turns -0 into 0
    return low, high
