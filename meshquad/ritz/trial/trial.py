"""The trial function as users see it: a module that meets the Dirichlet data exactly.

`TrialGraph` is its form in plain torch, for derivatives of any order in x and in the mesh's points. It is several times
slower than `TrialFunction.prepare`, which gives first derivatives only, and serves all else.
"""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...mesh.maps import Geometry, reference_of
from ...problems import Problem, formulation_of
from ...problems.data import learning
from ...problems.morph import with_gradients_by
from ...problems.problem import steady_formulation
from ...quadrature.mapped import LocatedPoints
from ...rules import Seed
from ...support.derivatives import by_autograd, follows_in_torch_func, in_torch_func, needs_graph, pointwise, slopes
from ...support.devices import moved, ordinary_tensors
from ...support.errors import MeshquadError, listing
from .cutoff import BoxCutoff, MeshCutoff, loaded_fields, record_of
from .function import TrialFunction
from .points import locate, nodes_of


class TrialGraph:
    """Gives u (N, m) at located points, with a graph to the tensor x (N, D) that holds them.

    Without `network`, the network counts as zero, which leaves a function that carries the Dirichlet data.
    """

    def __init__(self, function: TrialFunction, network: bool = True) -> None:
        self._function = function
        self._with_network = network
        self._corrections = function.corrections if network else function.data_corrections
        self._geometry: Geometry = function.formulation.domain.source._geometry

    @learning()
    def __call__(self, located: LocatedPoints, x: Tensor) -> Tensor:
        function, cells = self._function, located.cells
        if not len(cells):
            return x.sum(1, keepdim=True).expand(-1, function.formulation.components)
        morph = function.formulation.domain.morph
        geometry = self._geometry if morph is None else morph.geometry(function.formulation.values)
        reference = reference_of(geometry, cells, located.reference, x)
        u = self._corrected(len(self._corrections), cells, reference, function.outputs_in(cells))
        if not isinstance(function.cutoff, BoxCutoff):
            return u
        return function.cutoff.level + function.cutoff.factor(x)[:, None] * u

    def _corrected(self, count: int, cells: np.ndarray, reference: Tensor, materials: np.ndarray) -> Tensor:
        """Evaluate the network after the first `count` corrections. Each reads the one before at projected points."""
        if not count:
            return self._network(cells, reference, materials)
        target, faces = self._corrections[count - 1]
        subject = np.flatnonzero(materials < target) if isinstance(target, int) else np.arange(len(cells))
        found = faces.blend(cells[subject], reference[subject], self._function.depth)
        if found is None:
            return self._corrected(count - 1, cells, reference, materials)
        rows = subject[found.points.numpy()]
        both = np.concatenate([np.arange(len(cells)), rows])
        before = self._corrected(count - 1, cells[both], torch.cat([reference, found.reference]), materials[both])
        u, at_feet = before.split([len(cells), len(rows)])
        if isinstance(target, int):
            gap = self._network(cells[rows], found.reference, np.full(len(rows), target)) - at_feet
        else:
            gap = (target.values(self._geometry, cells[rows], found.reference, found.span) - at_feet) * target.mask
        return u.index_add(0, torch.from_numpy(rows), found.weight[:, None] * gap)

    def _network(self, cells: np.ndarray, reference: Tensor, materials: np.ndarray) -> Tensor:
        """Evaluate the outputs (N, m) of the network that belong to each point's material, or G + φ N."""
        function, components = self._function, self._function.formulation.components
        if not self._with_network:
            return reference.new_zeros(len(cells), components)
        further = [function.fields["modes"].graph(cells, reference)] if function.modes else []
        if (shapes := function.shapes_read()) is not None:
            further.insert(0, shapes.at(cells, reference)[0])
        if (parameters := function.formulation.parameters) is not None:
            further.append(parameters.scaled(function.formulation.values).expand(len(cells), -1))
        x = self._geometry.at(cells, reference)[0]
        outputs = moved(function.model.values(x, materials, torch.cat(further, 1) if further else None))
        outputs = outputs.reshape(len(cells), -1, components)
        if isinstance(function.cutoff, MeshCutoff):
            products = outputs * function.cutoff.factor_graph(cells, reference)
            return function.cutoff.extension_graph(cells, reference) + products.sum(1)
        return outputs[np.arange(len(cells)), materials]


def jets_of(u: Tensor, x: Tensor) -> Tensor:
    """Give the jets (m, 1 + D, N) of values (N, m) that have a graph to their points x."""
    return torch.cat([u[..., None], slopes(u, x)], 2).permute(1, 2, 0)


class Trial(nn.Module):
    """A function on a problem's mesh that meets its Dirichlet data, whatever its parameters.

    It is a network, times a `cutoff` or else corrected in the cells that touch the Dirichlet boundary. Train it with
    `RitzLoss` and any torch optimiser, or with `GaussNewton`. Its `state_dict` holds all of it.

    Parameters
    ----------
    problem : Poisson, Elasticity or Energy
    model : torch.nn.Module, optional
        From points (N, D) to values (N,) or (N, m), treating each point apart. It is moved to `dtype` and `device` in
        place. By default, a tanh network is made to suit the problem. For a family, its last inputs are the
        parameters, scaled to [-1, 1].
    network : sequence of int or "paper", optional
        The widths of that network's layers, or "paper" for Taylor and Pardo's 3 × 30, unscaled.
    cutoff : bool
        Whether u = G + φ × model, where φ vanishes on the Dirichlet boundary and G extends the data. Both come from
        finite elements. On a box with one constant value on all its faces, φ is Taylor and Pardo's Π x (1 - x). Use it
        with Adam and its like, which the correction stalls on a fine mesh.
    modes : int
        How many of the mesh's lowest eigenfunctions the model gets as further inputs, after the coordinates. They lie
        in [-1, 1], and have the singularities of the mesh's edges.
    seed : int, optional
        Makes the built-in network's first weights repeatable.
    dtype : torch.dtype
        float64 or float32.
    device : torch.device or str, optional
        By default the CPU.

    Attributes
    ----------
    problem : Poisson, Elasticity or Energy
    model : torch.nn.Module
        The network, which holds the weights.

    Examples
    --------
    Even untrained, it has the given values at the ends:

    >>> import meshquad as mq
    >>> trial = mq.Trial(mq.Poisson(mq.box(4), dirichlet={"left": 2, "right": 5}))
    >>> trial([0.0, 1.0]).round(decimals=6).tolist()
    [2.0, 5.0]
    """

    def __init__(
        self,
        problem: Problem,
        model: nn.Module | None = None,
        *,
        network: str | Sequence[int] | None = None,
        cutoff: bool = False,
        modes: int = 0,
        seed: Seed = None,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        self._hold(
            problem, TrialFunction(steady_formulation(problem), model, network, cutoff, seed, dtype, device, modes)
        )
        self._function.check_trainable()

    def _hold(self, problem: Problem, function: TrialFunction) -> None:
        self._function = function
        self.problem = problem
        self.model = function.model.module
        self.training = self.model.training

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """Add the finite element functions, and the factor by which a poor solve has scaled the model down."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        own = record_of(self._function.fields)
        if self._function.model.amplitude != 1:
            own["amplitude"] = np.array(self._function.model.amplitude)
        destination.update({prefix + key: torch.tensor(values) for key, values in own.items()})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        function = self._function
        function.model.amplitude = float(state.pop(f"{prefix}amplitude", 1.0))
        if function.fields:
            self._function = copy.copy(function)  # so that a loss sees the change
            fields = loaded_fields(function.fields, function.formulation, state, prefix, rest[2], rest[4])
            self._function.use_fields(fields)
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(self, x: Any, **values: Any) -> Tensor:
        """Evaluate u.

        Parameters
        ----------
        x : array (N, D) or Draw
            The points. On a line they may be (N,).
        **values
            For a family, each parameter: a number, or a tensor (M,), which adds a first axis of M members.

        Returns
        -------
        Tensor (N,), or (N, m) for a vector
            NaN outside the mesh.
        """
        return derivatives_of(function_of(self), x, 0, values)[0]

    def evaluate(self, x: Any, **values: Any) -> tuple[Tensor, Tensor]:
        """Evaluate u and ∇u together.

        Both are differentiable in the weights and in the parameters of the Dirichlet data, and in x to any order.

        Parameters
        ----------
        x : array (N, D) or Draw
            The points. On a line they may be (N,).
        **values
            For a family, each parameter: a number, or a tensor (M,), which adds a first axis of M members.

        Returns
        -------
        u : Tensor (N,), or (N, m) for a vector
            NaN outside the mesh.
        gradient : Tensor (N, D), or (N, m, D) for a vector
        """
        u, gradient = derivatives_of(function_of(self), x, 1, values)
        return u, gradient


def trial_of(problem: Problem, function: TrialFunction) -> Trial:
    """Make the `Trial` that holds a function."""
    trial = Trial.__new__(Trial)
    nn.Module.__init__(trial)
    trial._hold(problem, function)
    return trial


def function_of(trial: object) -> TrialFunction:
    """Give the function inside a `Trial`, on its problem's mesh as that is now, or refuse what is not a `Trial`."""
    if not isinstance(trial, Trial):
        raise MeshquadError(f"Expected a Trial, such as Trial(problem), not {type(trial).__name__}.")
    trial._function = trial._function.following(formulation_of(trial.problem))
    return trial._function


def derivatives_of(function: TrialFunction, x: Any, order: int, values: dict[str, Any]) -> list[Tensor]:
    """Give u, and with an `order` of 1 also ∇u, for the members of a family that have these `values`, if any."""
    parameters = function.formulation.parameters
    if parameters is None:
        if values:
            raise MeshquadError(f"The problem is no family, so it takes no {listing(values)}.")
        return _derivatives(function, x, order, False)
    members, is_batch = parameters.members(values)
    if in_torch_func():
        raise MeshquadError("torch.func cannot follow a family. Use torch.autograd.grad, and batches of members.")
    found = [_derivatives(function.at(each), x, order, any(map(needs_graph, each.values()))) for each in members]
    return [torch.stack(each) for each in zip(*found, strict=True)] if is_batch else found[0]


def _derivatives(function: TrialFunction, x: Any, order: int, in_member: bool) -> list[Tensor]:
    """Give u, and with an `order` of 1 also ∇u, by the quickest way that has the derivatives which are followed."""
    formulation = function.formulation
    nodes = nodes_of(x)
    if follows_in_torch_func(nodes):
        fields = _for_torch_func(function, nodes, order)
    elif not in_torch_func() and (
        in_member or needs_graph(nodes) or (formulation.domain.moves and torch.is_grad_enabled())
    ):
        fields = _with_graph_in_x(function, x, order)
    else:
        fields = _with_graph_in_parameters(function, x, order)
    fields = [moved(each, function.device, function.dtype) for each in fields]
    if formulation.scalar:
        return [each[:, 0] for each in fields]
    return fields


def _for_torch_func(function: TrialFunction, nodes: Tensor, order: int) -> list[Tensor]:
    """Evaluate at points that torch.func has wrapped, and which cannot be located as they are."""
    weights = function.model.parameters
    if any(map(follows_in_torch_func, weights)):
        raise MeshquadError(
            "torch.func can follow a Trial's points or its weights, but not both at once, since points must be found "
            "in the mesh. Transform the weights alone, with all the points in one call; `evaluate` gives ∇u."
        )
    points = nodes[:, None] if nodes.ndim == 1 else nodes
    u = pointwise(partial(_in_x, function), points, 0, *weights)
    if not order:
        return [u]
    space = function.formulation.mesh.points.shape[1]
    gradient = pointwise(partial(_in_x, function), points, 1, *weights)[..., :space]
    return [u, gradient.masked_fill(u.isnan()[..., None], torch.nan)]


def _with_graph_in_x(function: TrialFunction, x: Any, order: int) -> list[Tensor]:
    """Evaluate in plain torch, which follows the points and the mesh too."""
    found = locate(function.formulation, x)
    points = found.with_graph(nodes_of(x))
    u = TrialGraph(function)(found.located, points)
    if not order:
        return [found.spread(u)]
    return [found.spread(u), found.spread(slopes(u, points))]


def _with_graph_in_parameters(function: TrialFunction, x: Any, order: int) -> list[Tensor]:
    """Evaluate the quick form, which follows only the weights and the Dirichlet data."""
    with ordinary_tensors(), learning():
        found = locate(function.formulation, x)
        correction = function.prepare(found.located)
    jets = correction.apply(function.model.jets(correction.inputs)) if correction.count else correction.constant
    assert jets is not None
    if (morph := function.formulation.domain.morph) is not None:
        jets = with_gradients_by(morph.move(found.located, function.formulation.values).cofactors.to(jets), jets)
    jets = found.spread(jets.permute(2, 0, 1))
    return [jets[..., 0], jets[..., 1:]][: order + 1]


def _in_x(function: TrialFunction, x: Tensor, order: int) -> Tensor:
    """Give the `Derivatives` of u, for torch.func."""
    if function.formulation.domain.moves or function.formulation.data_state("fixed").parameters:
        raise MeshquadError(
            "torch.func cannot follow a Trial whose Dirichlet data or mesh points are learnable. "
            "Use torch.autograd.grad."
        )
    found = locate(function.formulation, x)
    return by_autograd(lambda at: found.spread(TrialGraph(function)(found.located, found.with_graph(at))), x, order)
