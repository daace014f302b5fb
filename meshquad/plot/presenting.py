"""A scene's way to a file, a page, a window or the caller."""

from collections.abc import Callable
from typing import Any

from .model import DisplayMesh
from .output import Output
from .page import write_page
from .rendering import Rendering
from .scene import Scene
from .window import Controls


def present(
    model: DisplayMesh, output: Output, draw: Callable[[], Scene], redraw: Callable[[], None] | None = None
) -> Any:
    """Send a scene on its way, and return the plotter if the caller is to keep it.

    A window calls `draw` again after it has moved the model's cut, or after a key has made it call `redraw`.
    """
    scene = draw()
    if output.is_page:
        write_page(scene, output)
        if not output.keep:
            return None
    rendering = Rendering(model, output, scene)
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
