"""The Quadrature: a rule attached to every cell of a mesh.

It notices when its random numbers have been inherited by a process that must not repeat them.
"""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from ..mesh import Mesh, checked_mesh
from ..rules import MONTE_CARLO, Seed, Stream, canonical_name, rule_for
from ..support.errors import MeshquadError, listing, whole_number
from ..support.functions import Data
from ..support.memory import count_in_memory
from .adapting import adapted_patches, adapted_strata
from .core import NODES_AT_ONCE, SLACK, QuadratureCore, node_bytes, warn_of_float32
from .mapped import Draw
from .patches import whole_cells
from .pilots.integrand import Integrand
from .samplers import checked_intervals

# Keys of child streams that no other user of a stream reaches.
_WORKER = 0x776F726B  # "work"
_FORK = 0x666F726B  # "fork"

_MOST_DRAWS_AHEAD = 256  # however small they are
_ADAPTED_KEYS = 1 << 20  # the child streams of adapted quadratures have keys above this, which other users avoid


class _Ancestry:
    """Numbers forked processes by the order of their birth, which repeats from run to run as their ids do not."""

    def __init__(self) -> None:
        self.line: tuple[int, ...] = ()  # which child of its parent each ancestor was, and then this process
        self.children = 0

    def before_fork(self) -> None:
        self.children += 1

    def in_child(self) -> None:
        self.line = (*self.line, self.children)
        self.children = 0


_ancestry = _Ancestry()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_ancestry.before_fork, after_in_child=_ancestry.in_child)


class Owner:
    """The process that last drew from a stream.

    A pickled copy belongs to the process that loads it, unless that is another DataLoader worker.
    """

    def __init__(self) -> None:
        worker = get_worker_info()
        self._worker_seed = None if worker is None else worker.seed
        self._settle()

    def __getstate__(self) -> dict[str, int | None]:
        return {"worker_seed": self._worker_seed}

    def __setstate__(self, state: dict[str, int | None]) -> None:
        self._worker_seed = state["worker_seed"]
        self._settle()

    def take_over(self) -> tuple[int, ...]:
        """Become the present process. If it is a new one, return the key of its own stream, and otherwise nothing."""
        worker = get_worker_info()
        if worker is not None and worker.seed != self._worker_seed:
            # torch gives each worker of each epoch a seed, from the loader's generator or else its global one.
            self._worker_seed = worker.seed
            key: tuple[int, ...] = (_WORKER, worker.seed)
        elif _ancestry.line is not self._line:
            child, *descendants = _ancestry.line[len(self._line) :]
            key = (_FORK, child - self._earlier_children, *descendants)
        else:
            return ()
        self._settle()
        return key

    def _settle(self) -> None:
        self._line, self._earlier_children = _ancestry.line, _ancestry.children


class Quadrature:
    """Random nodes and weights over a mesh, independent between draws.

    Parameters
    ----------
    mesh : Mesh
        If its points are learnable, each draw follows them and carries gradients to them.
    rule : str or Rule, optional
        "Pn" for the cheapest unbiased rule of degree n or more on each cell type, "MC" for plain Monte Carlo, one of
        the controls "gauss" and "biased", or a `Rule`.
    seed : int, optional
        The same seed and the same calls give the same draws. A pickled copy goes on with the same draws. A forked
        process has draws of its own, and so has each DataLoader worker, from this seed and the one torch gives it.
    points : int, optional
        About how many nodes a draw has. Coarse cells are subdivided. Fine ones are gathered into clusters, on which
        "Pn" stays unbiased and keeps its degree as far as the nodes allow: see `degree`. By default each cell gets the
        rule once, and "MC" as many points as there are cells.
    extra : dict, optional
        By name, the interval (low, high) of each further coordinate, such as a time or a parameter. They follow the
        mesh's coordinates in this order. The rule stays unbiased, and its `degree` holds in all coordinates jointly.
    dtype : torch.dtype, optional
        float64 or float32.
    device : torch.device or str, optional
        The CPU unless given, whatever torch's default device is.

    Attributes
    ----------
    mesh : Mesh
    rule : str or Rule
        In its usual spelling.

    See Also
    --------
    integrate : One integral to a tolerance, with an error bar.

    Examples
    --------
    Every draw of "P2" is exact on quadratics. Over the unit square, ∫ x y = 1/4:

    >>> import meshquad as mq
    >>> nodes, weights = mq.Quadrature(mq.box(4, "triangle"), "P2").sample()
    >>> round(float(nodes[:, 0] * nodes[:, 1] @ weights), 9)
    0.25

    So is one with fewer nodes than the mesh has cells:

    >>> quadrature = mq.Quadrature(mq.box(50, "triangle"), "P2", points=500)
    >>> nodes, weights = quadrature.sample()
    >>> quadrature.degree, round(float(nodes[:, 0] * nodes[:, 1] @ weights), 9)
    (2, 0.25)

    With a time in (0, 2) as a second coordinate, ∫∫ x t² = 4/3:

    >>> nodes, weights = mq.Quadrature(mq.box(4), "P3", extra={"t": (0, 2)}).sample()
    >>> round(float(nodes[:, 0] * nodes[:, 1] ** 2 @ weights), 9)
    1.333333333
    """

    _ahead: list[tuple[Tensor, Tensor]]  # draws made ahead, the next one last

    def __init__(
        self,
        mesh: Mesh,
        rule: str = "P2",
        *,
        seed: Seed = None,
        points: int | None = None,
        extra: Mapping[str, tuple[float, float]] | None = None,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        mesh, rule = checked_mesh(mesh), canonical_name(rule)
        stream = Stream(seed, dtype, device)
        intervals = checked_intervals(extra)
        cells = whole_cells(mesh._geometry)
        if points is not None:
            points = whole_number("points", points)
        self._hold(QuadratureCore(mesh, rule, cells, stream, points, extra=intervals))
        if dtype == torch.float32:
            warn_of_float32(mesh, intervals)

    def __getstate__(self) -> dict[str, Any]:
        self._own_stream()
        # As arrays, since multiprocessing would keep a file open for each tensor.
        ahead = [torch.stack(field).cpu().numpy() for field in zip(*self._ahead, strict=True)]
        return self.__dict__ | {"_ahead": ahead}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        fields = [torch.tensor(field, device=self.device) for field in state["_ahead"]]
        self._ahead = list(zip(*fields, strict=True))

    def __repr__(self) -> str:
        extra = "".join(f" × {name} in ({low:g}, {high:g})" for name, (low, high) in self.extra.items())
        return f"<Quadrature {self.rule}: {self.n_points:,} nodes a draw on {self.mesh.n_cells:,} cells{extra}>"

    @property
    def n_points(self) -> int:
        """The number of nodes in one draw."""
        return self._core.n_points

    @property
    def degree(self) -> int:
        """The degree of the polynomials that each draw integrates exactly, which few nodes may hold below the rule's.

        With the rule on every cell of a curved mesh, these are polynomials in each cell's reference coordinates.
        """
        return self._core.degree

    @property
    def extra(self) -> dict[str, tuple[float, float]]:
        """By name, the interval of each extra coordinate, in the order of the nodes' last columns."""
        return dict(self._core.extra)

    @property
    def unbiased(self) -> bool:
        """Whether the mean of a draw is the integral, for every integrand."""
        return self._core.unbiased

    @property
    def dtype(self) -> torch.dtype:
        """The type of the nodes and weights."""
        return self._core.dtype

    @property
    def device(self) -> torch.device:
        """The device on which the nodes and weights are drawn."""
        return self._core.device

    def sample(self, count: int | None = None) -> tuple[Tensor, Tensor]:
        """Make a fresh draw.

        Parameters
        ----------
        count : int, optional
            Make that many independent draws, along a new first axis.

        Returns
        -------
        nodes : Tensor
            Of shape (N, D), or (N, D + k) with k extra coordinates.
        weights : Tensor
            Of shape (N,). Some may be negative, so use them all.
        """
        stream = self._own_stream()
        if count is not None:
            return self._core.sample(whole_number("count", count), stream)
        if not self._ahead:
            batch = self._draws_at_once()
            nodes, weights = self._core.sample(batch, stream)
            if batch == 1:
                return nodes[0], weights[0]
            self._ahead = list(zip(nodes, weights, strict=True))[::-1]
        nodes, weights = self._ahead.pop()
        return nodes.clone(), weights.clone()

    def draw(self, count: int | None = None, *, normals: bool = False) -> Draw:
        """Make a fresh draw, as `sample` does, with each node's cell and reference coordinates.

        Parameters
        ----------
        count : int, optional
            Make that many independent draws, along a new first axis.
        normals : bool, optional
            Give each node's unit normal too. On a boundary it points outwards.

        Returns
        -------
        Draw

        Examples
        --------
        By the divergence theorem, ∮ x · n is twice the area of the unit square:

        >>> import meshquad as mq
        >>> draw = mq.Quadrature(mq.box(2, "quad").boundary(), "P1").draw(normals=True)
        >>> round(float((draw.nodes * draw.normals).sum(1) @ draw.weights), 9)
        2.0
        """
        if count is not None:
            count = whole_number("count", count)
        return self._core.draw(count, self._own_stream(), normals)

    def adapted(self, integrand: Data, *, points: int | None = None) -> "Quadrature":
        """Make a quadrature with the same rule, whose nodes crowd where an integrand makes the most variance.

        The rule must be unbiased and not "MC", and there must be no extra coordinates.

        Parameters
        ----------
        integrand : str or callable
            A formula, or a function of points (N, D), as in `integrate`.
        points : int, optional
            About how many nodes a draw has. By default as many as this one has, or twice as many if this one has the
            rule just once on each cell.

        Returns
        -------
        Quadrature
            It stays unbiased for every integrand, and has random numbers of its own.
        """
        if self.rule == MONTE_CARLO or not self.unbiased:
            raise MeshquadError(f'Only an unbiased rule on cells can adapt, such as "P0" or "P2", not "{self.rule}".')
        if self.extra:
            raise MeshquadError(
                f"Only a quadrature over the mesh alone can adapt, but this one has extra coordinates: "
                f"{listing(self.extra)}. Refine the mesh where it matters, or raise points=."
            )
        mesh, rule = self.mesh, self.rule
        sets = whole_cells(mesh._geometry)
        full = self._core.nodes_on(sets)
        if points is not None:
            points = count_in_memory("points", points, node_bytes(mesh, self.dtype))
        elif self.n_points == full:
            points = 2 * full
        else:
            points = self.n_points

        self._n_adapted += 1
        stream = self._own_stream().child(_ADAPTED_KEYS + self._n_adapted)
        function = Integrand(integrand, mesh, self.dtype, self.device)
        pilot_stream = Stream(stream.child(0).seed)
        if not sets or not mesh.dim:
            core = QuadratureCore(mesh, rule, sets, stream)
        elif full > SLACK * points:
            sets, shares = adapted_strata(function, rule, sets, points, pilot_stream)
            core = QuadratureCore(mesh, rule, sets, stream, points, shares)
        else:
            core = QuadratureCore(mesh, rule, adapted_patches(function, rule, sets, points, pilot_stream), stream)
        return _quadrature_of(core)

    def _hold(self, core: QuadratureCore) -> None:
        self._core = core
        self.mesh, self.rule = core.mesh, core.rule
        self._owner = Owner()
        self._ahead = []
        self._n_adapted = 0

    def _own_stream(self) -> Stream:
        """Give the stream to draw from. A process that has inherited this quadrature starts one of its own."""
        key = self._owner.take_over()
        if key:
            self._core.stream = self._core.stream.child(*key)
            self._ahead = []
        return self._core.stream

    def _draws_at_once(self) -> int:
        """Choose how many draws to make in one go, since a small one costs only torch's overhead."""
        if self.mesh._learnable:  # they would share one graph, and miss a move
            return 1
        return max(min(NODES_AT_ONCE // (self.n_points + 1), _MOST_DRAWS_AHEAD), 1)


def _quadrature_of(core: QuadratureCore) -> Quadrature:
    quadrature = Quadrature.__new__(Quadrature)
    quadrature._hold(core)
    return quadrature


def nodes_on_cells(mesh: Mesh, rule: str) -> int:
    """Count the nodes with the rule once on each cell."""
    return sum(len(block) * rule_for(rule, block.element.shape).n_points for block in mesh._blocks)
