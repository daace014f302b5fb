"""Pictures of real parts: the whole with a close-up, labelled faces, and how a solve went."""

import json

import numpy as np
import pytest
from helpers import l_shape
from PIL import Image
from pytest import approx
from scipy.ndimage import label

import meshquad as mq
from meshquad.cli import main
from meshquad.plot import faces, meshes, rendering, samples, solutions
from meshquad.plot.faces import LabelAnchors, placed


def scene_of(monkeypatch, module, function, subject, **options):
    """What would be drawn in a still picture."""
    monkeypatch.setattr(module, "present", lambda model, output, draw, *_, **__: draw())
    return function(subject, screenshot="unused.png", **options)


def layers(panel):
    return {each.name: np.asarray(each.data.points) * panel.model.scale + panel.model.origin for each in panel.layers}


def hollow_cube(wall=1 / 3):
    """Of side 1 with a cavity in the middle, and a numbered group for each of its twelve faces."""
    box = mq.box(3, "hexahedron")
    points = np.interp(3 * box.points, range(4), (0, wall, 1 - wall, 1))
    mesh = mq.Mesh(points, {"hexahedron": np.delete(box.cells["hexahedron"], 13, 0)})
    planes = [(axis, at) for axis in "xyz" for at in (0, 1, wall, 1 - wall)]
    return mesh.with_boundaries({f"face_{i + 1}": f"abs({axis} - {at}) < 1e-9" for i, (axis, at) in enumerate(planes)})


def test_a_crowded_solid_is_shown_whole_beside_a_marked_close_up(monkeypatch):
    quadrature = mq.Quadrature(mq.box(8, "tetra"), "P2", seed=0)
    scene = scene_of(monkeypatch, samples, mq.plot_samples, quadrature, at=(0.2, 0.7, 0.3))
    whole, close = map(layers, scene.panels)
    assert np.ptp(whole["positive"], axis=0) == approx(1, abs=0.01) and len(whole["negative"]) > 100
    np.testing.assert_array_equal(whole["frame"], close["frame"])
    low, high = close["frame"].min(0), close["frame"].max(0)
    assert (low < (0.2, 0.7, 0.3)).all() and (high > (0.2, 0.7, 0.3)).all() and (high - low).max() < 0.51
    assert (close["positive"] >= low - 1e-9).all() and (close["positive"] <= high + 1e-9).all()


def test_the_legends_markers_are_as_large_as_the_balls(tmp_path):
    mesh = mq.Mesh([(0, 0), (3, 0), (0, 3), (4, 4)], {"triangle": [(0, 1, 2), (1, 3, 2)]})
    mq.plot_samples(mq.Quadrature(mesh, "gauss1"), screenshot=tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as image:
        pixels = np.array(image).astype(int)

    def areas(colour, columns):
        found = np.bincount(label(np.abs(pixels[:, columns] - colour).max(2) < 25)[0].ravel())[1:]
        return sorted(found[found > 60])

    balls = areas((0x1F, 0x6F, 0xC4), slice(0, 950))
    assert len(balls) == 2 and areas((0x7F, 0x8C, 0x9A), slice(950, None)) == approx(balls, rel=0.12)


@pytest.mark.parametrize("cell", ["line", "triangle", "hexahedron"])
def test_an_adapted_quadrature_shows_its_sub_cells(monkeypatch, cell):
    quadrature = mq.Quadrature(mq.box(1, cell), "P1", seed=0).adapted("abs(x - 0.3)^0.2", points=100)
    scene = scene_of(monkeypatch, samples, mq.plot_samples, quadrature)
    cuts = np.unique(layers(scene.panels[0])["sub-cells"][:, 0].round(9))
    assert 0.15 < cuts[np.diff(cuts).argmin()] < 0.45 and np.diff(cuts).min() < 0.2
    assert scene.key[-1].label.endswith("sub-cells")


def test_every_face_is_labelled_where_it_is_seen(monkeypatch):
    monkeypatch.setattr(faces, "GRID", 60)  # quicker, and the walls are all the thinner beside it
    mesh = hollow_cube(wall=0.002)
    scene = scene_of(monkeypatch, meshes, mq.plot_mesh, mesh)
    assert (np.sum([panel.required for panel in scene.panels], 0) == 1).all() and "face_n" in scene.notes[0]
    for panel in scene.panels:
        spots = panel.faces.spots(panel.view)
        assert set(np.flatnonzero(panel.required)) <= set(spots.faces)
        surface = next(layer.data for layer in panel.layers if layer.name == "mesh")
        for face, place in zip(spots.faces, spots.places, strict=True):
            # VTK's own ray from the camera first meets that face.
            start = np.r_[place, 3] @ panel.view.frame
            hits, _ = surface.ray_trace(start, start - 6 * panel.view.frame[2])
            hit = hits[(hits @ panel.view.frame[2]).argmax()]
            walls = mesh.group(f"face_{panel.faces.labels[face]}").points
            point = hit * panel.model.scale + panel.model.origin
            assert (point > walls.min(0) - 1e-5).all() and (point < walls.max(0) + 1e-5).all()
    assert sum(panel.caption.startswith("cut at") for panel in scene.panels) >= 2


def test_crowded_labels_do_not_cover_each_other():

    places = 200 + 12 * np.random.default_rng(0).standard_normal((30, 2))
    middles = placed(
        [str(i + 10) for i in range(30)],
        LabelAnchors(np.arange(30), places, np.ones(30)),
        None,
        np.array([400, 400]),
        1,
    )
    gaps = np.abs(middles[:, None] - middles)[np.triu_indices(30, 1)]
    assert ((gaps[:, 0] >= 21) | (gaps[:, 1] >= 15)).all()


def test_the_labels_reach_the_picture(monkeypatch, picture):
    drawn, plain = [], rendering.label_image
    monkeypatch.setattr(rendering, "label_image", lambda *given: drawn.append(given) or plain(*given))
    labelled = picture(mq.plot_mesh, mq.box(1, "hexahedron"))
    assert {names[face] for names, spots, *_ in drawn for face in spots.faces} == set(mq.box(1, "hexahedron").groups)
    monkeypatch.setattr(rendering, "label_image", lambda *given: 0 * plain(*given))
    assert (picture(mq.plot_mesh, mq.box(1, "hexahedron")) != labelled).any(2).sum() > 300


def test_info_gives_each_faces_area_centre_and_normal(tmp_path, capsys):
    hollow_cube().with_boundaries({"all": "x > -1"}).write(tmp_path / "cube.msh")
    assert main(["info", str(tmp_path / "cube.msh"), "--json"]) == 0
    groups = {each["name"]: each for each in json.loads(capsys.readouterr().out)["groups"]}
    assert [groups["face_1"][key] for key in ("measure", "centre", "normal")] == [approx(1), [0, 0.5, 0.5], [-1, 0, 0]]
    assert groups["face_7"]["centre"] == approx([0.5, 1 / 3, 0.5]) and groups["face_7"]["normal"] == [0, 1, 0]
    assert groups["all"]["normal"] is None and groups["all"]["centre"] == approx([0.5] * 3)
    main(["info", str(tmp_path / "cube.msh")])
    assert "[0, 0.5, 0.5]" in capsys.readouterr().out


@pytest.fixture(scope="module")
def solution():
    problem = mq.Poisson(l_shape(2), source=1, dirichlet=0)
    return mq.solve(problem, seed=0, steps=3, network=[4], elements=True, tol=0.02)


def test_the_error_by_cell_is_where_the_true_error_is(monkeypatch, solution, tmp_path):
    assert np.linalg.norm(solution.cell_errors) == approx(solution.error_estimate)
    solution.save(tmp_path / "u.mq")
    scene = scene_of(monkeypatch, solutions, mq.plot_solution, mq.load(tmp_path / "u.mq"), field="error")
    assert scene.key.limits[1] == solution.cell_errors.max()

    problem = mq.Poisson(mq.box(8), source="-144*exp(12*x - 12)", dirichlet="exp(12*x - 12)")
    alone = mq.solve(problem, seed=0, steps=4, network=[2], tol=0.9)
    draw = mq.Quadrature(problem.mesh, "gauss5", points=8000).draw()
    truth = np.bincount(
        draw.cells, (alone.gradient(draw)[:, 0] - 12 * (12 * draw.nodes[:, 0] - 12).exp()) ** 2 * draw.weights
    )
    assert alone.cell_errors == approx(np.sqrt(truth / truth.sum()) * alone.error_estimate, rel=0.25)


def test_the_shares_add_up_to_the_solution(monkeypatch, solution):
    scene = scene_of(monkeypatch, solutions, mq.plot_solution, solution, field="shares")
    network, elements = (np.asarray(panel.layers[0].data["values"])[::97] for panel in scene.panels)
    x = layers(scene.panels[0])["solution"][::97]
    np.testing.assert_allclose(network + elements, solution(x), atol=1e-12)
    np.testing.assert_allclose(network, solution.elements["network_share"] * solution.trial(x).detach(), atol=1e-12)
