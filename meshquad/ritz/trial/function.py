"""Evaluating the trial function: the network, corrected near the Dirichlet boundary and between materials."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ...elements.functions import lowest_modes
from ...elements.space import elements_fit
from ...mesh.blocks import chunks
from ...mesh.faces import FaceSet
from ...mesh.maps import Geometry, dual_basis
from ...problems import Formulation
from ...problems.laplace import Laplace
from ...quadrature.core import warn_of_float32
from ...quadrature.mapped import LocatedPoints
from ...rules import Seed, Stream
from ...support.devices import moved, ordinary_tensors
from ...support.errors import MeshquadError, whole_number
from ...support.threads import in_threads, one_blas_thread
from ..network import Network, NetworkModel, passes_of
from ..network.family import FamilyModel, FamilyNetwork, MovedModel, default_family_network, other_shapes
from ..network.models import Model, evaluating, placed
from ..network.network import default_network, singularities_of
from .bernstein import element_jets
from .correction import (
    BoundaryCorrection,
    Correction,
    ProjectedPoints,
    between_jets,
    chain,
    points_first,
    project,
    reference_to_space,
)
from .cutoff import BoxCutoff, Fields, MeshCutoff, fixed_sides, record_of, restored_fields
from .dirichlet import all_constant, fixed_values

Item = TypeVar("Item")
Result = TypeVar("Result")

POINTS_AT_ONCE = 4064  # rows whose length is a power of two would compete for the same places in the cache
MOST_CORRECTED = (0.7, 0.85, 0.9)  # by dimension, the share of the domain that the corrections may reach
LEAST_SLENDER_DEPTH = 0.25  # a thinner layer would get too few nodes
MOST_MODES = 200  # the dense products that find them grow as the square of their number
_TEST_POINTS = 7  # on which a model is tried; unlike any likely number of outputs, so that a transposed result shows


class TrialFunction:
    """What the solver works on: the inside of a `Trial`, whose arguments it shares.

    `fields` are finite element functions that were stored, and need not be found again. Unless it is `corrected`, the
    function is the model as it is, whatever the Dirichlet data.

    Attributes
    ----------
    formulation : Formulation
    model : Model
        The network's jets and their derivatives. Its `module` is the `Trial`'s `model`.
    dtype, device
        Of the network.
    cutoff : BoxCutoff, MeshCutoff or None
        The factor that meets the Dirichlet data, if corrections do not.
    fields : dict
        By name, the finite element functions of a `MeshCutoff`, and the "modes".
    fixed_values : list of FixedValues
        The Dirichlet data, in the order in which they are imposed.
    imposed : list of FixedValues
        Those that corrections impose. With a cutoff, only those that it does not meet exactly.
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
        modes: int = 0,
        fields: Fields | None = None,
        corrected: bool = True,
    ) -> None:
        if model is not None and (network is not None or not isinstance(model, nn.Module)):
            raise MeshquadError("model must be a torch.nn.Module, and network= describes the built-in one instead.")
        stream = Stream(seed, dtype, device)
        self.formulation = self._followed = formulation
        self.dtype = dtype
        self.device = stream.device
        self.modes = whole_number("modes", modes, least=0)
        self.fields = dict(fields or {})
        if self.modes > MOST_MODES:
            raise MeshquadError(f"modes is {self.modes:,}, but at most {MOST_MODES} can be inputs.", key="modes")
        self.corrected = corrected
        on_box = cutoff and "cutoff0" not in self.fields and BoxCutoff.suits(formulation)
        self._on_elements = cutoff and not on_box
        if (self._on_elements or self.modes) and not elements_fit(formulation):
            raise MeshquadError(
                f"cutoff= and modes= need finite elements, which do not fit the collapsed cells of "
                f"{formulation.mesh.name}. Mesh it with cells of the standard shapes."
            )
        self.cutoff: BoxCutoff | MeshCutoff | None = BoxCutoff(formulation) if on_box else None
        self._read_data()
        if model is None:
            # A singular function of one material jumps at its interfaces, where only a correction could join it.
            smooth = network == "paper" or (self._on_elements and formulation.materials.any())
            smooth |= bool(self.modes) and formulation.parameters is not None  # the modes have every singularity
            found = [] if smooth else singularities_of(formulation, self.jumps)
            if formulation.parameters is None:
                model = default_network(formulation, network, found, cutoff, stream.seed, self.modes)
            else:
                others = other_shapes(formulation)
                shapes = [(each, [] if smooth else singularities_of(each, fixed_values(each)[1])) for each in others]
                model = default_family_network(
                    [(formulation, found), *shapes], network, cutoff, stream.seed, self.modes
                )
        self._adopt(placed(model, dtype, stream.device))
        self.interfaces = self._find_interfaces() if corrected and not self._on_elements else []
        self.depth = self._choose_depth()
        inner = model.networks[0] if isinstance(model, FamilyNetwork) else model
        self.singularities = inner._features.singularities if type(inner) is Network else []
        with ordinary_tensors():
            self.use_fields(self.fields)

    def check_trainable(self) -> None:
        if not self.model.parameters:
            raise MeshquadError("The model has no parameters to train. To measure it as it is, use assess.")

    def use_fields(self, fields: Fields) -> None:
        """Take these finite element functions, and find any others that are needed."""
        formulation = self.formulation
        self.fields = dict(fields)
        if self._on_elements:
            self.cutoff = MeshCutoff(formulation, self.fields, self.boundary_jets, self._n_materials)
        if self.modes and "modes" not in fields:
            like = self.fields["cutoff0"].space if "cutoff0" in self.fields else None
            sides = fixed_sides(formulation.constraints.on_facets)
            self.fields["modes"] = lowest_modes(Laplace.like(formulation), sides, self.modes, like)
        if self.modes and self.fields["modes"].values.shape[1] != self.modes:
            raise IndexError(f"there are not {self.modes} modes")

    def following(self, formulation: Formulation) -> "TrialFunction":
        """Give the function with the same network, for the same problem as it is now. That may be this one."""
        if formulation is self._followed and self._weights_like() == self._adopted_like:
            return self
        has_moved = not np.array_equal(formulation.mesh.points, self.formulation.mesh.points)
        if self.singularities and has_moved:
            raise MeshquadError(
                "The mesh's points have moved, but this network has inputs that belong to the corners where they were. "
                "Make a new Trial(problem), which follows the points, or solve again."
            )
        twin = copy.copy(self)
        twin._followed = formulation
        twin.dtype, twin.device = self._weights_like()
        twin.formulation = replace(formulation, materials=self.formulation.materials)  # each has its own output
        twin.cutoff = BoxCutoff(twin.formulation) if isinstance(self.cutoff, BoxCutoff) else None
        with ordinary_tensors():
            twin._read_data()
            twin._adopt(self.model.module)
            # The finite element functions keep their nodal values, and so move with the cells.
            twin.use_fields(restored_fields(record_of(self.fields), twin.formulation) if has_moved else self.fields)
        twin.model.amplitude = self.model.amplitude
        return twin

    def at(self, values: Mapping[str, Any]) -> "TrialFunction":
        """Give the function with the same network, for one member of a family or for one time."""
        twin = copy.copy(self)
        twin.formulation = self.formulation.at(values)
        twin.fixed_values = [each.at(values) for each in self.fixed_values]
        twin.imposed = twin.fixed_values[len(self.fixed_values) - len(self.imposed) :]
        if isinstance(self.cutoff, MeshCutoff):
            twin.fields = dict(self.fields)
            twin.cutoff = self.cutoff.following(twin.formulation, twin.fields, twin.boundary_jets)
        return twin

    def snapshot(self) -> "TrialFunction":
        """Give the function as it is now, which later training of its model leaves unchanged."""
        twin = copy.copy(self)
        twin.model = self.model.snapshot()
        twin.use_fields(self.fields)
        return twin

    def _read_data(self) -> None:
        """Read the formulation's Dirichlet data, and settle which of them the corrections impose."""
        self.fixed_values, self.jumps = fixed_values(self.formulation)
        self.imposed = self.fixed_values if self.corrected and not isinstance(self.cutoff, BoxCutoff) else []
        # G has constant data exactly. Between its nodes it misses any others by a little, and it knows no pins.
        constraints = self.formulation.constraints.on_facets
        if self._on_elements and not len(self.jumps) and all(all_constant(each.values) for each in constraints):
            self.imposed = self.fixed_values[len(self.fixed_values) - len(self.formulation.constraints.pins) :]

    def _adopt(self, module: nn.Module) -> None:
        """Take a module as the network."""
        space = self.formulation.mesh.points.shape[1]
        built_in = type(module) is Network and (len(module._features.matrix), module._features.modes) == (
            space,
            self.modes,
        )
        built_in &= self.formulation.parameters is None
        plain = Model if self.formulation.domain.morph is None else MovedModel
        kind = FamilyModel if isinstance(module, FamilyNetwork) else NetworkModel if built_in else plain
        self.model = kind(module, self.dtype, self.device)
        # The built-in network and problems work from coordinates in float64. Users' functions get them in `dtype`.
        if self.dtype == torch.float32 and not (built_in and self.formulation.terms.quadratic):
            warn_of_float32(self.formulation.mesh, {})
        self._n_materials = self._count_outputs() // self.formulation.components
        self._adopted_like = self._weights_like()

    def _weights_like(self) -> tuple[torch.dtype, torch.device]:
        """Give the real type and the device that the model has now."""
        for weights in self.model.module.parameters():
            if weights.dtype in (torch.float32, torch.float64):
                return weights.dtype, weights.device
        return self.dtype, self.device

    @property
    def corrections(self) -> list[Correction]:
        """The corrections, in the order in which they apply."""
        return [*self.interfaces, *((each, each.faces) for each in self.imposed)]

    @property
    def data_corrections(self) -> list[Correction]:
        """Those that make a function of zero meet the Dirichlet data. A box's cutoff adds a constant instead."""
        imposed = [] if isinstance(self.cutoff, BoxCutoff) else self.fixed_values
        return [*self.interfaces, *((each, each.faces) for each in imposed)]

    @one_blas_thread()
    def jets(self, located: LocatedPoints) -> Tensor:
        """Evaluate u and ∇u, (m, 1 + D, N), in float64 on the CPU, in bounded memory and with no gradients."""
        jets = torch.empty(self.formulation.components, 1 + located.x.shape[1], len(located.cells), dtype=torch.float64)
        passes = passes_of(self.model)

        def evaluate(part: slice) -> None:
            correction = self.prepare(located.take(part))
            jets.numpy()[..., part] = correction.apply(passes.evaluate(correction.inputs)).detach().cpu().numpy()

        self.map(evaluate, chunks(len(located.cells), POINTS_AT_ONCE))
        return jets

    def map(self, job: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Do a job that calls `prepare` for each item: in threads, unless that would call the user's code in them."""
        constant_data = all(all_constant(each.functions) for each in self.imposed)
        constant_data &= not (self._on_elements and self.formulation.statement.readings["fixed"])
        if constant_data and isinstance(self.model, NetworkModel) and self.device.type == "cpu":
            return in_threads(job, items)
        return [job(item) for item in items]

    def data_jets(self, located: LocatedPoints) -> Tensor:
        """Evaluate a function that meets the Dirichlet data without the network, (m, 1 + D, N)."""
        return self._data_jets(located, along=False)

    def boundary_jets(self, located: LocatedPoints) -> Tensor:
        """Do the same sooner on the Dirichlet boundary, where only the derivatives along it are then right."""
        return self._data_jets(located, along=not len(self.jumps))  # the terms that bridge a jump do not cancel

    def _data_jets(self, located: LocatedPoints, along: bool) -> Tensor:
        jets = located.x.new_zeros(len(located.cells), self.formulation.components, 1 + located.x.shape[1])
        for part in chunks(len(located.cells), 4 * POINTS_AT_ONCE):
            own = located.take(part)
            level = self.cutoff.constant(len(own.cells)) if isinstance(self.cutoff, BoxCutoff) else None
            if level is not None:
                jets[part] = level
                continue
            from_data = self._project(own, self.data_corrections, along)[1]
            if from_data is not None:
                tangents = self.formulation.mesh._geometry.at(own.cells, own.reference)[1]
                jets[part] = (points_first(reference_to_space(tangents)) @ from_data).mT
        return jets.permute(1, 2, 0)

    def _count_outputs(self) -> int:
        """Try the network, refuse one that does not suit the problem, and count its outputs."""
        formulation = self.formulation
        probes = formulation.domain.probe.nodes[:_TEST_POINTS]
        shapes_read = self.shapes_read()
        size = (
            self.modes + len(formulation.parameters or ()) + (0 if shapes_read is None else shapes_read.points.shape[1])
        )
        further = probes.new_zeros(size, 1 + probes.shape[1], len(probes)) if size else None
        x = self.model.lift(probes, np.zeros(len(probes), int), further)[:, 0].T.contiguous()
        try:
            with evaluating(self.model.module):
                values = self.model.call(x)
        except (RuntimeError, ValueError) as error:
            inputs = ", which are the coordinates, then any modes, and then any parameters" if size else ""
            raise MeshquadError(f"The model fails on points of shape {tuple(x.shape)}{inputs}: {error}") from error

        count = formulation.components
        materials = formulation.materials.max() + 1
        shapes: list[tuple[int, ...]] = [(len(x), count), (len(x), count * materials)]
        if count == 1:
            shapes.insert(0, (len(x),))
        if not isinstance(values, Tensor) or tuple(values.shape) not in shapes:
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise MeshquadError(f"The model must give shape {shapes[0]} for {len(x)} points, but gave {found}.")
        if values.is_complex():
            raise MeshquadError("The model gives complex values, but an energy needs real ones. Return their .real.")
        return values.numel() // len(x)

    def _find_interfaces(self) -> list[tuple[int, FaceSet]]:
        """Find, for each material but the softest, the faces on which softer ones must take its values.

        ∇u has a kink there, which one smooth network cannot make, so each material has an output of its own.
        """
        if self._n_materials == 1:
            return []
        topology = self.formulation.mesh._topology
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
        located, weights = self.formulation.domain.few_probes
        depth = self._deepest()
        while True:
            reached = np.zeros(len(weights), bool)
            for _, faces in self.data_corrections:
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
        area = formulation.domain.boundary.cell_measures[formulation.constraints.fixed.any(0)].sum()
        if not (formulation.slender and self.fixed_values and area):
            return 1.0
        cells = np.unique(np.concatenate([each.faces.cells for each in self.fixed_values]))
        reach = formulation.mesh.cell_measures[cells].sum() / area
        return float(np.clip(formulation.thickness / reach, LEAST_SLENDER_DEPTH, 1))

    def outputs_in(self, cells: np.ndarray) -> np.ndarray:
        """Say which material's output of the network each of `cells` reads."""
        if self._n_materials == 1:
            return np.zeros(len(cells), int)
        return self.formulation.materials[cells]

    def prepare(self, located: LocatedPoints, corrected: bool = True) -> BoundaryCorrection:
        """Do all of an evaluation that does not depend on the parameters.

        The jets of u are then `correction.apply(model.evaluate(correction.inputs))`. Unless `corrected`, the Dirichlet
        data and the interfaces are left out.
        """
        count, space = located.x.shape
        read = located  # the points at which the network is read
        materials = self.outputs_in(located.cells)
        rows = np.zeros(0, int)
        matrices = located.x.new_zeros(0, 1 + space, 1 + space)
        masks = None

        projected, constant = self._project(located, self.corrections) if corrected else (None, None)
        if projected is not None:
            if (np.diff(projected.rows) < 0).any():
                projected = projected.take(np.argsort(projected.rows, kind="stable"))
            rows = projected.rows
            feet, matrices, constant = self._in_space(located, projected, constant)
            read = LocatedPoints(
                np.concatenate([located.cells, located.cells[rows]]),
                torch.cat([located.reference, torch.from_numpy(projected.reference.T)]),
                torch.cat([located.x.T, feet.T], 1).T,
            )
            materials = np.concatenate([materials, projected.materials])
            if not projected.masks.all():
                masks = points_first(projected.masks[:, None])

        if isinstance(self.cutoff, BoxCutoff):
            constant = self.cutoff.constant(count)
        if not count:
            constant = located.x.new_zeros(0, self.formulation.components, 1 + space)
        outputs = None
        if self._n_materials > 1 and not self._on_elements:
            outputs = torch.from_numpy(materials[:, None] == np.arange(self._n_materials))[:, :, None, None]

        def ready(values: Tensor | None, axis: int = 0) -> Any:
            """Put the points last, and match the network's device and precision."""
            return None if values is None else moved(values.movedim(axis, -1), self.device, self.dtype).contiguous()

        correction = BoundaryCorrection(
            inputs=self.model.lift(read.x, materials, self._further_inputs(read)),
            count=count,
            outputs=ready(outputs),
            base=ready(self._base(located)),
            constant=ready(constant),
            rows=torch.from_numpy(rows).to(self.device),
            matrices=ready(matrices),
            masks=ready(masks),
        )
        if not isinstance(self.cutoff, MeshCutoff) or not count:
            return correction
        extension = ready(self.cutoff.extension(read), -1)
        if extension is not None:
            correction = replace(correction, constant=correction.apply(extension))
        return replace(correction, factors=ready(self.cutoff.factors(read), -1))

    def shapes_read(self) -> Geometry | None:
        """Give the coordinates that the model takes in place of the mesh's own, if the shape varies."""
        module, morph = self.model.module, self.formulation.domain.morph
        if isinstance(module, FamilyNetwork):
            return None if module.shapes is None else Geometry(moved(module.shapes), self.formulation.mesh._blocks)
        return None if morph is None else morph.geometry(self.formulation.values)

    def _further_inputs(self, located: LocatedPoints) -> Tensor | None:
        """Give the jets (k, 1 + D, N) of any `shapes_read`, of the modes, and of a member's scaled parameters."""
        jets = [element_jets(self.fields["modes"], located)] if self.modes else []
        if (shapes := self.shapes_read()) is not None:
            x, tangents = shapes.at(located.cells, located.reference)
            duals = dual_basis(self.formulation.mesh._geometry.at(located.cells, located.reference)[1])
            gradients = (tangents.permute(1, 2, 0)[:, :, None] * duals.permute(1, 2, 0)[:, None]).sum(0)
            jets.insert(0, torch.cat([x.T[:, None], gradients], 1).detach())
        if (parameters := self.formulation.parameters) is not None:
            jets.append(located.x.new_zeros(len(parameters), 1 + located.x.shape[1], len(located.cells)))
            jets[-1][:, 0] = parameters.scaled(self.formulation.values).detach()[:, None]
        return torch.cat(jets) if jets else None

    def _project(
        self, located: LocatedPoints, corrections: list[Correction], along: bool = False
    ) -> tuple[ProjectedPoints | None, Tensor | None]:
        materials = self.outputs_in(located.cells)
        return project(located, materials, self.formulation.components, corrections, self.depth, along)

    def _in_space(
        self, located: LocatedPoints, projected: ProjectedPoints, from_data: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Carry the results of `project`, with their rows in order, from reference coordinates into space.

        That gives the projected points (E, D), their matrices (E, 1 + D, 1 + D), and the data's part (N, m, 1 + D).
        """
        geometry = self.formulation.mesh._geometry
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
        if isinstance(self.cutoff, BoxCutoff):
            return self.cutoff.matrices(located.x)
        if located.reference.shape[1] == located.x.shape[1]:
            return None
        # On a curve or a surface, only the gradient along it counts.
        tangents = self.formulation.mesh._geometry.at(located.cells, located.reference)[1]
        return points_first(between_jets(dual_basis(tangents).mT @ tangents))
