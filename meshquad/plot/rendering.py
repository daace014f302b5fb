"""A scene in a PyVista plotter, and its way to a file, a page, a window or the caller.

Each panel has a renderer and a camera that fits it, with the captions on top. A window answers to a key for fresh
nodes, a plane that cuts, and a click that names a face.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import style
from .display_mesh import DisplayMesh
from .faces import label_image
from .groups import FaceFinder
from .output import FRAME_MILLISECONDS, Output, working_window
from .page import write_page
from .scene import Layer, Panel, Scene
from .style import INK, TINY, View, one_line

_MARGIN, _GAP = 32, 10  # pixels round the picture, and round each of several panels
_KEY_ANCHOR = (1, 0.47)  # the key's place in the window: on the right, just under the middle
_FOR_EVER = 1 << 30  # steps of an animation's timer
# Surfaces step back so that lines on them show. VTK's own switch for this is global.
_HOOK = "//VTK::PositionVC::Impl"
_STEP_BACK = f"{_HOOK}\n  gl_Position.z += 0.002 * gl_Position.w;\n"
_FRONT = f"{_HOOK}\n  gl_Position.z = -0.99 * gl_Position.w;\n"

_CLICK = 3  # pixels that the mouse may move between press and release
_PICKING = 1e-6  # of the window's diagonal
_FOOT = 10  # pixels under the line at the bottom
_SLIDER_ROW, _SLIDERS_IN_ROW = 80, 4  # the pixels that a row of sliders takes, and how many it holds


class Slider(NamedTuple):
    """A number that the user may move in a window. `move` takes a place from 0 to 1, and says what has become of it."""

    name: str
    place: float
    move: Callable[[float], str]


class _Box(NamedTuple):
    """A rectangle, in pixels from the window's lower left corner."""

    low: np.ndarray
    high: np.ndarray


class Rendering:
    """A scene in a plotter.

    It takes the model's scaled coordinates, and shows them at the mesh's own, where users add their things. Each panel
    has a renderer, whose rectangle is its *tile*. The part of that which the captions leave free is its *room*.
    """

    def __init__(self, model: DisplayMesh, output: Output, scene: Scene, sliders: Sequence[Slider] = ()) -> None:
        import pyvista
        from vtkmodules.vtkRenderingCore import vtkRenderer

        self.model, self.output, self.scene, self.sliders = model, output, scene, sliders
        with working_window():
            self.plotter = pyvista.Plotter(
                off_screen=not output.window,
                notebook=None if output.keep and output.path is None else False,
                shape=(1, len(scene.panels)),
                border=False,
                window_size=[output.width, output.height],
                theme=pyvista.themes.DocumentTheme(),
                title="meshquad",
            )
        self._front = vtkRenderer()
        self._front.SetLayer(1)
        self._front.InteractiveOff()
        window = self.plotter.render_window
        window.SetNumberOfLayers(max(window.GetNumberOfLayers(), 2))
        window.AddRenderer(self._front)
        self._overlays: dict[str, Any] = {}
        self._margin = round(_MARGIN * output.zoom)
        self._add_layers()
        self._lay_out()
        self.follow_cameras()

    def replace(self, scene: Scene) -> None:
        """Show another scene of the same panels. The cameras stay as the user has them, but for a close-up's."""
        for renderer, panel in zip(self.plotter.renderers, self.scene.panels, strict=True):
            for layer in panel.layers:
                renderer.remove_actor(layer.name, render=False)
        before, self.scene = self.scene, scene
        self._add_layers()
        self._add_heading()
        for number, (old, new) in enumerate(zip(before.panels, scene.panels, strict=True)):
            if old.caption != new.caption:
                self._aim(number, self._rooms[number])
        self.follow_cameras()

    def follow_cameras(self) -> None:
        """Place the labels, and size the legend's markers, for the cameras as they are now."""
        for number, panel in enumerate(self.scene.panels):
            self.plotter.renderers[number].ResetCameraClippingRange()
            if panel.faces is not None:
                self._label(number, panel)
        key = self._key(self._pixel(-1))
        if key is not None:
            self.overlay(key, "key", _KEY_ANCHOR, (-self._margin - key.shape[1], -len(key) // 2))

    def hide_labels(self) -> None:
        for name, actor in self._overlays.items():
            actor.SetVisibility(not name.startswith("labels"))

    def animate(self) -> None:
        if self.scene.frames:
            self._turn_to(0)
            self.plotter.iren.initialize()  # a timer needs that
            self.plotter.add_timer_event(_FOR_EVER, FRAME_MILLISECONDS, lambda step: self._turn_to(step + 1))

    def frame(self, number: int) -> np.ndarray:
        """Give the pixels of one frame of an animation."""
        self._turn_to(number)
        self.plotter.render()
        return self.plotter.screenshot(return_img=True)

    def overlay(self, pixels: np.ndarray, name: str, anchor: tuple[float, float], offset: tuple[int, int]) -> None:
        """Pin an image `offset` pixels from a point of the window, so that it follows when that is resized."""
        import pyvista
        from vtkmodules.vtkRenderingCore import vtkActor2D, vtkCoordinate, vtkImageMapper

        image = pyvista.ImageData(dimensions=(pixels.shape[1], len(pixels), 1))
        image.point_data["colours"] = pixels[::-1].reshape(-1, 4)
        mapper = vtkImageMapper()
        mapper.SetInputData(image)
        mapper.SetColorWindow(255)  # with this level, bytes pass unchanged
        mapper.SetColorLevel(127.5)
        corner = vtkCoordinate()
        corner.SetCoordinateSystemToNormalizedViewport()
        corner.SetValue(*anchor)
        actor = vtkActor2D()
        actor.SetMapper(mapper)
        actor.GetPositionCoordinate().SetReferenceCoordinate(corner)
        actor.SetPosition(*offset)
        if name in self._overlays:
            self._front.RemoveActor(self._overlays[name])
        self._overlays[name] = actor
        self._front.AddActor(actor)

    def _turn_to(self, number: int) -> None:
        """Show the layers of one frame of the animation, and hide those of the others."""
        frames = self.scene.frames
        for actors in (renderer.actors for renderer in self.plotter.renderers):
            for place, names in enumerate(frames):
                for name in actors.keys() & names:
                    actors[name].SetVisibility(place == number % len(frames))

    def _add_layers(self) -> None:
        for number, panel in reversed(list(enumerate(self.scene.panels))):  # which leaves the first one active
            self.plotter.subplot(0, number)
            for layer in panel.layers:
                self._add(layer)

    def _add(self, layer: Layer) -> None:
        data = layer.data if layer.radii is None else _balls(layer, flat=self.model.space < 3)
        width = max(layer.width * self.output.zoom, 1)
        surface = data.GetNumberOfPolys() > 0
        options = {"line_width": width, "point_size": width, "pickable": surface and layer.radii is None}
        actor = self.plotter.add_mesh(
            data, name=layer.name, show_scalar_bar=False, reset_camera=False, render=False, **options, **layer.look
        )
        placing = np.diag([self.model.scale] * 3 + [1.0])
        placing[:3, 3] = self.model.origin
        actor.user_matrix = placing
        if surface:
            actor.GetShaderProperty().AddVertexShaderReplacement(_HOOK, True, _STEP_BACK, False)
        elif layer.on_top:
            actor.GetShaderProperty().AddVertexShaderReplacement(_HOOK, True, _FRONT, False)

    def _add_heading(self) -> int:
        """Put the title and the notes at the top, and give their height."""
        heading = style.heading(self.output.title(self.scene.title), self.scene.notes, self.output.zoom)
        self.overlay(heading, "heading", (0, 1), (self._margin, -self._margin - len(heading)))
        return len(heading)

    def _key(self, pixel: float | None) -> np.ndarray | None:
        """Draw the colour bar or the legend, if there is one."""
        key, zoom = self.scene.key, self.output.zoom
        if isinstance(key, style.ColourBar):
            return style.colour_bar(key, zoom)
        return style.legend(key, zoom, pixel) if key else None

    def _lay_out(self) -> None:
        """Share out the room that the captions leave. The outer renderers reach to the window's edges."""
        panels = self.scene.panels
        size = np.array([self.output.width, self.output.height])
        free = self._free_area(size)
        gap = 0.0
        if len(panels) > 1:
            free = _Box(free.low - self._margin / 2, free.high + self._margin / 2)
            gap = _GAP * self.output.zoom
        columns = _columns(panels, free.high - free.low)
        rows = math.ceil(len(panels) / columns)
        step = (free.high - free.low) / (columns, rows)
        self._rooms: dict[int, _Box] = {}
        for number in reversed(range(len(panels))):  # which leaves the first one active
            row, column = divmod(number, columns)
            place = np.array([column, rows - 1 - row])
            start = free.low + place * step
            end = free.low + (place + 1) * step
            ends_row = column == columns - 1 or number == len(panels) - 1
            tile = _Box(np.where(place == 0, 0, start), np.where([ends_row, row == 0], size, end))
            renderer = self.plotter.renderers[number]
            renderer.SetViewport(*tile.low / size, *tile.high / size)
            self._rooms[number] = _Box(start + gap, end - gap)
            self._aim(number, self._rooms[number])
            self.plotter.subplot(0, number)
            self._furnish(renderer, len(panels))

    def _free_area(self, size: np.ndarray) -> _Box:
        """Add the heading, and find what it and the key leave of a window of this `size`."""
        side = 1.5 * self._margin
        right = side
        key = self._key(None)
        if key is not None:
            right += key.shape[1] + self._margin
        top = self._add_heading() + 2 * self._margin
        bottom = self._margin + math.ceil(len(self.sliders) / _SLIDERS_IN_ROW) * _SLIDER_ROW * self.output.zoom
        return _Box(np.array([side, bottom]), size - (right, top))

    def _furnish(self, renderer: Any, count: int) -> None:
        """Give one of `count` renderers its way of moving, or in space its axes."""
        if hasattr(renderer, "SetUseOIT"):
            renderer.SetUseOIT(False)  # order-independent translucency makes lines jagged
        if self.model.space < 3:
            self.plotter.enable_image_style()
        elif count <= 2:
            self.plotter.add_axes(viewport=(0, 0, 0.12, 0.18), color=INK)
        else:
            self.plotter.add_axes(viewport=(0, 0, 0.1, 0.16), color=INK)

    def _tile(self, number: int) -> _Box:
        size = np.array(self.plotter.render_window.GetSize())
        corners = np.reshape(self.plotter.renderers[number].GetViewport(), (2, 2)) * size
        return _Box(*np.rint(corners))

    def _aim(self, number: int, room: _Box) -> None:
        """Fit a panel into its room, above its caption."""
        model = self.model
        panel = self.scene.panels[number]
        tile = self._tile(number)
        if panel.caption:
            caption = style.line(panel.caption, self.output.zoom)
            foot = np.array([(room.low[0] + room.high[0]) / 2 / self.output.width, room.low[1] / self.output.height])
            self.overlay(caption, f"caption {number}", tuple(foot), (-caption.shape[1] // 2, 0))
            room = _Box(room.low + np.array([0, 2 * len(caption)]), room.high)
        frame = panel.view.frame
        low, high = panel.bounds()
        height = tile.high[1] - tile.low[1]
        # The width of a pixel at which the panel just fits. A single point fits at any.
        pixel = float(((high - low)[:2] / np.maximum(room.high - room.low, 1)).max()) or 1 / height
        middle = model.origin + model.scale * ((low + high) / 2 @ frame)
        distance = 3 * model.scale * max(float(np.linalg.norm(high - low)), pixel * height)
        renderer = self.plotter.renderers[number]
        renderer.camera_position = [middle + distance * frame[2], middle, frame[1]]
        renderer.camera.parallel_projection = True
        renderer.camera.parallel_scale = model.scale * pixel * height / 2
        # The camera turns about the middle of the room, and not of the tile.
        renderer.camera.SetWindowCenter(*(tile.low + tile.high - room.low - room.high) / (tile.high - tile.low))

    def _pixel(self, number: int) -> float:
        """Give the width of a pixel in a panel, in the model's scaled coordinates."""
        tile = self._tile(number)
        camera = self.plotter.renderers[number].camera
        return float(2 * camera.parallel_scale / self.model.scale / (tile.high[1] - tile.low[1]))

    def _label(self, number: int, panel: Panel) -> None:
        """Label the faces that a panel's camera sees now."""
        assert panel.faces is not None
        renderer = self.plotter.renderers[number]
        camera = renderer.camera
        tile = self._tile(number)
        size = tile.high - tile.low
        pixel = self._pixel(number)
        view = View(tuple(-np.array(camera.direction)), camera.up)
        middle = size / 2 * (1 - np.array(camera.GetWindowCenter()))
        corner = view.frame[:2] @ self.model.scaled(np.array(camera.focal_point)) - middle * pixel
        spots = panel.faces.spots(view, (corner, corner + size * pixel))
        spots = spots._replace(places=(spots.places - corner) / pixel, room=spots.room / pixel)
        pixels = label_image(panel.faces.labels, spots, panel.required, size, self.output.zoom)
        self.overlay(pixels, f"labels {number}", renderer.GetViewport()[:2], (0, 0))


def _columns(panels: list[Panel], room: np.ndarray) -> int:
    """Choose the number of columns that makes the panels largest. Among equals, more columns win."""
    spans = np.array([(high - low)[:2] for low, high in map(Panel.bounds, panels)])
    proportions = spans / np.maximum(spans.max(1, keepdims=True), TINY)
    shape = proportions.max(0).clip(min=0.05)  # a line has no height

    def magnification(columns: int) -> float:
        rows = math.ceil(len(panels) / columns)
        return (room / (columns, rows) / shape).min()

    return max(range(len(panels), 0, -1), key=magnification)


def _balls(layer: Layer, flat: bool) -> Any:
    """Put a sphere at each point of a layer. Many get fewer facets, and `flat` ones need only their equator."""
    import pyvista

    cloud = pyvista.PolyData(layer.data.points)
    cloud["radius"] = layer.radii
    around = 32 if cloud.n_points < 300 else 14
    pole_to_pole = 3 if flat else around // 2 + 2
    ball = pyvista.Sphere(radius=1, theta_resolution=around, phi_resolution=pole_to_pole)
    return cloud.glyph(geom=ball, scale="radius", orient=False)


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
        for number, slider in enumerate(self._rendering.sliders):
            self._add_slider(number, slider)
        self._hint = "     ".join(hints)
        plotter.iren.add_observer("LeftButtonPressEvent", self._press)
        plotter.iren.add_observer("StartInteractionEvent", lambda *_: self._rendering.hide_labels())
        plotter.iren.add_observer("EndInteractionEvent", self._release)
        plotter.iren.add_observer("ConfigureEvent", lambda *_: self._rendering.follow_cameras())
        if self._rendering.output.window:
            self._say("")

    def _add_slider(self, number: int, slider: Slider) -> None:
        output, columns = self._rendering.output, min(len(self._rendering.sliders), _SLIDERS_IN_ROW)
        row, column = divmod(number, columns)
        rows_below = (len(self._rendering.sliders) - 1) // columns - row
        height = (rows_below + 1.1) * _SLIDER_ROW * output.zoom / output.height
        left, right = (0.12 + 0.8 * (column + end) / columns for end in (0.05, 0.9))
        widget = self._plotter.add_slider_widget(
            lambda place: None,  # which PyVista calls at once
            (0, 1),
            slider.place,
            pointa=(left, height),
            pointb=(right, height),
            title=slider.name,
            color=INK,
            title_height=0.025,
            slider_width=0.025,
            tube_width=0.004,
        )
        shown = widget.GetRepresentation()
        shown.ShowSliderLabelOff()
        widget.AddObserver("EndInteractionEvent", lambda *_: self._show(slider.move(shown.GetValue())))

    def _say(self, news: str) -> None:
        """Put the news, or else the hints, at the foot. News goes in the title bar too, which has every script."""
        self._plotter.render_window.SetWindowName(f"meshquad: {one_line(news, 120)}" if news else "meshquad")
        line = style.line(one_line(news, 100) or self._hint, self._rendering.output.zoom, strong=bool(news))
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


def present(
    model: DisplayMesh,
    output: Output,
    draw: Callable[[], Scene],
    redraw: Callable[[], None] | None = None,
    sliders: Sequence[Slider] = (),
) -> Any:
    """Send a scene on its way, and return the plotter if the caller is to keep it.

    A window calls `draw` again after it has moved the model's cut or one of the `sliders`, or after a key has made
    it call `redraw`.
    """
    scene = draw()
    if output.is_page:
        write_page(scene, output)
        if not output.keep:
            return None
    rendering = Rendering(model, output, scene, () if output.wants_pixels else sliders)
    plotter = rendering.plotter
    try:
        if output.wants_pixels and scene.frames:
            output.deliver_frames([rendering.frame(number) for number in range(len(scene.frames))])
        elif output.wants_pixels:
            output.deliver(plotter.screenshot(return_img=True))
        else:
            rendering.animate()
            Controls(rendering, draw, redraw).attach()
            if not output.keep:
                plotter.show()
    finally:
        if not output.keep:
            plotter.close()
    return plotter if output.keep else None
