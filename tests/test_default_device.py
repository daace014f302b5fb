"""torch's default device does not matter. DeepXDE sets it on import if there is a GPU, for which "meta" stands in."""

import inspect
import pickle

import pytest
import torch
from helpers import bent, one_cell
from pretend_device import DEVICE, pretending
from pytest import approx

import meshquad as mq
from meshquad.support import devices

RECORDS = ("AffineMaps", "Draw", "Estimate", "RuleCheck")


@pytest.fixture
def meta_default():
    torch.set_default_device("meta")
    yield
    found = torch.empty(0).device
    torch.set_default_device(None)
    assert found == DEVICE


def is_covered(function):
    return function.__code__ is devices.cpu_default(print).__code__


def test_everything_public_is_covered():
    for name in mq.__all__:
        thing = getattr(mq, name)
        if inspect.isfunction(thing) and name != "to_deepxde":  # whose import may set the default device
            assert is_covered(thing) and pickle.loads(pickle.dumps(thing)) is thing, name
        elif inspect.isclass(thing) and name not in RECORDS and not issubclass(thing, Exception | Warning):
            assert is_covered(thing.__new__ if name == "Rule" else thing.__init__), name


def test_meshes_and_files(meta_default, tmp_path):
    mesh = mq.box(2, "quad").with_regions({"east": lambda x: x[:, 0] > torch.full((len(x),), 0.5)})
    mesh.write(tmp_path / "square.msh")
    assert mq.read(tmp_path / "square.msh").group("east").refined().measure == approx(0.5)
    assert mq.from_meshio(mesh.to_meshio()).affine_maps().determinant.sum().item() == approx(1)
    assert one_cell("tetra10", bent).cell_qualities.min() > 0.3


@pytest.mark.parametrize(("rule", "points"), [("P2", None), ("P5", 300), ("P1", 12), ("MC", 9), ("gauss", None)])
def test_draws_are_on_the_cpu(meta_default, rule, points):
    quadrature = mq.Quadrature(mq.box(4, "triangle"), rule, points=points, seed=0)
    assert quadrature.sample()[1].sum().item() == approx(1)
    assert quadrature.draw(2).weights.sum().item() == approx(2)


def test_rules_and_diagnostics(meta_default):
    def midpoint(count, generator):
        return torch.full((count, 1, 1), 0.5, dtype=torch.float64), torch.ones(count, 1, dtype=torch.float64)

    assert mq.check_rule(mq.Rule({"line": midpoint}), "line", draws=1000).degree == 1
    quadrature = mq.Quadrature(mq.box(2), "P0", seed=0)
    assert quadrature.adapted("x^2", points=8).sample()[1].sum().item() == approx(1)
    assert mq.cell_variances("x", quadrature) == approx([1 / 192] * 2, rel=0.2)
    assert mq.bias_density(quadrature, mq.box(4), draws=500).density == approx([1] * 4, abs=0.2)


def test_the_setting_survives_an_error(meta_default):
    with pytest.raises(mq.MeshquadError):
        mq.box(0)


def test_a_users_function_makes_its_tensors_beside_its_points():
    @devices.cpu_default
    def call(x):
        own = torch.ones(2)
        with devices.default_device(x.device):
            return own, x + torch.ones(2)

    with pretending(), DEVICE:
        assert [each.device.type for each in call(torch.zeros(2))] == ["cpu", "meta"]
