"""What a window answers to: a key for fresh nodes, a plane that cuts, and a click that names a face."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import captions
from .groups import FaceFinder
from .rendering import Rendering
from .scene import Scene
from .style import INK, one_line

_CLICK = 3  # pixels that the mouse may move between press and release
_PICKING = 1e-6  # of the window's diagonal
_FOOT = 10  # pixels under the line at the bottom


class Controls:
    """Binds the keys and the mouse. `draw` and `redraw` are those of `present`."""

    def __init__(self, rendering: Rendering, draw: Callable[[], Scene], redraw: Callable[[], None] | None) -> None:
        self._rendering, self._draw, self._redraw = rendering, draw, redraw
        self._plotter, self._model = rendering.plotter, rendering.model
        self._finder = FaceFinder(self._model)
        self._widget: Any = None
        self._pressed: tuple[float, float] = (-np.inf, -np.inf)

    def attach(self) -> None:
        plotter = self._plotter
        hints = []
        if self._redraw is not None:
            plotter.add_key_event("n", self._draw_afresh)
            hints.append("n: new nodes")
        if self._model.mesh.dim == 3:
            plotter.add_key_event("c", self._toggle_plane)
            hints.append("c: a plane to cut with")
        if self._finder.groups:
            hints.append("click: name a face")
        self._hint = "     ".join(hints)
        plotter.iren.add_observer("LeftButtonPressEvent", self._press)
        plotter.iren.add_observer("StartInteractionEvent", lambda *_: self._rendering.hide_labels())
        plotter.iren.add_observer("EndInteractionEvent", self._release)
        plotter.iren.add_observer("ConfigureEvent", lambda *_: self._rendering.follow_cameras())
        if self._rendering.output.window:
            self._say("")

    def _say(self, news: str) -> None:
        """Put the news, or else the hints, at the foot. News goes in the title bar too, which has every script."""
        self._plotter.render_window.SetWindowName(f"meshquad: {one_line(news, 120)}" if news else "meshquad")
        line = captions.line(one_line(news, 100) or self._hint, self._rendering.output.zoom, strong=bool(news))
        self._rendering.overlay(line, "news", (0.5, 0), (-line.shape[1] // 2, _FOOT))

    def _show(self, news: str) -> None:
        self._rendering.replace(self._draw())
        self._say(news)
        self._plotter.render()

    def _draw_afresh(self) -> None:
        assert self._redraw is not None
        self._redraw()
        self._show("")

    def _toggle_plane(self) -> None:
        model = self._model
        if self._widget is not None:
            self._plotter.clear_plane_widgets()
            self._widget = None
            model.is_open = False
            self._show("")
            return
        self._plotter.subplot(0, 0)
        corners = model.origin + model.scale * np.outer([-0.5, 0.5], model.extent)
        self._widget = self._plotter.add_plane_widget(
            self._cut,
            normal=model.normal,
            origin=model.origin + model.scale * model.focus,
            bounds=corners.T.ravel(),
            factor=1.05,
            color=INK,
            outline_translation=False,
        )

    def _cut(self, normal: Any, origin: Any) -> None:
        self._model.cut_across(np.array(normal), self._model.scaled(np.array(origin)))
        self._show(f"cut at {self._model.cut_name}")

    def _press(self, *_: Any) -> None:
        self._pressed = self._plotter.iren.get_event_position()

    def _release(self, *_: Any) -> None:
        position = self._plotter.iren.get_event_position()
        if self._finder.groups and np.abs(np.subtract(position, self._pressed)).max() <= _CLICK:
            self._say(self._names_at(position))
        self._pressed = (-np.inf, -np.inf)
        self._rendering.follow_cameras()
        self._plotter.render()

    def _names_at(self, position: tuple[int, int]) -> str:
        from vtkmodules.vtkRenderingCore import vtkCellPicker

        picker = vtkCellPicker()
        picker.SetTolerance(_PICKING)
        if not picker.Pick(*position, 0, self._plotter.iren.interactor.FindPokedRenderer(*position)):
            return ""
        point = self._model.scaled(np.array(picker.GetPickPosition()))
        names = ", ".join(map(str, self._finder.at(point))) or "no group"
        return f"{names}, at {self._model.place(point)}"
