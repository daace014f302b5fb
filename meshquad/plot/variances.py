"""The picture of where a quadrature's variance comes from."""

from typing import Any

from ..diagnostics import cell_variances
from ..diagnostics.checks import checked_quadrature
from ..quadrature import Quadrature
from ..support.devices import cpu_default
from ..support.files import PathLike
from ..support.functions import Data
from .by_cell import coloured_cells, half_from
from .model import Cut, DisplayMesh
from .output import SIZE, Output
from .presenting import present
from .scene import Scene

_DECADES = 8  # that the colours span at most


@cpu_default
def plot_variance(
    integrand: Data,
    quadrature: Quadrature,
    *,
    draws: int | None = None,
    cut: Cut = None,
    at: Any = None,
    title: str | None = None,
    size: tuple[int, int] = SIZE,
    screenshot: PathLike | None = None,
    show: bool = True,
) -> Any:
    """Colour each cell by the variance of its part of the integral, as `cell_variances` measures it.

    The scale is logarithmic, and cells on which the rule is exact are grey.

    Parameters
    ----------
    integrand : formula or function
        As in `integrate`.
    quadrature : Quadrature
        The rule on its mesh. Its later draws are not affected.
    draws : int, optional
        How many draws measure the variances. By default between 10 and 1,000, with fewer on a large mesh.
    cut : "x", "y", "z" or bool, optional
        The axis across which a solid is opened, by default the thinnest. False leaves it whole.
    at : array_like (D,), optional
        The point that the cut passes through. By default the middle of the worst cell.
    title : str, optional
        Replaces the usual one. It is plain text, never markup.
    size : tuple of int
        The width and height in pixels. Text and lines scale with it.
    screenshot : path, optional
        An image to write (.png, .jpg, .tif or .bmp), or a page in which the picture turns (.html). Without it, the
        picture goes to a window or the notebook.
    show : bool
        If False, the plotter is returned, open, to add to.

    Returns
    -------
    pyvista.Plotter or None
        The plotter, if `show` is False.
    """
    mesh = checked_quadrature(quadrature).mesh
    model = DisplayMesh(mesh, cut, at)
    output = Output(screenshot, show, size, title)
    variances = cell_variances(integrand, quadrature, draws=draws)
    if model.may_open:
        model.is_open = True
    if at is None and variances.any():
        model.focus = model.centres[variances.argmax()]

    def draw() -> Scene:
        notes = []
        if variances.any():
            notes.append(
                f"The cells' variances add up to {variances.sum():.2g}, half of it from {half_from(variances)}"
            )
        if not variances.all():
            notes.append("In the grey cells the rule is exact")
        if model.is_open:
            notes.append(f"Cut open at {model.cut_name}")
        panel, key = coloured_cells(model, variances, "variance", _DECADES)
        return Scene(f"Variance of rule {quadrature.rule} in each cell", [panel], notes, key)

    return present(model, output, draw)
