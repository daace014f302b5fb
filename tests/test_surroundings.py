"""Missing libraries, other libraries' settings, files that cannot be written, and sizes that cannot be held."""

import os
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import pyvista
from helpers import ROOT
from packaging.requirements import Requirement
from scipy.sparse import csr_array
from short_solves import brief, quick
from threadpoolctl import threadpool_info, threadpool_limits

import meshquad as mq
from meshquad.elements import linear_solver
from meshquad.support import files
from meshquad.support.threads import one_blas_thread

pytestmark = pytest.mark.usefixtures("smooth_data")


def bar():
    return mq.Poisson(mq.box(2), source=1, dirichlet=0)


@pytest.mark.parametrize(
    ("system", "machine", "left_out"),
    [
        ("linux", "x86_64", set()),
        ("win32", "AMD64", set()),
        ("linux", "aarch64", {"gmsh", "pyamg"}),
        ("darwin", "arm64", {"cvxopt"}),
    ],
)
def test_what_has_no_wheel_is_not_required(system, machine, left_out):
    wanted = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    platform = {"sys_platform": system, "platform_machine": machine}
    assert {each.name for each in wanted if each.marker and not each.marker.evaluate(platform)} == left_out


def test_without_gmsh_meshing_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise ModuleNotFoundError(\"No module named 'gmsh'\")")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(mq.MeshquadError, match=r"gmsh is not installed.*pip install gmsh"):
        mq.disk()


def test_a_solve_is_the_same_with_no_compiler_and_no_optional_library(capsys):
    solve = """
import meshquad as mq
corner = mq.box(2, "triangle").with_regions({"ell": "x < 0.5 or y < 0.5"}).group("ell")
problem = mq.Poisson(corner, source=1, dirichlet=0)
solution = mq.solve(problem, network=[3, 3], steps=1, points=200, elements=True, tol=0.03, seed=0)
print(solution.energy, solution([[0.3, 0.4]]).item(), solution.trial([[0.3, 0.4]]).item())
"""
    without = """
import sys
sys.modules.update(cvxopt=None, gmsh=None, pyamg=None)
from meshquad.elements import linear_solver, quadrature_error
from dataclasses import replace
linear_solver.OPTIONS = replace(linear_solver.OPTIONS, max_coarse=(0, 0, 0))
quadrature_error.OPTIONS = replace(quadrature_error.OPTIONS, search_nodes=(1, 2000, 4000, 6000))
"""
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", without + solve]
    bare = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert bare.returncode == 0, bare.stderr
    exec(solve, {})
    assert np.loadtxt([bare.stdout]) == pytest.approx(np.loadtxt([capsys.readouterr().out]), rel=1e-5)


@pytest.mark.parametrize("options", [None, {"supernodal": 0}, {"print": "nonsense"}])
def test_factors_solve_a_definite_matrix_and_refuse_any_other(options, monkeypatch):
    """Without CHOLMOD, and with the user's options for it."""
    if options is None:
        monkeypatch.setattr(linear_solver, "_installed", lambda module: False)
    else:
        cholmod = pytest.importorskip("cvxopt.cholmod")
        monkeypatch.setattr(cholmod, "options", options)
    definite = np.array([[1e-6, 1e-3, 0], [1e-3, 2, -1], [0, -1, 2]])  # its small pivot invites an exchange of rows
    assert linear_solver._cholesky(csr_array(np.tril(definite)))(definite @ [1, 2, 3]) == pytest.approx([1, 2, 3])
    for lower in ([[1, 0], [2, 1]], [[0, 0], [1, 0]], [[-1, 0], [0, -1]], [[1, 0], [0, 0]]):
        with pytest.raises(linear_solver.NotPositive):
            linear_solver._cholesky(csr_array(np.array(lower, float)))
    assert options is None or cholmod.options is options


def test_other_threads_may_still_set_openblas():
    def sizes():
        return {pool["num_threads"] for pool in threadpool_info() if pool.get("threading_layer") == "pthreads"}

    def in_other_thread():
        with threadpool_limits(2, "blas"):
            users = sizes()
            with one_blas_thread():
                assert 1 in sizes() or not users
            assert sizes() == users <= {2}

    with one_blas_thread():
        pass
    with ThreadPoolExecutor(1) as pool:
        pool.submit(in_other_thread).result()


def test_numpys_traps_do_not_stop_at_a_tail_that_underflows():
    with np.errstate(all="raise"):
        assert mq.integrate("exp(-9000*x^2)", mq.box(2, "triangle"), seed=0).value == pytest.approx(0.00934, rel=1e-3)
        assert np.geterr()["under"] == "raise"


def test_plane_vectors_are_exported_with_three_components(tmp_path):
    pulled = {"displacement": {"left": 0}, "traction": {"right": [1, 0]}}
    plate = mq.Elasticity(mq.box(1, "quad"), young=1, poisson=0, plane="stress", **pulled)
    solution = brief(plate, tol=0.1)
    solution.export(tmp_path / "plate.vtu")
    warped = pyvista.read(tmp_path / "plate.vtu").warp_by_vector("u")
    assert warped.bounds == pytest.approx((0, 2, 0, 1, 0, 0), abs=0.01)
    assert solution.fields([[1, 1]])["u"].shape[1] == solution.to_mesh().point_data["u"].shape[1] == 2


@pytest.fixture
def held(monkeypatch):
    """By name, for how many more tries a reader on Windows keeps a file from being moved or replaced."""
    tries, replace = {}, Path.replace

    def refusing(source, destination):
        for name in {source.name, destination.name} & tries.keys():
            tries[name] -= 1
            if tries[name] >= 0:
                raise PermissionError(13, "Access is denied")
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    return tries


def test_a_reader_of_the_checkpoint_does_not_end_a_solve(tmp_path, held):
    held.update({"briefly.mq": 2, "long.mq": np.inf})
    quick(bar(), steps=2, checkpoint=tmp_path / "briefly.mq")
    with pytest.warns(mq.MeshquadWarning, match=r"long\.mq: Access is denied\. The solve goes on"):
        assert quick(bar(), steps=2, checkpoint=tmp_path / "long.mq").steps == 2
    assert [file.name for file in tmp_path.iterdir()] == ["briefly.mq"]
    with pytest.raises(mq.MeshquadError, match="Cannot write"):
        quick(bar(), checkpoint=tmp_path / "briefly.mq" / "run.mq")


def test_a_series_is_replaced_whole_or_not_at_all(tmp_path, held):
    def contents():
        return {file.name: file.is_file() and file.read_bytes() for file in tmp_path.iterdir()}

    old = mq.evolve(bar(), capacity=1, initial=0, times=[1, 2, 3], tol=0.1, seed=0, steps=1)
    new = type(old)(old[1:])
    old.export(tmp_path / "bar.pvd", refine=0)

    def fails(name):
        before = contents()
        with pytest.raises(mq.MeshquadError, match=f"Cannot write .*{name}"):
            new.export(tmp_path / "bar.pvd", refine=0)
        assert contents() == before

    for name in contents():
        held[name] = np.inf
        fails(name)
        held.clear()
    (tmp_path / "bar-2.vtu").unlink()
    (tmp_path / "bar-2.vtu").mkdir()
    fails("bar-2.vtu")
    (tmp_path / "bar-2.vtu").rmdir()
    new.export(tmp_path / "bar.pvd", refine=0)
    assert sorted(contents()) == ["bar-1.vtu", "bar-2.vtu", "bar.pvd"]


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("shape", lambda: mq.box(10**400, "quad")),
        ("times", lambda: mq.box(2).refined(10**18)),
        ("refine", lambda: brief(bar(), tol=0.1).to_mesh(refine=60)),
        ("network", lambda: mq.Trial(bar(), network=[10**6] * 2)),
        ("network", lambda: mq.solve(bar(), network=[1000] * 2, optimizer="gauss-newton")),
        ("inputs", lambda: mq.Network(10**12)),
        ("components", lambda: mq.Energy(mq.box(2), lambda x, u, gradient: u.sum(1), components=10**12)),
        ("times", lambda: mq.evolve(bar(), capacity=1, initial=0, times=range(1, 10**30))),
        ("points", lambda: mq.solve(bar(), points=10**13)),
        ("points", lambda: mq.Quadrature(mq.box(2), points=10**13)),
        ("points", lambda: mq.Quadrature(mq.box(2)).adapted("x", points=10**13)),
        ("count", lambda: mq.Quadrature(mq.box(2)).sample(10**13)),
        ("draws", lambda: mq.check_rule("P1", "line", draws=10**13)),
    ],
)
def test_what_no_machine_can_hold_is_refused_by_name(name, call):
    with pytest.raises(mq.MeshquadError, match=rf"\b{name}\b.* GB of memory"):
        call()
