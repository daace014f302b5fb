"""The energy on a space, as a function of a state, integrated with a fixed rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..mesh.blocks import chunks
from ..problems import Coefficients, Term
from .approximation import Function, Remainder, local_jets
from .basis import table
from .batches import OPTIONS as CHUNKS
from .batches import (
    Batch,
    boundary_batches,
    consistent_jets,
    domain_batches,
    gathered,
    jets_by_element,
    over_batches,
    sampling_nodes,
    scatter,
    summed,
)
from .effort import COSTS, Effort
from .space import NODAL, REMAINDER, TRIAL, Space, nodal_values, state_of
from .subdivision import in_each_element


class Samples(NamedTuple):
    """A function's local jets in some elements of a batch. In the others it is zero."""

    rows: np.ndarray | slice
    jets: np.ndarray


@dataclass(eq=False)
class EnergyBatch:
    """A batch, with all that its share of the energy needs."""

    batch: Batch
    term: Term
    nodes: np.ndarray  # (E, n)
    components: int  # m
    table: np.ndarray  # (1 + d, J, n)
    samples: dict[int, Samples] = field(default_factory=dict)  # of T and R, by their positions in a state

    @cached_property
    def data(self) -> Coefficients:
        """The term's coefficients at the batch's points."""
        return self.batch.coefficients(self.term)

    def use_term(self, term: Term) -> None:
        """Take another term, whose data are read at their next use."""
        self.term = term
        vars(self).pop("data", None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its local jets, (E, m, 1 + d, J)."""
        return len(self.nodes), self.components, *self.table.shape[:2]

    def local_jets(self, state: np.ndarray) -> np.ndarray:
        """Evaluate a state's function at the rule's nodes."""
        nodal = gathered(state, self.nodes, self.components, relative=True)
        jets = np.empty(self.shape)
        by_component = jets.reshape(*self.shape[:2], -1).transpose(1, 0, 2)
        np.matmul(nodal.mT, self.table.reshape(-1, self.table.shape[2]).T, out=by_component)
        # The values were gathered relative to each element's first, which is now put back.
        jets[:, :, 0] += state[NODAL].reshape(-1, self.components)[self.nodes[:, 0], :, None]
        for position, (rows, own) in self.samples.items():
            if state[position]:
                jets[rows] += state[position] * own
        return jets

    def jets(self, state: np.ndarray) -> Tensor:
        """Evaluate it there with its gradient in space, (m, 1 + D, E J)."""
        return self.batch.in_space(self.local_jets(state))

    def zero_jets(self) -> Tensor:
        """Give the `jets` of u = 0, which take no memory."""
        return torch.zeros((), dtype=torch.float64).expand(
            self.components, 1 + self.batch.space_dim, self.batch.n_points
        )

    def add_forms(self, forms: np.ndarray, total: np.ndarray) -> None:
        """Add to `total` what linear forms (E, m, 1 + d, J) on local jets give for each entry of a state."""
        by_component = forms.reshape(*self.shape[:2], -1).transpose(1, 2, 0)
        nodal = self.table.reshape(-1, self.table.shape[2]).T @ by_component
        scatter(np.ascontiguousarray(nodal), self.nodes, total)
        for position, (rows, own) in self.samples.items():
            total[position] += np.vdot(forms[rows], own)


class Evaluation(NamedTuple):
    energy: float
    size: float  # the integral of the density's absolute value, which sets its rounding
    gradient: np.ndarray  # in the state
    work: float  # the integral of |flux · ∇u|, or 0 if the energy is quadratic


class DiscreteEnergy:
    """The problem's energy as a function of a state. Until they are sampled, T and R count as zero.

    Attributes
    ----------
    degree : int
        That of the rule.
    parts : list of EnergyBatch
        Those in the domain, then those on the boundary.
    free : ndarray
        Which entries of a state are free nodal values.
    n_points : int
        Of the rule, in all the parts.
    """

    def __init__(self, space: Space, effort: Effort) -> None:
        self.space, self.effort = space, effort
        formulation, subdivision = space.formulation, space.subdivision
        self.degree = rule_degree(space.degree, formulation.mesh.dim)
        batches = domain_batches(formulation, subdivision, self.degree)
        self.parts = [self.part(batch, formulation.terms.domain) for batch in batches]
        if formulation.terms.boundary is not None:
            batches = boundary_batches(formulation, subdivision, self.degree, formulation.terms.loaded)
            self.parts += [self.part(batch, formulation.terms.boundary) for batch in batches]
        self.free = np.append(~space.fixed.ravel(), [False, False])
        self.n_points = sum(part.batch.n_points for part in self.parts)
        effort.spend(COSTS.setup * self.n_points)

    @property
    def domain(self) -> list[EnergyBatch]:
        """The parts in the domain."""
        return [part for part in self.parts if not part.batch.on_boundary]

    @property
    def boundary(self) -> list[EnergyBatch]:
        """The parts on the loaded boundary."""
        return [part for part in self.parts if part.batch.on_boundary]

    def part(self, batch: Batch, term: Term) -> EnergyBatch:
        """Make the part for a batch of this space's elements."""
        space = self.space
        nodes = space.nodes[batch.block].take(batch.rows, 0)
        return EnergyBatch(
            batch, term, nodes, space.formulation.components, table(space.bases[batch.block], batch.rule)
        )

    def read_data(self) -> None:
        """Evaluate the parts' data now, in this thread, since they may be the user's own functions."""
        unread = [part for part in self.parts if "data" not in vars(part)]
        for some in chunks(len(unread), CHUNKS.data_batches):
            arguments = over_batches(lambda part: part.batch.arguments(), unread[some])
            for part, own in zip(unread[some], arguments, strict=True):
                part.data = part.term.coefficients(*own)

    def sample_trial(self, trial: Function, parts: list[EnergyBatch] | None = None) -> bool:
        """Sample T on `parts`, by default the energy's own. Say whether it is finite throughout."""

        def jets(elements: np.ndarray, local: np.ndarray) -> np.ndarray:
            self.effort.spend(self.effort.trial_cost * len(elements))
            located, tangents = self.space.subdivision.place(elements, local)
            return local_jets(trial(located), tangents)

        for part in self.parts if parts is None else parts:
            samples = self._sampled(part.batch, part.batch.elements, jets)
            if not np.isfinite(samples).all():
                return False
            part.samples[TRIAL] = Samples(slice(None), samples)
        return True

    def sample_remainder(self, remainder: Remainder, parts: list[EnergyBatch] | None = None) -> None:
        """Sample R where it is not zero on `parts`, by default the energy's own."""

        def jets(elements: np.ndarray, local: np.ndarray) -> np.ndarray:
            self.effort.spend(COSTS.remainder * self.space.formulation.components * len(elements))
            return remainder.jets(elements, local)

        for part in self.parts if parts is None else parts:
            rows = np.flatnonzero(remainder.reaches[part.batch.elements])
            if len(rows):
                part.samples[REMAINDER] = Samples(rows, self._sampled(part.batch, part.batch.elements[rows], jets))

    def _sampled(
        self, batch: Batch, elements: np.ndarray, jets: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Evaluate a function's local jets (E, m, 1 + d, J) in some of a batch's elements.

        In the domain they are corrected for consistent integration.
        """
        local = batch.rule.nodes if batch.on_boundary else sampling_nodes(batch.rule)
        pieces = []
        for some in np.array_split(elements, math.ceil(len(elements) * len(local) / CHUNKS.samples)):
            by_point = jets(*in_each_element(some, local))
            pieces.append(jets_by_element(by_point, len(some)))
        samples = np.concatenate(pieces)
        if batch.on_boundary:
            return samples
        return consistent_jets(self.space.bases[batch.block], batch.rule, samples)

    def evaluate(self, state: np.ndarray) -> Evaluation:
        """Evaluate the energy and its gradient."""
        formulation = self.space.formulation
        cost = COSTS.density if formulation.terms.quadratic else COSTS.user_density
        self.effort.spend(cost * formulation.components * self.n_points)
        self.read_data()

        def add(part: EnergyBatch, gradient: np.ndarray) -> tuple[float, float, float]:
            batch, weights = part.batch, part.batch.weights
            with np.errstate(invalid="ignore", over="ignore"):  # the caller sees an energy that is not finite
                jets = part.jets(state)
                density = part.term.density(part.data, jets).numpy()
                derivative = part.term.derivative(part.data, jets).numpy()
                forms = derivative.reshape(*derivative.shape[:2], *weights.shape) * weights
                part.add_forms(batch.pulled_back(forms), gradient)
                work = 0.0
                if not formulation.terms.quadratic:
                    work = float(np.abs(np.einsum("mdn,mdn->n", derivative[:, 1:], jets[:, 1:])) @ weights.ravel())
                return float(density @ weights.ravel()), float(np.abs(density) @ weights.ravel()), work

        gradient, shares = summed(add, self.parts, len(state), threaded=formulation.terms.quadratic)
        energy, size, work = map(sum, zip(*shares, strict=True))
        return Evaluation(energy, size, gradient, work)

    @cached_property
    def integrals(self) -> np.ndarray:
        """The integral of each nodal value's basis function, laid out as a state."""

        def add(part: EnergyBatch, total: np.ndarray) -> None:
            own = part.table[0].T @ part.batch.weights.T
            scatter(np.tile(own, (part.components, 1, 1)), part.nodes, total)

        return summed(add, self.domain, len(self.free))[0]

    def measures(self) -> np.ndarray:
        """Give the length, area or volume of each element, (E,)."""
        measures = np.empty(len(self.space.subdivision))
        for part in self.domain:
            measures[part.batch.elements] = part.batch.weights.sum(1)
        return measures

    def mean(self, state: np.ndarray) -> np.ndarray:
        """Average a whole state's function over the domain, (m,)."""
        return self._means(state, np.zeros(len(self.space), int))[0]

    def body_means(self, state: np.ndarray) -> np.ndarray:
        """Give the state that has, throughout each separate body, the mean there of a whole state's function."""
        bodies = self.space.bodies
        return state_of(self._means(state, bodies)[bodies])

    def _means(self, state: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Average a whole state's function, (K, m), over K regions that share no node, with these `labels` (N,)."""
        integrals = nodal_values(self.space, self.integrals)[:, 0]
        values = nodal_values(self.space, state)
        measures = np.bincount(labels, integrals)
        some_node = np.zeros(len(measures), int)
        some_node[labels] = np.arange(len(labels))
        offsets = values[some_node]  # working from these keeps the digits of a small variation
        totals = np.stack([np.bincount(labels, integrals * each) for each in (values - offsets[labels]).T], 1)
        for part in self.domain:
            for position, (rows, own) in part.samples.items():
                by_element = np.einsum("emj,ej->em", own[:, :, 0], part.batch.weights[rows])
                np.add.at(totals, labels[part.nodes[rows, 0]], state[position] * by_element)
        return offsets + totals / measures[:, None].clip(min=1e-300)


def rule_degree(degree: int, dim: int) -> int:
    """Give the degree of the rule for elements of a degree, which is exact for their mass matrix."""
    if dim < 3 and degree > 1:  # two more cost little, and suit rough data better
        return 2 * degree + 2
    return 2 * degree
