"""What the solver needs of any problem: an energy density in the body and on the wall, and fixed values."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..errors import MeshquadError
from ..mesh import Mesh
from ..quadrature import Draw, Quadrature
from .data import Piecewise, same
from .domain import Domain
from .exponents import Sector, diffusion
from .places import Places, places_of

Coefficients = dict[str, Tensor]  # each (..., N), or (..., 1) if constant


class Term(Protocol):
    """An energy density, as a function of jets (m, 1 + D, N)."""

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        """All that does not depend on u. On the wall, `cells` numbers the facets of the boundary."""

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        """(N,)"""

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        """(m, 1 + D, N), with respect to the jets. Its gradient part is the flux."""

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        """(R, m, 1 + D, N or 1): vectors whose outer products add up to the second derivative."""


class Scales(NamedTuple):
    """Rough sizes: u is about `level` ± `spread`, and the density is about `stiffness` |∇u|²."""

    level: Tensor  # (m,)
    spread: float
    stiffness: float


class Problem(Domain):
    """The common part of Poisson, Elasticity and Energy."""

    _kind: str
    _body: Term
    _wall: Term | None = None
    _floating = False  # u is fixed only up to a constant, and its mean is taken as zero
    _quadratic = True
    _smooth_flux = False  # the flux of a smooth u is known to be smooth within each region
    _rank: int  # about how many rows `root` has in the body

    def __init__(self, mesh: Mesh, components: int | None, arguments: dict[str, Any]) -> None:
        """`arguments` are the keywords that would make the problem again."""
        super().__init__(mesh, components)
        self._arguments = {key: dict(each) if isinstance(each, Mapping) else each for key, each in arguments.items()}
        self._stiff_wall = self._loaded.copy()  # the facets whose wall term is not linear in u
        self._regions = np.zeros(mesh.n_cells, int)  # cells whose data come from the same pieces, softest first

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.mesh.name}>"

    def _scales(self) -> Scales:
        raise NotImplementedError

    def _flux(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> Tensor:
        """(m, D, N): the density's derivative in ∇u."""
        data = {key: values.to(jets) for key, values in self._body.coefficients(x, cells).items()}
        return self._body.derivative(data, jets)[:, 1:]

    def _stiffness_at(self, x: Tensor, cell: int) -> np.ndarray:
        """(D, D): how the flux grows with the gradient at one point, as far as a corner's exponents depend on it."""
        return np.eye(len(x))

    def _exponents(
        self, sectors: Sequence[Sector], ends: np.ndarray | None, axes: np.ndarray, cell: int
    ) -> list[float]:
        """The powers at a corner. `ends` (2, m) marks what is fixed on its walls, and `axes` (2, D) span its plane."""
        return diffusion(sectors, None if ends is None else (ends[0].any(), ends[1].any()))

    def _densities(self) -> list[Tensor]:
        """The densities for some u on the probes, if the coefficients there do not settle them."""
        return []

    def _cheap_motions(self, x: np.ndarray) -> np.ndarray:
        """(N, m, k): the fields that the gradient's energy does not resist."""
        return np.tile(np.eye(self._components), (len(x), 1, 1))

    def _outputs(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> dict[str, Tensor]:
        """The fields that users see, each (N, ...)."""
        u, gradient = jets[:, 0].T, jets[:, 1:].permute(2, 0, 1)
        return {"u": u[:, 0], "gradient": gradient[:, 0]} if self._scalar else {"u": u, "gradient": gradient}

    @cached_property
    def _extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the box around the cells."""
        used = np.concatenate([self.mesh.points[np.unique(block.cells)] for block in self.mesh._blocks])
        return used.min(0), used.max(0)

    @property
    def _length(self) -> float:
        return float((self._extent[1] - self._extent[0]).max())

    @cached_property
    def _probe(self) -> Draw:
        """A fixed draw with a node in every cell, for checks and rough sizes."""
        return Quadrature(self.mesh, "P0", points=max(self.mesh.n_cells, 2000), seed=0).draw()

    @cached_property
    def _few_probes(self) -> tuple[Places, Tensor]:
        """A few thousand of the probe's nodes, and their weights."""
        rows = slice(None, None, max(len(self._probe.weights) // 4000, 1))
        return places_of(self._probe).take(rows), self._probe.weights[rows]

    @cached_property
    def _wall_probe(self) -> Draw:
        count = max(self._boundary.n_cells, 500)
        return Quadrature(self._boundary, "P0", points=count, seed=0).draw(normals=True)

    @cached_property
    def _inside(self) -> Coefficients:
        """The body's data on the probe."""
        return self._body.coefficients(self._probe.nodes, self._probe.cells.numpy())

    @cached_property
    def _outside(self) -> Coefficients:
        """The wall's data on its probe."""
        probe = self._wall_probe
        return self._wall.coefficients(probe.nodes, probe.cells.numpy(), probe.normals) if self._wall else {}

    def _rank_regions(self, fields: list[Piecewise], stiffness: Tensor) -> None:
        """Number the regions in which all `fields` are smooth, by their mean `stiffness` (N,) on the probe."""
        codes = np.zeros(self.mesh.n_cells, int)
        for field in fields:
            # Groups with one value are one material.
            data = [function.data for function in field.functions]
            firsts = [next(i for i, other in enumerate(data) if same(each, other)) for each in data]
            codes = np.unique(codes * (len(data) + 1) + np.array([*firsts, -1])[field.labels], return_inverse=True)[1]
        at = codes[self._probe.cells.numpy()]
        means = np.bincount(at, stiffness.expand(len(at)).numpy()) / np.bincount(at)
        self._regions = np.argsort(np.argsort(means, kind="stable"))[codes]


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise MeshquadError(f"Expected a problem such as Poisson(mesh, ...), not {type(problem).__name__}.")
    return problem
