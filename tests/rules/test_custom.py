"""Users' own rules, and the check of a rule."""

import math
import pickle

import pytest
import torch
from helpers import SOLID_SHAPES, one_cell

import meshquad as mq


def mirrored(count, generator, power=1):
    x = torch.rand(count, 1, 2, generator=generator, dtype=torch.float64) ** power
    return torch.cat([x, 1 - x], 1), torch.full((count, 2), 0.5, dtype=torch.float64)


OWN = mq.Rule({"quad": mirrored}, name="mirrored")


def test_a_rule_of_ones_own_serves_wherever_a_name_does():
    mesh = mq.box(3, "quad")
    quadrature = mq.Quadrature(mesh, pickle.loads(pickle.dumps(OWN)), points=200, seed=0)
    nodes, weights = quadrature.sample()
    assert (float(nodes[:, 0] @ weights), quadrature.unbiased) == (pytest.approx(0.5), True)
    assert "mirrored: 200 nodes" in repr(quadrature)
    estimate = mq.integrate("exp(x)", mesh, rule=OWN, rtol=1e-5, seed=0)
    assert estimate.value == pytest.approx(math.e - 1, abs=4 * estimate.stderr)


def test_the_check_tells_degree_and_bias():
    lopsided = mq.Rule({"quad": lambda count, generator: mirrored(count, generator, 1.2)}, name="P1")
    assert [(each.degree, each.biased) for each in (mq.check_rule(OWN, "quad"), mq.check_rule(lopsided, "quad"))] == [
        (1, False),
        (1, True),
    ]
    assert not mq.Quadrature(mq.box(1, "quad"), lopsided).unbiased
    assert mq.Quadrature(mq.box(1, "quad"), "P1").unbiased


@pytest.mark.parametrize("cell", SOLID_SHAPES)
def test_the_check_agrees_with_the_named_rules(cell):
    for name in ("P0", "P2", "P5", "gauss5", "biased"):
        found, rule = mq.check_rule(name, cell, draws=2000), mq.Quadrature(one_cell(cell), name)
        assert (found.degree, found.biased, found.n_points) == (rule.degree, not rule.unbiased, rule.n_points)


@pytest.mark.parametrize(
    ("samplers", "cause"),
    [
        (mirrored, "needs a dict of functions"),
        ({"qaud": mirrored}, 'Did you mean "quad"'),
        ({"triangle": mirrored}, "outside the reference cell"),
        ({"line": mirrored}, r"must give \(1000, 2, 1\)"),
        ({"quad": lambda *given: mirrored(*given)[0]}, "two things"),
        ({"quad": lambda *given: [each.float() for each in mirrored(*given)]}, "float64"),
        ({"quad": lambda *given: [each / 2 for each in mirrored(*given)]}, "sum to 0.5"),
    ],
)
def test_mistakes_name_their_cause(samplers, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        mq.Rule(samplers)


def test_a_cell_that_the_rule_lacks_is_named():
    with pytest.raises(mq.MeshquadError, match="no function for triangle cells, only for quad"):
        mq.Quadrature(mq.box(1, "triangle"), OWN)
