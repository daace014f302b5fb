"""The inside of a `Mesh`, which the rest of the package reads through `mesh._core`.

Its points may follow a tensor of the user's, which an optimiser moves in place. A `Pose` holds what follows from one
position of them.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..support.devices import moved
from ..support.errors import MeshError
from . import maps
from .blocks import Block, Cells, as_array, chunks, frozen, make_blocks, used_points
from .groups import Group
from .locate import Locator
from .maps import CHUNK, Geometry
from .topology import Outward, Sides, Topology, outward_from_arrays, outward_from_node_order


class Pose:
    """One position of a mesh's points. It never changes and has no gradients: after a move, the mesh takes a new one.

    Parameters
    ----------
    geometry : Geometry
        On points that nothing else writes to.
    moves : int
        How often the points had moved by then.
    """

    def __init__(self, geometry: Geometry, moves: int = 0) -> None:
        self.geometry, self.moves = geometry, moves
        self.points = frozen(geometry.points.numpy())

    def __reduce__(self) -> tuple[type, tuple[Geometry, int]]:
        return Pose, (self.geometry, self.moves)

    @cached_property
    def cell_measures(self) -> np.ndarray:
        sizes = [torch.zeros(0, dtype=torch.float64)]
        for block in self.geometry.blocks:
            sizes += [self.geometry.measures(block, rows) for rows in chunks(len(block), CHUNK)]
        return frozen(torch.cat(sizes).numpy())

    @cached_property
    def cell_qualities(self) -> np.ndarray:
        return frozen(maps.qualities(self.geometry))

    @cached_property
    def digest(self) -> str:
        """A hash that tells meshes apart by their points and cells."""
        digest = hashlib.sha256()
        for array in (self.points, *(block.cells for block in self.geometry.blocks)):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.geometry)


class MovingPoints(Protocol):
    def moves(self) -> int:
        """Count the moves seen so far. It is an error if the last one has spoilt the mesh."""

    def tensor(self) -> Tensor:
        """Copy the points (P, D) as they are now, in float64 on the CPU, with a new graph to the user's tensor."""


class LearnablePoints:
    """The user's own tensor.

    Parameters
    ----------
    given : Tensor
        Of shape (P,) or (P, 1 to 3), of any dtype and on any device.
    space : int
        The mesh's number of coordinates, to which the tensor is cut or padded.
    blocks : sequence of Block
        The cells, which no move may invert.
    name : str
        What errors call the mesh.
    """

    def __init__(self, given: Tensor, space: int, blocks: Sequence[Block], name: str) -> None:
        self._given, self._space, self._blocks, self._name = given, space, blocks, name
        self._seen = as_array(given).copy()
        self._moves = 0
        self._signs = maps.jacobian_signs(self._geometry())

    def __getstate__(self) -> dict[str, Any]:
        # A leaf stays itself, so that a copy of a module and its mesh are still linked. No graph can be copied.
        leaf = self._given if self._given.is_leaf else self._given.detach().clone().requires_grad_()
        return self.__dict__ | {"_given": leaf}

    def moves(self) -> int:
        # The values are compared, since a change through `.data` or NumPy leaves torch's version counter as it was.
        now = as_array(self._given)
        if not np.array_equal(now, self._seen):
            self._check(now)
            self._seen = now.copy()
            self._moves += 1
        return self._moves

    def tensor(self) -> Tensor:
        return with_coordinates(self._given, self._space)

    def _geometry(self) -> Geometry:
        return Geometry(self.tensor().detach(), self._blocks)

    def _check(self, now: np.ndarray) -> None:
        name = f"{self._name}, whose points have moved"
        if now.shape != self._seen.shape:
            raise MeshError(f"{name}: their shape has changed from {self._seen.shape} to {now.shape}. Make a new Mesh.")
        points = now.reshape(len(now), -1).astype(np.float64)
        cells = {block.element.name: block.cells for block in self._blocks}
        maps.check_finite(points, cells, name)
        dropped = points[:, self._space :]
        if dropped.any() and dropped[used_points(cells, len(points))].any():
            raise MeshError(
                f"{name}: they have left the {('line', 'plane')[self._space - 1]} in which they lay, but the mesh has "
                f"kept only {self._space} of their coordinates. Make a new Mesh, or start slightly out of it."
            )
        geometry = self._geometry()
        maps.check_not_inverted(geometry, self._signs, name)
        maps.check_cells(geometry, name)


class DerivedPoints:
    """A function of another mesh's moving points, such as some of their rows. The function must pickle."""

    def __init__(self, parent: MovingPoints, function: Callable[[Tensor], Tensor]) -> None:
        self._parent, self._function = parent, function

    def moves(self) -> int:
        return self._parent.moves()

    def tensor(self) -> Tensor:
        return self._function(self._parent.tensor())


def with_coordinates(points: Tensor, space: int) -> Tensor:
    """Copy points (P,) or (P, 1 to 3) to float64 on the CPU, cut or padded with zeros to (P, `space`)."""
    points = moved(points).reshape(len(points), -1)
    return torch.nn.functional.pad(points, (0, space - points.shape[1])).contiguous()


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
