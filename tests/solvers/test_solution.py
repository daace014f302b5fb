"""Using a solution, and keeping it: files, checkpoints and interruptions."""

import json
import shutil
import signal
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
import torch
from helpers import ROOT, l_shape

import meshquad as mq
from meshquad.cli import main

pytestmark = pytest.mark.usefixtures("smooth_data")

FIXTURES = ROOT / "tests" / "fixtures"
INSIDE = [[-0.5, 0.5], [0.3, -0.01], [0, 0], [-1, 0.2]]


@pytest.fixture(scope="module", params=[False, True], ids=["alone", "with elements"])
def solution(request):
    mesh = (
        l_shape(2)
        .with_regions({"a": "x < 0", 'b "é"': "x > 0"})
        .with_boundaries({"top": "y > 0.99", "end": "x > 0.99"})
    )
    data = {"conductivity": {"a": 1, 'b "é"': np.float64(5)}, "dirichlet": {"top": "x"}, "robin": {"end": (2, 1)}}
    return mq.solve(mq.Poisson(mesh, **data), network=[6], steps=5, seed=0, elements=request.param, effort=0.1)


def test_points_of_any_kind_and_nan_outside(solution):
    values = solution(np.array([*INSIDE, [0.5, 0.5], [9, 9], [np.nan, 0]]))
    assert values.isnan().tolist() == [False] * 4 + [True] * 3
    np.testing.assert_allclose(solution(torch.tensor(INSIDE, dtype=torch.float32)), values[:4], atol=1e-6)
    np.testing.assert_allclose(solution([[-0.5, 0.5, 0], [-0.5, 0.5, 1]]), [values[0], np.nan], rtol=1e-14)
    assert solution([[5, 5]]).isnan().all() and solution.gradient(np.zeros((0, 2))).shape == (0, 2)
    x = torch.tensor(INSIDE[:2], dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(torch.autograd.grad(solution(x).sum(), x)[0], solution.gradient(x))
    with pytest.raises(mq.MeshquadError, match=r"shape \(N, 2\)"):
        solution([0.1, 0.2])


def test_export_holds_the_fields(solution, tmp_path):
    solution.export(tmp_path / "u.vtu")
    mesh = mq.read(tmp_path / "u.vtu")
    np.testing.assert_allclose(mesh.point_data["u"], solution(mesh.points), atol=1e-9)
    assert len(mesh.point_data["gradient"]) == len(mesh.points) and mesh.group("top").measure == pytest.approx(1)


def test_a_saved_solution_comes_back_whole(solution, tmp_path):
    solution.save(tmp_path / "u.mq")
    loaded = mq.load(tmp_path / "u.mq")
    assert torch.equal(loaded.gradient(INSIDE), solution.gradient(INSIDE))
    assert (loaded.summary(), loaded.mesh.groups) == (solution.summary(), solution.mesh.groups)
    np.testing.assert_array_equal(loaded.history, solution.history)
    assert [path.name for path in tmp_path.iterdir()] == ["u.mq"]


def test_load_asks_for_python_code(tmp_path):
    def build():
        return torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))

    def wall(x):
        return x[:, 0] + 1

    problem = mq.Poisson(mq.box(3), source=lambda x: 0, dirichlet={"left": 1, "right": wall})
    with torch.random.fork_rng():
        torch.manual_seed(0)
        solution = mq.solve(problem, model=build(), steps=10, seed=0)
    solution.save(path := tmp_path / "u.mq")
    with pytest.raises(mq.MeshquadError, match=r"model, source, dirichlet\['right'\]"):
        mq.load(path)
    given = {"model": build(), "source": lambda x: 0, "dirichlet": {"right": wall}}
    assert torch.equal(mq.load(path, **given)([0.2, 0.9]), solution([0.2, 0.9]))
    with pytest.raises(mq.MeshquadError, match="needs no reaction"):
        mq.load(path, **given, reaction=2)


def test_bad_files_are_refused(solution, tmp_path):
    solution.save(good := tmp_path / "u.mq")
    (tmp_path / "cut.mq").write_bytes(good.read_bytes()[:-200])
    with zipfile.ZipFile(tmp_path / "later.mq", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "meshquad solution", "version": 99}))
    for path, cause in (
        (tmp_path / "none.mq", "Cannot read"),
        (tmp_path / "cut.mq", "damaged"),
        (tmp_path / "later.mq", "version 99"),
        (FIXTURES / "checkpoint-1-adam.mq", "it is a meshquad checkpoint"),
    ):
        with pytest.raises(mq.MeshquadError, match=cause):
            mq.load(path)


@pytest.mark.parametrize("name", ["children", "edges"])
def test_elements_that_point_outside_their_tree_are_refused(name, tmp_path):
    solution = mq.load(FIXTURES / "solution-2-poisson.mq")
    getattr(solution._evaluator.approximation.space.subdivision.tree, name)[0] = 100 if name == "edges" else 10**6
    solution.save(tmp_path / "u.mq")
    with pytest.raises(mq.MeshquadError, match="damaged"):
        mq.load(tmp_path / "u.mq")


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, "poisson"), (1, "elasticity"), (2, "poisson"), (2, "elasticity"), (2, "mixed"), (3, "cutoff")],
)
def test_solutions_of_every_version_still_open(version, name):
    expected = json.loads((FIXTURES / f"solution-{version}.json").read_text())[name]
    solution = mq.load(FIXTURES / f"solution-{version}-{name}.mq")
    assert (solution.network_error > solution.error_estimate) == (solution.elements is not None) == (version == 2)
    fields = solution.fields(expected["points"])
    for field in expected.keys() - {"points", "energy"}:
        np.testing.assert_allclose(fields[field], expected[field], rtol=1e-7, atol=1e-9)
    assert solution.energy == expected["energy"]


def rod():
    return mq.Poisson(mq.box(6), source="sin(25*x)", dirichlet=0)


RUNS = {
    "gauss-newton": {"optimizer": "gauss-newton", "steps": 12},
    "adam": {"optimizer": "adam", "steps": 600, "rule": "P1"},
    "soap": {"optimizer": "soap", "steps": 300, "modes": 2},
    "elements": {"steps": 12, "elements": True, "effort": 0.01},
}


def run(optimizer, **options):
    return mq.solve(rod(), network=[6], **{"tol": 1e-13} | RUNS[optimizer] | options)


def stop_at(count):
    def callback(step, trial):
        if step == count:
            raise KeyboardInterrupt

    return callback


@pytest.mark.filterwarnings("ignore:The solution misses")
@pytest.mark.parametrize(("optimizer", "count"), [("gauss-newton", 7), ("adam", 250), ("soap", 250), ("elements", 7)])
def test_an_interrupted_run_resumes_to_the_same_result(optimizer, count, tmp_path):
    path = tmp_path / "run.mq"
    with pytest.warns(mq.MeshquadWarning, match="interrupted"):
        partial = run(optimizer, seed=3, checkpoint=path, callback=stop_at(count))
    assert not partial.converged and 0 < partial.steps <= count and partial([0.5]).isfinite().all()
    with pytest.raises(mq.MeshquadError, match="exists already"):
        run(optimizer, seed=3, checkpoint=path)
    with pytest.raises(mq.MeshquadError, match="another seed"):
        run(optimizer, seed=4, checkpoint=path, resume=True)
    resumed, unbroken = run(optimizer, seed=3, checkpoint=path, resume=True), run(optimizer, seed=3)
    assert resumed.summary() == unbroken.summary()
    np.testing.assert_array_equal(resumed.history, unbroken.history)


@pytest.mark.filterwarnings("ignore:The solution misses")
@pytest.mark.parametrize(
    ("version", "optimizer"), [(1, "gauss-newton"), (1, "adam"), (2, "elements"), (2, "adam"), (3, "soap")]
)
def test_checkpoints_of_every_version_still_resume(version, optimizer, tmp_path):
    path = shutil.copy(FIXTURES / f"checkpoint-{version}-{optimizer}.mq", tmp_path)
    steps = []
    solution = run(optimizer, seed=3, checkpoint=path, resume=True, callback=lambda step, trial: steps.append(step))
    assert steps[0] > 5 and solution.steps == RUNS[optimizer]["steps"]
    assert solution.history[-1] < solution.history[0] and solution.energy < solution.history[0]


@pytest.mark.filterwarnings("ignore:The solution misses")
def test_a_killed_command_resumes_to_the_same_result(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("meshquad.cli.solve._draw", lambda *_: None)
    mq.box(6).write(tmp_path / "rod.msh")
    solver = "solver = { seed = 0, steps = 20, tol = 1e-13, network = [6] }"
    (tmp_path / "rod.toml").write_text(f'mesh = "rod.msh"\nsource = "sin(25*x)"\ndirichlet = 0\n{solver}\n')
    command = ["solve", str(tmp_path / "rod.toml"), "--json", "-o"]
    eager = (
        "import importlib, meshquad.cli;"
        "importlib.import_module('meshquad.solvers.training').SECONDS_BETWEEN_CHECKPOINTS = 0; meshquad.cli.main()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", eager, *command, tmp_path / "a"], stdout=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not (tmp_path / "a" / "checkpoint.mq").exists():
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert main([*command, str(tmp_path / "a")]) == 2
    assert "--resume" in capsys.readouterr().err
    results = []
    for rest in ([str(tmp_path / "a"), "--resume"], [str(tmp_path / "b")]):
        assert not main([*command, *rest])
        results.append(json.loads(capsys.readouterr().out) | {"files": None})
    assert results[0] == results[1] and not (tmp_path / "a" / "checkpoint.mq").exists()


def test_load_tells_a_fault_of_the_file_from_one_in_the_users_function(tmp_path):
    def source(x):
        return x[:, 0]

    problem = mq.Poisson(mq.box(2), source=source, dirichlet=0)
    mq.solve(problem, seed=0, steps=1, network=[2], elements=True).save(whole := tmp_path / "rod.mq")
    for fault in (KeyError, TypeError, IndexError, ValueError):

        def faulty(x, fault=fault):
            raise fault("amplitude")

        with pytest.raises(fault, match="amplitude") as caught:
            mq.load(whole, source=faulty)
        assert "damaged" not in str(caught.value)

    with zipfile.ZipFile(whole) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(contents["header.json"])
    for key in set(header) - {"cutoff", "estimates"}:
        for wrong in ([], "text", {"a": 1}):
            with zipfile.ZipFile(tmp_path / "broken.mq", "w") as archive:
                for name, content in (contents | {"header.json": json.dumps(header | {key: wrong})}).items():
                    archive.writestr(name, content)
            with pytest.raises(mq.MeshquadError, match=r"broken\.mq"):
                mq.load(tmp_path / "broken.mq", source=source)
