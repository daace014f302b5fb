"""A PyVista plotter with meshquad's look: surfaces, lines and balls, a camera that fits them, and captions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..mesh.blocks import in_space
from . import captions, screen
from .model import MOST_FACES, Model
from .output import FRAME_MILLISECONDS, Output
from .style import EDGE, FILL, INK, view_frame
from .tessellation import Pieces, Simplices, edges, tessellate

# Towards the camera, and up, for a view mostly along each axis. No direction lines up the nodes of a grid.
_VIEWS = (((1, -0.52, 0.38), (0, 0, 1)), ((0.52, -1, 0.38), (0, 0, 1)), ((0.3, -0.62, 1), (0, 1, 0.6)))
_WHOLE = ((0.66, -1, 0.62), (0, 0, 1))
_FLAT = ((0, 0, 1), (0, 1, 0))
_MARGIN = 32  # pixels
# Surfaces step back so that lines on them show. VTK's own switch for this is global.
_HOOK = "//VTK::PositionVC::Impl"
_STEP_BACK = f"{_HOOK}\n  gl_Position.z += 0.002 * gl_Position.w;\n"


def polydata(points: np.ndarray, corners: np.ndarray) -> Any:
    """Vertices, segments or triangles, by the width of `corners`."""
    import pyvista

    kind = ("verts", "lines", "faces")[corners.shape[1] - 1]
    return pyvista.PolyData(points, **{kind: np.c_[np.full(len(corners), corners.shape[1]), corners].ravel()})


class Scene:
    """Takes the model's scaled coordinates, and shows them at the mesh's own, where users add their things."""

    def __init__(self, model: Model, output: Output, *, cut: bool = False) -> None:
        screen.require_renderer()
        import pyvista

        self.model, self.output, self.flat = model, output, model.space < 3
        self.notes: list[str] = []
        self._view = _FLAT if self.flat else _VIEWS[model.axis] if cut or model.extent.min() < 0.2 else _WHOLE
        self._framed: list[np.ndarray] = []
        with screen.working_window():
            self.plotter = pyvista.Plotter(
                off_screen=not output.window,
                notebook=None if output.keep and output.path is None else False,
                window_size=[output.width, output.height],
                theme=pyvista.themes.DocumentTheme(),
                title="meshquad",
            )
        if hasattr(self.plotter.renderer, "SetUseOIT"):
            self.plotter.renderer.SetUseOIT(False)  # order-independent translucency makes lines jagged

    def add(self, data: Any, name: str, *, width: float = 1, **look: Any) -> None:
        """Add a PyVista data set. `width` is that of its lines or points, in pixels."""
        if data.n_points == 0:
            return
        surface = data.GetNumberOfPolys() > 0
        width = max(width * self.output.zoom, 1)
        look = {"lighting": surface and not self.flat, "ambient": 0.6, "diffuse": 0.46} | look
        if not look["lighting"]:
            look |= {"ambient": 0, "diffuse": 1}
        actor = self.plotter.add_mesh(
            data, name=name, line_width=width, point_size=width, show_scalar_bar=False, reset_camera=False, **look
        )
        placing = np.diag([self.model.scale] * 3 + [1.0])
        placing[:3, 3] = self.model.origin
        actor.user_matrix = placing
        if surface:
            actor.GetShaderProperty().AddVertexShaderReplacement(_HOOK, True, _STEP_BACK, False)
        self._framed.append(np.asarray(data.points))

    def add_simplices(self, simplices: Simplices, name: str, **look: Any) -> None:
        self.add(polydata(simplices.points, simplices.corners), name, **look)

    def add_lines(self, segments: np.ndarray, name: str, colour: str, width: float = 1, **look: Any) -> None:
        if len(segments):
            data = polydata(segments.reshape(-1, 3), np.arange(2 * len(segments)).reshape(-1, 2))
            self.add(data, name, color=colour, width=width, **look)

    def add_balls(self, points: np.ndarray, radii: np.ndarray, name: str, colour: str) -> None:
        import pyvista

        if len(points):
            cloud = pyvista.PolyData(points)
            cloud["radius"] = radii
            around = 32 if len(points) < 300 else 14
            ball = pyvista.Sphere(radius=1, theta_resolution=around, phi_resolution=3 if self.flat else around // 2 + 2)
            balls = cloud.glyph(geom=ball, scale="radius", orient=False)
            self.add(
                balls,
                name,
                color=colour,
                ambient=0.35,
                diffuse=0.8,
                specular=0.3,
                specular_power=25,
                interpolation="phong",
            )

    def add_cells(
        self,
        pieces: Sequence[Pieces],
        name: str,
        colours: np.ndarray | None = None,
        *,
        outline: bool = True,
        **look: Any,
    ) -> None:
        """Cells or facets with their edges. `colours` (n, 3) gives bytes for each, in the order they were listed."""
        if not pieces:
            return
        dim, geometry = pieces[0].shape.dim, self.model.geometry
        simplices = tessellate(geometry, pieces)
        if colours is not None:
            look |= {"scalars": colours[simplices.where], "rgb": True, "preference": "cell"}
        else:
            look = {"color": FILL if dim == 2 else EDGE} | look
        self.add_simplices(simplices, name, width=(10, 4, 1)[dim], **look)
        self._add_edges(pieces, name, outline)

    def _add_edges(self, pieces: Sequence[Pieces], name: str, outline: bool) -> None:
        """The outline, and the borders between cells if they can be told apart."""
        dim, count, geometry = pieces[0].shape.dim, sum(len(each.rows) for each in pieces), self.model.geometry
        inner = count <= (MOST_FACES if dim == 2 else 250 * self.model.space)
        if not inner:
            self.notes.append("The cells are too small to draw one by one")
        if dim == 2:
            lines = edges(geometry, pieces, inner=inner)
            if inner:
                self.add_lines(lines.all, f"{name} edges", INK, opacity=0.5 if count < 5000 else 0.25)
            if outline:
                self.add_lines(lines.outline, f"{name} outline", INK, 1.6)
        elif dim == 1 and inner:
            ends = [geometry.points.numpy()[each.block.vertices[each.rows].ravel()] for each in pieces]
            points = in_space(np.concatenate(ends))
            if self.model.space == 1:
                tick = np.array([0, 0.02 * np.ptp(points), 0])
                self.add_lines(np.stack([points - tick, points + tick], 1), f"{name} edges", INK, 1.6)
            else:
                self.add_balls(points, np.full(len(points), 0.004 * np.ptp(points, axis=0).max()), f"{name} edges", INK)

    def finish(self, title: str, key: np.ndarray | None = None, frames: Sequence[Sequence[str]] = ()) -> Any:
        """Add the captions, aim the camera and send the picture on its way.

        `key` is a legend or a colour bar. For an animation, `frames` names the actors that take turns.
        """
        output, plotter = self.output, self.plotter
        margin = round(_MARGIN * output.zoom)
        heading = captions.heading(output.title(title), self.notes, output.zoom)
        self._overlay(heading, "heading", (0, 1), (margin, -margin - len(heading)))
        if key is not None:
            self._overlay(key, "key", (1, 0.47), (-margin - key.shape[1], -len(key) // 2))
        self._aim(margin, 0 if key is None else key.shape[1] + margin, len(heading) + margin)
        if self.flat:
            plotter.enable_image_style()
        else:
            plotter.add_axes(viewport=(0, 0, 0.12, 0.18), color=INK)
        try:
            if frames and not output.wants_pixels:
                self._turn_to(0, frames)
                plotter.iren.initialize()  # a timer needs that
                plotter.add_timer_event(1 << 30, FRAME_MILLISECONDS, lambda step: self._turn_to(step + 1, frames))
            if frames and output.wants_pixels:
                output.deliver_frames([self._frame(number, frames) for number in range(len(frames))])
            elif output.wants_pixels:
                output.deliver(plotter.screenshot(return_img=True))
            elif not output.keep:
                plotter.show()
        finally:
            if not output.keep:
                plotter.close()
        return plotter if output.keep else None

    def _turn_to(self, number: int, frames: Sequence[Sequence[str]]) -> None:
        actors = self.plotter.actors
        for place, names in enumerate(frames):
            for name in actors.keys() & names:
                actors[name].SetVisibility(place == number % len(frames))

    def _frame(self, number: int, frames: Sequence[Sequence[str]]) -> np.ndarray:
        self._turn_to(number, frames)
        self.plotter.render()
        return self.plotter.screenshot(return_img=True)

    def _overlay(self, pixels: np.ndarray, name: str, anchor: tuple[float, float], offset: tuple[int, int]) -> None:
        """Pin an image `offset` pixels from a point of the window, so that it follows when that is resized."""
        import pyvista
        from vtkmodules.vtkRenderingCore import vtkActor2D, vtkCoordinate, vtkImageMapper

        image = pyvista.ImageData(dimensions=(pixels.shape[1], len(pixels), 1))
        image.point_data["colours"] = pixels[::-1].reshape(-1, 4)
        mapper, actor, corner = vtkImageMapper(), vtkActor2D(), vtkCoordinate()
        mapper.SetInputData(image)
        mapper.SetColorWindow(255)
        mapper.SetColorLevel(127.5)
        corner.SetCoordinateSystemToNormalizedViewport()
        corner.SetValue(*anchor)
        actor.SetMapper(mapper)
        actor.GetPositionCoordinate().SetReferenceCoordinate(corner)
        actor.SetPosition(*offset)
        self.plotter.add_actor(actor, name=name, reset_camera=False)

    def _aim(self, margin: int, right: int, top: int) -> None:
        """Fit all that was added into the room that the captions leave."""
        model, width, height = self.model, self.output.width, self.output.height
        frame = view_frame(*self._view)
        seen = np.concatenate([[each.min(1), each.max(1)] for each in (frame @ points.T for points in self._framed)])
        low, high = seen.min(0), seen.max(0)
        room = np.maximum([width - right - 3 * margin, height - top - 2 * margin], 1)
        pixel = float(((high - low)[:2] / room).max()) or 1 / height
        middle = model.origin + model.scale * ((low + high) / 2 @ frame)
        distance = 3 * model.scale * max(float(np.linalg.norm(high - low)), pixel * height)
        self.plotter.camera_position = [middle + distance * frame[2], middle, frame[1]]
        self.plotter.enable_parallel_projection()
        camera = self.plotter.camera
        camera.parallel_scale = model.scale * pixel * height / 2
        camera.SetWindowCenter(right / width, top / height)
        self.plotter.reset_camera_clipping_range()
