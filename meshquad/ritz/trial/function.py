"""Evaluating the trial function: the network, corrected near the Dirichlet boundary and between materials."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import MeshquadError
from ...mesh import core_of
from ...mesh.blocks import chunks
from ...mesh.faces import FaceSet
from ...mesh.maps import dual_basis
from ...problems import Formulation
from ...quadrature.located import LocatedPoints
from ...quadrature.precision import warn_of_float32
from ...rules import Seed, Stream
from ...threads import in_threads, one_blas_thread
from ..network import Network, NetworkJets, features_of
from ..network.backpropagation import Backpropagation
from ..network.default import default_network, singularities_of
from ..network.models import Model, ModuleJets
from .correction import BoundaryCorrection
from .cutoff import BoxCutoff
from .dirichlet import all_constant, fixed_values
from .projection import (
    Correction,
    ProjectedPoints,
    between_jets,
    chain,
    points_first,
    project,
    reference_to_space,
)

Item = TypeVar("Item")
Result = TypeVar("Result")

POINTS_AT_ONCE = 4064  # rows whose length is a power of two would compete for the same places in the cache
MOST_CORRECTED = (0.7, 0.85, 0.9)  # by dimension, the share of the domain that the corrections may reach
LEAST_SLENDER_DEPTH = 0.25  # a thinner layer would get too few nodes
_TEST_POINTS = 7  # on which a model is tried; unlike any likely number of outputs, so that a transposed result shows


class TrialFunction:
    """What the solver works on: the inside of a `Trial`, whose arguments it shares.

    Attributes
    ----------
    formulation : Formulation
    model : Model
        The network's jets and their derivatives. Its `module` is the `Trial`'s `model`.
    dtype, device
        Of the network.
    cutoff : BoxCutoff or None
        The factor that meets the Dirichlet data, if corrections do not.
    fixed_values : list of FixedValues
        The Dirichlet data, in the order in which they are imposed.
    imposed : list of FixedValues
        Those that corrections impose: all of them, or none with a `cutoff`.
    jumps : ndarray (J, D)
        Where the Dirichlet data jump.
    interfaces : list of (int, FaceSet)
        For each material but the softest, the faces on which softer ones take its values.
    depth : float
        The share of the way across their cells that the corrections reach.
    singularities : list of Singularity
        The corners, edges and holes for which the network has inputs.
    """

    def __init__(
        self,
        formulation: Formulation,
        model: nn.Module | None,
        network: str | Sequence[int] | None,
        cutoff: bool,
        seed: Seed,
        dtype: torch.dtype,
        device: torch.device | str | None,
    ) -> None:
        if model is not None and (network is not None or not isinstance(model, nn.Module)):
            raise MeshquadError("model must be a torch.nn.Module, and network= describes the built-in one instead.")
        stream = Stream(seed, dtype, device)
        self.formulation = self._followed = formulation
        self.dtype = dtype
        self.device = stream.device
        self._meet_data(cutoff)
        if model is None:
            found = [] if network == "paper" else singularities_of(formulation, self.jumps)
            model = default_network(formulation, network, found, cutoff, stream.seed)
        self._adopt(model.to(stream.device, dtype).eval())
        self.interfaces = self._find_interfaces()
        self.depth = self._choose_depth()
        self.singularities = features_of(model).singularities if type(model) is Network else []

    def following(self, formulation: Formulation) -> "TrialFunction":
        """Give the function with the same network, for the same problem as it is now. That may be this one."""
        weights = self.model.parameters[0]
        if formulation is self._followed and (weights.dtype, weights.device) == self._weights_like:
            return self
        if self.singularities and not np.array_equal(formulation.mesh.points, self.formulation.mesh.points):
            raise MeshquadError(
                "The mesh's points have moved, but this network has inputs that belong to the corners where they were. "
                "Make a new Trial(problem), which follows the points, or solve again."
            )
        twin = copy.copy(self)
        twin._followed = formulation
        twin.dtype, twin.device = weights.dtype, weights.device
        twin.formulation = replace(formulation, materials=self.formulation.materials)  # each has its own output
        twin._meet_data(self.cutoff is not None)
        twin._adopt(self.model.module)
        if isinstance(self.model, ModuleJets):
            twin.model.scale(self.model.amplitude)
        return twin

    def _meet_data(self, cutoff: bool) -> None:
        """Read the formulation's Dirichlet data, and settle how they are met."""
        self.cutoff = BoxCutoff(self.formulation) if cutoff else None
        self.fixed_values, self.jumps = fixed_values(self.formulation)
        self.imposed = [] if cutoff else self.fixed_values

    def _adopt(self, module: nn.Module) -> None:
        """Take a module as the network."""
        self.model: Model
        if type(module) is Network:
            self.model = NetworkJets(module)
        else:
            self.model = ModuleJets(module, self.dtype, self.device)
        # The built-in network and problems work from coordinates in float64. Users' functions get them in `dtype`.
        if self.dtype == torch.float32 and (isinstance(self.model, ModuleJets) or not self.formulation.quadratic):
            warn_of_float32(self.formulation.mesh, {})
        self._n_materials = self._count_outputs() // self.formulation.components
        weights = self.model.parameters[0]
        self._weights_like: tuple[torch.dtype, torch.device] = weights.dtype, weights.device

    @property
    def corrections(self) -> list[Correction]:
        """The corrections, in the order in which they apply."""
        return [*self.interfaces, *((each, each.faces) for each in self.imposed)]

    @one_blas_thread()
    def jets(self, located: LocatedPoints) -> Tensor:
        """Evaluate u and ∇u, (m, 1 + D, N), in float64 on the CPU, in bounded memory and with no gradients."""
        jets = torch.empty(self.formulation.components, 1 + located.x.shape[1], len(located.cells), dtype=torch.float64)
        passes = Backpropagation.of(self.model)

        def evaluate(part: slice) -> None:
            correction = self.prepare(located.take(part))
            jets.numpy()[..., part] = correction.apply(passes.look(correction.inputs)).detach().cpu().numpy()

        self.map(evaluate, chunks(len(located.cells), POINTS_AT_ONCE))
        return jets

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Do a job that calls `prepare` for each item: in threads, unless that would call the user's code in them."""
        constant_data = all(all_constant(each.functions) for each in self.imposed)
        if constant_data and isinstance(self.model, NetworkJets) and self.device.type == "cpu":
            return in_threads(job, items)
        return [job(item) for item in items]

    def data_jets(self, located: LocatedPoints) -> Tensor:
        """Evaluate the trial function with a network of zero, (m, 1 + D, N), which carries the Dirichlet data."""
        return self._data_jets(located, along=False)

    def boundary_jets(self, located: LocatedPoints) -> Tensor:
        """Do the same sooner on the Dirichlet boundary, where only the derivatives along it are then right."""
        return self._data_jets(located, along=not len(self.jumps))  # the terms that bridge a jump do not cancel

    def _data_jets(self, located: LocatedPoints, along: bool) -> Tensor:
        jets = located.x.new_zeros(len(located.cells), self.formulation.components, 1 + located.x.shape[1])
        for part in chunks(len(located.cells), 4 * POINTS_AT_ONCE):
            own = located.take(part)
            level = None if self.cutoff is None else self.cutoff.constant(len(own.cells))
            if level is not None:
                jets[part] = level
                continue
            from_data = self._project(own, along)[1]
            if from_data is not None:
                tangents = core_of(self.formulation.mesh).geometry.at(own.cells, own.reference)[1]
                jets[part] = (points_first(reference_to_space(tangents)) @ from_data).mT
        return jets.permute(1, 2, 0)

    def _count_outputs(self) -> int:
        """Try the network, refuse one that does not suit the problem, and count its outputs."""
        formulation = self.formulation
        probes = formulation.probe.nodes[:_TEST_POINTS]
        x = probes.to(self.device, self.dtype)
        try:
            if isinstance(self.model, ModuleJets):
                values = self.model.outputs(x)
            else:
                values = self.model.run(self.model.lift(probes, np.zeros(len(probes), int)))[0][:, 0].T
        except (RuntimeError, ValueError) as error:
            raise MeshquadError(f"The model fails on points of shape {tuple(x.shape)}: {error}") from error

        count = formulation.components
        materials = formulation.materials.max() + 1
        shapes: list[tuple[int, ...]] = [(len(x), count), (len(x), count * materials)]
        if count == 1:
            shapes.insert(0, (len(x),))
        if not isinstance(values, Tensor) or tuple(values.shape) not in shapes:
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise MeshquadError(f"The model must give shape {shapes[0]} for {len(x)} points, but gave {found}.")
        if not self.model.parameters:
            raise MeshquadError("The model has no parameters to train.")
        return values.numel() // len(x)

    def _find_interfaces(self) -> list[tuple[int, FaceSet]]:
        """Find, for each material but the softest, the faces on which softer ones must take its values.

        ∇u has a kink there, which one smooth network cannot make, so each material has an output of its own.
        """
        if self._n_materials == 1:
            return []
        topology = core_of(self.formulation.mesh).topology
        owners = self.formulation.materials[topology.sides.cell]
        a, b = topology.neighbours
        # A material's outer sides count too, since two materials may meet at one vertex of the boundary.
        rims = topology.is_boundary.copy()
        rims[topology.neighbours[:, owners[a] != owners[b]]] = True
        return [
            (material, FaceSet.of(self.formulation.mesh, np.flatnonzero(rims & (owners == material))))
            for material in range(1, self._n_materials)
        ]

    def _choose_depth(self) -> float:
        """Choose how far across their cells the corrections reach.

        If they filled a coarse mesh, nothing would keep the network near u, and the gradient would be far noisier.
        """
        located, weights = self.formulation.few_probes
        depth = self._deepest()
        while True:
            reached = np.zeros(len(weights), bool)
            for _, faces in self.corrections:
                found = faces.project(located.cells, located.reference, depth)
                if found is not None:
                    reached[found.points] = True
            if weights[reached].sum() <= MOST_CORRECTED[self.formulation.mesh.dim - 1] * weights.sum():
                return depth
            depth /= 2

    def _deepest(self) -> float:
        """Find the depth that keeps the corrections within about a slender body's thickness of its supports.

        A clamp stops the section from contracting, but only that near it. A correction that carried this across a
        long cell would stiffen the body just where it bends most.
        """
        formulation = self.formulation
        area = formulation.boundary.cell_measures[formulation.fixed.any(0)].sum()
        if not (formulation.slender and self.imposed and area):
            return 1.0
        cells = np.unique(np.concatenate([each.faces.cells for each in self.imposed]))
        reach = formulation.mesh.cell_measures[cells].sum() / area
        return float(np.clip(formulation.thickness / reach, LEAST_SLENDER_DEPTH, 1))

    def outputs_in(self, cells: np.ndarray) -> np.ndarray:
        """Say which material's output of the network each of `cells` reads."""
        if self._n_materials == 1:
            return np.zeros(len(cells), int)
        return self.formulation.materials[cells]

    def prepare(self, located: LocatedPoints, corrected: bool = True) -> BoundaryCorrection:
        """Do all of an evaluation that does not depend on the parameters.

        The jets of u are then `correction.apply(model.look(correction.inputs))`. Unless `corrected`, the Dirichlet
        data and the interfaces are left out.
        """
        count, space = located.x.shape
        x = located.x
        materials = self.outputs_in(located.cells)
        rows = np.zeros(0, int)
        matrices = x.new_zeros(0, 1 + space, 1 + space)
        masks = None

        projected, constant = self._project(located) if corrected else (None, None)
        if projected is not None:
            if (np.diff(projected.rows) < 0).any():
                projected = projected.take(np.argsort(projected.rows, kind="stable"))
            rows = projected.rows
            feet, matrices, constant = self._in_space(located, projected, constant)
            x = torch.cat([x.T, feet.T], 1).T
            materials = np.concatenate([materials, projected.materials])
            if not projected.masks.all():
                masks = points_first(projected.masks[:, None])

        if self.cutoff is not None:
            constant = self.cutoff.constant(count)
        if not count:
            constant = x.new_zeros(0, self.formulation.components, 1 + space)
        outputs = None
        if self._n_materials > 1:
            outputs = torch.from_numpy(materials[:, None] == np.arange(self._n_materials))[:, :, None, None]

        def ready(values: Tensor | None) -> Any:
            """Put the points last, and match the network's device and precision."""
            if values is None:
                return None
            return values.movedim(0, -1).to(self.device, self.dtype).contiguous()

        return BoundaryCorrection(
            inputs=self.model.lift(x, materials),
            count=count,
            outputs=ready(outputs),
            base=ready(self._base(located)),
            constant=ready(constant),
            rows=torch.from_numpy(rows).to(self.device),
            matrices=ready(matrices),
            masks=ready(masks),
        )

    def _project(self, located: LocatedPoints, along: bool = False) -> tuple[ProjectedPoints | None, Tensor | None]:
        materials = self.outputs_in(located.cells)
        return project(located, materials, self.formulation.components, self.corrections, self.depth, along)

    def _in_space(
        self, located: LocatedPoints, projected: ProjectedPoints, from_data: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Carry the results of `project`, with their rows in order, from reference coordinates into space.

        That gives the projected points (E, D), their matrices (E, 1 + D, 1 + D), and the data's part (N, m, 1 + D).
        """
        geometry = core_of(self.formulation.mesh).geometry
        is_first = np.diff(projected.rows, prepend=-1) > 0
        touched = projected.rows[is_first]  # each of the points that have a projection, once
        to_space = reference_to_space(geometry.at(located.cells[touched], located.reference[touched])[1])

        feet, tangents = geometry.at(located.cells[projected.rows], torch.from_numpy(projected.reference.T))
        from_space = chain(projected.matrices, between_jets(tangents))
        matrices = points_first(chain(to_space.take(np.cumsum(is_first) - 1, 2), from_space))
        if from_data is None:
            return feet, matrices, None
        own = (points_first(to_space) @ from_data[touched]).mT
        constant = own.new_zeros(len(located.cells), *own.shape[1:]).index_copy(0, torch.from_numpy(touched), own)
        return feet, matrices, constant

    def _base(self, located: LocatedPoints) -> Tensor | None:
        """Make the maps (N, 1 + D, 1 + D) that apply to the network's jets at the points themselves, if any do."""
        if self.cutoff is not None:
            return self.cutoff.matrices(located.x)
        if located.reference.shape[1] == located.x.shape[1]:
            return None
        # On a curve or a surface, only the gradient along it counts.
        tangents = core_of(self.formulation.mesh).geometry.at(located.cells, located.reference)[1]
        return points_first(between_jets(dual_basis(tangents).mT @ tangents))
