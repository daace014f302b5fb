"""One network for a family of problems."""

import json
import pickle

import numpy as np
import pytest
import torch
from helpers import ROOT
from torch import nn

import meshquad as mq
from meshquad.cli import main

pytestmark = pytest.mark.usefixtures("smooth_data")

X = torch.tensor([0.2, 0.5, 0.9], dtype=torch.float64)


def rod():
    ranges = {"k": (0.1, 10, "log"), "g": (-1, 2)}
    return mq.Poisson(mq.box(4), conductivity="k", source=2, dirichlet={"left": 0, "right": "g"}, parameters=ranges)


def exact(x, k, g):
    return x * (1 - x) / k + g * x


@pytest.fixture(scope="module")
def answer():
    return mq.solve(rod(), seed=0, steps=8)


def test_every_member_is_solved_and_meets_its_own_data(answer):
    k, g = torch.tensor([0.1, 0.7, 10]).double(), torch.tensor([2, 0.3, -1]).double()
    torch.testing.assert_close(answer(X, k=k, g=g), exact(X, k[:, None], g[:, None]), atol=2e-3, rtol=0)
    assert answer([1.0], k=3, g=1.234).item() == pytest.approx(1.234, abs=1e-12)
    assert answer.converged and answer.error_estimate <= answer.worst_error < 5e-3
    assert {"k": 10.0, "g": 2.0} in [each["values"] for each in answer.errors]


def test_gradients_reach_the_parameters_and_the_points(answer):
    k, g, x = (torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (2.0, 1.0, [0.25]))
    found = torch.autograd.grad(answer(x, k=k, g=g).sum(), (k, g, x))
    assert [each.item() for each in found] == pytest.approx([-3 / 64, 0.25, 1.25], abs=2e-3)


def test_a_member_is_a_solution_with_its_own_error(answer, tmp_path):
    member = answer.at(k=0.5, g=1)
    torch.testing.assert_close(member(X), answer(X, k=0.5, g=1))
    assert member.error_estimate == pytest.approx(member.errors("2*x*(1 - x) + x").h1_error, rel=0.2, abs=1e-6)
    member.save(tmp_path / "member.mq")
    torch.testing.assert_close(mq.load(tmp_path / "member.mq")(X), member(X))


def test_it_saves_pickles_and_opens_from_its_first_version(answer, tmp_path):
    answer.save(tmp_path / "family.mq")
    for twin in (mq.load(tmp_path / "family.mq"), pickle.loads(pickle.dumps(answer))):
        assert twin.summary() == answer.summary() and torch.equal(twin(X, k=1, g=0), answer(X, k=1, g=0))
    stored = mq.load(ROOT / "tests" / "fixtures" / "solution-3-family.mq")
    torch.testing.assert_close(stored(X, k=2, g=1), exact(X, 2, 1), atol=2e-3, rtol=0)


def test_an_interrupted_run_resumes_to_the_same_result(answer, tmp_path):
    def stop(step, trial):
        if step == 3:
            raise KeyboardInterrupt

    with pytest.warns(mq.MeshquadWarning, match="unfinished"):
        mq.solve(rod(), seed=0, steps=8, checkpoint=tmp_path / "run.mq", callback=stop)
    resumed = mq.solve(rod(), seed=0, steps=8, checkpoint=tmp_path / "run.mq", resume=True)
    torch.testing.assert_close(resumed(X, k=1, g=0), answer(X, k=1, g=0))


def test_a_nonlinear_family_with_functions_as_data():
    def density(x, u, gradient, *, f):
        return gradient.square().sum(1).square() / 4 + gradient.square().sum(1) / 2 - f * u

    family = mq.Energy(mq.box(4), density, dirichlet={"left": 0}, parameters={"f": (1, 3)})
    slope = mq.solve(family, seed=0, steps=8, points=200, network=[8]).gradient(X, f=2.5)[:, 0]
    torch.testing.assert_close(slope**3 + slope, 2.5 * (1 - X), atol=0.02, rtol=0)


def test_a_users_model_gets_the_parameters_and_a_poor_one_names_its_worst_member():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))
    with pytest.warns(mq.MeshquadWarning, match=r"is poor.* at k = "):
        poor = mq.solve(rod(), model=model, cutoff=True, steps=3, seed=0)
    assert poor([1.0], k=1, g=-0.5).item() == pytest.approx(-0.5) and not poor.converged


def test_a_family_says_what_its_cutoff_does_without_the_network():
    family = mq.Poisson(mq.disk(size=0.6), source="1 + a*x", dirichlet=0, parameters={"a": (0, 1)})
    answer = mq.solve(family, cutoff=True, steps=8, seed=0)
    assert answer.error_without_network == pytest.approx(1, abs=0.01) and answer.worst_error < 0.01


def test_the_parts_take_a_family_in_a_loop_of_ones_own():
    family = mq.Poisson(mq.box(4), source=lambda x, a: a + 0 * x[:, 0], dirichlet=0, parameters={"a": (1, 3)})
    trial = mq.Trial(family, seed=0)
    loss, optimizer = mq.RitzLoss(trial, "P5", seed=0), mq.GaussNewton(trial, seed=0)
    loss().backward()
    assert all(each.grad is not None for each in trial.parameters())
    for _ in range(3):
        optimizer.step()
    assert trial([0.5], a=2).item() == pytest.approx(0.25, abs=1e-3)
    assert np.mean([loss().item() for _ in range(20)]) == pytest.approx(-4.5 / 24, rel=0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda answer: answer(X, k=11, g=0), "k = 11 is outside its range, 0.1 to 10"),
        (lambda answer: answer(X, k=1), "needs a value for g"),
        (lambda answer: answer(X, k=1, g=0, h=1), 'no parameter "h"'),
        (lambda answer: answer(X, k=[1, 2], g=[0, 0, 0]), "as many values"),
        (lambda answer: mq.eigenmodes(rod(), 1), "not a family"),
        (lambda answer: mq.evolve(rod(), capacity=1, initial=0, times=1), "not a family"),
        (lambda answer: mq.Poisson(mq.box(2), dirichlet=0, parameters={"a": (0, 1)}), 'No datum uses .* "a"'),
        (lambda answer: mq.Poisson(mq.box(2), source="x", parameters={"x": (0, 1)}), 'cannot be called "x"'),
        (lambda answer: mq.Poisson(mq.box(2), source="a", parameters={"a": (0, 1, "log")}), "needs a range"),
        (lambda answer: mq.Poisson(mq.box(2), conductivity="k", dirichlet=0, parameters={"k": (0, 1)}), "With k = 0"),
    ],
)
def test_mistakes_name_their_cause(call, cause, answer):
    with pytest.raises(mq.MeshquadError, match=cause):
        call(answer)


def test_a_problem_file_states_a_family_and_the_command_line_sweeps_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mq.box(4).write("rod.msh")
    text = 'mesh = "rod.msh"\nsource = "q"\ndirichlet = 0\n[parameters]\nq = [1, 8]\n[solver]\nseed = 0\nsteps = 4\n'
    (tmp_path / "rod.toml").write_text(text)
    assert main(["solve", "rod.toml"]) == 0
    capsys.readouterr()
    assert main(["evaluate", "rod-results/solution.mq", "q=2:8:2", "--at", "0.5", "-o", "sweep.pvd", "--json"]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["u"], [[0.25], [1]], atol=2e-3)
    assert mq.read("sweep-2.vtu").point_data["u"].max() == pytest.approx(1, abs=2e-3)


def test_a_batch_a_kept_query_and_the_trial_agree():
    halves = mq.box(4, "triangle").with_regions({"soft": "x < 0.5", "hard": "x > 0.5"})
    family = mq.Poisson(
        halves, conductivity={"soft": 1, "hard": "k"}, dirichlet={"left": 0, "right": 1}, parameters={"k": (2, 6)}
    )
    answer = mq.solve(family, seed=0, steps=12, points=8000, network=[4])
    x, k = (
        np.array([[0.25, 0.3], [0.7, 0.9], [2.0, 0.0]]),
        torch.tensor([2.0, 5.0], dtype=torch.float64, requires_grad=True),
    )
    u = answer(x, k=k)
    assert u[:, 2].isnan().all()
    torch.testing.assert_close(u[:, 0], k / (1 + k) / 2, atol=2e-3, rtol=0)
    torch.testing.assert_close(torch.autograd.grad(u[:, 0].sum(), k)[0], 0.5 / (1 + k) ** 2, atol=3e-3, rtol=0)
    x[2] = 0.5, 0.1  # the same array, with other points
    torch.testing.assert_close(answer.gradient(x[:2], k=3), answer.trial.evaluate(x[:2], k=3)[1])
    torch.testing.assert_close(answer(x, k=3), answer.trial(x, k=3))
    assert answer([[5.0, 5.0]], k=3).isnan().all()
