"""Where a picture goes: a file, a notebook, a window if the machine can show one, or back to the caller."""

import inspect
import io
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypedDict

import numpy as np

from ..support.errors import MeshquadError, listing, whole_number
from ..support.files import PathLike, replacing

_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow

window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
if window.SupportsOpenGL():
    print(window.GetClassName())
"""
_WINDOWLESS = ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow")
_CHOICE = "VTK_DEFAULT_OPENGL_WINDOW"

SIZE = (1280, 800)
IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
DRAWINGS = (".pdf", ".svg")
PAGE = ".html"
SCENES = (*IMAGES, PAGE)
CHARTS = IMAGES + DRAWINGS
ANIMATIONS = (".gif", PAGE)
FRAME_MILLISECONDS = 600
_TEXT_GROWTH = 0.4  # when a picture grows to hold more views, its text grows by this power of the factor
_SMALLEST, _LARGEST = 200, 8192  # pixels along a side

Arguments = ParamSpec("Arguments")
_OPTIONS_HELP = """\
title : str, optional
    Replaces the usual one. It is plain text, never markup.
size : tuple of int
    The width and height in pixels. Text and lines scale with it.
screenshot : path, optional
    The file to write: an image (.png, .jpg, .tif or .bmp), for a scene a page in which it turns (.html), or for a chart
    or a graph a drawing (.pdf or .svg). Without it, the picture goes to a window or the notebook.
show : bool
    If False, a scene's plotter or a chart's figure is returned, open, to add to.
"""


@cache
def _window_class() -> str | None:
    """Find the kind of VTK window that works here. A child process does that, since VTK crashes where none does."""
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE], stdin=subprocess.DEVNULL, capture_output=True, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise MeshquadError(f"Cannot find out whether this machine can draw pictures: {error}. Try again.") from error
    if b"ModuleNotFoundError" in child.stderr:
        raise MeshquadError("Pictures need PyVista and VTK. Install them with: pip install pyvista")
    words = child.stdout.decode(errors="replace").split()
    if child.returncode == 0 and words and words[-1].startswith("vtk"):
        return words[-1]
    return None


@contextmanager
def working_window() -> Iterator[None]:
    """Send VTK straight to the window that works, or it complains on standard error of each that does not."""
    name = _window_class()
    if name is None:
        raise MeshquadError(
            "Cannot draw pictures: VTK finds no working OpenGL here (no display, EGL or OSMesa). On Debian or Ubuntu, "
            'run "apt install libegl1 libegl-mesa0 libgl1-mesa-dri" or "apt install libosmesa6", then restart Python.'
        )
    choose = name in _WINDOWLESS and _CHOICE not in os.environ
    if choose:
        os.environ[_CHOICE] = name
    try:
        yield
    finally:
        if choose:
            del os.environ[_CHOICE]


def has_screen() -> bool:
    named = sys.platform in ("win32", "darwin") or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    # DISPLAY often outlives its server, as in a detached terminal.
    return bool(named) and _window_class() not in _WINDOWLESS


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class OutputOptions(TypedDict, total=False):
    """The keywords that every plot function takes, and hands to `Output`."""

    title: str | None
    size: tuple[int, int]
    screenshot: PathLike | None
    show: bool


def picture(function: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """Spell a plot function's `OutputOptions` out in its signature and its docstring, and refuse any other keyword."""
    *own, _ = inspect.signature(function).parameters.values()
    shared = [each for each in inspect.signature(Output).parameters.values() if each.kind is each.KEYWORD_ONLY]
    signature = inspect.Signature(own + shared, return_annotation=Any)

    @wraps(function)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Any:
        for name in options.keys() - signature.parameters.keys():
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        return function(*arguments, **options)

    vars(checked)["__signature__"] = signature
    checked.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("\nReturns\n", f"{_OPTIONS_HELP}\nReturns\n")
    return checked


class Output:
    """The options that all pictures share, checked before any work is done.

    Attributes
    ----------
    path : path or None
        The file to write.
    width, height : int
    zoom : float
        A factor on text and line widths, so that a larger picture is the same picture.
    keep : bool
        Whether the caller gets the plotter or the figure.
    window : bool
        Whether it is made for a window on a screen.
    """

    def __init__(
        self,
        formats: tuple[str, ...] = SCENES,
        *,
        title: str | None = None,
        size: tuple[int, int] = SIZE,
        screenshot: PathLike | None = None,
        show: bool = True,
    ) -> None:
        if screenshot is not None and not (
            isinstance(screenshot, str | os.PathLike) and Path(screenshot).suffix.lower() in formats
        ):
            raise MeshquadError(f'screenshot must be a path that ends in {listing(formats)}, not "{screenshot}".')
        if not isinstance(size, tuple | list) or len(size) != 2:
            raise MeshquadError(f"size must be a width and a height in pixels, such as {SIZE}, not {size!r}.")
        self.width, self.height = (whole_number("Each side of size", side, _SMALLEST) for side in size)
        if max(size) > _LARGEST:
            raise MeshquadError(f"Each side of size must be {_LARGEST} pixels or fewer, not {max(size)}.")
        self.zoom = min(self.width / SIZE[0], self.height / SIZE[1])
        self._may_grow = size is SIZE  # the default itself, and not a size that equals it
        self._title = title
        self.path = screenshot
        self.keep = not show
        self.window = screenshot is None and not in_notebook() and has_screen()
        if show and screenshot is None and not self.window and not in_notebook():
            raise MeshquadError(
                f'There is no screen to open a window on. Pass screenshot="picture{formats[0]}" to get a file.'
            )

    def make_room(self, factor: float) -> None:
        """Grow by a factor, with text that grows less, unless the user chose the size."""
        if self._may_grow:
            self.width, self.height = (round(side * factor) for side in SIZE)
            self.zoom = factor**_TEXT_GROWTH

    @property
    def is_page(self) -> bool:
        return self.path is not None and Path(self.path).suffix.lower() == PAGE

    @property
    def wants_pixels(self) -> bool:
        """Whether it ends as an image, in a file or in the notebook."""
        if self.path is not None:
            return not self.is_page
        return not self.keep and not self.window

    def title(self, default: str) -> str:
        return default if self._title is None else str(self._title)

    def deliver(self, pixels: np.ndarray) -> None:
        """Write an image (height, width, 3 or 4) to the file, or else show it in the notebook."""
        from PIL import Image

        image = Image.fromarray(np.ascontiguousarray(pixels[..., :3]))
        if self.path is None:
            from IPython.display import display

            display(image)
            return
        with replacing(self.path) as scratch:
            if scratch.suffix.lower() in (".jpg", ".jpeg"):
                image.save(scratch, quality=95)
            else:
                image.save(scratch)

    def deliver_frames(self, frames: list[np.ndarray]) -> None:
        """Do the same for the images of an animation, as a GIF that loops."""
        from PIL import Image

        content = io.BytesIO()
        first, *later = (Image.fromarray(np.ascontiguousarray(pixels[..., :3])).quantize() for pixels in frames)
        first.save(content, "GIF", save_all=True, append_images=later, duration=FRAME_MILLISECONDS, loop=0)
        if self.path is None:
            from IPython import display

            display.display(display.Image(content.getvalue()))
            return
        with replacing(self.path) as scratch:
            scratch.write_bytes(content.getvalue())
