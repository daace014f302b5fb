"""The default solver's time, memory and error on parts of the kind that users bring, beside quadratic elements.

python benchmarks/parts.py [NAME ...]

Each part is held on one face and loaded on another. Each solve has a process of its own, so that its memory shows.
"""

import json
import math
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pyamg
import skfem
from cases import from_script
from skfem.models import laplace, unit_load

import meshquad as mq

BLOCK = """
Box(1) = {0, 0, 0, 5, 3, 1.5};
Box(2) = {1, 0.5, 0.7, 1.6, 2, 1}; Box(3) = {3.6, -1, 1, 0.5, 5, 1}; Box(4) = {4.4, -1, -1, 1, 1.8, 1.6};
Cylinder(5) = {1.8, 1.5, -1, 0, 0, 3, 0.4}; Cylinder(6) = {3.1, -1, 0.5, 0, 5, 0, 0.25};
Cylinder(7) = {0.5, 0.6, 0.8, 0, 0, 1, 0.2}; Cylinder(8) = {0.5, 2.4, 0.8, 0, 0, 1, 0.2};
BooleanDifference{Volume{1}; Delete;}{Volume{2:8}; Delete;}
"""
ELBOW = """
Torus(1) = {0, 0, 0, 1, 0.3, Pi/2}; Torus(2) = {0, 0, 0, 1, 0.22, Pi/2};
BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}
"""
BLOCK_FACES = {"held": "x < 1e-6", "load": "x > 5 - 1e-6"}
ELBOW_FACES = {"held": "y < 1e-6", "load": "x < 1e-6"}

# A script, a cell size, the two faces, the traction or None for heat, and the most seconds that it should take.
PARTS = {
    "elbow-heat": (ELBOW, 0.05, ELBOW_FACES, None, 60),
    "elbow-solid": (ELBOW, 0.05, ELBOW_FACES, [0, 0, 1], 120),
    "block-heat": (BLOCK, 0.15, BLOCK_FACES, None, 60),
    "block-solid": (BLOCK, 0.15, BLOCK_FACES, [0, 1, 0], 120),
    "fine-block-heat": (BLOCK, 0.075, BLOCK_FACES, None, 60),
}


def quadratic_heat_energy(mesh):
    """The least energy of scikit-fem's quadratic elements on the block or the elbow."""
    peer = skfem.MeshTet(mesh.points.T.copy(), mesh.cells["tetra"].T.copy())
    basis, outer = skfem.Basis(peer, skfem.ElementTetP2(), intorder=2), peer.boundary_facets()

    def facets(name):
        group = mesh.group(name)
        axis = np.ptp(group.points, axis=0).argmin()
        return outer[(np.abs(peer.p[axis, peer.facets[:, outer]] - group.points[0, axis]) < 1e-6).all(0)]

    load = unit_load.assemble(basis.boundary(facets("load")))
    matrix, load, *_ = skfem.condense(laplace.assemble(basis), load, D=basis.get_dofs(facets("held")))
    return -load @ pyamg.smoothed_aggregation_solver(matrix).solve(load, tol=1e-8, accel="cg", maxiter=1000) / 2


def measure(name):
    script, size, faces, traction, _ = PARTS[name]
    mesh = from_script(script, size, order=1).with_boundaries(faces)
    if traction is None:
        problem = mq.Poisson(mesh, dirichlet={"held": 0}, neumann={"load": 1})
    else:
        problem = mq.Elasticity(mesh, young=1, poisson=0.3, displacement={"held": 0}, traction={"load": traction})
    start = time.perf_counter()
    solution = mq.solve(problem, seed=0, progress=False)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    # An energy above the least one by the share e² has the relative error e.
    least = solution.energy * (1 + solution.error_estimate**2)
    quadratic = "" if traction else f"{math.sqrt(1 - quadratic_heat_energy(mesh) / least):.1%}"
    return [
        f"{mesh.n_cells:,}",
        quadratic,
        f"{solution.error_estimate:.2%}",
        f"{solution.network_error:.0%}",
        f"{solution.elements['unknowns']:,}",
        f"{seconds:.0f}",
        f"{peak / 1e9:.1f}",
    ]


if sys.argv[1:2] == ["--one"]:
    warnings.simplefilter("ignore", mq.MeshquadWarning)
    print(json.dumps(measure(sys.argv[2])))
else:
    print("| part | tetrahedra | quadratic elements | estimate | the network's | unknowns | seconds | GB | target |")
    print("| --- " * 9 + "|")
    for name in sys.argv[1:] or PARTS:
        row = subprocess.run([sys.executable, __file__, "--one", name], check=True, stdout=subprocess.PIPE).stdout
        print(f"| {name} | {' | '.join(json.loads(row))} | {PARTS[name][4]} s, 4 GB |", flush=True)
