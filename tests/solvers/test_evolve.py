"""Heat flow in time, against closed forms."""

import json
import pickle
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
from scipy.special import j0, jn_zeros

import meshquad as mq
from meshquad.cli import main

pytestmark = pytest.mark.usefixtures("smooth_data")

BAR = mq.box(8)
QUICK = {"seed": 0, "steps": 1}


def assert_honest(state, exact, tol):
    error = state.errors(exact).h1_error
    assert state.converged and error < tol
    assert 0.7 * error < state.error_estimate < 3 * error
    assert np.linalg.norm(state.cell_errors) == pytest.approx(state.error_estimate)


def test_a_sine_decays_and_each_state_can_be_stored(tmp_path):
    problem = mq.Poisson(BAR, conductivity=3, dirichlet=0)
    states = mq.evolve(problem, capacity=3, initial="sin(pi*x)", times=[0.1, 0.5], **QUICK)
    assert [state.time for state in states] == [0.1, 0.5]
    for state in states:
        assert_honest(state, "exp(-pi^2*t)*sin(pi*x)", 1e-3)
        assert state.network_error > state.error_estimate and state.elements["degree"] > 1
        assert state.fluxes["left"] == pytest.approx(-3 * np.pi * np.exp(-(np.pi**2) * state.time), rel=1e-3)

    states[1].save(tmp_path / "state.mq")
    for copy in (mq.load(tmp_path / "state.mq"), pickle.loads(pickle.dumps(states[1]))):
        assert copy.time == 0.5 and copy.summary() == states[1].summary()
    states.export(tmp_path / "heat.pvd", refine=0)
    series = [each.attrib for each in ET.parse(tmp_path / "heat.pvd").iter("DataSet")]
    assert [each["timestep"] for each in series] == ["0.1", "0.5"]
    assert mq.read(tmp_path / series[1]["file"]).point_data["u"].max() == pytest.approx(states[1].range[1])
    with pytest.raises(mq.MeshquadError, match="pvd"):
        states.export(tmp_path / "heat.vtu")


def test_nafems_t3_from_a_problem_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("meshquad.cli.solve._draw", lambda solution, picture: None)
    mq.write(mq.Mesh(BAR.points / 10, BAR.cells), "bar.vtu")
    Path("t3.toml").write_text(
        'mesh = "bar.vtu"\nconductivity = 35\nprobes = [0.08]\n'
        '[boundaries]\ncold = "x < 0.001"\nhot = "x > 0.099"\n'
        '[dirichlet]\ncold = 0\nhot = "100*sin(pi*t/40)"\n'
        "[evolve]\ncapacity = 3171600\ninitial = 0\ntimes = [32]\n"
        "[solver]\nseed = 0\nsteps = 1\ntol = 0.01\n"
    )
    assert main(["solve", "t3.toml", "--json"]) == 0
    (state,) = json.loads(capsys.readouterr().out)["states"]
    assert state["time"] == 32 and state["probes"]["1"]["u"] == pytest.approx(36.6, rel=5e-3)
    assert mq.load("t3-results/state-1.mq")([0.1]).item() == pytest.approx(100 * np.sin(0.8 * np.pi))
    assert Path("t3-results/state.pvd").exists()
    assert main(["solve", "t3.toml"]) == 2 and "earlier results" in capsys.readouterr().err
    Path("t3.toml").write_text(Path("t3.toml").read_text().replace("3171600", "-1"))
    assert main(["solve", "t3.toml", "--force"]) == 2
    assert "line 11" in (said := capsys.readouterr().err) and "capacity must be positive" in said


def test_a_sudden_change_at_the_wall():
    (state,) = mq.evolve(mq.Poisson(BAR, dirichlet={"left": 100}), capacity=1, initial=20, times=1e-3, **QUICK)
    assert_honest(state, "100 - 80*erf(x/2/sqrt(t))", 1e-3)


def test_an_insulated_body_keeps_a_brief_pulse_and_meets_a_switch_at_its_last_time():
    problem = mq.Poisson(BAR, power="where(0.53 < t < 0.55 or t >= 0.6, 50, 0)")
    (state,) = mq.evolve(problem, capacity=2, initial="cos(pi*x)", times=[0.6], **QUICK)
    assert state.time == 0.6 and state([0.5]).item() == pytest.approx(0.5, rel=1e-6)
    assert_honest(state, "0.5 + exp(-pi^2*t/2)*cos(pi*x)", 1e-3)


def test_the_network_alone_with_a_conductivity_that_changes():
    problem = mq.Poisson(BAR, conductivity="1 + t", dirichlet=0)
    (state,) = mq.evolve(problem, capacity=1, initial="sin(pi*x)", times=[0.1], tol=0.01, seed=0, elements=False)
    assert state.elements is None and state.network_error == state.error_estimate
    assert_honest(state, "exp(-pi^2*(t + t^2/2))*sin(pi*x)", 0.01)


def test_the_shortest_steps_leave_the_states_and_their_fluxes_right():
    times = [1e-17, 2e-17, 0.3, 0.1 + 0.2]
    for state in mq.evolve(mq.Poisson(BAR, dirichlet=0), capacity=1, initial="sin(pi*x)", times=times, **QUICK):
        assert state.converged and state.errors("exp(-pi^2*t)*sin(pi*x)").h1_error < 1e-3
        assert state.fluxes["left"] == pytest.approx(-np.pi * np.exp(-(np.pi**2) * state.time), rel=1e-3)


def test_a_hot_body_does_not_loosen_the_tolerance_of_another():
    cells = BAR.cells["line"]
    mesh = mq.Mesh(np.vstack([BAR.points, BAR.points + 2]), {"line": np.vstack([cells, cells + 9])})
    initial = "where(x > 1.5, 1000, 20 + cos(pi*x))"
    (state,) = mq.evolve(mq.Poisson(mesh), capacity=1, initial=initial, times=[0.3], **QUICK)
    assert_honest(state, "where(x > 1.5, 1000, 20 + cos(pi*x)*exp(-pi^2*t))", 1e-3)


def test_a_nearly_uniform_body_takes_few_elements_and_steps(caplog):
    caplog.set_level("INFO", "meshquad.elements.time_stepping")
    problem = mq.Poisson(mq.box(2), source="cos(t)")
    (state,) = mq.evolve(problem, capacity=1, initial="300 + 1e-6*cos(pi*x)", times=[3], **QUICK)
    assert state.converged and state([0.5]).item() == pytest.approx(300 + np.sin(3), abs=1e-4)
    assert state.elements["count"] == 8 and caplog.records[-1].args[0] < 40


def test_a_source_that_is_brief_and_narrow_is_found():
    problem = mq.Poisson(mq.box(4), source="where(abs(t - 0.31) < 0.01, exp(-((x - 0.337)/0.003)^2), 0)")
    (state,) = mq.evolve(problem, capacity=1, initial=0, times=[2], tol=0.05, **QUICK)
    assert state([0.5]).item() == pytest.approx(0.02 * 0.003 * np.pi**0.5, rel=0.02)


def test_a_cylinder_cools():
    root, problem = jn_zeros(0, 1)[0], mq.Poisson(mq.box((2, 2)), dirichlet={"right": 0}, axisymmetric=True)
    (state,) = mq.evolve(problem, capacity=2, initial=lambda x: j0(root * np.asarray(x)[:, 0]), times=[0.3], **QUICK)
    assert_honest(state, lambda x, *, t: j0(root * np.asarray(x)[:, 0]) * np.exp(-(root**2) * np.asarray(t) / 2), 1e-3)


def test_a_thin_sheet_radiates():
    problem = mq.Poisson(BAR, conductivity=1e3, radiation=(0.5, 0))
    (state,) = mq.evolve(problem, capacity=1, initial=1, times=[0.2], tol=0.1, **QUICK)
    assert state([0.5]).item() == pytest.approx((1 + 3 * 0.2) ** (-1 / 3), rel=1e-3)


@pytest.mark.parametrize("flow", ["a + 10*t + 100*b*nx", lambda x, n, *, a, t, b: a + 10 * t + 100 * b * n[:, 0]])
def test_the_time_goes_with_normals_and_mesh_data(flow):
    data = {"a": np.full(8, 1.0), "b": np.full(8, 3.0), "e": np.zeros(8)}
    bar = mq.Mesh(BAR.points, BAR.cells, cell_data=data).with_boundaries({"left": "x < 0.1", "right": "x > 0.9"})
    (state,) = mq.evolve(mq.Poisson(bar, neumann=flow), capacity=1, initial=0, times=[2], tol=0.1, **QUICK)
    assert state.fluxes == pytest.approx({"left": -279, "right": 321})


def test_mesh_data_called_t_are_not_the_time():
    mesh = mq.Mesh(BAR.points, BAR.cells, cell_data={"t": np.full(8, 2.0)})
    mq.Trial(mq.Poisson(mesh, source="3*t", dirichlet=0))
    with pytest.raises(mq.MeshquadError, match="unknown"):
        mq.Poisson(BAR, conductivity="1 + T", dirichlet=0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"times": []}, "list of numbers"),
        ({"times": [0, 1]}, "increase from the start at 0"),
        ({"times": [2, 1]}, "1 follows 2"),
        ({"times": [np.nan]}, "finite"),
        ({"capacity": 0}, "capacity must be positive"),
        ({"capacity": "1 + t"}, "capacity uses the time"),
        ({"tol": 0}, "tol must be"),
        ({"elements": "no"}, "True or False"),
        ({"problem": mq.Poisson(BAR, radiation=(1, 0)), "initial": -5}, "absolute zero"),
        ({"problem": mq.Elasticity(mq.box((1, 1)), young=1, poisson=0, plane="stress", displacement=0)}, "Poisson"),
    ],
)
def test_what_makes_no_sense_is_refused(changes, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        mq.evolve(**{"problem": mq.Poisson(BAR), "capacity": 1, "initial": 0, "times": [1]} | changes)
