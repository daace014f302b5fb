"""The trial function: a network, corrected so that it meets the Dirichlet data exactly."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import MeshquadError
from ..mesh.blocks import as_array, chunks
from ..mesh.faces import FaceSet
from ..mesh.maps import dual_basis
from ..problems import Problem, formulation_of
from ..quadrature import Draw
from ..quadrature.located import LocatedPoints, points_at, points_of
from ..rules import Seed, Stream
from ..threads import one_blas_thread
from .design import BoxCutoff, default_network
from .dirichlet import FixedValues, fixed_values
from .models import Model, ModuleJets
from .network import Network, NetworkJets
from .stencil import Stencil
from .sweep import Sweep

POINTS_AT_ONCE = 1 << 12


class _Taps(NamedTuple):
    """Points at which a function is read, and what its jets there add to the jets of u at the points `rows`."""

    rows: np.ndarray  # (E,)
    reference: Tensor  # (E, d), in the row's own cell
    matrices: Tensor  # (E, 1 + d, 1 + d), between jets in reference coordinates
    masks: Tensor  # (E, m)
    materials: np.ndarray  # (E,)


class Trial(nn.Module):
    """A function on the problem's mesh that meets its Dirichlet data, whatever its parameters.

    It is `model`, any module from points (N, D) to values (N,) or (N, m), corrected in the cells that touch the
    Dirichlet boundary. The model is moved to `dtype` and `device` in place. Without one, a tanh network is made to
    suit the problem: `network` gives its layers' widths, or "paper" for Taylor and Pardo's 3 × 30, unscaled.
    With `cutoff`, the model is multiplied by their polynomial instead, which needs a box with u constant on its wall.
    """

    def __init__(
        self,
        problem: Problem,
        model: nn.Module | None = None,
        *,
        network: str | Sequence[int] | None = None,
        cutoff: bool = False,
        seed: Seed = None,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        formulation = formulation_of(problem)
        if model is not None and (network is not None or not isinstance(model, nn.Module)):
            raise MeshquadError("model must be a torch.nn.Module, and network= describes the built-in one instead.")
        stream = Stream(seed, dtype, device)
        self.problem, self._formulation = problem, formulation
        self._dtype, self._device = dtype, stream.device
        self._cutoff = BoxCutoff(formulation) if cutoff else None
        self._constrained, self._jumps = fixed_values(formulation)
        self._fixed = [] if cutoff else self._constrained  # those that corrections impose
        if model is None:
            model = default_network(formulation, network, self._jumps, cutoff, stream.seed)
        self.model = model.to(stream.device, dtype).eval()
        self._model: Model = NetworkJets(model) if type(model) is Network else ModuleJets(model, dtype, stream.device)
        self._n_materials = self._count_outputs() // formulation.components
        self._joins = self._interfaces()
        self._depth = self._choose_depth()
        self._singularities = model._features.singularities if type(model) is Network else []

    def forward(self, x: Any) -> Tensor:
        """u at points (N, D), or at the nodes of a `Draw`. Points outside the mesh give NaN."""
        return self.evaluate(x)[0]

    def evaluate(self, x: Any) -> tuple[Tensor, Tensor]:
        """u (N,) and ∇u (N, D), or (N, m) and (N, m, D) for a vector. Both are differentiable in the parameters."""
        places, inside = self._locate(x)
        stencil = self._stencil(places)
        jets = stencil.constant if not len(places.cells) else stencil.apply(self._model.jets(stencil.inputs))
        assert jets is not None
        full = jets.new_full((len(inside), *jets.shape[:2]), torch.nan)
        full[torch.from_numpy(inside)] = jets.permute(2, 0, 1)
        full = full[:, 0] if self._formulation.scalar else full
        return full[..., 0], full[..., 1:]

    def _locate(self, x: Any) -> tuple[LocatedPoints, np.ndarray]:
        """The places of those points that lie in the mesh, and which those are."""
        mesh = self._formulation.mesh
        if isinstance(x, Draw):
            return points_of(x), np.ones(x.cells.numel(), bool)
        given, space = as_array(x), mesh.points.shape[1]
        points = given[:, None] if given.ndim == 1 and space == 1 else given
        if points.ndim != 2 or not space <= points.shape[1] <= 3 or points.dtype.kind not in "iuf":
            raise MeshquadError(f"The points must be real numbers of shape (N, {space}), not of shape {given.shape}.")
        slack = 2e-7 * np.abs(self._formulation.extent).max() if points.dtype == np.float32 else 0.0
        cells, reference = mesh._locator.locate(points[:, :space].astype(np.float64), slack)
        inside = (cells >= 0) & (np.abs(points[:, space:]) <= 1e-9 * self._formulation.length).all(1)
        return points_at(mesh, cells[inside], reference[inside]), inside

    @one_blas_thread()
    def _jets(self, places: LocatedPoints) -> Tensor:
        """(m, 1 + D, N) in float64 on the CPU, in bounded memory and with no gradients."""
        parts = [torch.zeros(self._formulation.components, 1 + places.x.shape[1], 0, dtype=torch.float64)]
        passes = Sweep.of(self._model)
        for part in chunks(len(places.cells), POINTS_AT_ONCE):
            stencil = self._stencil(places.take(part))
            parts.append(stencil.apply(passes.look(stencil.inputs)).to(parts[0]))
        return torch.cat(parts, 2)

    def _count_outputs(self) -> int:
        formulation = self._formulation
        probes = formulation.probe.nodes[:7]
        x = probes.to(self._device, self._dtype)
        try:
            if isinstance(self._model, NetworkJets):
                values = self._model.run(self._model.lift(probes, np.zeros(7, int)))[0][:, 0].T
            else:
                values = self.model(x)
        except (RuntimeError, ValueError) as error:
            raise MeshquadError(f"The model fails on points of shape {tuple(x.shape)}: {error}") from error
        count, materials = formulation.components, formulation.materials.max() + 1
        shapes = [(len(x),)] * (count == 1) + [(len(x), count), (len(x), count * materials)]
        if not isinstance(values, Tensor) or tuple(values.shape) not in shapes:
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise MeshquadError(f"The model must give shape {shapes[0]} for {len(x)} points, but gave {found}.")
        if not self._model.parameters:
            raise MeshquadError("The model has no parameters to train.")
        return values.numel() // len(x)

    def _interfaces(self) -> list[tuple[int, FaceSet]]:
        """For each material but the softest, the faces on which softer ones must take its values.

        ∇u has a kink there, which one smooth network cannot make, so each material has an output of its own.
        """
        if self._n_materials == 1:
            return []
        topology, regions = self._formulation.mesh._topology, self._formulation.materials
        owners = regions[topology.sides.cell]
        a, b = topology.neighbours
        # A material's outer sides count too, since two materials may meet at one vertex of the boundary.
        rims = topology.is_boundary.copy()
        rims[topology.neighbours[:, owners[a] != owners[b]]] = True
        return [
            (material, FaceSet(self._formulation.mesh, np.flatnonzero(rims & (owners == material))))
            for material in range(1, self._n_materials)
        ]

    def _choose_depth(self) -> float:
        """How far across their cells the corrections reach.

        If they filled a coarse mesh, nothing would keep the network near u, and the gradient would be far noisier.
        """
        (places, weights), depth = self._formulation.few_probes, 1.0
        while True:
            reached = np.zeros(len(weights), bool)
            for faces in [each.faces for each in self._fixed] + [faces for _, faces in self._joins]:
                if (found := faces.project(places.cells, places.reference, depth)) is not None:
                    reached[found.points] = True
            if weights[reached].sum() <= (0.7, 0.85, 0.9)[self._formulation.mesh.dim - 1] * weights.sum():
                return depth
            depth /= 2

    def _materials(self, cells: np.ndarray) -> np.ndarray:
        return self._formulation.materials[cells] if self._n_materials > 1 else np.zeros(len(cells), int)

    def _stencil(self, places: LocatedPoints, corrected: bool = True) -> Stencil:
        formulation, count = self._formulation, len(places.cells)
        geometry, (dim, space) = formulation.mesh._geometry, (places.reference.shape[1], places.x.shape[1])
        materials, x = self._materials(places.cells), places.x
        taps, constant = self._expand(places) if corrected else (None, None)
        rows, matrices, masks = np.zeros(0, int), x.new_zeros(0, 1 + space, 1 + space), None
        if taps is not None:
            order = np.argsort(taps.rows, kind="stable")
            rows, touched = taps.rows[order], np.unique(taps.rows)
            out_of_cell = x.new_zeros(count, 1 + space, 1 + dim)
            tangents = geometry.at(places.cells[touched], places.reference[touched])[1]
            out_of_cell[touched] = _with_value(dual_basis(tangents).mT)
            at, tangents = geometry.at(places.cells[rows], taps.reference[order])
            matrices = out_of_cell[rows] @ taps.matrices[order] @ _with_value(tangents)
            masks = None if taps.masks.all() else taps.masks[order][:, :, None]
            x, materials = torch.cat([x, at]), np.concatenate([materials, taps.materials[order]])
            constant = None if constant is None else (out_of_cell @ constant).mT
        base = None
        if self._cutoff is not None:
            base, constant = self._cutoff.matrices(places.x), self._cutoff.constant(count)
        elif dim < space:
            tangents = geometry.at(places.cells, places.reference)[1]
            base = _with_value(dual_basis(tangents).mT @ tangents)
        if not count:
            constant = x.new_zeros(0, formulation.components, 1 + space)
        outputs = None
        if self._n_materials > 1:
            outputs = torch.from_numpy(materials[:, None] == np.arange(self._n_materials))[:, :, None, None]

        def ready(values: Tensor | None) -> Any:
            return None if values is None else values.movedim(0, -1).to(self._device, self._dtype).contiguous()

        return Stencil(
            self._model.lift(x, materials),
            count,
            ready(outputs),
            ready(base),
            ready(constant),
            torch.from_numpy(rows).to(self._device),
            ready(matrices),
            ready(masks),
        )

    def _expand(self, places: LocatedPoints) -> tuple[_Taps | None, Tensor | None]:
        """The taps, and the data's part (N, 1 + d, m) of u in reference coordinates.

        u is the network after a series of corrections: towards each stiffer material, then towards each group's
        fixed values. Each correction reads the function before it at projected points, so the series is unrolled
        from its end.
        """
        count, size = len(places.cells), 1 + places.reference.shape[1]
        components = self._formulation.components
        identity = torch.eye(size, dtype=torch.float64).expand(count, -1, -1)
        ones = torch.ones(1, components, dtype=torch.float64).expand(count, -1)
        open_ = [_Taps(np.arange(count), places.reference, identity, ones, self._materials(places.cells))]
        closed, constant = [], None
        stages: list[tuple[int | FixedValues, FaceSet]] = [*self._joins, *((each, each.faces) for each in self._fixed)]
        for target, faces in reversed(stages):
            for taps in open_[:1] + ([_joined(open_[1:])] if open_[1:] else []):
                softer = np.flatnonzero(taps.materials < target) if isinstance(target, int) else slice(None)
                found = faces.project(places.cells[taps.rows[softer]], taps.reference[softer], self._depth)
                if found is None:
                    continue
                points = np.arange(len(taps.rows))[softer][found.points]
                rows, blend, masks = taps.rows[points], taps.matrices[points] @ found.blend, taps.masks[points]
                matrices = blend @ _with_value(found.directions)
                if isinstance(target, int):
                    closed.append(_Taps(rows, found.reference, matrices, masks, np.full(len(rows), target)))
                else:
                    masks = masks * target.mask
                    data = blend @ target.jets(places.cells[rows], found.reference, found.directions) * masks[:, None]
                    if data.any():
                        constant = data.new_zeros(count, size, components) if constant is None else constant
                        constant.index_add_(0, torch.from_numpy(rows), data)
                open_.append(_Taps(rows, found.reference, -matrices, masks, taps.materials[points]))
        return (_joined(open_[1:] + closed) if open_[1:] else None), constant


def checked_trial(trial: object) -> Trial:
    if not isinstance(trial, Trial):
        raise MeshquadError(f"Expected a Trial, such as Trial(problem), not {type(trial).__name__}.")
    return trial


def _joined(parts: list[_Taps]) -> _Taps:
    fields = zip(*parts, strict=True)
    return _Taps._make(torch.cat(each) if isinstance(each[0], Tensor) else np.concatenate(each) for each in fields)


def _with_value(matrices: Tensor) -> Tensor:
    """Maps (N, a, b) between gradients, as maps (N, 1 + a, 1 + b) between jets."""
    jets = nn.functional.pad(matrices, (1, 0, 1, 0))
    jets[:, 0, 0] = 1
    return jets
