"""Draws in other processes, in pickles and in float32."""

import copy
import io
import multiprocessing
import pickle
import sys
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from helpers import bent, mixed_solid, one_cell
from pytest import approx
from torch.utils.data import DataLoader, Dataset, IterableDataset

import meshquad as mq

SQUARE = mq.box(4, "triangle").with_regions({"east": "x > 0.5"})
UTM = np.array([500_000.0, 4_600_000.0])
forks = pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:This process .* multi-threaded")


def mark(quadrature):
    return quadrature.sample()[0].square().sum().item()


class Indexed(Dataset):
    def __init__(self, quadrature):
        self.quadrature = quadrature

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return mark(self.quadrature)


class Streamed(IterableDataset):
    def __init__(self, quadrature):
        self.quadrature = quadrature

    def __iter__(self):
        return (self.quadrature.draw().nodes.square().sum().item() for _ in range(2))


def epochs(kind, count, **options):
    quadrature = mq.Quadrature(SQUARE, "P1", seed=0)
    before = mark(quadrature)  # which stocks up on draws
    loader = DataLoader(kind(quadrature), None, generator=torch.Generator().manual_seed(0), **options)
    return [before, *(each for _ in range(count) for each in loader), mark(quadrature)]


@forks
@pytest.mark.parametrize(("kind", "persistent"), [(Indexed, False), (Indexed, True), (Streamed, False)])
def test_workers_draw_afresh_in_each_epoch_and_repeat_from_the_seeds(kind, persistent):
    first, second = (epochs(kind, 2, num_workers=2, persistent_workers=persistent) for _ in range(2))
    assert len(set(first)) == 10 and first == second


@forks
def test_a_spawned_worker_draws_as_a_forked_one():
    spawned, forked = (epochs(Indexed, 1, num_workers=1, multiprocessing_context=way) for way in ("spawn", "fork"))
    assert len(set(spawned)) == 6 and spawned == forked


@forks
def test_forked_children_have_their_own_draws_which_repeat():
    def family():
        context, quadrature = multiprocessing.get_context("fork"), mq.Quadrature(SQUARE, "P1", seed=0)
        marks, queue = [mark(quadrature)], context.SimpleQueue()
        for _ in range(2):
            child = context.Process(target=lambda: queue.put(mark(quadrature)))
            child.start()
            child.join()
            marks.append(queue.get())
        return [*marks, mark(quadrature)]

    marks = family()
    assert len(set(marks)) == 4 and marks == family()


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


def saved(thing):
    torch.save(thing, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def mirrored(count, generator):
    x = torch.rand(count, 1, 1, generator=generator, dtype=torch.float64)
    return torch.cat([x, 1 - x], 1), torch.full((count, 2), 0.5, dtype=torch.float64)


def learnable(mesh):
    return mq.Mesh(torch.tensor(mesh.points, requires_grad=True), mesh.cells)


QUADRATURES = {
    "plain": lambda: mq.Quadrature(SQUARE.group("east"), "P2"),
    "subdivided": lambda: mq.Quadrature(mixed_solid(), "P3", points=300, dtype=torch.float32),
    "subsampled": lambda: mq.Quadrature(SQUARE.refined(), "P1", points=30),
    "monte carlo": lambda: mq.Quadrature(mixed_solid(), "MC", points=30),
    "adapted": lambda: mq.Quadrature(SQUARE, "P1").adapted("exp(9*x)"),
    "own rule": lambda: mq.Quadrature(SQUARE.boundary(), mq.Rule({"line": mirrored})),
    "learnable": lambda: mq.Quadrature(learnable(one_cell("quad9", bent)).refined().boundary(), "gauss"),
    "extra": lambda: mq.Quadrature(SQUARE, "biased", points=900, extra={"t": (0, 2)}),
}


@pytest.mark.parametrize("name", QUADRATURES)
def test_a_copy_goes_on_with_the_same_draws(name):
    quadrature = QUADRATURES[name]()
    quadrature.sample()
    for copied in (pickled, saved, copy.deepcopy):
        twin, draw = copied(quadrature), quadrature.draw(2)
        assert repr(twin) == repr(quadrature)
        assert all(map(torch.equal, copied(draw)[:4], twin.draw(2)[:4]))
        assert all(map(torch.equal, twin.sample(), quadrature.sample()))


@pytest.mark.parametrize("source", ["file", "box", "learnable"])
def test_a_copied_mesh_keeps_its_groups_and_normals_and_stays_read_only(source):
    mesh = mq.example("channel") if source == "file" else SQUARE
    mesh = (learnable(mesh) if source == "learnable" else mesh).with_boundaries({"end": "x < 1e-9"})
    for part in (mesh, mesh.refined(), mesh.boundary(), mesh.boundary().group("end").refined()):
        for twin in (pickled(part), copy.deepcopy(part)):
            assert (twin.groups, twin.measure, twin._digest) == (
                part.groups,
                part.measure,
                part._digest,
            )
            assert not any(array.flags.writeable for array in (twin.points, *twin.cells.values()))
            normals = mq.Quadrature(twin.group("end"), "P0").draw(normals=True).normals
            assert normals[:, 0].tolist() == approx([-1] * len(normals))


def test_sending_to_another_process_shares_no_memory():
    """torch would move a tensor's storage, and free what the mesh's arrays still read."""
    quadrature = mq.Quadrature(SQUARE.boundary(), "P1", points=99)
    quadrature.sample(), quadrature.draw(normals=True)
    assert b"rebuild_tensor" not in bytes(ForkingPickler.dumps(quadrature))


@pytest.mark.parametrize("part", [lambda mesh: mesh, mq.Mesh.boundary])
def test_float32_far_from_the_origin_is_warned_of(part):
    plot = part(mq.Mesh(SQUARE.points + UTM, SQUARE.cells))
    with pytest.warns(mq.MeshquadWarning, match="float32 rounds the nodes.*float64"):
        mq.Quadrature(plot, dtype=torch.float32)
    mq.Quadrature(plot)


def test_float32_warns_of_small_cells_on_a_large_site_and_of_late_times():
    rod = mq.box(10_000)
    with pytest.warns(mq.MeshquadWarning, match="multiples of 0.5"):
        mq.Quadrature(mq.Mesh(1e4 * rod.points + UTM[1], rod.cells), dtype=torch.float32)
    with pytest.warns(mq.MeshquadWarning, match='"t" spans 60'):
        mq.Quadrature(SQUARE, extra={"t": (1.7e9, 1.7e9 + 60)}, dtype=torch.float32)
    for near in (rod, SQUARE.group("top"), mq.box(2).group("right")):
        mq.Quadrature(near, dtype=torch.float32)


def test_float32_weights_on_curved_cells_keep_their_digits_away_from_the_origin():
    mesh = one_cell("triangle6", lambda x: bent(x) + 500)
    weights = mq.Quadrature(mesh, "gauss", dtype=torch.float32).sample()[1]
    assert weights.sum().item() == approx(mesh.measure, rel=5e-7)
