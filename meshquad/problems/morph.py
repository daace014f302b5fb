"""Shapes that vary with a family's parameters, as moves of the points of one mesh.

The named boundaries get their displacements d. The other points follow by the weighted harmonic extension,
div(w ∇d) = 0, in which those of other boundaries may slide along whatever is flat or straight. The weight w is raised
where the cells are strained most, as in the 4-Laplacian, so that they seldom fold. It is found once, and so the
extension is one linear map for all members.

A member's cells are the same reference cells as the mesh's, so one draw and one trial function serve every shape. The
energy takes the moved nodes, and the Jacobian of the move.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from ..cells.gauss import gauss_rule
from ..mesh import Mesh
from ..mesh.blocks import make_blocks
from ..mesh.faces import sides_of_group
from ..mesh.maps import Geometry, check_cells, check_not_inverted, dual_basis, jacobian_signs, reference_of, stretch
from ..mesh.points import Pose
from ..mesh.topology import side_cells
from ..quadrature.mapped import LocatedPoints
from ..support.derivatives import linear
from ..support.errors import MeshError, MeshquadError, MeshquadWarning, filtering
from ..support.functions import Data, PointFunction, format_point
from .data import Datum
from .family import Member, Parameters, describe_member
from .terms import Coefficients, Term
from .values import Parametric, by_keyword, names_in


@dataclass(frozen=True)
class MorphOptions:
    reweightings: int = 5
    """Of the extension, towards the 4-Laplacian."""
    tried_members: int = 64
    """A range is tried for folds on up to so many of its corners, and on half as many members inside it."""
    flat: float = 1e-10
    """The square of the angle by which the facets round a point may differ, and it still slides along them."""


OPTIONS = MorphOptions()


class Morph:
    """Moves the points of a mesh for each member.

    Parameters
    ----------
    mesh : Mesh
    displacements : dict
        By boundary, a list of formulas or a function, of the unmoved points and the parameters.
    parameters : Parameters

    Attributes
    ----------
    names : list of str
        The parameters that it uses.
    moving : ndarray (P,)
        Whether each point moves at all.
    """

    def __init__(self, mesh: Mesh, displacements: Mapping[Any, Data], parameters: Parameters) -> None:
        if not isinstance(displacements, Mapping) or not displacements:
            example = '{"bore": ["r*x", "r*y"]}'
            raise MeshquadError(f"morph must be a dict of displacements by boundary, such as {example}.")
        self._mesh, self._parameters = mesh, parameters
        self._size = float(np.ptp(mesh.points, axis=0).max())
        self._groups, used = [], set()
        for key, data in displacements.items():
            nodes = nodes_on(mesh, sides_of_group(mesh, key))
            function = _Displacement(data, f'morph on "{key}"', mesh.points.shape[1], list(parameters.ranges))
            self._groups.append((key, nodes, function))
            used.update(function.names)
        self.names = [name for name in parameters.ranges if name in used]
        if not self.names:
            raise MeshquadError("morph uses no parameter, so every member would have the same shape.")
        self._given, self._firsts, self._places = np.unique(
            np.concatenate([nodes for _, nodes, _ in self._groups]), return_index=True, return_inverse=True
        )
        self._directions = _free_directions(mesh, self._given)
        self._signs = jacobian_signs(mesh._geometry)
        self._last: tuple[list[float], Pose] | None = None

        tried = self._tried_members()
        self._weights = np.ones(mesh.n_cells)
        extremes = [self._on_boundaries(member).numpy() for member in tried[: 2 ** min(len(self.names), 3)]]
        for _ in range(OPTIONS.reweightings):
            strains = np.max([_mean_square_gradients(mesh, self._extend(each)) for each in extremes], 0)
            self._weights = np.sqrt(self._weights * (0.01 + strains / (strains.mean() or 1)))
            del self._system
        self.moving = np.zeros(len(mesh.points), bool)
        for member in tried:
            self.moving |= np.abs(self.geometry(member).points.numpy() - mesh.points).max(1) > 1e-12 * self._size

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_system"} | {"_last": None}

    def member_at(self, scaled: Any) -> Member:
        """Give the member whose `names` have these scaled values, and whose other parameters are at their middles."""
        point = torch.zeros(len(self._parameters), dtype=torch.float64)
        point[[list(self._parameters.ranges).index(name) for name in self.names]] = torch.tensor(scaled).double()
        return self._parameters.unscaled(point)

    def _tried_members(self) -> list[Member]:
        count, random = len(self.names), np.random.default_rng(0)
        if 2**count <= OPTIONS.tried_members:
            corners = random.permutation(list(itertools.product((-1, 1), repeat=count)))
        else:
            corners = random.choice((-1, 1), (OPTIONS.tried_members, count))
        return [
            self.member_at(each) for each in (*corners, *random.uniform(-1, 1, (OPTIONS.tried_members // 2, count)))
        ]

    def _on_boundaries(self, member: Member) -> Tensor:
        """Give the displacements (n, D) of the named boundaries' points. Refuse two that differ where they meet."""
        points = self._mesh._geometry.points
        listed = torch.cat([function(points[nodes], member) for _, nodes, function in self._groups])
        gaps = (listed - listed[self._firsts][self._places]).detach().abs().amax(1)
        if gaps.max() > 1e-9 * self._size:
            point = self._given[self._places[int(gaps.argmax())]]
            one, other = [key for key, nodes, _ in self._groups if point in nodes][:2]
            raise MeshquadError(
                f'morph moves "{one}" and "{other}" apart where they meet, at {format_point(points[point])}, with '
                f"{describe_member(member)}. Give them displacements that agree there."
            )
        return listed[self._firsts]

    @cached_property
    def _system(self) -> tuple[Any, Any]:
        """The factors of the free points' stiffness, and its coupling to the given ones."""
        space = self._mesh.points.shape[1]
        coupled = self._directions.T @ sparse.kron(_stiffness(self._mesh, self._weights), sparse.eye(space), "csr")
        free = coupled @ self._directions
        free += 1e-13 * sparse.diags(free.diagonal())  # a body that nothing holds then stays where it is
        factors = splu(free.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return factors, coupled.tocsc()[:, (space * self._given[:, None] + np.arange(space)).ravel()]

    def _extend(self, given: np.ndarray) -> np.ndarray:
        factors, coupling = self._system
        field = -(self._directions @ factors.solve(coupling @ given.ravel())).reshape(-1, given.shape[1])
        field[self._given] = given
        return field

    def _transpose(self, cotangents: np.ndarray) -> np.ndarray:
        factors, coupling = self._system
        pulled = coupling.T @ factors.solve(self._directions.T @ cotangents.ravel())
        return cotangents[self._given] - pulled.reshape(-1, cotangents.shape[1])

    def _points(self, member: Member) -> Tensor:
        field = linear(self._extend, self._transpose, self._on_boundaries(member))
        return self._mesh._geometry.points + field[self._mesh._topology.vertex_ids]

    def pose(self, member: Member) -> Pose:
        """Give a member's cells, with no graph. Refuse a member in which one folds."""
        key, last = [member[name].item() for name in self.names], self._last
        if last is not None and last[0] == key:
            return last[1]
        with torch.no_grad():
            pose = Pose(Geometry(self._points(member), self._mesh._blocks))
        try:
            check_not_inverted(pose.geometry, self._signs, self._mesh.name)
            if not all(block.element.always_affine for block in self._mesh._blocks):
                with filtering("ignore", category=MeshquadWarning):
                    check_cells(pose.geometry, self._mesh.name)
        except MeshError as error:
            values = describe_member({name: member[name] for name in self.names})
            raise MeshquadError(
                f"With {values}, morph folds a cell of {str(error).partition('. ')[0]}. "
                "Narrow the ranges, or mesh a shape nearer their middle."
            ) from None
        self._last = key, pose
        return pose

    def geometry(self, member: Member) -> Geometry:
        """Give the maps of a member's cells, with a graph to its values."""
        geometry = self.pose(member).geometry
        if torch.is_grad_enabled() and any(member[name].requires_grad for name in self.names):
            return Geometry(self._points(member), geometry.blocks, learnable=True)
        return geometry

    def mesh(self, member: Member) -> Mesh:
        """Give a member's mesh, with the same cells, groups and data."""
        mesh, points = self._mesh, self.pose(member).geometry.points
        data = dict(mesh.point_data), dict(mesh.cell_data)
        return Mesh._unchecked(points, mesh.cells, mesh._groups.copy, *data, mesh.name)

    def coordinates(self, x: Tensor, member: Member) -> Tensor:
        """Move points (N, D) of the mesh, with a graph to them. Any that lie outside it stay."""
        cells, reference = self._mesh._locator.locate(x.detach().numpy())
        rows = np.flatnonzero(cells >= 0)
        reference = reference_of(self._mesh._geometry, cells[rows], reference[rows], x[rows])
        return x.index_copy(0, torch.from_numpy(rows), self.geometry(member).at(cells[rows], reference)[0])

    def move(self, located: LocatedPoints, member: Member) -> "Move":
        before = self._mesh._geometry.at(located.cells, located.reference)[1]
        x, after = self.pose(member).geometry.at(located.cells, located.reference)
        duals = dual_basis(after).permute(1, 2, 0)
        before, after = before.permute(1, 2, 0), after.permute(1, 2, 0)
        return Move(x, (duals[:, :, None] * before[:, None]).sum(0), stretch(after) / stretch(before))


class Move(NamedTuple):
    """Where N points go, for a move whose gradient is F."""

    x: Tensor  # (N, D)
    cofactors: Tensor  # (D, D, N) F⁻ᵀ, which turns a gradient on the mesh into one on the moved shape
    determinants: Tensor  # (N,)

    def of_facets(self, normals: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Give the factors (N,) on the measure, and any normals (N, D) as they have turned, by Nanson's formula."""
        if normals is None:
            return self.determinants, None
        turned = (self.cofactors * normals.T).sum(1)
        lengths = turned.square().sum(0).sqrt()
        return self.determinants * lengths, (turned / lengths).T


def with_gradients_by(matrices: Tensor, jets: Tensor) -> Tensor:
    """Multiply the gradients among jets (..., 1 + D, N or 1) by matrices (D, D, N)."""
    gradients = matrices[:, 0] * jets[..., 1:2, :]
    for axis in range(1, len(matrices)):
        gradients = torch.addcmul(gradients, matrices[:, axis], jets[..., 1 + axis, None, :])
    return torch.cat([jets[..., :1, :].expand_as(gradients[..., :1, :]), gradients], -2)


class MovedTerm(Parametric):
    """One member's term at some points, as a function of the jets on the unmoved mesh."""

    def __init__(self, term: Term, move: Move) -> None:
        self._term, self._move = term, move

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        measures, normals = self._move.of_facets(normals)
        data = self._term.coefficients(self._move.x, cells, normals)
        return data | {"cofactors": self._move.cofactors, "measures": measures}

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        return self._term.density(data, with_gradients_by(data["cofactors"], jets)) * data["measures"]

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        derivative = self._term.derivative(data, with_gradients_by(data["cofactors"], jets))
        return with_gradients_by(data["cofactors"].transpose(0, 1), derivative) * data["measures"]

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        root = self._term.root(data, with_gradients_by(data["cofactors"], jets))
        return with_gradients_by(data["cofactors"].transpose(0, 1), root) * data["measures"].sqrt()


class MovedDatum(Datum):
    """Dirichlet data that the trial function reads at points of the unmoved mesh, and that mean the moved ones."""

    def __init__(self, datum: Datum, morph: Morph) -> None:
        vars(self).update(vars(datum))
        self._morph = morph
        self.changeable = True

    def at(self, values: Mapping[str, Any]) -> Self:
        return Parametric.at(self, values)

    def _arguments(self, x: Tensor, *rest: Any) -> list[Tensor]:  # type: ignore[override]
        return [self._morph.coordinates(x, self._values), *super()._arguments(x, *rest)[1:]]


class _Displacement:
    """One boundary's displacement (N, D), as a function of its unmoved points and of a member."""

    def __init__(self, data: Data, label: str, space: int, known: list[str]) -> None:
        self.names = names_in(data, known)
        if isinstance(data, list | tuple) and len(data) != space:
            raise MeshquadError(f"{label} must have {space} components, not {len(data)}.")
        entries = [(each, ()) for each in data] if isinstance(data, list | tuple) else [(data, (space,) * (space > 1))]
        self._functions = [
            PointFunction(by_keyword(each, known), label, shape, names_in(each, known)) for each, shape in entries
        ]

    def __call__(self, x: Tensor, member: Member) -> Tensor:
        columns = [each(x, *(member[name] for name in each.fields)) for each in self._functions]
        return torch.column_stack(columns)


def nodes_on(mesh: Mesh, sides: np.ndarray) -> np.ndarray:
    """List the points of some sides, by the topology's `vertex_ids`."""
    facets = side_cells(mesh._blocks, mesh._topology.sides.take(sides))[0]
    nodes = np.concatenate([np.zeros(0, int), *(each.ravel() for each in facets.values())])
    return np.unique(mesh._topology.vertex_ids[nodes])


def _free_directions(mesh: Mesh, given: np.ndarray) -> Any:
    """Give the directions in which the points may follow, as the columns of a sparse matrix (P D, k).

    A point of the boundary moves along all its facets at once. It stays if it marks the edge of a group on a flat face.
    """
    topology, (count, space) = mesh._topology, mesh.points.shape
    ids, outer = topology.vertex_ids, np.flatnonzero(topology.is_boundary)
    across = np.zeros((count, space, space))  # the sum of the projections across each point's facets
    for block in make_blocks(side_cells(mesh._blocks, topology.sides.take(outer))[0]):
        tangents = mesh._geometry.evaluate(block, slice(None), torch.from_numpy(block.element.nodes))[1]
        projections = np.eye(space) - (dual_basis(tangents).mT @ tangents).mean(1).numpy()
        np.add.at(across, ids[block.cells], projections[:, None])
    sizes, directions = np.linalg.eigh(across)
    free = sizes < OPTIONS.flat

    stays = np.ones(count, bool)
    for block in mesh._blocks:
        stays[ids[block.cells]] = False
    stays[given] = True
    on_flat_face = free.sum(1) == mesh.dim - 1
    for group in mesh._groups:
        if group.dim == mesh.dim or not group.cells:
            continue
        marks = np.unique(ids[np.concatenate([each.ravel() for each in group.cells.values()])])
        if group.dim == mesh.dim - 1:
            others = outer[~np.isin(outer, topology.find(group.cells))]
            marks = np.intersect1d(marks, nodes_on(mesh, others))
        stays[marks] |= on_flat_face[marks] | (group.dim == 0)

    points, columns = np.nonzero(free & ~stays[:, None])
    rows = space * points[:, None] + np.arange(space)
    entries = directions[points, :, columns].ravel(), (rows.ravel(), np.repeat(np.arange(len(points)), space))
    return sparse.csr_array(entries, shape=(count * space, len(points)))


def _cell_matrices(mesh: Mesh) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give each block's points (C, n), and the means (C, n, n) of the products of its shape functions' gradients."""
    found = []
    for block in mesh._blocks:
        element = block.element
        nodes, shares = map(
            torch.from_numpy, gauss_rule(element.shape, 0 if element.always_affine else 2 * element.order)
        )
        gradients = dual_basis(mesh._geometry.evaluate(block, slice(None), nodes)[1]).mT @ element.basis(nodes)[:, 1:]
        means = torch.einsum("j,cjdm,cjdn->cmn", shares, gradients, gradients)
        found.append((mesh._topology.vertex_ids[block.cells], means.numpy()))
    return found


def _stiffness(mesh: Mesh, weights: np.ndarray) -> Any:
    total = sparse.csr_array((len(mesh.points),) * 2)
    for block, (cells, means) in zip(mesh._blocks, _cell_matrices(mesh), strict=True):
        factors = (weights * mesh.cell_measures)[block.start : block.start + len(block), None, None]
        rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None])
        total += sparse.csr_array(((factors * means).ravel(), (rows.ravel(), columns.ravel())), shape=total.shape)
    return total


def _mean_square_gradients(mesh: Mesh, field: np.ndarray) -> np.ndarray:
    return np.concatenate(
        [((means @ field[cells]) * field[cells]).sum((1, 2)) for cells, means in _cell_matrices(mesh)]
    )
