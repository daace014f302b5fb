"""The inside of a `Mesh`, which the rest of the package reads through `core_of(mesh)`."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from ..support.errors import MeshError
from .blocks import Cells, frozen, make_blocks
from .groups import Group
from .locate import Locator
from .maps import Geometry
from .motion import DerivedPoints, MovingPoints
from .normals import Outward, outward_from_arrays, outward_from_node_order
from .pose import Pose
from .topology import Sides, Topology


class MeshCore:
    """Points and cells that are known to be valid, with all that is derived from them.

    Parameters
    ----------
    points : Tensor (P, D) or MovingPoints
    cells : dict
        By cell type, all of one dimension.
    make_groups : function
        Gives the groups, when they are first asked for.
    point_data, cell_data : dict
    name : str
    dim : int, optional
        That of the cells, which must be given if there may be none.

    Attributes
    ----------
    blocks : tuple of Block
        The cells, by type.
    motion : MovingPoints or None
    sides : Sides or None
        For a mesh of facets, where they lie in its parent.
    make_outward : function or None
        Gives the normals, if they come from a parent.
    """

    def __init__(
        self,
        points: torch.Tensor | MovingPoints,
        cells: Cells,
        make_groups: Callable[[], list[Group]],
        point_data: dict[str, np.ndarray],
        cell_data: dict[str, np.ndarray],
        name: str,
        dim: int | None = None,
    ) -> None:
        self.blocks = make_blocks(cells)
        self.motion: MovingPoints | None = None
        if isinstance(points, torch.Tensor):
            self._first_pose = Pose(Geometry(points, self.blocks))
        else:
            self.motion = points
            self._first_pose = self._pose_of(points)
        self._last_pose = self._first_pose
        self.make_groups = make_groups
        self.make_outward: Callable[[], Outward] | None = None
        self.sides: Sides | None = None
        self.dim = self.blocks[0].element.shape.dim if dim is None else dim
        self.point_data, self.cell_data, self.name = point_data, cell_data, name

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, and whatever ties a mesh to its file or, unless it moves, to its parent."""
        state = self.__dict__ | {"groups": self.groups, "make_groups": list}
        if self.make_outward is not None and not self.learnable:
            state["make_outward"] = self._outward_as_now()
        return {key: value for key, value in state.items() if key not in ("topology", "_fixed_outward")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for values in (*self.point_data.values(), *self.cell_data.values()):
            frozen(values)

    @property
    def points(self) -> np.ndarray:
        return self.pose.points

    @property
    def cells(self) -> Cells:
        return {block.element.name: block.cells for block in self.blocks}

    @property
    def n_cells(self) -> int:
        return sum(map(len, self.blocks))

    @property
    def parent_sides(self) -> Sides:
        """The `sides` of a mesh that is known to be one of facets."""
        assert self.sides is not None
        return self.sides

    @cached_property
    def groups(self) -> list[Group]:
        return self.make_groups()

    @property
    def learnable(self) -> bool:
        """Whether the points can move."""
        return self.motion is not None

    @property
    def pose(self) -> Pose:
        if self.motion is not None and self.motion.moves() != self._last_pose.moves:
            self._last_pose = self._pose_of(self.motion)
        return self._last_pose

    @property
    def geometry(self) -> Geometry:
        """The maps as they are now. On learnable points each has a graph of its own, for one backward pass."""
        if self.motion is None:
            return self._last_pose.geometry
        self.motion.moves()  # refuses a move that has spoilt the mesh
        with torch.enable_grad():
            return Geometry(self.motion.tensor(), self.blocks, learnable=True)

    @property
    def digest(self) -> str:
        return self.pose.digest

    @cached_property
    def topology(self) -> Topology:
        return Topology(self._first_pose.points, self.blocks)

    @property
    def locator(self) -> Locator:
        return self.pose.locator

    @property
    def outward(self) -> Outward:
        """The normals at the cells' nodes."""
        return self._find_outward() if self.learnable else self._fixed_outward

    def points_through(self, function: Callable[[torch.Tensor], torch.Tensor]) -> torch.Tensor | MovingPoints:
        """Give the points of a derived mesh, as a function of these. They move with them."""
        if self.motion is None:
            return function(self.geometry.points)
        return DerivedPoints(self.motion, function)

    def with_groups(self, groups: list[Group]) -> "MeshCore":
        """Give a twin with other groups. It shares whatever has been cached."""
        return self._twin(groups=groups)

    def snapshot(self) -> "MeshCore":
        """Give a twin as the points are now, without gradients."""
        twin = self._twin(motion=None, _last_pose=self.pose, groups=self.groups, make_groups=list)
        if self.make_outward is not None:
            twin.make_outward = self._outward_as_now()
        return twin

    def _twin(self, **changes: Any) -> "MeshCore":
        twin = MeshCore.__new__(MeshCore)
        twin.__dict__.update(self.__dict__, **changes)
        return twin

    def _pose_of(self, motion: MovingPoints) -> Pose:
        moves = motion.moves()
        return Pose(Geometry(motion.tensor().detach(), self.blocks), moves)

    @cached_property
    def _fixed_outward(self) -> Outward:
        return self._find_outward()

    def _find_outward(self) -> Outward:
        if self.make_outward is not None:
            return self.make_outward()
        if self.dim == 0:
            raise MeshError(f"{self.name} has no normals: it is not on the boundary.")
        return outward_from_node_order(self.geometry, self.topology, self.name)

    def _outward_as_now(self) -> Callable[[], Outward]:
        return partial(outward_from_arrays, [vectors.detach().numpy() for vectors in self.outward])
