"""The network of `solve(elements=False)` beside DeepXDE's and ScimBa's, on the two problems of networks.py.

python benchmarks/pinns.py [--scimba .venv-scimba/bin/python] [--share 0.1]

Both peers get the mesh scaled into the cube from -1 to 1, on which their examples' settings are at home.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import torch
from heated import Progress, heated_parts
from solving import timed_solve, warm_up
from timing import Stopwatch, print_header, print_row

import meshquad as mq

SCIMBA_RUNS = (50, 10), (300, 1000)  # the steps and the boundary's weight: its tutorial's, and more of both


def ours(part):
    mesh, progress = part.fresh_mesh(), Progress()

    def callback(step, trial):
        if step <= 20:
            progress.measure(lambda: part.trial_error(trial))

    solution, _ = timed_solve(part.problem(mesh), elements=False, callback=callback)
    progress.measure(lambda: part.error(solution.gradient(part.draw)))
    return progress


def scaled_mesh(part):
    return mq.Mesh(part.scaled(torch.tensor(part.mesh.points)).numpy(), part.mesh.cells, groups=part.mesh._groups)


def deepxde(part, share):
    """The settings of DeepXDE's example for Poisson's equation on an L-shape, with a `share` of its steps."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    def equation(y, u):
        return part.scaled_source(y) + sum(dde.grad.hessian(u, y, i=axis, j=axis) for axis in range(part.mesh.dim))

    dde.config.set_random_seed(0)
    dde.optimizers.set_LBFGS_options(maxiter=round(15_000 * share))
    dde.optimizers.LBFGS_options.update(iter_per_step=round(5000 * share), fun_per_step=round(6250 * share))
    geometry = mq.to_deepxde(scaled_mesh(part))
    held = geometry.on(part.held) if part.held else lambda _, on_boundary: on_boundary
    conditions = [dde.icbc.DirichletBC(geometry, lambda _: 0, held)]
    if part.held:
        conditions.append(dde.icbc.NeumannBC(geometry, lambda _: 0, lambda y, on: on and not held(y, on)))
    data = dde.data.PDE(geometry, equation, conditions, num_domain=1200, num_boundary={2: 120, 3: 600}[part.mesh.dim])
    network = dde.nn.FNN([part.mesh.dim, 50, 50, 50, 50, 1], "tanh", "Glorot uniform")
    model = dde.Model(data, network)
    with Stopwatch() as watch:
        model.compile("adam", lr=1e-3, verbose=0)
        model.train(iterations=round(50_000 * share), verbose=0)
        model.compile("L-BFGS", verbose=0)
        model.train(verbose=0)
    return "DeepXDE", part.model_error(lambda x: network(part.scaled(x).float())), watch.seconds


def scimba(part, python, steps, weight):
    mesh, nodes = scaled_mesh(part), part.scaled(part.draw.nodes)
    wall = mq.Quadrature(mesh.boundary(), "MC", points=200_000, seed=0).draw(normals=True)
    on_wall, is_held = np.stack([wall.nodes, wall.normals]), np.ones(len(wall.nodes), bool)
    if part.held:
        is_held = mesh.group(part.held)._locator.locate(on_wall[0], 1e-9)[0] >= 0
    inside = mq.Quadrature(mesh, "MC", points=200_000, seed=0).sample()[0][None]
    pools = {"interior": inside, "boundary": on_wall[:, is_held], "insulated": on_wall[:, ~is_held]}
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "given.npz"), Path(folder, "found.npz")
        np.savez(files[0], **pools, nodes=nodes, source=part.scaled_source(nodes), strength=part.strength)
        command = [python, Path(__file__).with_name("scimba_peer.py"), *files, str(steps), str(weight)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        found = dict(np.load(files[1]))
    name = f"ScimBa, {steps} steps, weight {weight:,}, after {found['compiling']:.0f} s of compiling"
    return name, part.error(torch.from_numpy(found["gradient"]) / part.reach), float(found["seconds"])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scimba", default=".venv-scimba/bin/python", help="the Python that has ScimBa")
    parser.add_argument("--share", type=float, default=0.1, help="of the steps that DeepXDE's example takes")
    arguments = parser.parse_args()
    warm_up()
    print_header("part", "solver", "final error", "seconds", "meshquad's seconds to that error", "sooner")
    for part in heated_parts():
        timed_solve(part.problem(), elements=False, steps=1)  # loads the kernels
        own = ours(part)
        print_row(part.name, "**meshquad**", f"{own.errors[-1]:.2%}", f"{own.seconds[-1]:.1f}", "", "")
        peers = [partial(scimba, part, arguments.scimba, *each) for each in SCIMBA_RUNS]
        for peer in (*peers, partial(deepxde, part, arguments.share)):
            with redirect_stdout(sys.stderr):
                name, error, seconds = peer()
            print_row(part.name, name, f"{error:.2%}", f"{seconds:.1f}", *own.beside(error, seconds))


if __name__ == "__main__":
    main()
