"""The constraints on u: fixed values on facets, edges and points, and faces that slide."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..mesh.faces import facets_on
from ..mesh.groups import Key
from ..mesh.slip import SlipBoundary
from ..mesh.topology import side_cells
from .data import Datum
from .domain import Domain
from .values import Parametric


@dataclass(frozen=True, eq=False)
class Constraint(Parametric):
    """Fixed values on some facets."""

    name: str
    sides: np.ndarray  # positions among the sides of the mesh's topology
    values: list[Datum | None]  # for each component; None leaves it free

    @property
    def mask(self) -> np.ndarray:
        """Whether each component is fixed, (m,)."""
        return np.array([value is not None for value in self.values])


@dataclass(frozen=True, eq=False)
class Pin(Parametric):
    """Fixed values on a group of points, or of a solid's edges."""

    key: Key
    vertices: np.ndarray  # (K, 1 or 2) by the topology's `vertex_ids`
    values: list[Datum | None]

    @property
    def mask(self) -> np.ndarray:
        """Whether each component is fixed, (m,)."""
        return np.array([value is not None for value in self.values])


@dataclass(frozen=True, eq=False, repr=False)
class Constraints(Parametric):
    """All that u must meet."""

    domain: Domain
    on_facets: list[Constraint]  # where two meet, the later one holds
    fixed: np.ndarray  # (m, F) whether each component is given on each facet of the boundary
    pins: list[Pin] = field(default_factory=list)  # they agree with those on facets and with each other
    slip: SlipBoundary | None = None  # the faces across which u, a displacement, is zero
    floating: bool = False  # u is fixed only up to a constant, and its mean is taken as zero

    @cached_property
    def slides(self) -> np.ndarray:
        """Whether each facet belongs to the `slip`, (F,)."""
        if self.slip is None:
            return np.zeros(len(self.domain.boundary_sides), bool)
        return np.isin(self.domain.boundary_sides, self.slip.sides)

    def vertex_values(self) -> list[Tensor]:
        """Evaluate, for each component, its given values at the mesh's points where it is fixed."""
        found: list[list[Tensor]] = [[torch.zeros(0, dtype=torch.float64)] for _ in range(len(self.fixed))]
        places = [(facets_on(self.domain.mesh, each.sides).points, each.values) for each in self.on_facets]
        places += [(self.domain.mesh.points[np.unique(pin.vertices)], pin.values) for pin in self.pins]
        for points, functions in places:
            for values, function in zip(found, functions, strict=True):
                if function is not None:
                    values.append(function(torch.tensor(points)).detach())
        return [torch.cat(values) for values in found]

    def level_and_spread(self) -> tuple[Tensor, float]:
        """Give the middle of each component's fixed values, (m,), and half of their widest range. Both default to 0."""
        fixed = [values if len(values) else values.new_zeros(1) for values in self.vertex_values()]
        level = torch.stack([(values.max() + values.min()) / 2 for values in fixed])
        spread = max(float(values.max() - values.min()) / 2 for values in fixed)
        return level, spread

    def given_at_points(self) -> np.ndarray:
        """Evaluate the pins, then the constraints, at the mesh's points: (P, m), with NaN where u is free."""
        mesh = self.domain.mesh
        places = [(np.unique(pin.vertices), pin.values) for pin in self.pins]
        for constraint in self.on_facets:
            facets = side_cells(mesh._blocks, mesh._topology.sides.take(constraint.sides))[0]
            nodes = np.concatenate([rows.ravel() for rows in facets.values()])
            places.append((np.unique(mesh._topology.vertex_ids[nodes]), constraint.values))

        given = np.full((len(self.domain.mesh.points), len(self.fixed)), np.nan)
        for points, functions in places:
            for column, function in zip(given.T, functions, strict=True):
                if function is not None:
                    column[points] = function(torch.tensor(self.domain.mesh.points[points])).detach().numpy()
        return given
