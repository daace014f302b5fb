"""An energy of the user's own."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..support.devices import default_device
from ..support.errors import MeshquadError, NotFinite, users_code, whole_number
from ..support.functions import Data, format_point
from ..support.memory import check_memory
from .builder import Builder, by_stiffness, given_only, watched_rows
from .data import Reading, is_learning, label_of
from .formulation import Formulation, Scales
from .problem import Problem
from .terms import Coefficients, Term
from .values import Parametric, Values, by_keyword, names_in

Density = Callable[..., Tensor]


class Energy(Problem):
    """State an energy of your own to minimise: ∫ density(x, u, ∇u) + ∮ boundary(x, u).

    The functions are written in torch, treat each point apart, and give (N,). x is (N, D). For a scalar, u is (N,)
    and ∇u is (N, D); with `components`, they are (N, m) and (N, m, D). If the energy has several minima, one of them
    is found. If it falls without limit, `solve` raises an error.

    Parameters
    ----------
    mesh : Mesh
    density : function, or a dict of functions by region
        Called as density(x, u, gradient). It should be convex in the gradient. A dict must cover every cell.
    components : int, optional
        m, if u is a vector.
    dirichlet : datum, optional
        The fixed values of u: as in `Poisson`, or for a vector as the `displacement` of `Elasticity` on facets.
    boundary : function, or a dict of functions by group, optional
        Called as boundary(x, u). With no group it covers all of the boundary that the groups of `dirichlet` leave.
    parameters : dict, optional
        Makes a family. By name, each parameter's range (low, high), or (low, high, "log"). Any datum may use them: a
        formula by their names, and a function as further arguments of those names.
    morph : dict, optional
        Varies a family's shape. By boundary, its displacement, in the unmoved coordinates and the parameters. The
        inside follows, and the other boundaries keep their shape.

    Examples
    --------
    The shortest curve between two points is a straight line:

    >>> import meshquad as mq
    >>> def length(x, u, gradient):
    ...     return (1 + gradient.square().sum(1)).sqrt()
    >>> problem = mq.Energy(mq.box(2), length, dirichlet={"left": 0, "right": 0.75})
    >>> round(mq.solve(problem, tol=1e-3, seed=0).energy, 3)
    1.25
    """

    def __init__(
        self,
        mesh: Mesh,
        density: Density | Mapping[str | int, Density],
        *,
        components: int | None = None,
        dirichlet: Data = None,
        boundary: Density | Mapping[str | int, Density] | None = None,
        parameters: Mapping[str, Any] | None = None,
        morph: Mapping[str | int, Data] | None = None,
    ) -> None:
        count = None if components is None else whole_number("components", components)
        if count is not None:
            check_memory(f"An energy with components={count}", 8 * count**2)  # its second derivative at one point
        arguments = {"density": density, "components": count, "dirichlet": dirichlet, "boundary": boundary}
        super().__init__(mesh, arguments | given_only(parameters=parameters, morph=morph))

    @staticmethod
    def _formulate(mesh: Mesh, arguments: dict[str, Any], values: Values) -> Formulation:
        builder = Builder(mesh, arguments["components"], arguments, values)
        density = arguments["density"]
        if isinstance(density, Mapping):
            functions = {f'density in "{key}"': each for key, each in density.items()}
            labels = builder.cell_labels("density", density, required=True)
        else:
            functions = {"density": density}
            labels = np.zeros(mesh.n_cells, int)
        domain_term = _UserTerm(builder, functions, labels, in_domain=True)

        by_kind = builder.share_out({key: arguments[key] for key in ("dirichlet", "boundary")})
        builder.constrain("dirichlet", by_kind["dirichlet"])
        boundary_term = None
        if by_kind["boundary"]:
            facet_labels = builder.boundary_labels("boundary", by_kind["boundary"])
            functions = {label_of("boundary", key): each for key, (_, each) in by_kind["boundary"].items()}
            boundary_term = _UserTerm(builder, functions, facet_labels, in_domain=False)
            builder.loaded = facet_labels >= 0
        builder.varies_in_domain = builder.varies_on_boundary = True  # any density may depend on x
        rows = builder.components * mesh.points.shape[1]
        terms = builder.terms(
            domain_term, boundary_term, stiff_boundary=builder.loaded, root_rows=rows, quadratic=False
        )
        materials = np.unique(labels, return_inverse=True)[1]
        formulation = _EnergyFormulation(**builder.fields("energy"), terms=terms, materials=materials)
        formulation.check_level()
        formulation.watch_densities()
        materials = by_stiffness(formulation.materials, formulation.domain.probe, formulation.probe_stiffness())
        return replace(formulation, materials=materials)


class _EnergyFormulation(Formulation):
    def _probed_terms(self) -> list[tuple[Term, Coefficients]]:
        """List the domain term and any boundary term, each with its coefficients on its probe."""
        terms: list[tuple[Term, Coefficients]] = [(self.terms.domain, self.terms.probe_data)]
        if self.terms.boundary is not None:
            terms.append((self.terms.boundary, self.terms.boundary_probe_data))
        return terms

    def watch_densities(self) -> None:
        """Add a reading of each density, since it may hold parameters."""
        level, spread = self._level_and_spread()
        for (term, data), place in zip(self._probed_terms(), ("domain", "boundary"), strict=False):
            pieces = data["piece"]
            rows = np.concatenate([watched_rows((pieces == piece).numpy()) for piece in pieces.unique()])
            own = {key: values[..., rows] for key, values in data.items()}
            self.statement.readings[place].append(Reading(term, (own, self._sample_jets(len(rows), level, spread))))

    def _sample_jets(self, count: int, level: Tensor, spread: float) -> Tensor:
        """Make jets of about the given size, with no pattern and no zeros, on which to try the densities."""
        shape = (self.components, 1 + self.mesh.points.shape[1], count)
        scatter = torch.arange(np.prod(shape), dtype=torch.float64).square().sin().view(shape)
        jets = spread * scatter + spread / 7
        jets[:, 0] += level[:, None]
        jets[:, 1:] /= self.domain.length
        return jets

    def probe_densities(self) -> list[Tensor]:
        level, spread = self._level_and_spread()
        return [
            term.density(data, self._sample_jets(data["x"].shape[1], level, spread)).detach()
            for term, data in self._probed_terms()
        ]

    def check_level(self) -> None:
        """Try the densities once, and refuse an energy that a constant added to u leaves unchanged."""
        level, spread = self._level_and_spread()
        held = torch.tensor([len(values) > 0 for values in self.constraints.vertex_values()])
        for term, data in self._probed_terms():
            jets = self._sample_jets(data["x"].shape[1], level, spread)
            slope = term.derivative(data, jets)[:, 0]
            slope_elsewhere = term.derivative(data, 1.5 * jets)[:, 0]
            held |= (slope != slope_elsewhere).any(1)  # the term is not linear in that component
        if not held.all():
            raise MeshquadError(
                "The problem has no unique solution: nothing fixes the level of u. "
                "Give dirichlet data, or a term that is not linear in u."
            )

    def _level_and_spread(self) -> tuple[Tensor, float]:
        """Guess the size of u from its fixed values. If those are all alike, take a gradient of order 1."""
        level, spread = self.constraints.level_and_spread()
        return level, spread or self.domain.length / 4

    def probe_stiffness(self) -> Tensor:
        """Find how fast the flux grows with the gradient, (N,), on the probe."""
        jets = self._sample_jets(len(self.domain.probe.weights), *self._level_and_spread())
        return (
            self.terms.domain.root(self.terms.probe_data, jets)[:, :, 1:].square().sum((0, 1, 2)) / self.terms.root_rows
        )

    @property
    def scales(self) -> Scales:
        level, spread = self._level_and_spread()
        stiffness = float(self.probe_stiffness().median())
        return Scales(level, spread, stiffness or 1.0)

    def materials_in_version_1(self) -> np.ndarray:
        return np.unique(cast(_UserTerm, self.terms.domain).labels, return_inverse=True)[1]


class _UserTerm(Parametric):
    """A `Term` from users' functions, each on the cells or facets that `labels` gives it."""

    def __init__(self, builder: Builder, functions: dict[str, Density], labels: np.ndarray, in_domain: bool) -> None:
        self.labels, self.scalar, self.in_domain, self._values = labels, builder.scalar, in_domain, builder.values
        self._names = {label: names_in(function, builder.values) for label, function in functions.items()}
        self.functions = {label: by_keyword(function, builder.values) for label, function in functions.items()}
        for label, function in functions.items():
            if not callable(function):
                wanted = "(x, u, gradient)" if in_domain else "(x, u)"
                raise MeshquadError(f"{label} must be a torch function of {wanted}, not {function!r}.")
            builder.note_user(label, self._names[label])

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        return {"x": x.T, "piece": torch.from_numpy(self.labels[cells]).to(x)}

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        total = 0 * jets.square().sum((0, 1))  # so that both derivatives exist whatever the functions use
        for number, label in enumerate(self.functions):
            rows = (data["piece"] == number).nonzero()[:, 0]
            if len(rows):
                values = self._call(label, data["x"].T[rows], jets[..., rows])
                total = total.index_add(0, rows, values.flatten().to(total))
        if jets.requires_grad or is_learning():
            return total
        return total.detach()

    __call__ = density  # for a `Reading`

    def _call(self, label: str, x: Tensor, jets: Tensor) -> Tensor:
        """Call one of the user's functions, with points first as it expects them, and check what it gives."""
        jets = jets.permute(2, 0, 1)
        if self.scalar:
            jets = jets[:, 0]
        arguments = [x, jets[..., 0]]
        if self.in_domain:
            arguments.append(jets[..., 1:])
        with users_code(f"{label} with points of shape {tuple(x.shape)}"), default_device(x.device):
            values = self.functions[label](*arguments, **{name: self._values[name] for name in self._names[label]})
        if not isinstance(values, Tensor) or values.shape not in ((len(x),), (len(x), 1)):
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise MeshquadError(f"{label} must give a tensor of shape ({len(x)},), but gave {found}.")
        return values

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Differentiate the density. Where that is NaN, so is this, which makes the optimiser take a shorter step."""
        with torch.enable_grad():
            jets = jets.detach().requires_grad_()
            values = self.density(data, jets)
            # A root of |∇u|² has no derivative by autograd where ∇u is 0, although the density as a whole has.
            return torch.autograd.grad(values.sum(), jets)[0].nan_to_num(0) + 0 * values.detach()

    def hessian(self, data: Coefficients, jets: Tensor) -> Tensor:
        with torch.enable_grad():
            flat = jets.detach().flatten(0, 1).requires_grad_()
            values = self.density(data, flat.view_as(jets))
            finite = values.isfinite()
            if not finite.all():
                raise NotFinite(f"The density is not finite at {format_point(data['x'].T[~finite][0])}.")
            (first,) = torch.autograd.grad(values.sum(), flat, create_graph=True)
            second = torch.stack([torch.autograd.grad(row.sum(), flat, retain_graph=True)[0] for row in first])
        return second.nan_to_num(0, 0, 0).view(*jets.shape[:2], *jets.shape)

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Factor the second derivative with its eigenvalues made positive, which keeps each step downhill."""
        second = self.hessian(data, jets).flatten(2, 3).flatten(0, 1)
        used = second.any(2).any(1).nonzero()[:, 0]
        eigenvalues, eigenvectors = torch.linalg.eigh(second[used][:, used].permute(2, 0, 1))
        root = jets.new_zeros(len(used), *second.shape[1:])
        root[:, used] = (eigenvectors * eigenvalues.abs().sqrt()[:, None]).permute(2, 1, 0)
        return root.view(len(used), *jets.shape)
