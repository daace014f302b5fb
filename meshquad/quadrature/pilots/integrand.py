"""The integrand as the rules see it: a real vector function on each patch's reference cell.

The user's function may name the point and cell data that are stored in the mesh.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...mesh import Geometry, Mesh
from ...mesh.blocks import by_block, chunks
from ...mesh.maps import interpolate, stretch
from ...mesh.topology import unit_normals
from ...support.devices import default_device, moved
from ...support.errors import MeshquadError, listing, suggest, warn
from ...support.formula import BUILT_IN_NAMES
from ...support.functions import Data, PointFunction, signature_of
from ..mapped import Draw
from ..patches import Patches, whole_cells


class MeshField:
    """One stored array. Point data is interpolated by the cells' shape functions."""

    def __init__(self, mesh: Mesh, name: str) -> None:
        self.at_points = name in mesh.point_data
        if self.at_points and name in mesh.cell_data:
            raise MeshquadError(f'{mesh.name} has both point data and cell data named "{name}". Rename one of them.')
        self.values = (mesh.point_data if self.at_points else mesh.cell_data)[name]
        if self.values.dtype.kind not in "biufc":
            raise MeshquadError(f'The data "{name}" of {mesh.name} is not numbers.')
        if name in BUILT_IN_NAMES:
            warn(f'In the integrand, "{name}" means the data of that name in {mesh.name}.')
        self._blocks = mesh._blocks
        self.shape = () if self.values.shape[1:] == (1,) else self.values.shape[1:]
        self._dtype = np.result_type(self.values.dtype, np.float64)

    def __call__(self, patches: Patches, reference: Tensor) -> Tensor:
        """Give the values (J C, ...) at points (J, C, d) in the reference cells of the patches' cells."""
        rows = patches.block.cells[patches.rows] if self.at_points else patches.cells[:, None]
        nodal = torch.from_numpy(self.values[rows].astype(self._dtype)).reshape(*rows.shape, -1)
        if not self.at_points:
            return nodal[:, 0].repeat(len(reference), 1).view(-1, *self.shape)
        basis = patches.block.element.basis(reference)[:, :, 0].to(nodal.dtype)
        return torch.einsum("jcn,cnk->jck", basis, nodal).reshape(-1, *self.shape)

    def at(self, cells: np.ndarray, reference: Tensor | None) -> Tensor:
        """Give the values (N, ...) at one point (N, d) in each of `cells` (N,). Cell data need no points."""
        if not self.at_points:
            return torch.from_numpy(self.values[cells].astype(self._dtype)).view(len(cells), *self.shape)
        assert reference is not None
        found = torch.from_numpy(np.empty((len(cells), *self.shape), self._dtype))
        for block, where, rows in by_block(self._blocks, cells):
            nodal = torch.from_numpy(self.values[block.cells[rows]].astype(self._dtype))
            basis = block.element.basis(reference[where])[:, 0].to(nodal.dtype)
            found[where] = torch.einsum("cn,cn...->c...", basis, nodal).view(len(rows), *self.shape)
        return found


def bind(
    data: Data,
    mesh: Mesh,
    label: str = "the integrand",
    shape: tuple[int, ...] | None = None,
    hidden: Collection[str] = (),
    others: Collection[str] = (),
) -> tuple[PointFunction, bool, list[MeshField]]:
    """Make a function of the user's data, and find the stored arrays that it names.

    Parameters
    ----------
    data : number, str, list or callable
    mesh : Mesh
    label, shape
        Those of a `PointFunction`.
    hidden : collection of str
        The names of stored data that a formula does not see.
    others : collection of str
        Further names that the function may use. The caller puts their values among the fields', in the order of the
        function's `fields`.

    Returns
    -------
    PointFunction
        Of points, then perhaps of normals, and then of the fields' values.
    bool
        Whether it takes normals.
    list of Field
    """
    stored = [*mesh.point_data, *mesh.cell_data]
    shown = [name for name in stored if name not in hidden] + list(others)
    if isinstance(data, list | tuple) and shown:
        text = _as_formula(data)
        if text and any(name in text for name in shown):
            data = text
    if isinstance(data, str) and data in shown and data not in others:
        return PointFunction(_itself, f'the data "{data}" as {label}', shape), False, [MeshField(mesh, data)]
    if isinstance(data, str) and shown:
        function = PointFunction(data, label, shape, shown)
        fields = {name: MeshField(mesh, name) for name in function.fields if name not in others}
        for name, field in fields.items():
            if field.shape and data.strip() != name:
                raise MeshquadError(
                    f'The data "{name}" has several numbers at each place, and a formula takes only one. '
                    f"Use a function, such as lambda x, *, {name}: {name}[:, 0]."
                )
        return function, function.uses_normals, list(fields.values())
    arguments = signature_of(data) if callable(data) else []
    names = [each.name for each in arguments if each.kind is each.KEYWORD_ONLY and each.default is each.empty]
    for name in names:
        if name not in stored and name not in others:
            raise MeshquadError(
                f'{label[:1].upper()}{label[1:]} needs "{name}", but {mesh.name} has no such data.'
                f"{suggest(name, stored)} Its data: {listing(stored)}."
            )
    function = PointFunction(data, label, shape, names)
    return function, function.uses_normals, [MeshField(mesh, name) for name in names if name not in others]


def _as_formula(data: Data) -> str | None:
    """Write lists of formulas and real numbers as one formula."""
    if isinstance(data, list | tuple):
        parts = [_as_formula(each) for each in data]
        return f"[{', '.join(map(str, parts))}]" if parts and all(parts) else None
    return str(data) if isinstance(data, str | int | float) else None


def _itself(x: Tensor, values: Tensor) -> Tensor:
    return values


class Values(NamedTuple):
    """The integrand at J nodes in each of C patches."""

    terms: Tensor  # (K, J, C) the K real entries times the Jacobian, so that their mean is the patch's integral
    nodes: np.ndarray  # (D, J, C)
    measures: np.ndarray  # (C,)
    rounding: np.ndarray  # (C,) the rounding error in a node's position, as a share of the patch's width

    def rescaled(self, amounts: np.ndarray) -> np.ndarray:
        """Divide amounts (..., C) at single nodes by the Jacobians, which the `terms` hold already."""
        return amounts / np.where(self.measures > 0, self.measures, np.inf)


class Integrand:
    """Evaluates what the user gave, and counts the evaluations. Its `shape` is known after the first."""

    def __init__(self, data: Data, mesh: Mesh, dtype: torch.dtype, device: torch.device) -> None:
        self.mesh, self._dtype, self._device = mesh, dtype, device
        self._function, self._normals, self._fields = bind(data, mesh)
        self._outward = mesh._outward if self._normals and mesh.n_cells else []
        self.eps = torch.finfo(dtype).eps
        self.n_points = 0
        self.shape: tuple[int, ...] | None = None
        self.is_complex = False
        self.has_gradients = mesh._geometry.points.requires_grad and torch.is_grad_enabled()
        self.on_progress: Callable[[int], None] = lambda count: None

    @property
    def own_width(self) -> int:
        """The number of real entries in one value."""
        entries = int(np.prod(self.shape or ()))
        return 2 * entries if self.is_complex else entries

    @property
    def width(self) -> int:
        """K, the number of entries that a call gives. A subclass may add some."""
        return self.own_width

    def patches_at_once(self, nodes_each: int) -> int:
        """Size a chunk: 2¹⁶ nodes of a scalar integrand, and fewer if it has more entries or that is not yet known."""
        most = 1 << 12 if self.shape is None else (1 << 19) // (7 + self.width)
        return max(most // nodes_each, 1)

    def chunks_of(self, draw: Draw, geometry: Geometry) -> Iterator[tuple[np.ndarray, Patches, Tensor]]:
        """Yield some of a draw's nodes at a time: their numbers, and the patches and points with which to call this."""
        cells, reference = draw.cells.flatten().numpy(), draw.reference.flatten(0, -2)
        for whole in whole_cells(geometry):
            own = np.flatnonzero(np.isin(cells, whole.cells))
            for part in chunks(len(own), self.patches_at_once(1)):
                index = own[part]
                yield index, replace(whole, rows=cells[index] - whole.block.start), reference[index].T[:, None]

    def spend(self, count: int) -> None:
        self.n_points += count
        self.on_progress(count)

    def learn_shape(self) -> None:
        """Call the function at one arbitrary point, for a mesh with no cells, where no value matters."""
        x = torch.ones(1, self.mesh.points.shape[1], dtype=torch.float64)
        arguments = [x, x] if self._normals else [x]
        arguments += [x.new_ones(1, *field.shape) for field in self._fields]
        self._entries(self.call(arguments))

    def __call__(self, patches: Patches, local: Tensor, optional: int = 0, keep_graph: bool = False) -> Values:
        """Evaluate the integrand at points (d, J, C) of the patches' reference cell.

        The first `optional` of the J only steer the work or reduce the variance. Any value will do there, so if one
        falls right on a singularity, as the centre of a cell may, it counts as 0.
        """
        count, size = len(patches), local.shape[1]
        graph = keep_graph or self.width > self.own_width  # further entries are derivatives
        with nullcontext() if graph else torch.no_grad():
            arguments, jacobians = self.arguments(patches, local)
        nodes = arguments[0].detach().T.view(-1, size, count).numpy()
        measures = jacobians.detach().numpy().reshape(-1, count).mean(0)
        rounding = self._rounding(patches, nodes[:, 0], measures)
        entries = self._entries(self.call(arguments))
        if not torch.isfinite(entries.detach().sum()):
            entries = self._without_singular_nodes(entries, arguments, rounding, optional, keep_graph)
        if not graph:
            entries = entries.detach()
        return Values(entries.view(-1, size, count) * jacobians, nodes, measures, rounding)

    def arguments(self, patches: Patches, local: Tensor) -> tuple[list[Tensor], Tensor]:
        """Give what the function takes, each (J C, ...), and the Jacobians, (C,) or (J, C)."""
        needs_tangents = self._normals or not patches.affine
        reference = local
        if needs_tangents or self._fields:
            reference = patches.in_cell(local.permute(2, 1, 0))  # (C, J, d)
        if needs_tangents:
            x, tangents = patches.geometry.evaluate(patches.block, patches.rows, reference)
            jacobians = patches.scales() * stretch(tangents.permute(2, 3, 1, 0))
            x = x.permute(2, 1, 0)
        else:
            frames, jacobians = patches.in_space()
            x = frames[0, :, None].expand(-1, *local.shape[1:])
            for i, (axis, along) in enumerate(zip(frames[1:, :, None], local, strict=True)):
                x = x.addcmul_(axis, along) if i else torch.addcmul(x, axis, along)  # in place once x is no view
        # Each coordinate is contiguous, which is the fast order both here and in most integrands.
        arguments = [x.contiguous().flatten(1).T]
        if self._normals:
            outward = self._outward[patches.geometry.blocks.index(patches.block)][patches.rows]
            normals = unit_normals(interpolate(patches.block.element, outward, reference)[0], tangents)
            arguments.append(normals.transpose(0, 1).flatten(0, 1))
        arguments += [field(patches, reference.transpose(0, 1)) for field in self._fields]
        return arguments, jacobians

    def call(self, arguments: list[Tensor]) -> Tensor:
        """Call the function, and give its values (N, ...) as they come."""
        x, *others = arguments
        complex_dtype = torch.promote_types(self._dtype, torch.complex64)
        # The nodes are copied, since a function may change its argument in place.
        arguments = [x.to(self._dtype, copy=True).to(self._device)]
        arguments += [each.to(self._device, complex_dtype if each.is_complex() else self._dtype) for each in others]
        with np.errstate(all="ignore"), default_device(self._device):
            values = self._function.unchecked(*arguments)
        if self._function.uses_numpy and arguments[0].requires_grad:
            raise MeshquadError(
                "The mesh's points need gradients, which cannot pass through a NumPy integrand. "
                "Write it with torch, or call integrate under torch.no_grad()."
            )
        self.has_gradients |= values.requires_grad and torch.is_grad_enabled()
        return values

    def _without_singular_nodes(
        self, entries: Tensor, arguments: list[Tensor], rounding: np.ndarray, optional: int, keep_graph: bool
    ) -> Tensor:
        """Put zeros for the entries (K, J C) that are not finite, or raise an error if nothing excuses one."""
        by_patch = (-1, len(rounding))
        bad = ~torch.isfinite(entries).all(0)
        # In a tiny patch, rounding can put a random node right on the singularity that it closes in on. That may give
        # 0 × ∞ too, but a NaN is more often a mistake, so it takes a far smaller patch.
        least_rounding = torch.where(entries.isnan().any(0), 1e-7, 1e-10)
        excused = torch.from_numpy(rounding) > least_rounding.view(by_patch)
        excused[:optional] = True
        wrong = (bad & ~excused.flatten()).nonzero()[:, 0]
        if len(wrong):
            raise self._function.not_finite(arguments[0][wrong[0]].detach(), entries[:, wrong[0]])
        if not (keep_graph and entries.requires_grad):
            return entries.masked_fill(bad, 0)
        # A masked NaN would still reach the gradient, so the function is called again without those points.
        good = (~bad).nonzero()[:, 0]
        again = self._entries(self.call([each[good] for each in arguments]))
        return torch.zeros_like(entries).index_copy(1, good, again)

    def _entries(self, values: Tensor) -> Tensor:
        """Turn values (N, ...) into entries (K, N) in float64, with any real and imaginary parts side by side."""
        if self.shape is None:
            self.shape, self.is_complex = tuple(values.shape[1:]), values.is_complex()
        turned_complex = values.is_complex() and not self.is_complex
        if values.shape[1:] != self.shape or turned_complex or not self.width:
            raise MeshquadError(
                "The integrand must give values of one shape, all real or all complex, with at least one entry. It "
                f"gave shape {self.shape} at each point, and then {tuple(values.shape[1:])} of {values.dtype}."
            )
        if self.is_complex:
            values = torch.view_as_real(values.cpu().to(torch.complex128).resolve_conj())
        return moved(values).reshape(len(values), -1).T.contiguous()

    def _rounding(self, patches: Patches, points: np.ndarray, measures: np.ndarray) -> np.ndarray:
        """Give the rounding error in a node's position, in space and in its cell, as a share of each patch's width."""
        if not patches.shape.dim:
            return np.zeros(len(patches))
        widths = (measures / patches.shape.measure) ** (1 / patches.shape.dim)
        rounding = self.eps * np.abs(points).max(0) / np.where(widths > 0, widths, np.inf)
        if patches.frames is not None:
            sizes = np.abs(patches.frames.numpy()).sum(2)
            # Next to the origin rounding sets no limit, but bisection has to end somewhere.
            rounding += (np.finfo(float).eps * sizes[:, 0] + 1e-60) / sizes[:, 1:].sum(1)
        return np.minimum(rounding, 1)
