import math

import numpy as np
import pytest
import torch
from helpers import l_shape, model_solution

import meshquad as mq

pytestmark = pytest.mark.usefixtures("smooth_data")


def test_it_follows_the_papers_algorithm():
    steps, theta = 50, np.array([1.0, -2.0])
    parameter = torch.nn.Parameter(torch.tensor(theta))
    adam = mq.Adam([parameter], steps)
    b = (math.sqrt(steps) - 0.01 * steps) / (0.01 - 1)
    c = 1e-2 * (math.sqrt(steps) - steps) * 0.01 / (0.01 - 1)
    m = v = r1 = r2 = 0
    for k in range(steps):
        gamma = 1e-2 if k < math.sqrt(steps) else c / (b + k)
        b1, b2, g = 1 - 90 * gamma, 1 - 10 * gamma, theta**3
        m, v, r1, r2 = b1 * m + (1 - b1) * g, b2 * v + (1 - b2) * g * g, b1 * r1 + 1 - b1, b2 * r2 + 1 - b2
        theta = theta - gamma * (m / r1) / (1e-2 + np.sqrt(v / r2))
        parameter.grad = parameter.detach() ** 3
        adam.step()
    np.testing.assert_allclose(parameter.detach(), theta, rtol=1e-13)


def test_the_l_shape_meets_its_data_and_is_within_three_per_cent():
    mesh, exact = l_shape(2), "exp(x)*cos(y)"
    solution = mq.solve(mq.Poisson(mesh, dirichlet=exact), optimizer="adam", steps=3000, points=200, seed=0)
    x = mq.Quadrature(mesh.boundary(), seed=0).sample(5)[0].flatten(0, 1)
    np.testing.assert_allclose(solution(x), x[:, 0].exp() * x[:, 1].cos(), rtol=0, atol=1e-10)
    assert solution.errors(exact).h1_error < 0.03
    assert len(solution.history) == 3000


def test_the_papers_recipe_in_one_dimension():
    exact, source = model_solution(1)
    problem = mq.Poisson(mq.box(32), source=source, dirichlet=0)
    solution = mq.solve(problem, optimizer="adam", network="paper", cutoff=True, rule="P3", steps=1500, seed=0)
    assert solution.errors(exact).h1_error < 0.03


@pytest.mark.parametrize(("rule", "fault"), [("gauss", "overfits"), ("biased", "wrong answer")])
def test_the_controls_are_warned_of(rule, fault):
    with pytest.warns(mq.MeshquadWarning, match=fault):
        mq.RitzLoss(mq.Trial(mq.Poisson(mq.box(4), dirichlet=0), seed=0), rule)
