"""NGSolve's cubic elements, fixed or adaptive, for a part that is held and loaded.

`Part.by_ngsolve` in parts.py runs this file as a process of its own, because NGSolve's BLAS and torch's crash in one.
The load is a unit flux with k = 1, or a traction with E = 1 and ν = 0.3.
"""

import math
import pickle
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import netgen.meshing
import ngsolve as ng
import numpy as np

POISSON = 0.3
ORDER = 3
RESIDUAL = 1e-3  # of conjugate gradients; it adds a thousandth to an error of 2 %
SHARES = 0.75, 0.9, 0.5  # of the squared estimate, that the refined elements hold (Dörfler's marking)
MOST_UNKNOWNS = 1_500_000


class Arrays(NamedTuple):
    """A part of straight triangles or tetrahedra."""

    points: np.ndarray
    cells: np.ndarray
    boundaries: dict[str, np.ndarray]  # the facets of "held" and of "load"
    traction: Sequence[float] | None


class Level(NamedTuple):
    """One solve. The seconds include those of all levels before it."""

    function: ng.GridFunction
    energy: float
    unknowns: int
    seconds: float
    processor_seconds: float

    def error(self, least: float) -> float:
        return math.sqrt(max(1 - self.energy / least, 0))

    def figures(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self._fields if name != "function"}


def mesh_of(part: Arrays) -> ng.Mesh:
    dim = part.points.shape[1]
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.pad(part.points, ((0, 0), (0, 3 - dim))))
    mesh.AddElements(dim=dim, index=mesh.AddRegion("body", dim=dim), data=part.cells.astype(np.int32), base=0)
    for name, facets in part.boundaries.items():
        mesh.AddElements(dim=dim - 1, index=mesh.AddRegion(name, dim=dim - 1), data=facets.astype(np.int32), base=0)
    return ng.Mesh(mesh)


def flux_of(u: ng.CoefficientFunction) -> ng.CoefficientFunction:
    """The gradient of a temperature, or the stress of a displacement (in a plane, for plane stress)."""
    if u.dim == 1:
        return ng.grad(u)
    strain = ng.Sym(ng.Grad(u))
    lame = POISSON / (1 + POISSON) / (1 - (u.dim - 1) * POISSON)
    return strain / (1 + POISSON) + lame * ng.Trace(strain) * ng.Id(u.dim)


def solutions(
    mesh: ng.Mesh, traction: Sequence[float] | None, residual: float
) -> Iterator[tuple[ng.GridFunction, float]]:
    """Give the solution on the mesh as it then is, and its energy, again and again.

    On parts in 3D, multigrid with a block for each node's components is the fastest of NGSolve's solvers. BDDC takes
    1.5 to 4 times as long and sparse Cholesky 6 to 12 times, and static condensation changes nothing.
    """
    space = ng.H1(mesh, order=ORDER, dim=1 if traction is None else mesh.dim, dirichlet="held")
    u, v = space.TnT()
    form = ng.BilinearForm(ng.InnerProduct(flux_of(u), ng.Grad(v)).Compile() * ng.dx, symmetric=True)
    load = ng.LinearForm((1 if traction is None else ng.CF(tuple(traction))) * v * ng.ds("load"))
    preconditioner = ng.Preconditioner(form, "multigrid" if mesh.dim == 3 else "direct", inverse="sparsecholesky")
    while True:
        space.Update()
        form.Assemble()
        load.Assemble()
        function = ng.GridFunction(space, autoupdate=False)
        inverse = ng.CGSolver(form.mat, preconditioner.mat, tol=residual, maxiter=1000, printrates=False)
        function.vec.data = inverse * load.vec
        yield function, -ng.InnerProduct(load.vec, function.vec) / 2


def squared_errors(function: ng.GridFunction) -> np.ndarray:
    """Estimate each element's error as Zienkiewicz and Zhu do, by the distance of the flux from a continuous one."""
    mesh, flux = function.space.mesh, flux_of(function)
    flux = flux.Reshape((flux.dim,)).Compile()
    recovered = ng.GridFunction(ng.H1(mesh, order=ORDER - 1, dim=flux.dim))
    recovered.Set(flux)
    gap = flux - recovered
    squared = ng.InnerProduct(gap, gap).Compile()
    return ng.Integrate(squared, mesh, order=2 * ORDER - 2, element_wise=True).NumPy().copy()


def levels(part: Arrays, share: float = SHARES[0], residual: float = RESIDUAL) -> Iterator[Level]:
    """Solve on the part's own cells, and then on ever finer ones. Copying the mesh is not timed.

    Each level spoils the function of the one before.
    """
    mesh = mesh_of(part)
    start, processor_start = time.perf_counter(), time.process_time()
    for function, energy in solutions(mesh, part.traction, residual):
        unknowns = function.space.ndof * function.dim
        yield Level(function, energy, unknowns, time.perf_counter() - start, time.process_time() - processor_start)
        if unknowns > MOST_UNKNOWNS:
            return
        errors = squared_errors(function)
        ranked = np.sort(errors)[::-1]
        least = ranked[np.searchsorted(ranked.cumsum(), share * ranked.sum())]
        elements = mesh.ngmesh.Elements3D() if mesh.dim == 3 else mesh.ngmesh.Elements2D()
        elements.NumPy()["refine"] = errors >= least
        mesh.Refine()


def least_energy(part: Arrays, tol: float) -> float:
    """Find the least energy well enough to judge an error of `tol`.

    It adapts until the error is half of that, and extrapolates the last three energies as a geometric series.
    """
    energies, least = [], None
    for level in levels(part, residual=RESIDUAL / 10):
        energies.append(level.energy)
        steps = np.diff(energies[-3:])
        if len(steps) == 2 and steps[0] < steps[1] < 0:
            least = float(level.energy + steps[1] ** 2 / (steps[0] - steps[1]))
            if level.error(least) < tol / 2:
                break
    if least is None:
        raise SystemExit("NGSolve's energies do not settle. Give the least energy.")
    return least


def level_within(part: Arrays, tol: float, least: float, share: float) -> Level:
    for level in levels(part, share):
        if level.error(least) <= tol:
            return level
    raise SystemExit(f"NGSolve does not reach an error of {tol:.1%}. Is {least} the least energy?")


def cubic(part: Arrays) -> dict[str, float]:
    return next(levels(part)).figures()


def adaptive(part: Arrays, tol: float, least: float) -> list[dict[str, float]]:
    """Adapt to a true error of `tol` with each of `SHARES`."""
    return [level_within(part, tol, least, share).figures() for share in SHARES]


if __name__ == "__main__":
    letter = Path(sys.argv[1])
    name, threads, arrays, arguments = pickle.loads(letter.read_bytes())
    task = {each.__name__: each for each in (cubic, adaptive, least_energy)}[name]
    ng.SetNumThreads(threads)
    with ng.TaskManager():
        letter.write_bytes(pickle.dumps(task(Arrays(*arrays), *arguments)))
