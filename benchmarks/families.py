"""One network for a family, beside a solve for each member and beside pyMOR's reduced basis. All run on one thread.

python benchmarks/families.py [NAME ...]

"gaussian" and "hole" are the problems of RBniCS's tutorials 5 and 3, and "inclusions" is the transmission problem of
Baharlouei, Taylor, Uriarte and Pardo.
"""

import logging
import sys
import time
import warnings

import numpy as np
import skfem
import torch
from cases import from_script
from parts import Part
from skfem.helpers import dot, grad
from threadpoolctl import threadpool_limits
from timing import Stopwatch, print_header, print_row

import meshquad as mq

CENTRES = {"a": (-0.5, -0.5), "b": (0.5, -0.5), "c": (-0.5, 0.5), "d": (0.5, 0.5)}
SNAPSHOTS, BASIS = 100, 40  # of the reduced basis


def gaussian():
    mesh = mq.box(8, "triangle")
    source, ranges = "exp(-2*((x - a)^2 + (y - b)^2))", {"a": (-1, 1), "b": (-1, 1)}
    return mq.Poisson(mq.Mesh(2 * mesh.points - 1, mesh.cells), source=source, dirichlet=0, parameters=ranges), {}


def inclusions():
    disks = "".join(f"Disk({i}) = {{{x}, {y}, 0, 0.25}};" for i, (x, y) in enumerate(CENTRES.values(), 2))
    script = f"Rectangle(1) = {{-1, -1, 0, 2, 2}}; {disks} BooleanFragments{{Surface{{1:5}}; Delete;}}{{}}"
    inside = {name: f"(x - ({x}))^2 + (y - ({y}))^2 < 0.2501^2" for name, (x, y) in CENTRES.items()}
    mesh = from_script(script, 0.12, order=2).with_regions({"all": "x > -2"} | inside)
    conductivity, ranges = (
        {"all": 1} | {name: f"k{name}" for name in CENTRES},
        {f"k{name}": (1, 10) for name in CENTRES},
    )
    return mq.Poisson(mesh, conductivity=conductivity, dirichlet="cos(pi*x/2)", parameters=ranges), {}


def beam():
    mesh = mq.box((16, 4), "triangle")
    mesh = mq.Mesh(mesh.points * (4, 1), mesh.cells).with_boundaries({"root": "x < 1e-6", "tip": "x > 4 - 1e-6"})
    material = {"young": "2e5*exp(c*x/4)", "poisson": "nu", "plane": "stress"}
    loads = {"displacement": {"root": 0}, "traction": {"tip": ["100*cos(turn)", "100*sin(turn)"]}}
    return mq.Elasticity(mesh, **material, **loads, parameters={"c": (-1, 1), "nu": (0.1, 0.4), "turn": (0.3, 1.5)}), {}


def hole():
    square = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    mesh = mq.polygon(2 * square, holes={"hole": square}, size=0.25)
    ranges, morph = {"p": (0.5, 1.5), "q": (0.5, 1.5), "h": (0.01, 1)}, {"hole": ["(p - 1)*x", "(q - 1)*y"]}
    return mq.Poisson(mesh, neumann={"hole": 1}, robin={"outer": ("h", 0)}, parameters=ranges, morph=morph), {}


def block():
    data = {"source": "exp(-2*((x - a)^2 + (y - b)^2 + (z - 0.5)^2))", "conductivity": "exp(c*(x/2.5 - 1))"}
    ranges = {"a": (1, 4), "b": (0.7, 2.3), "c": (-1, 1)}
    return mq.Poisson(Part.named("block-heat").mesh, **data, dirichlet={"held": 0}, parameters=ranges), {"modes": 12}


FAMILIES = {each.__name__: each for each in (gaussian, inclusions, beam, hole, block)}


def members_of(family, count, seed):
    """Give the lowest and the highest corner, and some random members."""
    low, high = np.array(list(family.parameters.values()), float).T
    rows = [low, high, *np.random.default_rng(seed).uniform(low, high, (count, len(low)))]
    return [dict(zip(family.parameters, row.tolist(), strict=True)) for row in rows]


def error(gradient, truth, x, weights):
    true = truth.gradient(x).flatten(1)
    gap = torch.as_tensor(gradient).flatten(1) - true
    return float(gap.square().sum(1) @ weights / (true.square().sum(1) @ weights)) ** 0.5


def milliseconds(query, arguments):
    query(*arguments[-1])
    start = time.process_time()
    for each in arguments:
        query(*each)
    return 1e3 * (time.process_time() - start) / len(arguments)


def reduced_basis(name, family):
    """Project quadratic elements on the POD of some solutions. Give a member's ∇u and u, and a rule for the first."""
    from pymor.algorithms.ei import deim
    from pymor.algorithms.pod import pod
    from pymor.basic import LincombOperator, NumpyMatrixOperator, StationaryModel, StationaryRBReductor
    from pymor.parameters.functionals import ProjectionParameterFunctional

    logging.disable(logging.WARNING)
    mesh = family.mesh.refined(3 if name == "gaussian" else 2)
    (cells,) = mesh.cells.values()
    grid = (skfem.MeshTri if cells.shape[1] == 3 else skfem.MeshTri2)(mesh.points.T.copy(), cells.T.copy())
    basis = skfem.Basis(grid, skfem.ElementTriP2())
    free, places = basis.complement_dofs(basis.get_dofs()), basis.doflocs
    training = members_of(family, SNAPSHOTS - 2, seed=1)

    def stiffness(chosen):
        return skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) * chosen(w.x)).assemble(basis)

    whole, lifting = stiffness(lambda x: 1), np.zeros(basis.N)
    product = NumpyMatrixOperator(whole[free][:, free].tocsc())
    if name == "gaussian":  # empirical interpolation makes its source linear in a few numbers

        def source(member, x):
            return np.exp(-2 * ((x[0] - member["a"]) ** 2 + (x[1] - member["b"]) ** 2))

        snapshots = NumpyMatrixOperator(whole).source.from_numpy(
            np.array([source(each, places) for each in training]).T
        )
        dofs, shapes, _ = deim(snapshots, modes=BASIS)
        shapes = shapes.to_numpy()
        mass = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis)
        loads, matrices = (mass @ shapes @ np.linalg.inv(shapes[dofs])).T, []

        def factors(member):
            return source(member, places[:, dofs])
    else:
        lifting = np.cos(np.pi * places[0] / 2)
        matrices = [stiffness(lambda x, c=c: np.hypot(x[0] - c[0], x[1] - c[1]) < 0.25) for c in CENTRES.values()]
        loads = [-each @ lifting for each in (*matrices, whole)]

        def factors(member):
            return np.array([*(k - 1 for k in member.values()), 1])

    weights = [ProjectionParameterFunctional("c", len(loads), number) for number in range(len(loads))]
    operators = [NumpyMatrixOperator(each[free][:, free].tocsc()) for each in matrices]
    model = StationaryModel(
        LincombOperator([product, *operators], [1, *weights[: len(operators)]]),
        LincombOperator([NumpyMatrixOperator(each[free, None]) for each in loads], weights),
    )
    solutions = model.solution_space.empty()
    for member in training:
        solutions.append(model.solve({"c": factors(member)}))
    modes = pod(solutions, product=product, modes=BASIS)[0]
    reduced, columns = StationaryRBReductor(model, modes, product=product).reduce(), modes.to_numpy()

    def coefficients(member):
        return reduced.solve({"c": factors(member)}).to_numpy()[:, 0]

    def gradient(member):
        u = lifting.copy()
        u[free] += columns @ coefficients(member)
        return basis.interpolate(u).grad.reshape(2, -1).T

    x = torch.tensor(np.array(basis.global_coordinates()).reshape(2, -1).T)
    return gradient, lambda member: columns[:100] @ coefficients(member), x, torch.tensor(basis.dx.ravel())


def measure(name):
    family, options = FAMILIES[name]()
    with Stopwatch() as training:
        answer = mq.solve(family, seed=0, progress=False, **options)
    members = members_of(family, 6 if family.mesh.dim < 3 else 2, seed=0)
    tol = max(answer.error_estimate / 3, 1e-4 if family.mesh.dim < 3 else 0.01)
    truths = [mq.solve(family.at(**each), tol=tol, seed=0, progress=False) for each in members]
    errors = []
    for member, truth in zip(members, truths, strict=True):
        x, weights = mq.Quadrature(truth.mesh, "P0", points=20_000, seed=0).sample()
        errors.append(error(answer.gradient(x, **member), truth, x, weights))
    with Stopwatch() as solving:
        mq.solve(family.at(**members[-1]), tol=float(np.median(errors)), seed=0, progress=False)

    def row(method, seconds, errors, kept, fresh):
        pays = seconds / (solving.processor_seconds - 1e-3 * (fresh or kept))
        times = f"{kept:.2g}", f"{fresh:.2g}" if fresh else "", f"{solving.processor_seconds:.2g}", f"{pays:.0f}"
        print_row(name, method, f"{seconds:.0f}", f"{np.median(errors):.1e}", f"{max(errors):.1e}", *times)

    nodes = mq.Quadrature(family.mesh, "P0", points=100, seed=0)
    queries = [(nodes.sample()[0], each) for each in members_of(family, 48, seed=2)]
    fresh = milliseconds(lambda x, member: answer(x, **member), queries)
    kept = milliseconds(lambda _, member: answer(queries[0][0], **member), queries)
    row("network", training.processor_seconds, errors, kept, fresh)
    if name in ("gaussian", "inclusions"):
        with Stopwatch() as training:
            gradient, query, x, weights = reduced_basis(name, family)
        errors = [error(gradient(each), truth, x, weights) for each, truth in zip(members, truths, strict=True)]
        row("pyMOR", training.processor_seconds, errors, milliseconds(lambda _, each: query(each), queries), None)


if __name__ == "__main__":
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore", mq.MeshquadWarning)
    times = "query, ms", "at new points, ms", "one `solve`, s", "queries to pay"
    print_header("family", "method", "training, s", "median error", "worst", *times)
    for name in sys.argv[1:] or FAMILIES:
        measure(name)
