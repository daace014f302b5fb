import pickle

import numpy as np
import pytest
import torch
from helpers import CELL_TYPES, bent, l_shape, mixed_solid, one_cell, skewed
from scipy.spatial import Delaunay

import meshquad as mq

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


@pytest.mark.parametrize(
    ("cell", "count"), [("line", 3), ("quad", 9), ("triangle", 18), ("hexahedron", 27), ("wedge", 54), ("tetra", 135)]
)
def test_boxes_conform_and_name_their_sides(cell, count):
    mesh = mq.box(3, cell)
    assert (mesh.n_cells, mesh.measure) == (count, pytest.approx(1))
    assert mesh.boundary().measure == pytest.approx(2 * mesh.dim)
    assert [mesh.group(side).measure for side in mesh.groups] == pytest.approx([1] * 2 * mesh.dim)
    assert (mesh.group("right").points[:, 0] == 1).all()
    assert mesh.boundary().group("left").points.shape[1] == mesh.dim
    assert (torch.linalg.det(mesh.affine_maps().matrix) > 0).all()
    mq.Poisson(mesh, reaction=1)  # which checks that the mesh conforms


def test_affine_maps_reach_the_vertices_and_inverted_cells_count_positively():
    points, cells = skewed(SQUARE), np.array([[0, 1, 2], [0, 3, 2]])
    maps = mq.Mesh(points, {"triangle": cells}).affine_maps()
    corners = maps.offset[:, None] + torch.tensor([[0.0, 0], [1, 0], [0, 1]]).double() @ maps.matrix.mT
    np.testing.assert_allclose(corners, points[cells], atol=1e-15)
    np.testing.assert_allclose(maps.determinant, [1.29, 1.29])
    assert maps.exact.all()


def test_trailing_zero_coordinates_are_dropped_but_a_surface_keeps_all_three():
    flat = np.c_[SQUARE, np.zeros(4)]
    assert mq.Mesh([*flat, (0, 0, 9)], {"quad": [[0, 1, 2, 3]]}).points.shape == (5, 2)
    upright = mq.Mesh(flat[:, [0, 2, 1]], {"quad": [[0, 1, 2, 3]]})
    assert (upright.points.shape, upright.measure) == ((4, 3), pytest.approx(1))


def flux_of_position(boundary):
    draw = mq.Quadrature(boundary, "gauss11").draw(normals=True)
    return float((draw.nodes * draw.normals).sum(1) @ draw.weights)


@pytest.mark.parametrize("kind", CELL_TYPES)
@pytest.mark.parametrize("mirror", [1, -1])
def test_curved_cells_obey_the_divergence_theorem_and_refine_exactly(kind, mirror):
    mesh = one_cell(kind, lambda x: bent(x) * [mirror, 1, 1][: x.shape[1]])
    fine = mesh.refined(2)
    for boundary in (mesh.boundary(), fine.boundary(), mesh.boundary().refined()):
        assert flux_of_position(boundary) == pytest.approx(mesh.dim * mesh.measure, rel=1e-12)
    assert fine.measure == pytest.approx(mesh.measure, rel=1e-12)
    assert fine.boundary().measure == pytest.approx(mesh.boundary().measure, rel=1e-9)
    assert not fine._topology.welded


def test_a_mixed_mesh_obeys_the_divergence_theorem():
    mesh = mixed_solid()
    assert mesh.measure == pytest.approx(1 + 0.2 + 0.35 + 0.08)
    for each in (mesh, mq.Mesh(bent(mesh.refined().points), mesh.refined().cells)):
        assert flux_of_position(each.boundary()) == pytest.approx(3 * each.measure)
        mq.Poisson(each, reaction=1)


def test_the_rim_of_a_surface_has_conormals():
    square = mq.box(2, "triangle")
    tilted = mq.Mesh(skewed(np.c_[square.points, np.zeros(9)]), square.cells)
    assert flux_of_position(tilted.boundary()) == pytest.approx(2 * tilted.measure)


def test_a_closed_surface_faces_outward_or_is_refused():
    corners, faces = np.eye(4, 3, -1), np.array([[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]])
    for cells in (faces, faces[:, ::-1]):
        surface = mq.Mesh(corners, {"triangle": cells})
        assert (flux_of_position(surface), surface.boundary().measure) == (pytest.approx(0.5), 0)
    with pytest.raises(mq.MeshError, match="face opposite ways"):
        flux_of_position(mq.Mesh(corners, {"triangle": [faces[0, ::-1], *faces[1:]]}))


def test_collapsed_cells_meet_their_neighbours():
    mesh = mq.Mesh([*SQUARE, (2, 0.5)], {"quad": [[0, 1, 2, 3], [1, 4, 4, 2]]})
    for each in (mesh, mesh.refined()):
        assert (each.measure, each.boundary().measure) == pytest.approx((1.5, 3 + 5**0.5))
        assert flux_of_position(each.boundary()) == pytest.approx(3)


def test_repeated_vertices_are_joined():
    box = mq.box(3, "tetra")
    soup = box.points[box.cells["tetra"]].reshape(-1, 3) + np.random.default_rng(0).normal(size=(540, 3)) * 1e-9
    mesh = mq.Mesh(box.points[box.cells["tetra"]].reshape(-1, 3), {"tetra": np.arange(540).reshape(-1, 4)})
    assert mesh.boundary().measure == pytest.approx(6)
    assert mq.Mesh(soup, mesh.cells).boundary().measure == pytest.approx(6)
    with pytest.warns(mq.MeshquadWarning, match="treated as joined"):
        mq.Poisson(mesh, reaction=1)


def test_a_hanging_node_is_warned_of():
    points = [*SQUARE, (1, 0.5), (2, 0), (2, 0.5), (2, 1)]
    with pytest.warns(mq.MeshquadWarning, match="not conforming"):
        mq.Poisson(mq.Mesh(points, {"quad": [[0, 1, 2, 3], [1, 5, 6, 4], [4, 6, 7, 2]]}), reaction=1)


def test_a_repeated_cell_counts_once():
    mesh = mq.Mesh(SQUARE, {"triangle": [[0, 1, 2], [1, 2, 0], [0, 2, 3]]}, cell_data={"id": [7, 8, 9]})
    assert (mesh.measure, list(mesh.cell_data["id"])) == (pytest.approx(1), [7, 9])


def test_groups_by_predicate_survive_refinement_and_pickling():
    mesh = l_shape(2).with_regions({"west": "x < 0"}).with_boundaries({"lid": lambda x: np.isclose(x[:, 1], 1)})
    for each in (mesh, mesh.refined(2), pickle.loads(pickle.dumps(mesh.refined()))):
        assert each.groups == {"west": (2,), "lid": (1,)}
        assert (each.group("west").measure, each.group("LID ").measure) == pytest.approx((2, 1))
        assert each.group("west").group("lid").measure == pytest.approx(1)
        assert flux_of_position(each.boundary().group("lid")) == pytest.approx(1)


def test_refinement_interpolates_data():
    square = mq.box(2, "quad")
    mesh = mq.Mesh(square.points, square.cells, point_data={"x": square.points[:, 0]}, cell_data={"id": range(4)})
    fine = mesh.refined()
    np.testing.assert_allclose(fine.point_data["x"], fine.points[:, 0])
    assert fine.cell_data["id"] @ fine.cell_measures == pytest.approx(1.5)


def test_group_errors_show_the_way_out():
    mesh = mq.box(2, "quad").with_regions({"left": "x < 0.5"})
    with pytest.raises(mq.MeshError, match=r'no group "rihgt". Did you mean "right"\? Its groups: left, right'):
        mesh.group("rihgt")
    with pytest.raises(mq.MeshError, match="in dimensions 1, 2"):
        mesh.group("left")
    assert mesh.group("left", dim=2).measure == pytest.approx(0.5)
    with pytest.raises(mq.MeshError, match="No boundary facet"):
        mesh.with_boundaries({"far": "x > 3"})


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE, {}, "no cells"),
        (SQUARE, {"triangel": [[0, 1, 2]]}, 'Did you mean "triangle"'),
        (SQUARE, {"triangle": [[0, 1, 2, 3]]}, r"shape \(n, 3\)"),
        (SQUARE, {"triangle": [[0, 1, 2], [0, 2, 4]]}, "cell 1 lists point 4"),
        (SQUARE, {"triangle": [[0, 1, -1]]}, "out of range"),
        (SQUARE, {"triangle": [[0, 1, 2.5]]}, "whole numbers"),
        ([*SQUARE[:2], (np.nan, 1)], {"triangle": [[0, 1, 2]]}, "point 2 of triangle cell 0 .* not finite"),
        ([(0, 0), (1, 1), (3, 3)], {"triangle": [[0, 1, 2]]}, "every cell is flat"),
        (SQUARE, {"tetra": [[0, 1, 2, 3]]}, "every cell is flat"),
        (SQUARE, {"quad": [[0, 1, 2, 3], [0, 1, 3, 2]][1:]}, "quad cell 0.* folds over"),
        ([(0, 0), (1, 0), (0, 1), (0.5, 0.7), (0.5, 0.5), (0, 0.5)], {"triangle6": [range(6)]}, "folds over"),
    ],
)
def test_bad_arrays_are_refused_with_the_cause(points, cells, cause):
    with pytest.raises(mq.MeshError, match=cause):
        mq.Mesh(points, cells)


def test_a_slight_fold_gives_a_warning():
    with pytest.warns(mq.MeshquadWarning, match="quad cell 0.* folds slightly"):
        mesh = mq.Mesh([(0, 0), (1, 0), (0.48, 0.48), (0, 1)], {"quad": [range(4)]})
    assert mesh.measure == pytest.approx(0.48, rel=1e-3)


@pytest.mark.parametrize("kind", CELL_TYPES)
def test_points_are_located_in_their_cells(kind):
    mesh = one_cell(kind, bent).refined(2)
    draw = mq.Quadrature(mesh, "P0", seed=0).draw()
    cells, reference = mesh._locator.locate(draw.nodes.numpy())
    assert (cells == draw.cells.numpy()).all()
    np.testing.assert_allclose(reference, draw.reference, atol=1e-9)
    assert (mesh._locator.locate(mesh.points.copy())[0] >= 0).all()
    wall = mq.Quadrature(mesh.boundary(), "gauss1").draw(normals=True)
    assert (mesh._locator.locate((wall.nodes + 0.01 * wall.normals).numpy())[0] == -1).all()


@pytest.mark.parametrize("kind", ["triangle", "tetra"])
def test_points_are_located_as_qhull_does_among_graded_slivers(kind, monkeypatch):
    monkeypatch.setattr("meshquad.mesh.locate.PAIRS_AT_ONCE", 4)  # fewer than one point's candidates
    random, dim = np.random.default_rng(0), 2 + (kind == "tetra")
    peer = Delaunay(random.random((300, dim)) ** 3)
    mesh, x = mq.Mesh(peer.points, {kind: peer.simplices}), random.uniform(-0.2, 1, (300, dim)) ** 3
    cells, reference = mesh._locator.locate(np.r_[x, [[np.nan] * dim, [np.inf] * dim]])
    assert cells.tolist() == [*peer.find_simplex(x), -1, -1]
    inside = np.flatnonzero(cells >= 0)
    corners = peer.points[peer.simplices[cells[inside]]]
    arms = np.einsum("ni,nid->nd", reference[inside], corners[:, 1:] - corners[:, :1])
    np.testing.assert_allclose(corners[:, 0] + arms, x[inside], atol=1e-13)


def test_quality_is_one_for_a_regular_cell():
    regular = mq.Mesh([(1, 1, 1), (-1, -1, 1), (-1, 1, -1), (1, -1, -1)], {"tetra": [range(4)]})
    assert regular.cell_qualities == pytest.approx([1])
    assert mq.box((1, 2)).cell_qualities == pytest.approx([0.8, 0.8])
