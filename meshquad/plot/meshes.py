"""The picture of a mesh and its groups."""

from collections.abc import Iterable
from typing import Any, Unpack

from ..mesh import Mesh
from ..mesh.groups import Key
from .display_mesh import Cut, DisplayMesh
from .groups import FEW_VIEWS, GroupColouring, chosen_groups
from .output import Output, OutputOptions, picture
from .rendering import present
from .scene import Scene

_VIEW_SIZE = 0.72  # of a usual picture's, for each of many views


@picture
def plot_mesh(
    mesh: Mesh,
    *,
    groups: bool | Key | Iterable[Key] = True,
    cut: Cut = None,
    at: Any = None,
    **options: Unpack[OutputOptions],
) -> Any:
    """Draw a mesh, with its groups in colour.

    The faces of a part in space are labelled, and a still picture has as many views as it takes to see them all.
    Such a picture grows, unless its `size` is given.

    Parameters
    ----------
    mesh : Mesh
        The mesh to draw. Curved cells are drawn curved.
    groups : bool, name, number or list of them
        The groups to colour. True takes all, less a CAD file's numbered ones that a named group covers.
    cut : "x", "y", "z" or bool, optional
        Opens a solid across that axis, or with True across the thinnest. By default that is done if a group lies
        inside, or if `at` is given.
    at : array_like (D,), optional
        The point that the cut passes through. By default the middle.

    Returns
    -------
    pyvista.Plotter or None
        The plotter, if `show` is False.

    Examples
    --------
    >>> import meshquad as mq
    >>> mq.plot_mesh(mq.box(4, "triangle"), groups=["left", "top"], screenshot="mesh.html")
    """
    model = DisplayMesh(mesh, cut, at)
    colouring = GroupColouring(model, chosen_groups(mesh, groups))
    output = Output(**options)
    if model.may_open:
        model.is_open = at is not None or colouring.hides_a_group()
    several_views = output.wants_pixels and not output.keep and cut is None and not model.is_open

    def draw() -> Scene:
        scene = colouring.scene(several_views)
        if len(scene.panels) > FEW_VIEWS:
            output.make_room(len(scene.panels) ** 0.5 * _VIEW_SIZE)
        return scene

    return present(model, output, draw)
