"""The scripts in examples/paper, in their short form."""

import json
import runpy
import sys

import numpy as np
import pytest
from helpers import ROOT

FOLDER = ROOT / "examples" / "paper"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.chdir(tmp_path)

    def run(name, *more):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--json", *more])
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        printed, out = capsys.readouterr(), tmp_path / "out" / "paper" / "quick"
        assert json.loads(printed.out) == json.loads((out / f"{name}.json").read_text())
        assert min(picture.stat().st_size for picture in out.glob(f"{name}*.png")) > 10_000
        assert ("training" in printed.err) == (name != "variance" and not more)
        return json.loads(printed.out)

    return run


def test_overfitting_and_its_saved_run(run):
    numbers = run("overfitting")
    assert numbers["least_energy"] == pytest.approx(-(2.777476908**2) / 2)
    assert numbers["final_loss"] < numbers["least_energy"] - 0.01
    assert run("overfitting", "--reuse") == numbers


def test_bias(run, tmp_path):
    numbers = run("bias")
    assert list(numbers) == ["P1", "biased"]
    assert 0 < numbers["P1"] < 0.2
    details = json.loads(next(tmp_path.rglob("bias_details.json")).read_text())
    assert details["biased"]["density_gap_in_stderr"] == pytest.approx(1, abs=0.25)
    assert details["biased_minimiser"]["loss"] < details["least_energy"] - 0.1


def test_variance(run):
    numbers = run("variance")
    for dim, constant in {"2D": 69.18, "3D": 56.00}.items():
        plain = numbers[dim]["MC"]
        assert plain["points"][-1] * plain["variance"][-1] == pytest.approx(constant, rel=0.05)
    for rule, slope in {"MC": -1, "P0": -3, "P1": -5, "P3": -9}.items():
        assert numbers["1D"][rule]["fitted_slope"] == pytest.approx(slope, abs=0.4)


def test_training_1d(run):
    numbers = run("training_1d")
    points = [[row["points"] for row in rows.values()] for rows in numbers.values()]
    assert points == [[6] * 4, [32, 32, 32, 30], [252] * 4]
    # From one start, the two rules whose noise is negligible take the same path.
    fine = numbers["252"]
    assert fine["P1"]["loss"] == pytest.approx(fine["P3"]["loss"], rel=0.01)
    assert fine["P3"]["loss"] < 0


def test_training_2d(run):
    numbers = run("training_2d")
    assert [row["points"] for row in numbers.values()] == [128, 2312, 128, 2312]
    variances = [row["loss_variance_exact"] for row in numbers.values()]
    np.testing.assert_allclose(np.log([0.540, 0.0299, 0.0282, 2.6e-7]), np.log(variances), atol=1)
    assert numbers["P2 2312"]["trace"] < 1e-3 * numbers["MC 2312"]["trace"]


def test_training_3d(run):
    numbers = run("training_3d")
    assert [row["points"] for row in numbers.values()] == [1755, 5320, 31_000, 1755]
    assert all(0 < row["largest_eigenvalue"] < row["trace"] for row in numbers.values())
    assert numbers["MC 31000"]["trace"] < numbers["MC 1755"]["trace"] / 3
