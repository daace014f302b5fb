"""The pictures, judged by their pixels and by the data that they plot."""

import os
import re
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import pyvista
import torch
from helpers import CELL_TYPES, ROOT, SOLID_SHAPES, bent, l_shape, mixed_solid, one_cell
from PIL import Image, ImageSequence
from scenes import SMALL, known_solution

import meshquad as mq
from meshquad.cells import ELEMENTS
from meshquad.plot import output, style
from meshquad.plot.display_mesh import DisplayMesh, edges, tessellate


@pytest.fixture
def plotted(monkeypatch):
    """The data of each named actor, in the mesh's coordinates, and the notes under the title."""

    def draw(function, subject, **options):
        notes = []
        monkeypatch.setattr(style, "heading", lambda _, lines, zoom: notes.extend(lines) or np.zeros((1, 1, 4), "B"))
        plotter = function(subject, show=False, size=SMALL, **options)
        found = {}
        for name, actor in plotter.actors.items():
            if isinstance(actor, pyvista.Actor):
                found[name] = actor.mapper.dataset.copy()
                found[name].points = found[name].points * actor.user_matrix[0, 0] + actor.user_matrix[:3, 3]
        plotter.close()
        return found, " ".join(notes)

    return draw


def blue_and_orange(pixels):
    """Counts left of the legend."""
    warmth = (pixels[..., 0] - pixels[..., 2])[:, :320]
    warmth[-60:, :60] = 0  # the axes' arrows
    return (warmth < -70).sum(), (warmth > 100).sum()


@pytest.mark.parametrize("kind", CELL_TYPES)
def test_every_cell_type_is_drawn_curved_with_its_real_edges(kind):
    shape = ELEMENTS[kind].shape
    mesh = one_cell(kind, bent if shape.dim > 1 else lambda t: np.c_[t, t * t])
    model = DisplayMesh(mesh)
    simplices = tessellate(model.geometry, model.skin())
    spans = np.diff(simplices.points[simplices.corners], axis=1) * model.scale
    sizes = np.linalg.norm(spans[:, 0] if shape.dim == 1 else np.cross(spans[:, 0], spans[:, 1]) / 2, axis=1)
    assert sizes.sum() == pytest.approx((mesh.boundary() if shape.dim == 3 else mesh).measure, rel=1e-3)
    lines = edges(model.geometry, model.skin()).all
    assert len(lines) in (len(shape.edges), 16 * len(shape.edges))
    t = np.linspace(0, 1, len(lines) // len(shape.edges) + 1)[:, None]
    along = np.concatenate([(1 - t) * shape.vertices[a] + t * shape.vertices[b] for a, b in shape.edges])
    exact = model.scaled(ELEMENTS[kind].values(along) @ mesh.points)
    assert np.linalg.norm(lines.reshape(-1, 1, 3) - exact, axis=2).min(1).max() < 1e-12


@pytest.mark.parametrize("mesh", [l_shape(2), mq.box(3, "tetra"), mq.box(2, "tetra").boundary()], ids=repr)
def test_both_signs_show(picture, mesh):
    blue, orange = blue_and_orange(picture(mq.plot_samples, mq.Quadrature(mesh, "P2", seed=1)))
    assert blue > orange > 5


@pytest.mark.parametrize(
    "mesh",
    [mq.box(4), mixed_solid(), one_cell("line4", lambda t: np.c_[t, t**2, t**3]), mq.box(2).boundary()],
    ids=repr,
)
def test_other_meshes_show_their_nodes(picture, mesh):
    blue, orange = blue_and_orange(picture(mq.plot_samples, mq.Quadrature(mesh, "P0", seed=0)))
    assert blue > 15
    assert orange == 0


def test_scale_and_position_do_not_matter(picture):
    box = mq.box(2, "hexahedron")
    meshes = [mq.Mesh(points, box.cells) for points in (box.points, box.points * 1e-9, box.points * 1e12 + 1e20)]
    plain, *others = (picture(mq.plot_samples, mq.Quadrature(mesh, "P1", seed=0))[:, :320] for mesh in meshes)
    assert blue_and_orange(plain)[0] > 200
    assert max(np.abs(other - plain).mean() for other in others) < 0.5


def test_balls_sit_on_the_nodes_with_areas_as_the_weights(plotted):
    quadrature = mq.Quadrature(one_cell("quad", lambda x: 3 * x + 5), "gauss")
    nodes = quadrature.sample()[0].numpy()
    balls = plotted(mq.plot_samples, quadrature)[0]["positive"].points.reshape(len(nodes), -1, 3)
    np.testing.assert_allclose(balls.mean(1)[:, :2], nodes, atol=1e-5)
    graded = mq.Mesh([0, 1, 5.0], {"line": [[0, 1], [1, 2]]})
    balls = plotted(mq.plot_samples, mq.Quadrature(graded, "P0"))[0]["positive"].points.reshape(2, -1, 3)
    assert np.ptp(balls[1, :, 0]) / np.ptp(balls[0, :, 0]) == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"rule": "MC"}, {"points": 20}, {"dtype": torch.float32}])
def test_plotting_leaves_the_draws_alone(plotted, options):
    seen, unseen = (mq.Quadrature(l_shape(2), seed=3, **options) for _ in range(2))
    assert plotted(mq.plot_samples, seen)[0]["positive"].n_points
    assert torch.equal(seen.sample()[0], unseen.sample()[0])


def test_a_part_is_shown_and_said_to_be_one(plotted):
    data, notes = plotted(mq.plot_samples, mq.Quadrature(mq.box(100, "triangle"), seed=0), at=(0.2, 0.7))
    assert "close-up" in notes
    assert np.abs(data["positive"].points[:, :2] - (0.2, 0.7)).max() < 0.12
    data, notes = plotted(mq.plot_samples, mq.Quadrature(mq.box(4, "hexahedron"), "P1"), cut="z", at=(0.5, 0.5, 0.9))
    assert "32 nodes: the layer of cells at z = 0.9" in notes
    assert data["positive"].points[:, 2].min() > 0.7
    assert "chosen at random" in plotted(mq.plot_samples, mq.Quadrature(mq.box(1), points=1000))[1]
    data, notes = plotted(mq.plot_mesh, mq.box(201, "quad"))
    assert "too small" in notes
    assert "mesh edges" not in data
    assert data["mesh outline"].n_cells == 4 * 201


def test_groups_are_coloured(plotted):
    mesh = mq.box(4, "quad").with_regions({"half": "x < 0.5"})
    data = plotted(mq.plot_mesh, mesh, groups=["top", "half"])[0]
    np.testing.assert_allclose(data["group 0"].points[:, 1], 1)
    colours, left = data["mesh"].active_scalars, data["mesh"].cell_centers().points[:, 0] < 0.5
    np.testing.assert_array_equal((colours == colours[left][0]).all(1), left)
    core = mq.box(3, "hexahedron").with_regions({"core": "(x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 < 0.01"})
    assert "Cut open" in plotted(mq.plot_mesh, core)[1]
    assert "Cut open" not in plotted(mq.plot_mesh, core, groups="top")[1]


def test_names_are_not_markup(picture):
    def width(name):
        return style.legend([style.Entry(name, "red")], 1).shape[1]

    with matplotlib.rc_context({"text.usetex": True}):
        assert width("$x$") > width("x") + 15
        assert width("_wall") > width("wall")
    mesh = mq.box(2, "quad").with_regions({"$\\nonsense{$ | 热\n": "x < 0.5"})
    assert (picture(mq.plot_mesh, mesh, title="$\\frac$") < 250).any(2).mean() > 0.15


@pytest.mark.parametrize("mesh", [mq.box(1, "triangle"), mixed_solid(), one_cell("tetra10", bent)], ids=repr)
def test_a_solution_is_evaluated_inside_the_cells(plotted, mesh):
    def bowl(x):
        return (x * x).sum(1)

    data = plotted(mq.plot_solution, known_solution(mesh, bowl))[0]
    for name in ("solution", "section")[: mesh.dim - 1]:
        assert data[name].n_points > 100
        np.testing.assert_allclose(data[name]["values"], bowl(data[name].points), atol=2e-3)


def test_fields_and_components(plotted):
    solution = known_solution(mq.box(2, "quad"), lambda x: np.ones(len(x)))
    data = plotted(mq.plot_solution, solution, field="gradient")[0]["solution"]
    np.testing.assert_allclose(data["values"], 2 * np.linalg.norm(data.points, axis=1), atol=1e-12)
    data = plotted(mq.plot_solution, solution, field="gradient", component=1)[0]["solution"]
    np.testing.assert_allclose(data["values"], 2 * data.points[:, 1], atol=1e-12)
    np.testing.assert_allclose(plotted(mq.plot_solution, solution)[0]["solution"]["shade"], 0.5)


def test_contours_lie_on_their_levels(plotted):
    solution = known_solution(mq.box(1, "quad"), lambda x: (x * x).sum(1))
    data, notes = plotted(mq.plot_solution, solution, contours=4)
    squares = (data["solution contours"].points ** 2).sum(1)
    assert "every 0.5" in notes and set(squares.round(2).tolist()) == {0.5, 1, 1.5}
    assert "solution contours" not in plotted(mq.plot_solution, solution, contours=False)[0]


@pytest.mark.parametrize("cell", ["quad", "tetra"])
def test_a_displacement_deforms_the_body(plotted, cell):
    mesh = mq.box(1, cell)
    solution = known_solution(
        mq.Mesh(10 * mesh.points + 3, mesh.cells), lambda x: 1e-3 * (x - 3) * (1, 0, 0)[: mesh.dim]
    )
    data, notes = plotted(mq.plot_solution, solution, deformed=500)
    assert data["solution"].bounds[:4] == pytest.approx((3, 18, 3, 13)) and data["ghost"].bounds[1] == pytest.approx(13)
    assert "by 80 × u" in plotted(mq.plot_solution, solution, deformed=True)[1] and "by 500 × u" in notes


def test_an_animation_has_a_fresh_draw_in_each_frame(tmp_path):
    quadrature = mq.Quadrature(mq.box(2, "triangle"), "P2", seed=0)
    mq.plot_samples(quadrature, draws=3, size=SMALL, screenshot=tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as image:
        frames = [np.array(frame.convert("RGB")).astype(int) for frame in ImageSequence.Iterator(image)]
    blues = [blue_and_orange(frame)[0] for frame in frames]
    assert len(frames) == 3 and 0 < max(blues) < 2 * min(blues)
    assert all(np.abs(frame - frames[0]).mean() > 0.5 for frame in frames[1:])


@pytest.mark.parametrize("mesh", [mq.box(4, "quad"), mq.box(4, "hexahedron")], ids=repr)
def test_the_variance_shows_where_the_kink_is(plotted, mesh):
    data, notes = plotted(mq.plot_variance, "abs(x - 0.6)", quadrature=mq.Quadrature(mesh, "P1", seed=0), cut=False)
    colours, x = data["mesh"].active_scalars, data["mesh"].cell_centers().points[:, 0]
    np.testing.assert_array_equal(colours[:, 2] < 200, (x > 0.5) & (x < 0.75))
    assert "exact" in notes


@pytest.mark.parametrize("cell", SOLID_SHAPES)
def test_rules_side_by_side_have_their_nodes_and_weights(cell):
    figure = mq.plot_rules(cell, ["P1", "P5"], draws=3, seed=0, show=False)
    for axes, name in zip(figure.axes, ["P1", "P5"], strict=True):
        _, *marks = axes.collections
        count = mq.Quadrature(one_cell(cell), name).n_points
        assert sum(len(each.get_offsets()) for each in marks) == count and f"{count} nodes" in axes.get_title()
    if cell == "triangle":
        nodes = figure.axes[0].collections[1].get_offsets()
        np.testing.assert_allclose(nodes.mean(0), [0.5, 3**0.5 / 6])


def test_a_solutions_history_is_drawn_and_kept(tmp_path):
    solution = mq.solve(mq.Poisson(mq.box(4), source="sin(5*x)", dirichlet=0), network=[6], steps=11, seed=0)
    solution.save(tmp_path / "u.mq")
    left, right = mq.plot_histories(mq.load(tmp_path / "u.mq"), show=False).axes
    np.testing.assert_allclose(left.lines[0].get_ydata(), np.abs(solution.history - solution.energy))
    steps, estimates = right.lines[0].get_data()
    assert steps.tolist() == [1, 2, 3, 4, 5, 10, 11] and estimates.min() == solution.error_estimate
    mq.plot_histories({"a": solution, "b": solution}, screenshot=tmp_path / "runs.svg")
    assert "<svg" in (tmp_path / "runs.svg").read_text("utf-8")


def test_an_interval_gives_a_graph(picture):
    mesh = mq.Mesh([0, 1, 2, 3.0], {"line": [[3, 2], [0, 1]]})
    solution = known_solution(mesh, lambda x: np.sin(x[:, 0]))
    x, y = mq.plot_solution(solution, show=False).axes[0].lines[0].get_data()
    assert np.isnan(x).sum() == 1
    assert (np.diff(x[~np.isnan(x)]) >= 0).all()
    np.testing.assert_allclose(y, np.sin(x), atol=1e-12)
    assert blue_and_orange(picture(mq.plot_solution, solution))[0] > 30


@pytest.mark.filterwarnings("ignore:The solution is poor")
def test_a_real_solution_is_drawn_and_no_setting_changes(picture):
    problem = mq.Poisson(mq.box(2, "quad"), source=1, dirichlet=0)
    solution = mq.solve(problem, steps=10, seed=0, progress=False, optimizer="adam")

    def settings():
        return dict(dict.items(matplotlib.rcParams)), pyvista.global_theme.to_dict(), dict(os.environ)

    before = settings()
    pixels = picture(mq.plot_solution, solution)[:, :400]
    assert ((pixels[..., 1] > 200) & (pixels[..., 2] < 80)).sum() > 100  # the yellow peak
    assert settings() == before


def test_the_plotter_takes_additions_in_the_meshs_coordinates():
    box = mq.box(2, "quad")
    plotter = mq.plot_mesh(mq.Mesh(50 * box.points + 100, box.cells), show=False, size=SMALL)
    plotter.add_mesh(pyvista.Sphere(radius=5, center=(125, 125, 0)), color="red")
    pixels = plotter.screenshot(return_img=True).astype(int)
    plotter.close()
    rows, columns = np.nonzero(pixels[..., 0] - pixels[..., 2] > 100)
    assert (columns.mean(), rows.mean()) == pytest.approx((240, 168), abs=8)


def test_a_notebook_gets_the_picture_inline(monkeypatch):
    shown = []
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=shown.append))
    monkeypatch.setattr(output, "in_notebook", lambda: True)
    mq.plot_mesh(mq.box(2, "quad"), size=SMALL)
    assert [image.size for image in shown] == [SMALL]


def test_no_screen_and_no_renderer(monkeypatch, tmp_path):
    monkeypatch.setattr(output, "has_screen", lambda: False)
    with pytest.raises(mq.MeshquadError, match="Pass screenshot="):
        mq.plot_mesh(mq.box(2))
    monkeypatch.setattr(output, "_PROBE", "import os; os._exit(139)")
    monkeypatch.setattr(output, "_window_class", output._window_class.__wrapped__)
    with pytest.raises(mq.MeshquadError, match="libosmesa6"):
        mq.plot_mesh(mq.box(2), screenshot=tmp_path / "mesh.png")
    assert not list(tmp_path.iterdir())


SQUARE = mq.box(2, "quad")
FLAT = known_solution(SQUARE, lambda x: x[:, 0])


@pytest.mark.parametrize(
    ("function", "subject", "options", "message"),
    [
        ("plot_mesh", "part.msh", {}, "Expected a Mesh"),
        ("plot_samples", SQUARE, {}, "Expected a Quadrature"),
        ("plot_solution", SQUARE, {}, "Expected a Solution"),
        ("plot_mesh", SQUARE.boundary().boundary(), {}, "no cells"),
        ("plot_mesh", SQUARE, {"groups": ["lefft"]}, 'Did you mean "left"'),
        ("plot_mesh", SQUARE, {"cut": "w"}, "cut must be"),
        ("plot_mesh", SQUARE, {"cut": "x"}, "Only a solid"),
        ("plot_mesh", SQUARE, {"at": (1, 2, 3)}, "2 coordinates"),
        ("plot_mesh", SQUARE, {"at": (5, 0)}, "outside"),
        ("plot_mesh", SQUARE, {"size": 3}, "width and a height"),
        ("plot_mesh", SQUARE, {"screenshot": "mesh.doc"}, r"ends in \.png"),
        ("plot_samples", mq.Quadrature(SQUARE), {"draws": 3, "screenshot": "a.png"}, r"ends in \.gif"),
        ("plot_rules", "triangel", {}, 'Did you mean "triangle"'),
        ("plot_rules", "quad", {"rules": ["P1", "Q2"]}, 'no rule "Q2"'),
        ("plot_solution", FLAT, {"deformed": True}, "needs a displacement"),
        ("plot_solution", FLAT, {"contours": 2.5}, "contours must be a whole number"),
        ("plot_solution", FLAT, {"field": "grad"}, "It has: u, gradient"),
        ("plot_solution", FLAT, {"field": "gradient", "component": 2}, "components: 0, 1"),
        ("plot_solution", known_solution(SQUARE, lambda x: x[:, 0] * np.nan), {}, "nowhere finite"),
    ],
)
def test_bad_input(function, subject, options, message):
    with pytest.raises(mq.MeshquadError, match=message):
        getattr(mq, function)(subject, show=False, **options)


def test_no_module_imports_graphics_at_its_top():
    sources = "\n".join(path.read_text("utf-8") for path in (ROOT / "meshquad" / "plot").glob("*.py"))
    sources = sources.replace(output._PROBE, "")
    imported = set(re.findall(r"^(?:from|import) (\w+)", sources, re.MULTILINE))
    assert "numpy" in imported
    assert not imported & {"pyvista", "vtkmodules", "matplotlib", "PIL"}
