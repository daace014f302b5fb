"""Work shared among ranks. Most cases run gloo ranks as threads; the last ones run torchrun itself."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import l_shape, mixed_solid

import meshquad as mq
from meshquad.rules import Stream
from meshquad.support import ranks

pytestmark = pytest.mark.usefixtures("smooth_data")

# On loopback alone, whatever the machine is called.
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv(*next(iter(LOOPBACK.items())))


def on_ranks(function, size=2):
    """What `function(rank)` gives on each rank."""
    store = torch.distributed.HashStore()
    team = [ranks.Ranks(store, rank, size) for rank in range(size)]  # whose connections outlive every thread

    def run(rank):
        ranks._state.ranks = team[rank]
        return function(rank)

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(run, range(size)))


def assert_holds(estimates, truth, rtol):
    first = estimates[0]
    assert all(each == first for each in estimates)
    assert first.converged and abs(first.value - truth) <= 4 * first.stderr <= 4 * rtol * abs(truth)


@pytest.mark.parametrize(
    ("mesh", "formula", "truth", "options"),
    [
        (lambda: mq.box(1, "hexahedron"), "exp(x + y + z)", (np.e - 1) ** 3, {"rtol": 1e-9}),
        (lambda: mq.box(40, "triangle"), "x^2 + y^2 < 0.5", np.pi / 8, {"rtol": 1e-4}),
        (lambda: mq.box(4, "quad"), "exp(x) - 1.718", np.e - 2.718, {"rtol": 1e-5, "rule": "P3"}),
        (lambda: mixed_solid(), "z < 0.3", 0.3 * 1.35, {"rtol": 2e-2, "rule": "MC"}),
        (lambda: mq.box(300, "triangle"), "x*y", 0.25, {"rtol": 1e-3, "max_points": 100_000}),
    ],
    ids=["one cell", "jump", "parts that cancel", "Monte Carlo", "small budget"],
)
@pytest.mark.parametrize("size", [2, 3])
def test_an_integral_is_the_same_on_every_rank_and_right(mesh, formula, truth, options, size):
    mesh = mesh()
    assert_holds(on_ranks(lambda _: mq.integrate(formula, mesh, seed=0, **options), size), truth, options["rtol"])


def test_the_cells_are_divided_and_their_shares_gathered():
    mesh, seen = mq.box(64, "quad"), [[], []]

    def run(rank):
        record = seen[rank].append
        return mq.integrate(lambda x: record(x) or x.exp(), mesh, per_cell=True)

    shared, alone = on_ranks(run)[1], mq.integrate(lambda x: x.exp(), mesh, per_cell=True, seed=0)
    cells = [set(((torch.cat(each[1:]) * 64).long() @ torch.tensor([64, 1])).tolist()) for each in seen]
    assert list(map(len, cells)) == [2048, 2048] and not cells[0] & cells[1]
    assert shared.n_points == sum(len(x) for each in seen for x in each)
    np.testing.assert_allclose(shared.per_cell, alone.per_cell, rtol=1e-4)


def test_the_error_bar_of_shared_integrals_is_honest():
    mesh, truth = mq.box(3, "triangle"), (1 - np.cos(7)) ** 2 / 49

    def run(rank):
        # A relative tolerance so near to zero would stop the low runs sooner than the high ones.
        options = {"rule": "P1", "rtol": 0, "atol": 4e-4, "resolution": False}
        return [mq.integrate("sin(7*x) * sin(7*y)", mesh, seed=seed, **options) for seed in range(150)]

    scores = np.array([(each.value - truth) / each.stderr for each in on_ranks(run)[0]])
    assert 0.6 < scores.std() < 1.2 and abs(scores.mean()) < 0.3


def test_the_ranks_share_the_search_and_follow_hints():
    def run(rank):
        speck = "1 + 1e12*exp(-((x - 0.3)^2 + (y - 0.6)^2)/1e-12)"
        return mq.integrate(speck, mq.box(4, "quad"), rtol=1e-3, resolution=0.03, hints=[(0.3, 0.6)], seed=0)

    found = on_ranks(run)
    assert_holds(found, 1 + np.pi, 1e-3)
    assert 0.015 < found[0].resolution <= 0.03


def test_ranks_with_other_integrands_each_get_their_own_answer():
    mesh = mq.box(4, "quad")
    with pytest.warns(mq.MeshquadWarning, match="differ in their integrand"):
        found = on_ranks(lambda rank: mq.integrate((torch.square, torch.sqrt)[rank], mq.box(4), seed=0).value.item())
    assert found == pytest.approx([1 / 3, 2 / 3])

    def narrow(rank):
        fine, start = mq.box(4000), torch.tensor((1000 + 300 * rank) / 4000, dtype=torch.float64)
        integrands = f"{start} < x < {start} + 1/4000", lambda x: (start < x[:, 0]) & (x[:, 0] < start + 1 / 4000)
        return [mq.integrate(each, fine, seed=0).value for each in integrands]

    with pytest.warns(mq.MeshquadWarning, match="differ in their integrand"):
        np.testing.assert_allclose(on_ranks(narrow), 1 / 4000, rtol=1e-5)
    with pytest.warns(mq.MeshquadWarning, match="differ in their mesh"):
        assert on_ranks(lambda rank: mq.integrate("x", mq.box(2 + rank), seed=0).value) == pytest.approx([0.5, 0.5])
    assert on_ranks(lambda rank: rank or mq.integrate("x", mesh, distributed=False).value) == pytest.approx([0.5, 1])


def test_gradients_and_nested_integrals_are_whole():
    def run(rank):
        scale = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
        mq.integrate(lambda x: scale * x[:, 0], mq.box(8), seed=0).value.backward()
        nested = mq.integrate(lambda x: x[:, 0] * mq.integrate("x", mq.box(2), seed=1).value, mq.box(8), seed=0)
        return [scale.grad.item(), nested.value]

    np.testing.assert_allclose(on_ranks(run), [[0.5, 0.25]] * 2)


def test_a_failure_on_one_rank_ends_the_call_on_all_and_the_next_one_works():
    def run(rank):
        lucky = iter([True] + [rank == 0] * 100)

        def integrand(x):
            if not next(lucky):
                raise mq.MeshquadError("out of luck")
            return x[:, 0].exp()

        with pytest.raises(mq.MeshquadError, match="out of luck"):
            mq.integrate(integrand, mq.box(8), seed=0)
        return mq.integrate("x", mq.box(8), seed=0).value

    assert on_ranks(run) == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(("rule", "points"), [("P2", None), ("P0", 100), ("MC", 100)])
@pytest.mark.parametrize("size", [2, 5])
def test_the_shares_of_a_quadrature_add_up_without_bias(rule, points, size):
    whole, sums = mq.Quadrature(mixed_solid().refined(2 * bool(points)), rule, points=points), 0
    for rank in range(size):
        own = ranks.Ranks(None, rank, size)
        draw = whole._core.share(own).draw(400, Stream(0).of_rank(own))
        sums = sums + ((draw.nodes[..., 2] < 0.3) * draw.weights).sum(1)
    assert float(sums.mean()) == pytest.approx(0.3 * 1.35, abs=4 * float(sums.std()) / 20)


def corner():
    mesh = l_shape(2).with_boundaries({"top": "y > 0.99"})
    return mq.Poisson(mesh, dirichlet="exp(x)*cos(y)", robin={"top": (1, "exp(x)*(cos(1) - sin(1))")})


def test_a_shared_solve_agrees_with_one_process(tmp_path):
    def run(rank):
        solution = mq.solve(corner(), network=[8], steps=10, seed=0, checkpoint=tmp_path / f"run{rank}.mq")
        solution.save(tmp_path / "u.mq")
        return solution, mq.load(tmp_path / "u.mq")

    (first, _), (second, loaded) = on_ranks(run)
    alone = mq.solve(corner(), network=[8], steps=10, seed=0)
    assert first.summary() == second.summary() == loaded.summary()
    assert torch.equal(first.trial.model.weights, second.trial.model.weights)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run0.mq", "u.mq"]
    error = first.errors("exp(x)*cos(y)").h1_error
    assert error < 3 * alone.error_estimate < 1e-2 and 0.7 * error < first.error_estimate < 1.5 * error
    assert first.energy == pytest.approx(
        alone.energy, abs=4 * np.hypot(first.energy_stderr, alone.energy_stderr) + 1e-5
    )


def test_ranks_get_one_sum_of_network_and_elements():
    def run(rank):
        solution = mq.solve(corner(), network=[4], steps=2, elements=True, tol=1e-6, seed=0, max_seconds=1e3)
        return solution.summary(), solution.gradient([[-0.3, -0.1]]), solution.errors("exp(x)*cos(y)").h1_error

    first, second = on_ranks(run)
    assert first[0] == second[0] and torch.equal(first[1], second[1]) and second[2] < 1e-6


def test_adam_trains_one_model_from_different_starts():
    def run(rank):
        problem, model = mq.Poisson(mq.box(8), source="pi^2*sin(pi*x)", dirichlet=0), mq.Network(1, [8], seed=rank)
        return mq.solve(problem, model=model, optimizer="adam", cutoff=True, steps=100, seed=0, tol=10)

    (first, second), alone = on_ranks(run), run(0)
    assert torch.equal(first.trial.model.weights, second.trial.model.weights)
    np.testing.assert_allclose(first.history, alone.history, atol=1e-3)


def test_ranks_with_other_problems_each_solve_their_own():
    def run(rank):
        problem = mq.Poisson(mq.box(4), source=lambda x: 8.0 - 16 * rank, dirichlet=0)
        return mq.solve(problem, network=[4], steps=5, seed=0)([0.5]).item()

    with pytest.warns(mq.MeshquadWarning, match="differ in their problem's data"):
        assert on_ranks(run) == pytest.approx([1, -1], rel=1e-3)


SCRIPT = """
import functools, os, signal, sys
import meshquad as mq
from meshquad.cli import main

solve, sys.modules["meshquad.solvers.training"].SECONDS_BETWEEN_CHECKPOINTS = mq.solve, 0
sys.modules["meshquad.cli.solve"]._draw = lambda *_: None

def die(step, trial):
    if step == 6 and os.environ["RANK"] == "1" and sys.argv[1] == "die":
        os.kill(os.getpid(), signal.SIGKILL)

mq.solve = functools.wraps(solve)(lambda *given, **options: solve(*given, callback=die, **options))
if sys.argv[1] == "die":
    sys.exit(main(["solve", "rod.toml", "-o", "broken"]))
statuses = [
    main(["solve", "rod.toml", "-o", "broken", "--resume", "--json"]),
    main(["solve", "rod.toml", "-o", "unbroken", "--json"]),
    main(["integrate", "rod.msh", "exp(x)", "--json"]),
    main(["info", "rod.msh", "--json"]),
]
sys.exit(any(statuses))
"""


def test_under_torchrun_a_killed_rank_ends_the_job_and_it_resumes(tmp_path):
    mq.box(6).write(tmp_path / "rod.msh")
    solver = "solver = { seed = 0, steps = 12, tol = 1e-13, network = [6] }"
    (tmp_path / "rod.toml").write_text(f'mesh = "rod.msh"\nsource = "sin(25*x)"\ndirichlet = 0\n{solver}\n')
    (tmp_path / "job.py").write_text(SCRIPT)

    def torchrun(word):
        command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", "--local-addr", "127.0.0.1"]
        command += ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0", "job.py", word]
        return subprocess.run(
            command, cwd=tmp_path, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=120
        )

    assert torchrun("die").returncode != 0
    assert [path.name for path in (tmp_path / "broken").glob("[!.]*")] == ["checkpoint.mq"]
    done = torchrun("live")
    assert done.returncode == 0, done.stderr
    resumed, unbroken, integral, info = map(json.loads, done.stdout.splitlines())
    assert resumed | {"files": None} == unbroken | {"files": None} and resumed["steps"] == 12
    assert abs(integral["value"] - (np.e - 1)) < 4 * integral["stderr"] and info["dim"] == 1
    assert done.stderr.count("misses tol") == 2


def test_ranks_share_a_cutoff_and_a_family():
    problem = mq.Poisson(mq.box(4), source="x", dirichlet={"left": "1 + x"})
    family = mq.Poisson(mq.box(4), source="q", dirichlet=0, parameters={"q": (1, 3)})

    def run(rank):
        single = mq.solve(problem, optimizer="soap", network=[6], modes=2, steps=300, seed=0)
        return single([1.0]).item(), mq.solve(family, steps=3, seed=0)([0.5], q=2).item()

    first, second = on_ranks(run)
    assert first == second == pytest.approx((4 / 3, 1 / 4), abs=5e-3)
