"""Functions that name the point and cell data stored in a mesh."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ...mesh import Mesh, core_of
from ...mesh.blocks import by_block
from ...support.errors import MeshquadError, listing, suggest, warn
from ...support.formula import BUILT_IN_NAMES
from ...support.functions import Data, PointFunction, signature_of
from ..patches import Patches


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
        self._blocks = core_of(mesh).blocks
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
