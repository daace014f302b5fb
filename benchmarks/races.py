"""The solver's time to an error, beside the paper's recipe, DeepXDE and scikit-fem.

python benchmarks/races.py [square] [cube] [l_shape]
"""

import os
import statistics
import sys
import time

import cases
import numpy as np
import skfem
import torch
from skfem.models import laplace, unit_load

import meshquad as mq

SEEDS = 3
L_SHAPE_ENERGY = 0.2140758036  # ∫ |∇u|²


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def ours(make_problem, truth, tol):
    """The worst error and the median seconds of the network alone, the mesh and the problem included."""

    def run(seed):
        return mq.solve(make_problem(), tol=tol, seed=seed, progress=False, elements=False)

    runs = [timed(run, seed) for seed in range(SEEDS)]
    return max(truth.errors(solution)[0] for solution, _ in runs), statistics.median(seconds for _, seconds in runs)


def elements(make_mesh, element, load, error_of, target):
    """The seconds that scikit-fem takes on the coarsest mesh that meets the target, from meshing to solving."""

    def solve(level):
        basis = skfem.Basis(make_mesh(level), element)
        matrix = laplace.assemble(basis)
        # In 3D, its default direct solver would take hundreds of times as long.
        solver = skfem.solver_iter_pcg(rtol=1e-6) if basis.mesh.dim() == 3 else None
        return basis, matrix, skfem.solve(*skfem.condense(matrix, load(basis), D=basis.get_dofs()), solver=solver)

    level = next(level for level in range(1, 100) if error_of(*solve(level)) <= target)
    return min(timed(solve, level)[1] for _ in range(3))


def report(name, peer, theirs, mine, fem):
    print(
        f"| {name} | {peer} | {theirs[0]:.1e} in {theirs[1]:.0f} s | {mine[0]:.1e} in {mine[1]:.1f} s "
        f"| {theirs[0] / mine[0]:.1f}× lower, {theirs[1] / mine[1]:.0f}× sooner | {fem:.2f} s |",
        flush=True,
    )


def model(name, cell, divisions, recipe_divisions, steps):
    problem, truth = cases.model_problem(mq.box(recipe_divisions, cell))
    recipe = {"optimizer": "adam", "network": "paper", "cutoff": True, "rule": "P2", "steps": steps}
    solution, seconds = timed(mq.solve, problem, seed=0, progress=False, tol=0.1, **recipe)
    error = truth.errors(solution)[0]
    mine = ours(lambda: mq.Poisson(mq.box(divisions, cell), source=cases.model_source, dirichlet=0), truth, error)

    def at_nodes(function, x):
        return function(torch.tensor(np.asarray(x)).flatten(1).T).T.reshape(-1, *x.shape[1:]).numpy()

    def error_of(basis, matrix, u):
        exact = at_nodes(torch.func.grad(lambda x: cases.model_solution(x).sum()), basis.global_coordinates())
        return np.sqrt(((basis.interpolate(u).grad - exact) ** 2 * basis.dx).sum() / (exact**2 * basis.dx).sum())

    kind, element = (
        (skfem.MeshTri, skfem.ElementTriP4()) if cell == "triangle" else (skfem.MeshTet, skfem.ElementTetP2())
    )

    def load(basis):
        source = at_nodes(lambda x: cases.model_source(x)[:, None], basis.global_coordinates())[0]
        return skfem.LinearForm(lambda v, w: w.source * v).assemble(basis, source=source)

    def grid(level):
        return kind.init_tensor(*[np.linspace(0, 1, 2 * level + 1)] * problem.mesh.dim)

    report(name, "the paper's recipe", (error, seconds), mine, elements(grid, element, load, error_of, mine[0]))


def deepxde(truth, steps):
    """DeepXDE's documented example for this problem, on its torch back end, in its default float32."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    class Polygon(dde.geometry.Polygon):
        # Under NumPy 2 these come out as float64.
        def random_points(self, *arguments, **options):
            return super().random_points(*arguments, **options).astype(np.float32)

        def random_boundary_points(self, *arguments, **options):
            return super().random_boundary_points(*arguments, **options).astype(np.float32)

    def equation(x, u):
        return 1 + sum(dde.grad.hessian(u, x, i=axis, j=axis) for axis in range(2))

    def train():
        shape = Polygon([[0, 0], [1, 0], [1, -1], [-1, -1], [-1, 1], [0, 1]])
        wall = dde.icbc.DirichletBC(shape, lambda x: 0, lambda _, on_wall: on_wall)
        network = dde.nn.FNN([2, 50, 50, 50, 50, 1], "tanh", "Glorot uniform")
        trainer = dde.Model(dde.data.PDE(shape, equation, wall, num_domain=1200, num_boundary=120), network)
        trainer.compile("adam", lr=1e-3, verbose=0)
        trainer.train(iterations=steps, verbose=0)
        trainer.compile("L-BFGS", verbose=0)
        trainer.train(verbose=0)
        return network

    dde.config.set_random_seed(0)
    network, seconds = timed(train)

    class Trained:
        def gradient(self, x):
            x = x.float().requires_grad_()
            return torch.autograd.grad(network(x).sum(), x)[0].double()

    return truth.errors(Trained())[0], seconds


def l_shape(steps=50_000):
    truth = cases.l_shape()[1]
    mine = ours(lambda: mq.Poisson(mq.l_shape(size=0.125), source=1, dirichlet=0), truth, 1e-3)

    def error_of(basis, matrix, u):
        return np.sqrt(abs(1 - u @ matrix @ u / L_SHAPE_ENERGY))

    fem = elements(
        lambda level: cases.graded_l_shape(2, level, level // 4),
        skfem.ElementTriP4(),
        unit_load.assemble,
        error_of,
        mine[0],
    )
    report("L-shape", "DeepXDE", deepxde(truth, steps), mine, fem)


RACES = {
    "square": lambda: model("square", "triangle", 8, 17, 20_000),
    "cube": lambda: model("cube", "tetra", 4, 3, 15_000),
    "l_shape": l_shape,
}

if __name__ == "__main__":
    print("| problem | peer | its H¹ error | meshquad's | ratios | scikit-fem |\n" + "| --- " * 6 + "|")
    for race in sys.argv[1:] or RACES:
        RACES[race]()
