"""Ready shapes, polygons and filled STL surfaces, against closed forms."""

from math import pi

import meshio
import numpy as np
import pytest

import meshquad as mq

SQUARE = [(0, 0), (4, 0), (4, 4), (0, 4)]


@pytest.mark.parametrize(
    ("make", "measure", "walls"),
    [
        (lambda: mq.disk(2e-6), 4e-12 * pi, {"wall": 4e-6 * pi}),
        (lambda: mq.annulus(1, 3, order=3), 8 * pi, {"inner": 2 * pi, "outer": 6 * pi}),
        (lambda: mq.ball(2), 32 * pi / 3, {"wall": 16 * pi}),
        (mq.l_shape, 3, {"inner": 2, "outer": 6}),
        (
            lambda: mq.polygon(
                [*SQUARE, (0, 0)], holes={'a "b"': [(1, 1), (1, 2), (2, 2), (2, 1)]}, sides=["in", "w", "out", "w"]
            ),
            15,
            {"in": 4, "w": 8, "out": 4, 'a "b"': 4},
        ),
    ],
)
def test_shapes_and_their_walls(make, measure, walls):
    mesh = make()
    assert mesh.points.shape[1] == mesh.dim
    assert mesh.measure == pytest.approx(measure, rel=3e-4, abs=0)
    assert {key: mesh.group(key).measure for key in mesh.groups} == pytest.approx(walls, rel=3e-4)


@pytest.mark.parametrize(
    ("corners", "options", "message"),
    [
        ([(0, 0), (1, 1), (1, 0), (0, 1)], {}, "side 0 of the polygon crosses or touches side 2"),
        ([(0, 0), (1, 0), (2, 0)], {}, "crosses or touches"),
        ([(0, 0), (1, 0)], {}, "3 corners or more"),
        ([(0, 0), (1, 0), (1, 0), (0, 1)], {}, "Corners 1 and 2"),
        ([(0, 0), (1, 0), (0, np.nan)], {}, "finite"),
        (SQUARE, {"holes": [[(5, 5), (6, 5), (5, 6)]]}, '"hole_1" lies outside'),
        (SQUARE, {"holes": [[(1, 1), (4, 2), (1, 2)]]}, "crosses or touches"),
        (SQUARE, {"holes": [[(1, 1), (3, 1), (1, 3)], [(1.2, 1.2), (2, 1.2), (1.2, 2)]]}, 'inside the hole "hole_1"'),
        (SQUARE, {"sides": ["a", "b"]}, "has 4 sides"),
        (SQUARE, {"size": 0}, "size must be"),
        (SQUARE, {"size": 1e-4}, "limit is 20,000,000"),
    ],
)
def test_bad_polygons_are_refused(corners, options, message):
    with pytest.raises(mq.MeshquadError, match=message):
        mq.polygon(corners, **options)


def cubes(path, *spans, drop=0):
    """An STL file of cubes, each from (low, low, low) to (high, high, high)."""
    skin = mq.box(1, "tetra").boundary()
    points = np.concatenate([low + (high - low) * skin.points for low, high in spans])
    triangles = np.concatenate([skin.cells["triangle"] + 8 * i for i in range(len(spans))])
    meshio.write(path, meshio.Mesh(points, {"triangle": triangles[drop:]}))
    return path


def test_an_stl_with_a_cavity_an_island_and_a_second_body(tmp_path):
    mesh = mq.generate(cubes(tmp_path / "a.STL", (1, 4), (0, 5), (6, 8), (2, 3)), size=1.5)
    solids = sorted(mesh.group(key).measure for key, dims in mesh.groups.items() if dims == (3,))
    assert solids == pytest.approx([1, 8, 125 - 27]) and mesh.measure == pytest.approx(107)
    assert len(mesh.groups) == 3 + 24 and mesh.group("face_1").measure == pytest.approx(9)
    assert mesh.boundary().measure == pytest.approx(6 * (9 + 25 + 4 + 1))
    assert mesh.boundary().cell_measures.max() < 2


def test_an_open_stl_is_refused_with_the_place(tmp_path):
    with pytest.raises(mq.MeshError, match=r"is not closed: there is a gap at \("):
        mq.generate(cubes(tmp_path / "a.stl", (0, 1), drop=1))
