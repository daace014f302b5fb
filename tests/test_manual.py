"""The code in the README and the tutorials runs as written, in an empty folder, and gives what they say."""

import math
import re
import shlex
import textwrap
from pathlib import Path

import numpy as np
import pytest
import pyvista
import torch
from helpers import ROOT
from PIL import Image

import meshquad as mq
from meshquad.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Runs a page's Python and its meshquad commands, and writes each TOML block to the file that it names."""
    monkeypatch.chdir(tmp_path)

    def run(page, after_init=""):
        names = {}
        for kind, code in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / page).read_text("utf-8")):
            if kind == "python":
                exec(compile(code, page, "exec"), names)
            elif kind == "toml":
                Path(code.split()[1]).write_text(code, encoding="utf-8")
            for line in re.findall(r"(?m)^meshquad .*", code) if kind == "sh" else ():
                words = shlex.split(line, comments=True)[1:]
                assert main(words) == 0, line
                if words[0] == "init":
                    Path(words[-1]).write_text(Path(words[-1]).read_text("utf-8") + after_init, "utf-8")
        return names

    return run


def test_the_readme(follow):
    names = follow("README.md", after_init="tol = 0.03\n")
    assert names["weights"].sum().item() == pytest.approx(names["part"].measure, rel=1e-3)
    assert names["solution"].error_estimate < 0.1 < names["solution"].error_without_network / 5
    truth = mq.solve(names["problem"], tol=0.02, seed=0)
    assert pyvista.read("heat.vtu")["u"].max() == pytest.approx(truth.range[1], rel=0.1)
    # All the heat that the problem file's source makes leaves through its one fixed wall.
    assert mq.load("results/solution.mq").fluxes["hot"] == pytest.approx(-mq.example("plate").measure, rel=1e-4)


def test_heat_in_a_part(follow):
    follow("docs/tutorial-heat.md")
    solution = mq.load("results/solution.mq")
    assert solution.converged and solution.fluxes["load"] == pytest.approx(28.0, rel=0.01)
    assert abs(sum(solution.fluxes[name] for name in ("load", "base", "surface"))) < 1e-3 * solution.fluxes["load"]
    assert pyvista.read("results/solution.vtu").get_data_range("u") == pytest.approx((20, 100), abs=1)
    assert all(Path(name).stat().st_size > 10_000 for name in ("faces.png", "outside.png", "results/solution.png"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:deepxde")
def test_nodes_for_training(follow, monkeypatch):
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    with torch.random.fork_rng():
        names = follow("docs/tutorial-training.md")
    assert names["solution"].error_estimate < 0.13 < names["solution"].error_without_network / 4
    assert mq.assess(mq.Poisson(names["mesh"], source=1, dirichlet=0), names["model"]).error_estimate < 0.3
    assert names["scatter"][0] > 1000 * names["scatter"][1]
    assert names["predicted"] == pytest.approx(0.25, abs=0.02)
    assert np.isin(names["model"].train_state.X_train, names["first"][0].numpy()).mean() < 0.01


def test_an_integral_with_an_error_bar(follow):
    names = follow("docs/tutorial-integral.md")
    nodes, weights = mq.Quadrature(names["mesh"], "gauss21").sample()
    low, high = names["estimate"].interval
    assert low <= torch.exp(-nodes.square().sum(1)) @ weights <= high < low + 3e-10
    assert names["finer"].value == pytest.approx(math.pi * (math.exp(-0.25) - math.exp(-1)), abs=1e-6)
    assert names["before"] > 3 * names["after"]
    assert Path("rules.pdf").read_bytes().startswith(b"%PDF")
    with Image.open("draws.gif") as animation:
        assert animation.n_frames == 6


def test_an_unknown_conductivity(follow):
    names = follow("docs/tutorial-inverse.md")
    assert ((names["found"] - torch.tensor([2, 0.5])).abs() < 3 * names["stderr"]).all()
    assert names["stderr"].tolist() == pytest.approx([0.005, 0.003], abs=1e-3)


def test_the_recipe_for_a_new_energy():
    (code,) = re.findall(r"(?ms)^ +```python\n(.*?)^ +```", (ROOT / "docs" / "code.md").read_text("utf-8"))
    names = {}
    exec(textwrap.dedent(code), names)
    assert names["solution"].converged and names["solution"].energy == pytest.approx(-1 / 24, rel=1e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor


def test_a_family_finds_its_source(follow):
    names = follow("docs/families.md")
    assert (names["a"], names["b"]) == pytest.approx((1.1, 0.35), abs=0.01)
    assert names["shapes"].at(r=1.2).mesh.measure == pytest.approx(math.pi * (4 - 1.44), rel=1e-3)
