import numpy as np
import pytest
import torch

import meshquad as mq

MESH = mq.box(4, "triangle").with_regions({"steel": "x < 0.5", "foam": "x > 0.5", "low": "y < 0.5", "all": "x < 2"})
APART = mq.Mesh([0, 1, 2, 3], {"line": [[0, 1], [2, 3]]}).with_boundaries({"end": "x < 0.5"})


@pytest.mark.parametrize(
    ("mesh", "data", "cause"),
    [
        (MESH, {"dirichlet": {"lfet": 0}}, 'Did you mean "left"'),
        (MESH, {"dirichlet": {"steel": 0}}, "of dimension 2, but none of dimension 1"),
        (MESH, {"dirichlet": 0, "conductivity": {"steel": 50}}, "no value for the groups foam"),
        (MESH, {"dirichlet": 0, "conductivity": {"steel": 1, "foam": 0}}, 'conductivity in "foam" must be positive'),
        (MESH, {"dirichlet": 0, "conductivity": "x - 0.1"}, "conductivity must be positive, but is -"),
        (MESH, {"dirichlet": 0, "conductivity": [[1, 2], [2, 1]]}, "positive definite"),
        (MESH, {"dirichlet": 0, "conductivity": [[1, 0.5], [0, 1]]}, "symmetric"),
        (MESH, {"dirichlet": 0, "conductivity": [1, 2, 3]}, "2 × 2 matrix"),
        (MESH, {"dirichlet": 0, "reaction": -1}, "reaction must not be negative"),
        (MESH, {"dirichlet": 0, "source": {"steel": 1, "low": 2}}, '"steel" and "low", which overlap'),
        (MESH, {"dirichlet": 0, "source": {"steel": 1, "all": 2}}, "which overlap"),
        (MESH, {"dirichlet": 0, "source": "log(x - 0.5)"}, "is NaN at"),
        (MESH, {"dirichlet": 0, "source": "2x"}, "Source: Bad formula"),
        (MESH, {"dirichlet": 0, "source": "1j"}, "complex"),
        (MESH, {"dirichlet": "1/x"}, "is infinite at"),
        (MESH, {"dirichlet": {"left": 0}, "neumann": {"left": 1}}, "both apply"),
        (MESH, {"dirichlet": 0, "neumann": 1}, "both apply"),
        (MESH, {"robin": {"left": 5}}, r"pair \(h, u_ambient\)"),
        (MESH, {"robin": (-1, 0)}, "h must not be negative"),
        ("plate.msh", {}, "Expected a Mesh"),
    ],
)
def test_a_bad_problem_names_its_fault(mesh, data, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        mq.Poisson(mesh, **data)


@pytest.mark.parametrize(
    ("mesh", "data", "cause"),
    [
        (MESH, {"source": 1}, "compatibility condition"),
        (MESH, {}, "no unique solution"),
        (APART, {"dirichlet": {"end": 0}}, "no unique solution.*2 separate parts"),
        (MESH, {"dirichlet": "100*sin(pi*t/40)"}, "the time t is in dirichlet.*evolve"),
        (MESH, {"dirichlet": 0, "source": lambda x, *, t: t}, "the time t is in source"),
    ],
)
@pytest.mark.parametrize("use", [mq.solve, mq.Trial])
def test_a_problem_with_no_steady_state_can_be_stated_but_not_solved(mesh, data, cause, use):
    problem = mq.Poisson(mesh, **data)
    with pytest.raises(mq.MeshquadError, match=cause):
        use(problem)


class Plane(torch.nn.Linear):
    def __init__(self):
        super().__init__(2, 1)
        self.weight.data, self.bias.data = torch.tensor([[1.0, 0.0]]), torch.zeros(1)


def test_the_energy_has_every_term():
    problem = mq.Poisson(
        MESH,
        conductivity={"all": 2, "steel": 4},
        reaction=3,
        source={"foam": 1},
        dirichlet={"left": 0},
        neumann={"top": "5*ny"},
        robin={"right": (2, 7)},
    )
    # With u = x: 3/2 from k, 1/2 from c, -3/8 from f, -5/2 from g and 1 - 14 from the fin.
    np.testing.assert_allclose(mq.RitzLoss(mq.Trial(problem, Plane()), seed=0)().item(), -13.875)


def test_a_bad_model_is_refused():
    problem = mq.Poisson(MESH, dirichlet={"left": 0})
    for options, cause in (
        ({"model": torch.nn.Linear(3, 1)}, "fails on points of shape"),
        ({"model": torch.nn.Linear(2, 4)}, "must give shape"),
        ({"modes": 2, "model": torch.nn.Linear(2, 1)}, "then any modes"),
        ({"modes": 10**6}, "at most 200"),
        ({"network": "big"}, "list of widths"),
    ):
        with pytest.raises(mq.MeshquadError, match=cause):
            mq.Trial(problem, **options)
