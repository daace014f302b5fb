"""Meeting the Dirichlet data by a factor that vanishes where they are given: u = G + φ N.

On a box, φ is Taylor and Pardo's polynomial. On any other mesh it solves -div(k ∇φ) = constant, with the natural
condition where u is free, so it has the wall's own singularities. G is the harmonic extension of the data. Each
component has its own.

If the network has an output Nⱼ for each material, u = G + φ (N₀ + χ Nⱼ) in material j > 0. χ solves the same equation
with zero on the interfaces, so u is continuous there, and has a kink.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...elements.approximation import Function
from ...elements.functions import ElementFunction, Extender, cutoff_function, harmonic_extension, torsion_function
from ...mesh import Mesh, checked_mesh, detached
from ...mesh.faces import sides_of_facets, sides_of_group
from ...mesh.groups import Key
from ...mesh.maps import reference_of
from ...problems import Formulation
from ...problems.constraints import Constraint
from ...problems.data import DataState, is_learning
from ...problems.laplace import Laplace
from ...quadrature.mapped import LocatedPoints
from ...support.derivatives import by_autograd, is_transformed, needs_graph, pointwise
from ...support.devices import moved, ordinary_tensors
from ...support.errors import MeshquadError, positive_number
from .bernstein import element_jets
from .dirichlet import all_constant
from .points import locate, nodes_of

Fields = dict[str, ElementFunction]  # by name, the finite element functions of a trial function


class Cutoff(nn.Module):
    """A factor φ that is zero on some boundaries and positive elsewhere, so that φ × model meets u = 0 there exactly.

    It solves -Δφ = constant by finite elements, with no condition on the other boundaries. Like Taylor and Pardo's
    cutoff, it has unit H¹ seminorm on a mesh scaled to unit length, or less where that would take it above 1.

    It is continuous, and has derivatives of any order within each element. Its gradient jumps a little between them,
    and at a re-entrant corner it is unbounded, as a solution's is.

    Parameters
    ----------
    mesh : Mesh
    boundaries : group or list of groups, optional
        By default the whole boundary.
    tol : float, optional
        The relative error of its gradient; by default 1e-3 in 2D and 1e-2 in 3D, as far as the work allows. That of
        its second derivatives is some tens of times more.

    Examples
    --------
    >>> import meshquad as mq
    >>> phi = mq.Cutoff(mq.box(4), ["left"])  # a multiple of x (2 - x)
    >>> (phi([0.0, 0.5, 1.0]) / phi([1.0])).round(decimals=6).tolist()
    [0.0, 0.75, 1.0]
    """

    def __init__(self, mesh: Mesh, boundaries: Sequence[Key] | Key | None = None, *, tol: float | None = None) -> None:
        super().__init__()
        mesh = detached(checked_mesh(mesh))
        if boundaries is None:
            sides = sides_of_facets(mesh, mesh.boundary())
        else:
            keys: Any = boundaries if isinstance(boundaries, list | tuple | set) else [boundaries]
            sides = np.unique(np.concatenate([np.zeros(0, int), *(sides_of_group(mesh, key) for key in keys)]))
        if not len(sides):
            raise MeshquadError(f"A Cutoff needs a boundary to vanish on, and was given none of {mesh.name}.")
        error = None if tol is None else positive_number("tol", tol)
        with ordinary_tensors():
            self._fields = {"phi": cutoff_function(Laplace(mesh), sides, error)}

    def forward(self, x: Any) -> Tensor:
        """Evaluate φ. Autograd and torch.func find its derivatives in x.

        Parameters
        ----------
        x : array (N, D) or Draw
            The points. A draw of the same mesh is the quickest, since it knows its cells.

        Returns
        -------
        Tensor (N,)
            With the dtype and device of x, and NaN outside the mesh.
        """
        nodes = nodes_of(x)
        if is_transformed(nodes):
            values = pointwise(lambda at, order: by_autograd(self._values, at, order), nodes.reshape(len(nodes), -1))
        else:
            values = self._values(x)
        like_x = isinstance(nodes, Tensor) and nodes.is_floating_point()
        return moved(values, nodes.device, nodes.dtype) if like_x else values

    def _values(self, x: Any) -> Tensor:
        phi, nodes = self._fields["phi"], nodes_of(x)
        formulation = phi.space.formulation
        found = locate(formulation, x)
        cells, reference, _ = found.located
        if not needs_graph(nodes):
            return found.spread(element_jets(phi, found.located)[0, 0])
        reference = reference_of(formulation.mesh._geometry, cells, reference, found.with_graph(nodes))
        return found.spread(phi.graph(cells, reference)[:, 0])

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + key: torch.tensor(each) for key, each in record_of(self._fields).items()})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        formulation = self._fields["phi"].space.formulation
        self._fields = loaded_fields(self._fields, formulation, state, prefix, missing=rest[2], errors=rest[4])


def record_of(fields: Fields) -> dict[str, np.ndarray]:
    """Give the arrays of all the functions, under keys such as "modes.values"."""
    return {f"{name}.{key}": array for name, each in fields.items() for key, array in each.record().items()}


def restored_fields(record: dict[str, np.ndarray], formulation: Formulation) -> Fields:
    """Make the functions of a record again. Raise IndexError or KeyError if it does not fit the problem's mesh."""
    by_name: dict[str, dict[str, np.ndarray]] = {}
    for key, array in record.items():
        name, _, own = key.partition(".")
        by_name.setdefault(name, {})[own] = array
    return {name: ElementFunction.restore(arrays, formulation) for name, arrays in by_name.items()}


def loaded_fields(
    fields: Fields, formulation: Formulation, state: dict[str, Any], prefix: str, missing: list[str], errors: list[str]
) -> Fields:
    """Take the functions of these names out of a state_dict, and note what goes wrong as torch's modules do.

    Their sizes may differ from the present ones, since another machine may have refined otherwise.
    """
    own = [key for key in state if key.startswith(tuple(f"{prefix}{name}." for name in fields))]
    record = {key.removeprefix(prefix): state.pop(key).cpu().numpy() for key in own}
    missing += [f"{prefix}{name}.values" for name in fields if f"{name}.values" not in record]
    try:
        return fields | restored_fields(record, formulation)
    except LookupError as error:
        errors.append(f"The stored finite element functions are not those of this mesh: {error}")
        return fields


class MeshCutoff:
    """φ, χ and G from finite elements.

    Parameters
    ----------
    formulation : Formulation
    fields : dict
        The trial function's. Those that it lacks are found and added.
    lifting : function
        One that meets the Dirichlet data.
    materials : int
        For how many of them the network has outputs.
    """

    def __init__(self, formulation: Formulation, fields: Fields, lifting: Function, materials: int) -> None:
        self._formulation, self._fields, self._lifting, self._materials = formulation, fields, lifting, materials
        self._extenders: dict[int, Extender] = {}
        self._extended: DataState | None = None  # the data as they were when G last followed them
        self._constraints = [
            [
                Constraint(each.name, each.sides, [each.values[m]])
                for each in formulation.constraints.on_facets
                if each.mask[m]
            ]
            for m in range(formulation.components)
        ]
        sides = [fixed_sides(each) for each in self._constraints]
        firsts = [next(m for m, other in enumerate(sides) if np.array_equal(own, other)) for own in sides]
        self._factors = [f"cutoff{first}" if len(sides[first]) else None for first in firsts]
        for m, name in enumerate(self._factors):
            if name is not None and name not in fields:
                fields[name] = cutoff_function(self._laplace, sides[m])
            if name is not None and f"extension{m}" not in fields and self._level(m) is None:
                fields[f"extension{m}"] = self._first_extension(m, fields[name])
        if materials > 1 and "interfaces" not in fields:
            topology = formulation.mesh._topology
            one, other = formulation.materials[topology.sides.cell[topology.neighbours]]
            between = np.unique(topology.neighbours[:, one != other])
            fields["interfaces"] = torsion_function(self._laplace, between, parts=formulation.materials)

    def following(self, formulation: Formulation, fields: Fields, lifting: Function) -> "MeshCutoff":
        """Give the cutoff for other values of the parameters. Its G follows their data, in `fields` of its own."""
        twin = copy.copy(self)
        twin._formulation, twin._fields, twin._lifting = formulation, fields, lifting
        return twin

    @cached_property
    def _laplace(self) -> Laplace:
        return Laplace.like(self._formulation)

    def _level(self, component: int) -> Tensor | None:
        """Give a component's data if they are one number, which needs no extending."""
        data = [each.values[0] for each in self._constraints[component]]
        if not data:
            return torch.zeros((), dtype=torch.float64)
        if data[0] is None or not all_constant(data):
            return None
        levels = [each.constant.reshape(()) for each in data if each is not None and each.constant is not None]
        stay_equal = (
            not any(each is not None and each.changeable for each in data) and len(set(map(float, levels))) == 1
        )
        return levels[0] if len(data) == 1 or stay_equal else None

    def _first_extension(self, component: int, factor: ElementFunction) -> ElementFunction:
        def lifting(located: LocatedPoints) -> Tensor:
            return self._lifting(located)[component : component + 1]

        given = self._formulation.constraints.vertex_values()[component]
        if given.max() > given.min():
            return harmonic_extension(self._laplace, self._constraints[component], lifting)
        # There is nothing to adapt to, though the data may change.
        extender = Extender(self._laplace, self._constraints[component], factor.space)
        return replace(factor, values=extender(lifting(extender.points)[:, 0].T).numpy())

    def factors(self, located: LocatedPoints) -> Tensor:
        """Give the jets (M, m, 1 + D, N) of the factor on each output of the network."""
        one = located.x.new_zeros(1, 1 + located.x.shape[1], len(located.cells))
        one[:, 0] = 1
        phi = self._by_component(lambda function: element_jets(function, located), one, 0)[None]
        if self._materials == 1:
            return phi
        chi = element_jets(self._fields["interfaces"], located)
        both = torch.cat([phi[:, :, :1] * chi[:, :1], phi[:, :, :1] * chi[:, 1:] + phi[:, :, 1:] * chi[:, :1]], 2)
        return torch.cat([phi, both * self._in_material(located.cells)[:, None, None]])

    def factor_graph(self, cells: np.ndarray, reference: Tensor) -> Tensor:
        """Give those factors (N, M, m) with a graph to the reference coordinates."""
        phi = self._by_component(lambda each: each.graph(cells, reference), reference.new_ones(len(cells), 1), 1)[
            :, None
        ]
        if self._materials == 1:
            return phi
        chi = self._fields["interfaces"].graph(cells, reference) * self._in_material(cells).T
        return torch.cat([phi, phi * chi[:, :, None]], 1)

    def _by_component(self, evaluate: Callable[[ElementFunction], Tensor], one: Tensor, axis: int) -> Tensor:
        found = {name: one if name is None else evaluate(self._fields[name]) for name in set(self._factors)}
        return torch.cat([found[name] for name in self._factors], axis)

    def _in_material(self, cells: np.ndarray) -> Tensor:
        return torch.from_numpy(self._formulation.materials[cells] == np.arange(1, self._materials)[:, None])

    def extension(self, located: LocatedPoints) -> Tensor | None:
        """Give the jets (m, 1 + D, N) of G, or None if it is zero."""
        jets = []
        for m, values in enumerate(self._nodal_values()):
            if values.ndim == 0:
                jets.append(nn.functional.pad(values.view(1, 1, 1), (0, 0, 0, located.x.shape[1])))
            elif values.requires_grad:
                jets.append(self._fields[f"extension{m}"].jets_in(values, located))
            else:
                jets.append(element_jets(self._fields[f"extension{m}"], located))
        if not any(each.requires_grad or each.any() for each in jets):
            return None
        return torch.cat([each.expand(-1, -1, len(located.cells)) for each in jets])

    def extension_graph(self, cells: np.ndarray, reference: Tensor) -> Tensor:
        """Give G (N, m) with a graph to the reference coordinates."""
        return torch.cat(
            [
                self._fields[f"extension{m}"].graph(cells, reference, each) if each.ndim else each.expand(len(cells), 1)
                for m, each in enumerate(self._nodal_values())
            ],
            1,
        )

    def _nodal_values(self) -> list[Tensor]:
        """Give each component of G as one number or as nodal values, for the data as they are now."""
        state = self._formulation.data_state("fixed")
        follows = bool(state.parameters) and is_learning() and torch.is_grad_enabled()
        outdated = bool(state.readings) and (self._extended is None or not state.matches(self._extended))
        self._extended = state
        found = []
        for m, constraints in enumerate(self._constraints):
            function = self._fields.get(f"extension{m}")
            values = self._level(m) if function is None else torch.from_numpy(function.values)
            assert values is not None
            if function is not None and (follows or outdated):
                if m not in self._extenders:
                    self._extenders[m] = Extender(self._laplace, constraints, function.space)
                extender = self._extenders[m]
                given = self._lifting(extender.points)[m, :1].T
                if follows or not torch.allclose(given, values[extender.nodes], rtol=1e-12, atol=0):
                    values = extender(given)
                    self._fields[f"extension{m}"] = replace(function, values=values.detach().numpy())
            found.append(values)
        return found


def fixed_sides(constraints: Sequence[Constraint]) -> np.ndarray:
    return np.unique(np.concatenate([np.zeros(0, int), *(each.sides for each in constraints)]))


class BoxCutoff:
    """Taylor and Pardo's factor Π t (1 - t), scaled to have unit H¹ seminorm on the unit cube."""

    def __init__(self, formulation: Formulation) -> None:
        if not self.suits(formulation):
            raise MeshquadError(
                "This Trial has the cutoff of a fixed box with one value on all its faces, and its problem is no "
                "longer that. Make a new Trial(problem, cutoff=True)."
            )
        self._low, high = map(torch.from_numpy, formulation.domain.extent)
        self._sides = high - self._low
        self._constraints = formulation.constraints.on_facets

    @staticmethod
    def suits(formulation: Formulation) -> bool:
        mesh, (low, high) = formulation.mesh, formulation.domain.extent
        is_box = mesh.dim == len(high) and math.isclose(mesh.measure, float(np.prod(high - low)))
        return (
            is_box
            and not formulation.constraints.pins
            and not formulation.domain.moves
            and formulation.domain.morph is None
            and _has_one_value_all_round(formulation)
        )

    @property
    def level(self) -> Tensor:
        """The value of u on the boundary, (m,)."""
        given = zip(*(each.values for each in self._constraints), strict=True)
        return torch.stack([next(filter(None, functions)).constant.reshape(()) for functions in given])

    def factor(self, x: Tensor) -> Tensor:
        """Evaluate the factor, (N,), at points (N, D), for autograd."""
        t = (x - self._low) / self._sides
        return math.prod((t * (1 - t)).unbind(1), start=x.new_tensor(_scale(x.shape[1])))

    def matrices(self, x: Tensor) -> Tensor:
        """Write the product rule at points (N, D) as maps between jets, (N, 1 + D, 1 + D)."""
        dim = x.shape[1]
        t = (x.T.contiguous() - self._low[:, None]) / self._sides[:, None]
        scale = _scale(dim)
        bumps = t * (1 - t)
        slopes = (0.5 - t).mul_(2 * scale / self._sides[:, None])
        matrices = x.new_zeros(1 + dim, 1 + dim, len(x))
        matrices.diagonal().copy_((scale * bumps.prod(0))[:, None])
        for axis, slope in enumerate(slopes):
            matrices[1 + axis, 0] = math.prod((bumps[i] for i in range(dim) if i != axis), start=slope)
        return matrices.permute(2, 0, 1)

    def constant(self, count: int) -> Tensor | None:
        """Give the jets (N, m, 1 + D) of the boundary's value at `count` points, or None if that is zero."""
        level = self.level
        if not (level.any() or level.requires_grad):
            return None
        return torch.nn.functional.pad(level[:, None], (0, len(self._low))).expand(count, -1, -1)


def _has_one_value_all_round(formulation: Formulation) -> bool:
    """Say whether each component is fixed to one number on the whole boundary, and nowhere else."""
    if not formulation.constraints.fixed.all():
        return False
    for constraint in formulation.constraints.on_facets:
        if not (all_constant(constraint.values) and np.isin(constraint.sides, formulation.domain.boundary_sides).all()):
            return False
    return not any(values.max() > values.min() for values in formulation.constraints.vertex_values())


def _scale(dim: int) -> float:
    """Give 1 over the H¹ seminorm of Π t (1 - t). On one axis, its square integrates to 1/30 and its slope's to 1/3."""
    return math.sqrt(3 * 30 ** (dim - 1) / dim)
