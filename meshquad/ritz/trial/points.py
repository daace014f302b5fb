"""Finding a user's points in the mesh."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...mesh.blocks import as_array
from ...problems import Formulation
from ...quadrature import Draw
from ...quadrature.mapped import LocatedPoints, lie_in, points_at, points_of
from ...support.devices import moved
from ...support.errors import MeshquadError

# As shares of the coordinates' size, how far rounding may have moved a point.
FLOAT32_SLACK, FLOAT64_SLACK = 2e-7, 1e-14
OFF_PLANE = 1e-9  # of the mesh's length, in a coordinate that the mesh lacks


class Found(NamedTuple):
    """Of N given points, those that lie in the mesh."""

    located: LocatedPoints
    inside: np.ndarray  # (N,)

    def with_graph(self, x: Any) -> Tensor:
        """Give the located points (K, D), with the graph of the given ones if those are a tensor."""
        if not isinstance(x, Tensor) or not x.requires_grad:
            return self.located.x.clone().requires_grad_()
        columns = x[:, None] if x.ndim == 1 else x
        own = moved(columns[torch.from_numpy(self.inside), : self.located.x.shape[1]])
        return self.located.x + (own - own.detach())

    def spread(self, values: Tensor) -> Tensor:
        """Turn values (K, ...) at the located points into values (N, ...), which are NaN outside."""
        if self.inside.all():
            return values.contiguous()
        full = values.new_full((len(self.inside), *values.shape[1:]), torch.nan)
        full[torch.from_numpy(self.inside)] = values
        return full


def nodes_of(x: Any) -> Any:
    """Give a `Draw`'s nodes, one draw after another, or any other points as they are."""
    return x.nodes.flatten(0, -2) if isinstance(x, Draw) else x


def locate(formulation: Formulation, x: Any) -> Found:
    """Locate points (N, D), or the nodes of a `Draw`. One over the problem's own mesh knows its cells already.

    If the shape varies, the points lie in the member's, and are located as the points of the mesh that move there.
    """
    mesh = formulation.mesh
    space = mesh.points.shape[1]
    given = as_array(nodes_of(x))
    if isinstance(x, Draw) and given.shape[1] > space and x.reference.shape[-1] <= mesh.dim and given[:, space:].any():
        raise MeshquadError(
            f"The draw's nodes have {given.shape[1]} coordinates, and {mesh.name} has {space}. "
            f"To ignore the others, give draw.nodes[:, :{space}]."
        )
    points = given[:, None] if given.ndim == 1 and space == 1 else given
    if points.ndim != 2 or not space <= points.shape[1] <= 3 or points.dtype.kind not in "iuf":
        raise MeshquadError(f"The points must be real numbers of shape (N, {space}), not of shape {given.shape}.")

    size = np.abs(formulation.domain.extent).max()
    if points.dtype == np.float32:
        draw_slack, search_slack = size * 4 * FLOAT32_SLACK, size * FLOAT32_SLACK
    else:
        draw_slack, search_slack = size * FLOAT64_SLACK, 0.0
    morph = formulation.domain.morph
    if isinstance(x, Draw) and morph is None:
        claimed = points_of(x)
        if lie_in(mesh, claimed, draw_slack).all():
            return Found(claimed, np.ones(len(points), bool))
    locator = mesh._locator if morph is None else morph.pose(formulation.values).locator
    cells, reference = locator.locate(points[:, :space].astype(np.float64), search_slack)
    inside = (cells >= 0) & (np.abs(points[:, space:]) <= OFF_PLANE * formulation.domain.length).all(1)
    return Found(points_at(mesh, cells[inside], reference[inside]), inside)
