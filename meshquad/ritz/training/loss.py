"""The energy of a trial function on a fresh draw.

If the mesh's points are learnable, it is a function of them too, and the nodes keep their reference coordinates.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...mesh import Mesh
from ...mesh.blocks import chunks
from ...mesh.faces import reference_normals
from ...mesh.maps import dual_basis, stretch
from ...problems import Coefficients, Term
from ...problems.data import learning
from ...quadrature import Draw, Quadrature, QuadratureCore
from ...quadrature.mapped import in_parent, points_of
from ...rules import Seed, Stream, canonical_name
from ...support.derivatives import leaves_of
from ...support.devices import moved, ordinary_tensors
from ...support.errors import MeshquadError, MeshquadWarning, filtering, warn, whole_number
from ...support.ranks import ALONE, Ranks
from ...support.threads import one_blas_thread
from ..network import passes_of
from ..network.models import split_like
from ..trial import Trial, TrialFunction, function_of
from ..trial.correction import BoundaryCorrection
from ..trial.trial import TrialGraph, jets_of
from .nodes import nodes_in_domain, nodes_on_facets, sobol_members

BATCH_NODES = 1 << 15  # of the small draws that are prepared together
MOST_DRAWS_AT_ONCE = 256
MEMBERS = 4  # of a family, whose mean energy is one draw of the loss
NODES_AT_ONCE = 1 << 12  # of a large draw, so that their jets stay in cache


def energy_on_moving_mesh(function: TrialFunction, term: Term, drawn_on: Mesh, draw: Draw) -> Tensor:
    """Sum a term over a draw of the problem's mesh or of its boundary, with a graph to the points."""
    formulation = function.formulation
    on_boundary = draw.normals is not None
    drawn = points_of(draw)
    located = in_parent(formulation.mesh, drawn_on, drawn) if on_boundary else drawn
    x, tangents = formulation.domain.source._geometry.at(located.cells, located.reference)
    sizes = stretch(tangents.permute(1, 2, 0))
    normals = None
    if on_boundary:
        # Nanson's formula.
        sides = drawn_on._parent_sides.take(drawn.cells)
        across = torch.from_numpy(reference_normals(formulation.mesh, sides))
        outward = (across[:, :, None] * dual_basis(tangents)).sum(1)
        sizes = sizes * outward.norm(dim=1)
        normals = outward / outward.norm(dim=1, keepdim=True)
    # The weights keep their values, and take on the sizes' graph.
    weights = draw.weights.flatten() * sizes / sizes.detach().clamp(min=np.finfo(float).tiny)
    if not x.requires_grad:
        x.requires_grad_()
    jets = jets_of(TrialGraph(function)(located, x), x).to(function.device, function.dtype)
    data = {key: values.to(jets) for key, values in term.coefficients(x, drawn.cells, normals).items()}
    return term.density(data, jets) @ weights.to(jets)


class PreparedNodes(NamedTuple):
    """Some nodes of one draw, in the domain or on the boundary, ready for any parameters."""

    term: Term
    correction: BoundaryCorrection
    data: Coefficients
    weights: Tensor  # (N,)


class RitzLoss:
    """A problem's energy at a trial function. Each call takes a fresh draw.

    Gradients reach the trial function's weights, the parameters in the problem's data, and learnable mesh points.
    For a family, it is the mean energy of a few fresh members.

    Parameters
    ----------
    trial : Trial
    rule : str or Rule, optional
        As for a `Quadrature`. One that is not unbiased gives a warning.
    points : int, optional
        About how many nodes a draw has in the domain, where they crowd towards corners. The boundary gets nodes to
        match. By default each cell gets the rule once.
    seed : int, optional
        The same seed gives the same draws.

    Attributes
    ----------
    trial : Trial
    rule : str or Rule

    Examples
    --------
    The least energy of -u'' = 1, with u zero at both ends, is -1/24.

    >>> import meshquad as mq
    >>> trial = mq.Trial(mq.Poisson(mq.box(16), source=1, dirichlet=0), network=[8], seed=0)
    >>> loss = mq.RitzLoss(trial, "P3", seed=0)
    >>> adam = mq.Adam(trial.parameters(), steps=300, lr=0.1, final_lr=0.01, eps=1e-6)
    >>> for _ in range(300):
    ...     adam.zero_grad()
    ...     loss().backward()
    ...     adam.step()
    >>> round(24 * loss().item(), 1)
    -1.0
    """

    def __init__(self, trial: Trial, rule: str = "P2", *, points: int | None = None, seed: Seed = None) -> None:
        function = function_of(trial)
        if function.formulation.domain.moves and function.formulation.parameters is not None:
            raise MeshquadError("A family's loss has no gradient in a mesh's learnable points. Give it a fixed mesh.")
        self._points = points
        self._stream = Stream(seed)
        self._energy = SampledEnergy.among(ALONE, function, rule, points, self._stream)
        self._data_state = function.formulation.data_state()
        self.trial = trial
        self.rule = self._energy.rule

    @property
    def n_points(self) -> int:
        """The number of nodes in the domain in one draw."""
        return self._energy.n_points

    def __call__(self) -> Tensor:
        """Evaluate the energy on a fresh draw.

        Returns
        -------
        Tensor
            A scalar that autograd can follow.
        """
        if self._catch_up():
            return self._energy.with_whole_graph()
        return self._energy()

    def backward(self, scale: float = 1.0) -> float:
        """Set each parameter's `grad` to that of the energy on a fresh draw.

        It does the work of `zero_grad()` and `loss().backward()`, and with fixed data in less time and memory.

        Parameters
        ----------
        scale : float, optional
            A factor on the gradient.

        Returns
        -------
        float
            The energy, without that factor.
        """
        if not self._catch_up():
            return self._energy.backward(scale)
        with torch.enable_grad():
            energy = self._energy.with_whole_graph()
            for parameter in leaves_of(energy):
                parameter.grad = None
            (scale * energy).backward()
        return energy.item()

    def _catch_up(self) -> bool:
        """Follow the mesh's points and the data as they are now. Say whether either is learnable."""
        function = function_of(self.trial)
        if function is not self._energy.function:
            drawn = self._energy.drawn
            with filtering("ignore", category=MeshquadWarning):  # the rule has had its warning
                self._energy = SampledEnergy.among(ALONE, function, self.rule, self._points, self._stream)
            self._energy.drawn = drawn
        with ordinary_tensors():
            data_state = function.formulation.data_state()
        if not data_state.matches(self._data_state):
            self._energy.forget_data()
        self._data_state = data_state
        return function.formulation.domain.moves or bool(data_state.parameters)


class SampledEnergy:
    """The inside of a `RitzLoss`: the energy and its gradient on a series of draws.

    Parameters
    ----------
    function : TrialFunction
    domain : QuadratureCore
        Over the problem's mesh. The boundary gets nodes to match.
    stream : Stream
        The same on all ranks.
    ranks : Ranks
        Those that share each draw. `backward` and `energy_and_gradient` sum over them.

    Attributes
    ----------
    drawn : int
        How many draws have been used. Setting it resumes a run.
    """

    @classmethod
    def among(cls, ranks: Ranks, function: TrialFunction, rule: str, points: int | None, stream: Stream) -> Self:
        """Make the energy whose draws the ranks share."""
        if points is not None:
            points = whole_number("points", points)
        return cls(function, nodes_in_domain(function, canonical_name(rule), points), stream, ranks)

    @classmethod
    def over(cls, function: TrialFunction, quadrature: Quadrature) -> Self:
        """Make the energy on the nodes of a user's quadrature, whose random numbers move on."""
        core = quadrature._core
        key = core.stream.uniform(2, dtype=torch.float64) * 2**31
        return cls(function, core, core.stream.child(*key.long().tolist()), ALONE)

    def __init__(self, function: TrialFunction, domain: QuadratureCore, stream: Stream, ranks: Ranks) -> None:
        self.function = function
        self.rule = domain.rule
        self.drawn = 0
        self._common, self._stream = stream, stream.of_rank(ranks)
        self._ranks = ranks
        self._passes = passes_of(function.model)

        formulation = function.formulation.for_network
        boundary = nodes_on_facets(function, formulation.domain.boundary, formulation.terms.loaded, domain)
        self._domain = domain.share(ranks)
        self._terms = [(self._domain, function.formulation.terms.domain)]
        if boundary is not None and formulation.terms.boundary is not None:
            self._terms.append((boundary.share(ranks), formulation.terms.boundary))
        warn_of_control(self._domain)

        # Preparing a small draw costs only torch's overhead, so many are prepared at once.
        self._batch_size = int(np.clip(BATCH_NODES // self.n_points, 1, MOST_DRAWS_AT_ONCE))
        # The latest batch with its number: as drawn for each term, and as prepared for each draw.
        self._draws: tuple[int, list[Draw]] = (-1, [])
        self._prepared: tuple[int, list[list[PreparedNodes]]] = (-1, [])

    @property
    def n_points(self) -> int:
        """The number of nodes in the domain in one draw."""
        return self._domain.n_points

    @one_blas_thread()
    def __call__(self) -> Tensor:
        """Give the energy on the next draw, with a graph to the weights."""
        return self._sum(self._next())

    @one_blas_thread()
    @learning()
    def with_whole_graph(self) -> Tensor:
        """Give the energy on the next draw, with a graph to the data's parameters and the mesh's points as well."""
        if self.function.formulation.parameters is not None:
            return self._sum(self._next())
        number, place = divmod(self.drawn, self._batch_size)
        self.drawn += 1
        energies = []
        for (quadrature, term), draws in zip(self._terms, self._batch_of_draws(number), strict=True):
            draw = Draw._make(None if field is None else field[place : place + 1] for field in draws)
            if self.function.formulation.domain.moves and torch.is_grad_enabled():
                energies.append(energy_on_moving_mesh(self.function, term, quadrature.mesh, draw))
            else:
                energies.append(self._sum(self._parts(self.function, quadrature, term, draw)[0]))
        return torch.stack(energies).sum()

    def forget_data(self) -> None:
        """Drop what was worked out ahead of time from data that have changed since."""
        self._prepared = -1, []

    def _sum(self, parts: list[PreparedNodes]) -> Tensor:
        return torch.stack([self._energy_on(part) for part in parts]).sum()

    def _energy_on(self, part: PreparedNodes) -> Tensor:
        term, correction, data, weights = part
        jets = correction.apply(self.function.model.jets(correction.inputs))
        return (term.density(data, jets) * weights).sum()  # autocast would round a product of matrices

    def backward(self, scale: float = 1.0) -> float:
        """Set each parameter's `grad` to that of `scale` × the energy on a fresh draw, and return that energy."""
        model = self.function.model
        parameters = model.parameters
        if self._passes is not model or self._ranks.size > 1:  # the kernels and the ranks work on one flat vector
            energy, gradient = self.energy_and_gradient()
            for parameter, values in zip(parameters, split_like(model, gradient.mul_(scale)), strict=True):
                parameter.grad = values
            return energy
        for parameter in parameters:
            parameter.grad = None
        energies = []
        with torch.enable_grad():
            for part in self._next():
                energies.append(self._energy_on(part))
                (scale * energies[-1]).backward(inputs=parameters)
        for parameter in parameters:
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
        return float(torch.stack(energies).detach().sum())

    @one_blas_thread()
    def energy_and_gradient(self) -> tuple[float, Tensor]:
        """Give the energy on the next draw, and its gradient (P,) by backpropagation."""
        energy, gradients = 0.0, []
        for term, correction, data, weights in self._next():
            outputs, tape = self._passes.forward(correction.inputs)
            jets = correction.apply(outputs)
            energy += float((term.density(data, jets) * weights).sum())
            cotangent = (term.derivative(data, jets) * weights)[:, :, None]
            gradients.append(self._passes.backward(tape, correction.transpose(cotangent)[:, :, 0]))
        gradient = sum(gradients[1:], gradients[0])
        if self._ranks.size == 1:
            return energy, gradient
        sums = self._ranks.total(torch.cat([gradient, gradient.new_tensor([energy])]))
        return float(sums[-1]), sums[:-1]

    def _next(self) -> list[PreparedNodes]:
        """Give the next draw. It depends on the seed and its own number alone, so that a run can be resumed."""
        if self.function.formulation.parameters is not None:
            return self._next_members()
        number, place = divmod(self.drawn, self._batch_size)
        if self._prepared[0] != number:
            with ordinary_tensors():
                pairs = zip(self._terms, self._batch_of_draws(number), strict=True)
                by_term = [self._parts(self.function, quadrature, term, draws) for (quadrature, term), draws in pairs]
            by_draw = [list(itertools.chain(*parts)) for parts in zip(*by_term, strict=True)]
            self._prepared = number, by_draw
        self.drawn += 1
        return self._prepared[1][place]

    def _next_members(self) -> list[PreparedNodes]:
        """Give a few members of a family, each with a draw of its own and its share of the weight."""
        parameters, stream = self.function.formulation.parameters, self._stream.child(self.drawn)
        assert parameters is not None
        # The ranks share the nodes of the same members.
        points = sobol_members(len(parameters), MEMBERS, self._common.child(self.drawn))
        self.drawn += 1
        parts: list[PreparedNodes] = []
        for member in map(parameters.unscaled, points):
            function = self.function.at(member)
            with ordinary_tensors():
                for quadrature, term in self._terms:
                    draw = quadrature.draw(1, stream, normals=quadrature is not self._domain)
                    draw = draw._replace(weights=draw.weights / MEMBERS)
                    parts += itertools.chain(*self._parts(function, quadrature, term.at(member), draw))
        return parts

    def _batch_of_draws(self, number: int) -> list[Draw]:
        """Give one for each term."""
        if self._draws[0] != number:
            stream = self._stream.child(number)
            draws = [each.draw(self._batch_size, stream, normals=each is not self._domain) for each, _ in self._terms]
            self._draws = number, draws
        return self._draws[1]

    def _parts(
        self, function: TrialFunction, quadrature: QuadratureCore, term: Term, draw: Draw
    ) -> list[list[PreparedNodes]]:
        """Prepare each draw of a batch."""
        drawn = points_of(draw)
        located = drawn
        normals = None
        if draw.normals is not None:
            located = in_parent(function.formulation.mesh, quadrature.mesh, drawn)
            normals = draw.normals.flatten(0, 1)
        term = function.formulation.domain.moved_term(term, located, function.formulation.values)
        data = term.coefficients(drawn.x, drawn.cells, normals)
        data = {key: moved(values, function.device, function.dtype) for key, values in data.items()}
        weights = moved(draw.weights.flatten(), function.device, function.dtype)
        whole = function.prepare(located)

        def split(step: int) -> list[PreparedNodes]:
            pairs = zip(whole.split(step), chunks(len(weights), step), strict=True)
            return [PreparedNodes(term, correction, _sliced(data, rows), weights[rows]) for correction, rows in pairs]

        if self._batch_size == 1:
            return [split(NODES_AT_ONCE)]
        return [[part] for part in split(quadrature.n_points)]


def _sliced(data: Coefficients, rows: slice) -> Coefficients:
    """Take some nodes' data. A constant has one entry for all."""
    return {key: values if values.shape[-1] == 1 else values[..., rows] for key, values in data.items()}


def warn_of_control(quadrature: QuadratureCore) -> None:
    """Warn of a rule that is meant only for comparisons."""
    if not quadrature.unbiased:
        fault = "overfits its fixed nodes" if "gauss" in str(quadrature.rule) else "converges to the wrong answer"
        warn(f'The rule "{quadrature.rule}" is not unbiased: a network trained with it {fault}.')
