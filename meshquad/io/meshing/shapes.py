"""Ready shapes, and polygons from coordinates. Each is a short gmsh script at about unit size, scaled afterwards."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...mesh import Mesh
from ...support.errors import MeshError, positive_number
from .gmsh_models import mesh_of_model
from .gmsh_process import checked_size, run_gmsh
from .outlines import check_outlines, checked_outline

_ROUND = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeFromCurvature = 12;'


def disk(radius: float = 1.0, *, size: float | None = None, order: int = 2) -> Mesh:
    """Mesh a disk about the origin with triangles.

    Parameters
    ----------
    radius : float, default 1
        The disk's radius.
    size : float, optional
        The length that edges aim at, by default a fifth of the radius.
    order : int, default 2
        1 for straight cells, and 2 or 3 for curved ones.

    Returns
    -------
    Mesh
        With the boundary "wall".

    Examples
    --------
    >>> import meshquad as mq
    >>> round(mq.disk().measure, 3)  # π
    3.142
    """
    radius = _length("radius", radius)
    script = f"{_ROUND} Disk(1) = {{0, 0, 0, 1}}; Physical Curve(1) = {{1}};"
    if size is None:
        size = radius / 5
    return _mesh(script, ["wall"], "the disk", size, order, radius)


def annulus(inner: float = 0.5, outer: float = 1.0, *, size: float | None = None, order: int = 2) -> Mesh:
    """Mesh the ring between two circles about the origin with triangles.

    Parameters
    ----------
    inner, outer : float, default 0.5 and 1
        The two radii.
    size : float, optional
        The length that edges aim at, by default a sixth of the outer radius, or the ring's width if that is less.
    order : int, default 2
        1 for straight cells, and 2 or 3 for curved ones.

    Returns
    -------
    Mesh
        With the boundaries "inner" and "outer".
    """
    inner, outer = _length("inner", inner), _length("outer", outer)
    if inner >= outer:
        raise MeshError(f"An annulus's inner radius must be below its outer one, but they are {inner:g} and {outer:g}.")
    script = (
        f"{_ROUND} Circle(1) = {{0, 0, 0, {inner / outer!r}}}; Circle(2) = {{0, 0, 0, 1}};"
        "Curve Loop(1) = {1}; Curve Loop(2) = {2}; Plane Surface(1) = {2, 1};"
        "Physical Curve(1) = {1}; Physical Curve(2) = {2};"
    )
    if size is None:
        size = min(outer / 6, outer - inner)
    return _mesh(script, ["inner", "outer"], "the annulus", size, order, outer)


def ball(radius: float = 1.0, *, size: float | None = None, order: int = 2) -> Mesh:
    """Mesh a ball about the origin with tetrahedra.

    Parameters
    ----------
    radius : float, default 1
        The ball's radius.
    size : float, optional
        The length that edges aim at, by default a third of the radius.
    order : int, default 2
        1 for straight cells, and 2 or 3 for curved ones.

    Returns
    -------
    Mesh
        With the boundary "wall".
    """
    radius = _length("radius", radius)
    script = f"{_ROUND} Sphere(1) = {{0, 0, 0, 1}}; Physical Surface(1) = {{1}};"
    if size is None:
        size = radius / 3
    return _mesh(script, ["wall"], "the ball", size, order, radius)


def l_shape(*, size: float | None = None, order: int = 1) -> Mesh:
    """Mesh [-1, 1]² less [0, 1]² with triangles.

    Parameters
    ----------
    size : float, optional
        The length that edges aim at, by default 0.2.
    order : int, default 1
        The order of the cells, from 1 to 3. They are straight at any order.

    Returns
    -------
    Mesh
        The two sides that meet at the origin are the boundary "inner", and the other four are "outer".
    """
    corners = np.array([(0, 0), (0, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)], float)
    return _polygon([corners], ["inner", *4 * ["outer"], "inner"], "the L-shape", size, order)


def polygon(
    corners: Any,
    *,
    holes: Sequence[Any] | Mapping[str, Any] = (),
    sides: str | Sequence[str] = "outer",
    size: float | None = None,
    order: int = 1,
) -> Mesh:
    """Mesh a polygon in the plane, which may have holes, with triangles.

    Parameters
    ----------
    corners : array_like (n, 2)
        In order along the wall, either way round.
    holes : list or dict of array_like (m, 2), optional
        The corners of each hole. A dict names their walls, and in a list they are "hole_1", "hole_2" and so on.
    sides : str or list of str, default "outer"
        One name for the whole outer wall, or one for each side, starting with that from the first corner to the
        second. Sides may share a name.
    size : float, optional
        The length that edges aim at, by default a tenth of the longer side of the bounding box.
    order : int, default 1
        The order of the cells, from 1 to 3. They are straight at any order.

    Returns
    -------
    Mesh
        With a boundary for each name.

    Raises
    ------
    MeshError
        If sides cross, or a hole touches a wall or lies outside.

    Examples
    --------
    >>> import meshquad as mq
    >>> ramp = mq.polygon([(0, 0), (4, 0), (0, 3)], sides=["floor", "slope", "wall"])
    >>> round(ramp.measure, 9), round(ramp.group("slope").measure, 9)
    (6.0, 5.0)
    """
    if not isinstance(holes, Mapping):
        if not isinstance(holes, Sequence | np.ndarray):
            raise MeshError(f"holes must be a list of polygons, or a dict of them by name, not {holes!r}.")
        holes = {f"hole_{number}": hole for number, hole in enumerate(holes, 1)}
    labels = ["the polygon", *(f'the hole "{name}"' for name in holes)]
    outlines = [checked_outline(each, label) for each, label in zip([corners, *holes.values()], labels, strict=True)]
    check_outlines(outlines, labels)
    count = len(outlines[0])
    names = [sides] * count if isinstance(sides, str) or not np.iterable(sides) else list(sides)
    if isinstance(sides, Mapping) or len(names) != count:
        raise MeshError(f"The polygon has {count} sides, so sides must be one name or a list of {count} names.")
    for name, hole in zip(holes, outlines[1:], strict=True):
        names += [name] * len(hole)
    if wrong := [name for name in names if not isinstance(name, str) or not name.strip()]:
        raise MeshError(f'The name of a side or a hole must be a text, such as "wall", not {wrong[0]!r}.')
    return _polygon(outlines, names, "the polygon", size, order)


def _length(name: str, value: object) -> float:
    return positive_number(name, value, "a length above 0")


def _polygon(outlines: list[np.ndarray], sides: list[str], name: str, size: float | None, order: int) -> Mesh:
    """Mesh checked outlines, of which the first is the outer one. `sides` has a name for each side of all."""
    span = float(np.ptp(outlines[0], axis=0).max())
    scale = 2.0 ** round(np.log2(span))  # a power of two, so that the corners come back exactly
    corners = np.concatenate(outlines) / scale
    lines = ["Geometry.AutoCoherence = 0;"]
    lines += [f"Point({i}) = {{{x!r}, {y!r}, 0}};" for i, (x, y) in enumerate(corners.tolist(), 1)]
    last = 0
    for loop, outline in enumerate(outlines, 1):
        first, last = last + 1, last + len(outline)
        lines += [f"Line({i}) = {{{i}, {i + 1}}};" for i in range(first, last)]
        lines.append(f"Line({last}) = {{{last}, {first}}};")
        lines.append(f"Curve Loop({loop}) = {{{first}:{last}}};")
    lines.append(f"Plane Surface(1) = {{1:{len(outlines)}}};")
    members: dict[str, list[str]] = {}
    for i, side in enumerate(sides, 1):
        members.setdefault(side, []).append(str(i))
    lines += [f"Physical Curve({i}) = {{{', '.join(each)}}};" for i, each in enumerate(members.values(), 1)]
    return _mesh("\n".join(lines), list(members), name, checked_size(size) or span / 10, order, scale)


def _mesh(script: str, names: list[str], name: str, size: float, order: int, scale: float) -> Mesh:
    """Run a script, and give its groups 1, 2, ... these `names`. They stay out of it, since they may hold anything."""
    with tempfile.TemporaryDirectory(prefix="meshquad-") as scratch:
        file = Path(scratch, "shape.geo")
        file.write_text(script + "\n", encoding="ascii")
        model = run_gmsh("shape", str(file), name, size, order, scale)
    groups = [(names[number - 1], number, dim, tags) for _, number, dim, tags in model["groups"]]
    return mesh_of_model(model | {"groups": groups}, name)
