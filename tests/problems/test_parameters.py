"""Each form of a datum gets a family's parameters, and a member's ordinary problem has the same data."""

import pickle

import numpy as np
import pytest
import torch

import meshquad as mq

SQUARE = mq.Mesh(mq.box(2, "quad").points, mq.box(2, "quad").cells, point_data={"w": mq.box(2, "quad").points[:, 1]})
WALL = torch.tensor([[0.0, 0.25], [1.0, 0.75]], dtype=torch.float64)
RANGE = {"a": (1, 3)}


def by_keyword(x, *, a):
    return a * x[:, 1]


@pytest.mark.parametrize(
    "datum",
    [
        "a*y",
        "a²*w/a",
        by_keyword,
        lambda x, a=7: a * x[:, 1],
        lambda x, a, y: a * y,
        lambda x, a: np.multiply(a, x[:, 1].astype(float)),
        lambda x, *, w, a: a * w,
    ],
    ids=range(7),
)
def test_a_scalar(datum):
    family = mq.Poisson(SQUARE, dirichlet=datum, parameters=RANGE)
    assert mq.Trial(family, seed=0)(WALL, a=[1, 3]).detach().numpy() == pytest.approx(np.outer([1, 3], WALL[:, 1]))
    assert mq.Trial(family.at(a=3), seed=0)(WALL).tolist() == pytest.approx([0.75, 2.25])


@pytest.mark.parametrize(
    "force", [["a*y", 1], "[a*y, 1]", [by_keyword, "a/a"], ["a*y", torch.tensor(1.0)]], ids=range(4)
)
def test_a_vector(force):
    def energy(force):
        family = mq.Elasticity(
            SQUARE, young=1, poisson=0, plane="stress", displacement=0, body_force=force, parameters=RANGE
        )
        return mq.RitzLoss(mq.Trial(family, mq.Network(3, [4], 2, seed=0)), seed=0)().item()

    assert energy(force) == pytest.approx(energy(lambda x, a: torch.stack([a * x[:, 1], x[:, 0] ** 0], 1)), rel=1e-12)


def test_a_function_that_gives_one_number_and_a_copy_of_the_family():
    family = pickle.loads(pickle.dumps(mq.Poisson(SQUARE, dirichlet=by_keyword, parameters=RANGE)))
    assert mq.Trial(family, seed=0)(WALL, a=3).tolist() == pytest.approx([0.75, 2.25])
    level = mq.Poisson(SQUARE, dirichlet=lambda x, a: a, parameters=RANGE)
    assert mq.Trial(level, seed=0)(WALL, a=3).tolist() == pytest.approx([3, 3])
