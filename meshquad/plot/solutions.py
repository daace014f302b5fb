"""The picture of a solution: each field in colour on the mesh, with its contours, and perhaps deformed."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch

from ..mesh import Mesh
from ..mesh.blocks import first_rows, in_space, row_labels
from ..problems.family import describe_member
from ..solvers import FamilySolution, Solution
from ..solvers.evaluation import Evaluator
from ..support.errors import MeshquadError, listing, positive_number, suggest
from ..support.memory import count_in_memory
from .charts import chart
from .display_mesh import Cut, DisplayMesh, tessellate
from .output import CHARTS, SCENES, Output, OutputOptions, picture
from .rendering import Slider, present
from .scene import Panel, Scene, coloured_cells, cut_open, half_from, located
from .style import COLOUR_MAP, EDGE, INK, NEGATIVE, POSITIVE, ColourBar, counted

Component = int | tuple[int, ...] | None
Source = Callable[[np.ndarray, torch.Tensor], dict[str, np.ndarray]]  # gives fields, from cells and reference points
ERROR, SHARES = "error", "shares"  # pictures of how the solve went, which are asked for like fields
_SHIFT = "shift of the points"  # among the fields of a family whose shape varies
_MOST_POINTS = 300_000  # beyond which cells share their values, and a jump between them blurs by under a pixel
_GRID = 2**12  # steps across the mesh; points that agree to one step are then evaluated once

_REACH = 0.08  # of the mesh's size, about how far a deformed picture moves its farthest point
_ROUNDING = 1e-12  # relative: an end of the range that is smaller is zero, and a range that is narrower is a constant
_END_OF_RANGE = 0.01  # a contour this near an end would only trace the rounding along a boundary
_LIGHT: dict[str, dict[str, Any]] = {"section": {"lighting": False}, "solution": {"ambient": 0.5, "diffuse": 0.55}}

_DEFAULT_CONTOURS = 12
_DECADES = 3  # that the colours of the cells' errors span at most
_TITLES = {"u": "Solution", SHARES: "The network's share and the elements'"}
_LEAST_GAP = 1e-9  # of the mesh's size: between cells that are further apart, a graph has a break


class ScalarField:
    """One number at each place, from one of a solution's fields: an entry of it, or its norm.

    Attributes
    ----------
    name, label : str
        The field's name, and what is drawn of it, such as "|gradient|" or "stress[0, 1]".
    shapes : dict
        The shape of the value of each of the solution's fields.
    """

    def __init__(self, mesh: Mesh, source: Source, name: str, component: Component) -> None:
        known = source(np.zeros(1, int), torch.tensor(mesh._blocks[0].element.shape.centroid[None]))
        known.pop(_SHIFT, None)
        if not isinstance(name, str) or name not in known:
            names = [*known, ERROR, SHARES]
            raise MeshquadError(f'The solution has no field "{name}".{suggest(name, names)} It has: {listing(names)}.')
        self.shapes = {key: values.shape[1:] for key, values in known.items()}
        self.name = name
        shape = self.shapes[name]
        self._index: tuple[int, ...] | None  # None for the norm
        if component is not None:
            self._index = _checked_index(name, shape, component)
            self.label = f"{name}[{listing(self._index)}]"
        elif np.prod(shape) > 1:
            self._index = None
            self.label = f"|{name}|"
        else:
            self._index = (0,) * len(shape)
            self.label = name

    def of(self, fields: dict[str, np.ndarray]) -> np.ndarray:
        """Take its values (N,) from all the fields at N places."""
        values = np.asarray(fields[self.name], float)
        if self._index is None:
            return np.linalg.norm(values.reshape(len(values), -1), axis=1)
        return np.moveaxis(values, 0, -1)[self._index]


def _checked_index(name: str, shape: tuple[int, ...], component: Component) -> tuple[int, ...]:
    index = tuple(component) if isinstance(component, tuple | list) else (component,)
    choices = list(np.ndindex(shape)) if shape else []
    if index not in choices:
        offered = range(shape[0]) if len(shape) == 1 else choices
        raise MeshquadError(f'"{name}" has no component {component!r}. Its components: {listing(offered)}.')
    return choices[choices.index(index)]


def fields_on(source: Source, data: Any) -> dict[str, np.ndarray]:
    """Evaluate all the fields at the points of a data set from `located`."""
    cells = np.rint(np.asarray(data["cell"])).astype(int)
    reference = torch.tensor(np.asarray(data["reference"]).reshape(len(cells), -1))
    if len(cells) <= _MOST_POINTS:
        return source(cells, reference)
    labels = row_labels(np.rint(np.asarray(data.points) * _GRID).astype(np.int64))
    first = first_rows(labels)
    return {name: values[labels] for name, values in source(cells[first], reference[first]).items()}


class FieldPanel:
    """One field on the skin and on the section.

    Attributes
    ----------
    panel : Panel
    notes : list of str
        For under the title.
    limits : tuple
        The ends of the colour bar.
    span : str
        The range of the values.
    """

    def __init__(self, model: DisplayMesh, source: Source, field: ScalarField, caption: str) -> None:
        self._model = model
        self.panel = Panel(model, model.view, caption)
        if model.is_open:
            section, skin = cut_open(model)
            parts = {"section": section, "solution": skin}
        else:
            parts = {"solution": located(tessellate(model.geometry, model.skin(), fine=True))}
        self._parts = {name: data for name, data in parts.items() if data.n_points}
        self._fields = [fields_on(source, data) for data in self._parts.values()]
        for data, fields in zip(self._parts.values(), self._fields, strict=True):
            data.point_data["values"] = field.of(fields)
        shown = np.concatenate([data["values"] for data in self._parts.values()])
        finite = shown[np.isfinite(shown)]
        if not len(finite):
            raise MeshquadError(f'The field "{field.name}" is nowhere finite: the training diverged. Solve again.')
        low, high = _range_of(finite)
        self.span = f"from {low:.4g} to {high:.4g}"
        self.limits = low, high
        if high - low <= _ROUNDING * abs(high):  # a constant goes in the middle of the bar
            self.limits = low - (abs(low) or 1) / 20, high + (abs(high) or 1) / 20
        self.notes = [f"{field.label} {self.span}, on {counted(model.mesh.n_cells, 'cell')}"]
        if len(finite) < len(shown):
            self.notes[0] += ". Grey is not a number"

    def draw(self, levels: int, deformed: bool | float) -> None:
        """Fill the panel, with about so many `levels` of contours."""
        model = self._model
        low, high = self.limits
        is_moved = _SHIFT in self._fields[0]
        for data, fields in zip(self._parts.values(), self._fields, strict=True) if is_moved else ():
            data.points = data.points + in_space(fields[_SHIFT]) / model.scale
        if deformed:
            self._deform(deformed)
        elif is_moved:
            self.notes.append("The grey outline is the unmoved mesh")
        for name, data in self._parts.items():
            data.point_data["shade"] = (data["values"] - low) / (high - low)  # from 0 to 1, for single precision
            self.panel.add(data, name, scalars="shade", clim=(0, 1), cmap=COLOUR_MAP, width=7, **_LIGHT[name])
        if levels and model.mesh.dim > 1:
            self._add_contours(levels)
        if model.is_open or deformed or is_moved:
            self.panel.add_lines(model.outline(), "ghost", EDGE, 1.4)
        elif model.mesh.dim > 1:
            self.panel.add_lines(model.outline(), "outline", INK, 1.6)

    def _deform(self, factor: bool | float) -> None:
        """Move each point by `factor` times u. With True, a round factor is chosen."""
        moves = [in_space(np.nan_to_num(fields["u"])) / self._model.scale for fields in self._fields]
        if factor is True:
            farthest = max(np.linalg.norm(each, axis=1).max() for each in moves)
            factor = 1.0
            if 0 < farthest < _REACH:
                factor = float(f"{_REACH / farthest:.0e}")  # to one digit
        for data, move in zip(self._parts.values(), moves, strict=True):
            data.points = data.points + factor * move
        self.notes.append(f"Deformed by {factor:g} × u. The grey outline is at rest")

    def _add_contours(self, count: int) -> None:
        """Add about `count` level lines, at round values."""
        from matplotlib.ticker import MaxNLocator

        low, high = self.limits
        levels = MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
        shades = (levels - low) / (high - low)
        shades = shades[(shades > _END_OF_RANGE) & (shades < 1 - _END_OF_RANGE)]
        varying = {name: data for name, data in self._parts.items() if np.ptp(np.nan_to_num(data["shade"])) > 0}
        if not varying or not len(shades):
            return
        for name, data in varying.items():
            lines = data.contour(shades.tolist(), scalars="shade")
            self.panel.add(lines, f"{name} contours", color="white", opacity=0.7, width=1.3)
        self.notes[0] += f". Contours every {levels[1] - levels[0]:.4g}"


def _range_of(values: np.ndarray) -> tuple[float, float]:
    """Give the least and greatest value, with 0 for one that is only rounding."""
    ends = np.array([values.min(), values.max()])
    ends[np.abs(ends) < _ROUNDING * np.ptp(ends)] = 0
    low, high = (ends + 0.0).tolist()  # adding zero turns -0 into 0
    return low, high


class _Members:
    """The member of a family that is in view, and the sliders that choose it."""

    def __init__(self, answer: FamilySolution, values: Mapping[str, Any] | None) -> None:
        formulation = answer._function.formulation
        assert formulation.parameters is not None
        self._answer, self._parameters, self._morph = answer, formulation.parameters, formulation.domain.morph
        if not isinstance(values, Mapping | None):
            raise MeshquadError(f'values must be a dict by parameter, such as {{"k": 2}}, not {values!r}.')
        middle = self._parameters.unscaled(torch.zeros(len(self._parameters), dtype=torch.float64), as_stated=True)
        self._choose({**middle, **(values or {})})

    def _choose(self, values: dict[str, Any]) -> None:
        self._evaluator = Evaluator(self._answer._member(values)[1], None, 0.0)
        (self.member,), _ = self._parameters.members(values)

    def fields(self, cells: np.ndarray, reference: torch.Tensor) -> dict[str, np.ndarray]:
        fields = self._evaluator.in_cells(cells, reference)
        if self._morph is not None:
            moved, unmoved = self._morph.geometry(self.member), self._answer.mesh._geometry
            fields[_SHIFT] = (moved.at(cells, reference)[0] - unmoved.at(cells, reference)[0]).detach().numpy()
        return fields

    def sliders(self) -> list[Slider]:
        places = (self._parameters.scaled(self.member, as_stated=True) + 1) / 2
        return [
            Slider(name, float(place), partial(self._move, name))
            for name, place in zip(self.member, places, strict=True)
        ]

    def _move(self, name: str, place: float) -> str:
        point = torch.full((len(self._parameters),), 2 * place - 1, dtype=torch.float64)
        self._choose({**self.member, name: self._parameters.unscaled(point, as_stated=True)[name]})
        return describe_member({name: self.member[name]})


@picture
def plot_solution(
    solution: Solution | FamilySolution,
    *,
    field: str = "u",
    component: Component = None,
    contours: bool | int | None = None,
    deformed: bool | float | None = None,
    cut: Cut = None,
    at: Any = None,
    values: Mapping[str, float] | None = None,
    **options: Unpack[OutputOptions],
) -> Any:
    """Draw one field of a solution in colour, or on an interval as a graph.

    Parameters
    ----------
    solution : Solution or FamilySolution
        It is evaluated inside the cells, so a coarse mesh gives a smooth picture. In a window, a family's field has a
        slider for each parameter.
    field : str
        One of `solution.fields`, such as "u", "gradient" or "von_mises". Or "error", which colours each cell by its
        estimated error, or "shares", which draws the network's part of u beside the elements'.
    component : int or tuple of int, optional
        The entry of a vector or a tensor, counted from 0. By default its norm is drawn.
    contours : bool or int, optional
        Whether to draw level lines, or about how many. By default a scalar u has them.
    deformed : bool or float, optional
        Moves each point by that many times u, or with True just enough to see. By default an elastic body is deformed.
    cut : "x", "y", "z" or bool, optional
        Opens a solid across that axis, or with True across the thinnest. By default a solid is opened, but one that is
        deformed or shows its errors only if `at` is given.
    at : array_like (D,), optional
        The point that the cut passes through. By default the middle.
    values : dict, optional
        Of a family's parameters; by default the middles of their ranges.

    Returns
    -------
    pyvista.Plotter, matplotlib.figure.Figure or None
        The plotter, or a graph's figure, if `show` is False.

    Examples
    --------
    The solution of -u″ = 1 that is zero at both ends peaks at 1/8.

    >>> import meshquad as mq
    >>> solution = mq.solve(mq.Poisson(mq.box(4), source=1, dirichlet=0), tol=1e-2, seed=0)
    >>> figure = mq.plot_solution(solution, show=False)
    >>> round(float(figure.axes[0].lines[0].get_ydata().max()), 3)
    0.125
    """
    if not isinstance(solution, Solution | FamilySolution):
        raise MeshquadError(
            f"Expected a Solution, not {type(solution).__name__}. Get one from solve(), load() or at()."
        )
    members = None
    if isinstance(solution, FamilySolution):
        members = _Members(solution, values)
        if field in (ERROR, SHARES) or solution.mesh.points.shape[1] == 1:
            solution, members = solution.at(**members.member), None
    elif values is not None:
        raise MeshquadError("values= chooses a member of a family, and this is the solution of one problem.")
    single: Any = solution
    model = DisplayMesh(solution.mesh, cut, at)
    if field == ERROR:
        if model.may_open:
            model.is_open = at is not None
        return _plot_errors(single, model, Output(**options))

    sources: dict[str, Source] = {"": single._evaluator.in_cells if members is None else members.fields}
    drawn = ScalarField(solution.mesh, sources[""], "u" if field == SHARES else field, component)
    levels = _contour_count(contours, drawn)
    if deformed is None:
        deformed = "stress" in drawn.shapes and field != SHARES
    elif not isinstance(deformed, bool):
        deformed = positive_number("deformed", deformed)
    if deformed and drawn.shapes["u"] != (model.space,):
        raise MeshquadError(f"deformed= needs a displacement, and this u is not a vector of {model.space} components.")
    usual_title = _TITLES.get(field, f"Solution: {field}")
    if field == SHARES:
        sources = _shares(single)

    if model.space == 1:
        output = Output(CHARTS, **options)
        return chart(lambda panels: _draw_graph(panels[0, 0], sources, model, drawn), (1, 1), usual_title, output)
    output = Output(SCENES, **options)
    if model.may_open:
        model.is_open = at is not None or not deformed

    def draw() -> Scene:
        title = usual_title if members is None else f"{usual_title}, at {describe_member(members.member)}"
        return _scene(model, title, sources, drawn, levels, deformed)

    return present(model, output, draw, sliders=() if members is None else members.sliders())


def _contour_count(contours: bool | int | None, field: ScalarField) -> int:
    if contours is None:
        contours = field.name == "u" and field.shapes["u"] == ()
    if contours is True:
        return _DEFAULT_CONTOURS
    if contours is False:
        return 0
    return count_in_memory("contours", contours, 8, least=0)


def _scene(
    model: DisplayMesh, title: str, sources: dict[str, Source], field: ScalarField, levels: int, deformed: bool | float
) -> Scene:
    """Draw a panel for each source: the solution itself, or its two shares."""
    drawn = [FieldPanel(model, source, field, caption) for caption, source in sources.items()]
    for each in drawn:
        each.draw(levels, deformed)
    if len(drawn) == 1:
        notes = drawn[0].notes
        key = ColourBar(field.label, drawn[0].limits)
    else:
        for each in drawn:
            each.panel.caption += f": {each.span}"
        notes = [f"They add up to the solution. The colours span each one's own range of {field.label}"]
        key = ColourBar("of the range", (0, 1))
    if model.is_open:
        notes.append(f"Showing the part behind {model.cut_name}")
    return Scene(title, [each.panel for each in drawn], notes, key)


def _shares(solution: Solution) -> dict[str, Source]:
    """Give the sources of the network's term of u and of the elements', by their captions."""
    share = 1.0 if solution.elements is None else solution.elements["network_share"]
    in_cells = solution._evaluator.in_cells
    return {
        f"network × {share:.2g}": partial(in_cells, part="network"),
        "elements": partial(in_cells, part="elements"),
    }


def _plot_errors(solution: Solution, model: DisplayMesh, output: Output) -> Any:
    errors = solution.cell_errors
    if errors is None:
        raise MeshquadError("This solution's file is from before errors were kept by cell. Solve again to see them.")

    def draw() -> Scene:
        notes = [f"Relative, in the energy norm: {solution.error_estimate:.2g} in all"]
        if errors.any():
            worst = model.place(model.centres[errors.argmax()])
            notes[0] += f". Half of its square is in {half_from(errors**2)}, the worst at {worst}"
        if model.is_open:
            notes.append(f"Cut open at {model.cut_name}")
        panel, key = coloured_cells(model, errors, "error", _DECADES)
        return Scene("Estimated error in each cell", [panel], notes, key)

    return present(model, output, draw)


def _draw_graph(axes: Any, sources: dict[str, Source], model: DisplayMesh, field: ScalarField) -> None:
    """Draw a field on an interval from left to right, with a break where the mesh has a gap."""
    line = tessellate(model.geometry, model.skin(), fine=True)
    x = line.points[:, 0]
    ends = np.take_along_axis(line.corners, np.argsort(x[line.corners], 1), 1)
    order = ends[np.argsort(x[ends[:, 0]])].ravel()
    starts, previous_ends = x[order[2::2]], x[order[1:-1:2]]
    breaks = 2 + 2 * np.flatnonzero(starts - previous_ends > _LEAST_GAP)

    def along_line(values: np.ndarray) -> np.ndarray:
        return np.insert(values[order], breaks, np.nan)

    for (label, source), colour in zip(sources.items(), (POSITIVE, NEGATIVE), strict=False):
        y = field.of(source(line.cells, torch.tensor(line.reference)))
        axes.plot(
            along_line(model.origin[0] + model.scale * x), along_line(y), color=colour, linewidth=2.5, label=label
        )
    axes.set(xlabel="x", ylabel=field.label)
    if len(sources) > 1:
        axes.legend(frameon=False)
