"""The problems of the solver's benchmark, each with a way to measure the true error of a solution."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skfem
import torch
from scipy.spatial import KDTree
from skfem.models import laplace, mass, unit_load

import meshquad as mq


class Truth(NamedTuple):
    """The true gradient (N, ...) at nodes with weights, and the energy norm's density as a function of a gradient."""

    nodes: torch.Tensor
    weights: torch.Tensor
    gradient: torch.Tensor
    density: Callable | None = None

    def errors(self, solution):
        """The relative error in the H¹ seminorm and in the energy norm."""
        gap = solution.gradient(self.nodes) - self.gradient

        def plain(gradient):
            return gradient.flatten(1).square().sum(1)

        norms = plain, self.density or plain
        return [math.sqrt(norm(gap) @ self.weights / (norm(self.gradient) @ self.weights)) for norm in norms]


def closed_form(mesh, function, density=None):
    x, weights = mq.Quadrature(mesh, "gauss5", points=30_000 * (mesh.dim - 1)).sample()
    values = function(x.requires_grad_()).reshape(len(x), -1).T
    gradient = torch.stack([torch.autograd.grad(each.sum(), x, retain_graph=True)[0] for each in values], 1)
    x = x.detach()
    return Truth(x, weights, gradient.squeeze(1), density and (lambda gradient: density(x, gradient)))


def finite_elements(basis, coefficients):
    nodes, gradient = (
        torch.tensor(np.asarray(each)).flatten(1).T
        for each in (basis.global_coordinates(), basis.interpolate(coefficients).grad)
    )
    some = np.random.default_rng(0).permutation(len(nodes))[:100_000]
    return Truth(nodes[some], torch.tensor(basis.dx).flatten()[some], gradient[some])


def from_script(script, size, order=2):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shape.geo")
        path.write_text('SetFactory("OpenCASCADE");\n' + script + "\n")
        return mq.generate(path, size=size, order=order)


def model_solution(x):
    return 10 * ((x - 0.5).square().sum(1) - 1 / 16) * torch.sin(math.pi * x).prod(1)


def model_source(x):
    arms = x.T.contiguous() - 0.5
    sines, slopes, dim = torch.cos(math.pi * arms), -math.pi * torch.sin(math.pi * arms), len(arms)
    for shift in range(1, dim):
        slopes *= sines.roll(shift, 0)
    bowl = arms.square().sum(0) - 1 / 16
    return 10 * (dim * (math.pi**2 * bowl - 2) * sines.prod(0) - 4 * (arms * slopes).sum(0))


def model_problem(mesh):
    return mq.Poisson(mesh, source=model_source, dirichlet=0), closed_form(mesh, model_solution)


def square():
    return model_problem(mq.box(8, "triangle"))


def eight_cells():
    return model_problem(mq.box(2, "triangle"))


def cube():
    return model_problem(mq.box(4, "tetra"))


def graded_l_shape(uniform, levels, convex=0):
    """A scikit-fem mesh, refined `levels` times towards the re-entrant corner and `convex` times towards the others."""
    graded = skfem.MeshTri.init_lshaped().refined(uniform)
    for level in range(levels):
        corners = [(0, 0), (0, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)][: 6 if level < convex else 1]
        distance = np.linalg.norm(graded.p[:, graded.t].mean(1).T[:, None] - corners, axis=2).min(1)
        graded = graded.refined(np.flatnonzero(distance < 0.3 * 0.5**level))
    return graded


def l_shape():
    """Against quartic elements on a mesh graded towards the corners."""
    basis = skfem.Basis(graded_l_shape(4, 26, 6), skfem.ElementTriP4())
    u = skfem.solve(*skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs()))
    return mq.Poisson(mq.l_shape(size=0.125), source=1, dirichlet=0), finite_elements(basis, u)


def annulus():
    exact = "log(x^2 + y^2)/2 + exp(x)*sin(2*y)"
    slope = "(x*nx + y*ny)/(x^2 + y^2) + exp(x)*(sin(2*y)*nx + 2*cos(2*y)*ny)"
    mesh = mq.annulus(0.3, 1, size=0.15)
    robin = {"outer": (2, f"{exact} + ({slope})/2")}
    problem = mq.Poisson(mesh, source="3*exp(x)*sin(2*y)", dirichlet={"inner": exact}, robin=robin)
    return problem, closed_form(mesh, lambda x: x.norm(dim=1).log() + x[:, 0].exp() * (2 * x[:, 1]).sin())


def two_materials(mesh, hard, exact, source):
    mesh = mesh.with_regions({"hard": hard, "soft": lambda x: ~hard(x)})
    problem = mq.Poisson(mesh, conductivity={"soft": 1, "hard": 100}, source=source, dirichlet=exact)
    return problem, closed_form(mesh, exact, lambda x, gradient: (1 + 99 * hard(x)) * gradient.square().sum(1))


def straight_interface():
    def k(x):
        return 1 + 99.0 * (x[:, 0] > 0.5).double()

    def exact(x):
        angle = 2 * math.pi * x[:, 0]
        return (angle.sin() / k(x) + angle.cos() / 10) * torch.sin(math.pi * x[:, 1])

    return two_materials(mq.box(8, "triangle"), lambda x: k(x) > 1, exact, lambda x: 5 * math.pi**2 * k(x) * exact(x))


def round_interface():
    def exact(x):
        square = x.square().sum(1)
        inside = 2 * x[:, 0] / 101 + (square - 0.25) / 100
        return torch.where(square < 0.25, inside, x[:, 0] * (1 - 99 / 101 * 0.25 / square) + square - 0.25)

    script = "Rectangle(1) = {-1, -1, 0, 2, 2}; Disk(2) = {0, 0, 0, 0.5}; BooleanFragments{Surface{1, 2}; Delete;}{}"
    return two_materials(from_script(script, 0.13), lambda x: x.norm(dim=1) < 0.5, exact, -4)


def kirsch():
    """A quarter of a 10 × 10 plate with a unit hole, pulled along x. The peak stress is 3, at (0, 1).

    The hole gets the exact traction too, which is not quite zero where the mesh is not quite round.
    """
    young, ratio = 1000.0, 0.3
    mu, kappa = young / (2 + 2 * ratio), (3 - ratio) / (1 + ratio)

    def exact(x):
        r, t = x.norm(dim=1), torch.atan2(x[:, 1], x[:, 0])
        u = r * (kappa + 1) * t.cos() + 2 / r * ((1 + kappa) * t.cos() + (3 * t).cos()) - 2 / r**3 * (3 * t).cos()
        v = r * (kappa - 3) * t.sin() + 2 / r * ((1 - kappa) * t.sin() + (3 * t).sin()) - 2 / r**3 * (3 * t).sin()
        return torch.stack([u, v], 1) / (8 * mu)

    def traction(x, n):
        s, t = 1 / x.square().sum(1), torch.atan2(x[:, 1], x[:, 0])
        xx = 1 - s * (1.5 * (2 * t).cos() + (4 * t).cos()) + 1.5 * s**2 * (4 * t).cos()
        yy = -s * (0.5 * (2 * t).cos() - (4 * t).cos()) - 1.5 * s**2 * (4 * t).cos()
        xy = -s * (0.5 * (2 * t).sin() + (4 * t).sin()) + 1.5 * s**2 * (4 * t).sin()
        return torch.stack([xx * n[:, 0] + xy * n[:, 1], xy * n[:, 0] + yy * n[:, 1]], 1)

    def density(x, gradient):
        strain = (gradient + gradient.mT) / 2
        return strain.square().sum((1, 2)) + ratio / (1 - ratio) * strain.diagonal(0, 1, 2).sum(1) ** 2

    script = "Rectangle(1) = {0, 0, 0, 5, 5}; Disk(2) = {0, 0, 0, 1};"
    script += "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    walls = {"left": "x < 1e-9", "bottom": "y < 1e-9", "loaded": "min(x, y) > 1e-9"}
    mesh = from_script(script, 0.3).with_boundaries(walls)
    supports = {"left": {"x": 0}, "bottom": {"y": 0}}
    problem = mq.Elasticity(
        mesh, young=young, poisson=ratio, plane="stress", displacement=supports, traction={"loaded": traction}
    )
    return problem, closed_form(mesh, exact, density)


def scikit_fem(mesh, refine, conductivity, dirichlet, robin):
    """Quadratic elements on a refined mesh of curved triangles: their basis and the solution."""
    mesh = mesh.refined(refine)
    peer = skfem.MeshTri2(mesh.points.T.copy(), mesh.cells["triangle6"].T.copy())
    basis, outer = skfem.Basis(peer, skfem.ElementTriP2(), intorder=2), peer.boundary_facets()

    def facets(name):
        gaps = KDTree(mesh.group(name).points).query(peer.p[:, peer.facets[:, outer]].T)[0]
        middles = KDTree(mesh.group(name).points[next(iter(mesh.group(name).cells.values()))[:, : mesh.dim]].mean(1))
        return outer[(gaps.max(1) < 1e-9) & (middles.query(peer.p[:, peer.facets[:, outer]].mean(1).T)[0] < 1e-9)]

    matrix, load, u = conductivity * laplace.assemble(basis), basis.zeros(), basis.zeros()
    for name, (h, ambient) in robin.items():
        wall = basis.boundary(facets(name), intorder=4)
        matrix, load = matrix + h * mass.assemble(wall), load + h * ambient * unit_load.assemble(wall)
    fixed = {name: basis.get_dofs(facets(name)).all() for name in dirichlet}
    for name, value in dirichlet.items():
        u[fixed[name]] = value
    system = skfem.condense(matrix, load, x=u, D=np.concatenate(list(fixed.values())))
    return basis, skfem.solve(*system, solver=skfem.solver_iter_pcg(rtol=1e-12))


def heat(mesh, refine, **data):
    return mq.Poisson(mesh, **data), finite_elements(*scikit_fem(mesh, refine, **data))


def plate():
    data = {"conductivity": 50, "dirichlet": {"hot": 400, "cold": 300}, "robin": {"left": (25, 293)}}
    return heat(mq.read(Path(__file__).parent.parent / "meshes" / "plate.msh"), 2, **data)
