"""What this machine can show a picture on."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from ..support.errors import MeshquadError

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
