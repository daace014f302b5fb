"""Published engineering benchmarks, and four problems with features far smaller than their cells.

python benchmarks/engineering.py [NAME ...]

Each function gives a problem, a function that measures one number of its solution, that number's reference value, and
the relative tolerance. The NAFEMS values are from The Standard NAFEMS Benchmarks (1990) and its thermal series.
"""

import math
import sys
import warnings

import numpy as np
from cases import from_script
from solving import timed_solve, warm_up
from timing import print_header, print_row

import meshquad as mq


def _stretched(mesh, lengths, origin=0.0):
    return mq.Mesh(mesh.points * lengths + origin, mesh.cells)


def _value(point, *component):
    return lambda solution: float(solution([point])[(0, *component)])


def _stress(point, i, j):
    return lambda solution: float(solution.fields([point])["stress"][0, i, j])


def nafems_t4():
    """A plate cooled by convection on two sides: the temperature in °C on the long one."""
    mesh = mq.polygon([(0, 0), (0.6, 0), (0.6, 1), (0, 1)], sides=["hot", "air", "air", "lagged"], size=0.05)
    problem = mq.Poisson(mesh, conductivity=52, dirichlet={"hot": 100}, robin={"air": (750, 0)})
    return problem, _value((0.6, 0.2)), 18.2537, 1e-3


def nafems_t2():
    """A bar with one radiating end: the drop in K along it."""
    mesh = _stretched(mq.box(10, "line"), 0.1).with_boundaries({"hot": "x < 0.05", "sky": "x > 0.05"})
    problem = mq.Poisson(mesh, conductivity=55.6, dirichlet={"hot": 1000}, radiation={"sky": (0.98 * 5.67e-8, 300)})
    return problem, lambda solution: 1000 - _value((0.1,))(solution), 72.992, 1e-3


def nafems_cylinder():
    """A hollow cylinder heated on part of its bore: a rise in K."""
    corners = [(0.02, 0), (0.1, 0), (0.1, 0.14), (0.02, 0.14), (0.02, 0.1), (0.02, 0.04)]
    mesh = mq.polygon(corners, sides=["cold", "cold", "cold", "lagged", "heated", "lagged"], size=0.008)
    problem = mq.Poisson(mesh, axisymmetric=True, conductivity=52, dirichlet={"cold": 273.15}, neumann={"heated": 5e5})
    return problem, lambda solution: _value((0.04, 0.04))(solution) - 273.15, 59.82, 1e-3


_ELLIPTIC_QUARTER = """
Disk(1) = {0, 0, 0, 3.25, 2.75}; Disk(2) = {0, 0, 0, 2, 1}; Rectangle(3) = {0, 0, 0, 4, 4};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanIntersection(5) = {Surface{4}; Delete;}{Surface{3}; Delete;};
"""
_ELLIPTIC_SIDES = {"x0": "x < 1e-6", "y0": "y < 1e-6", "rim": "(x/3.25)^2 + (y/2.75)^2 > 0.99"}


def nafems_le1():
    """An elliptic membrane pulled outward: the hoop stress in MPa at the hole's tip."""
    mesh = from_script(_ELLIPTIC_QUARTER, 0.15).with_boundaries(_ELLIPTIC_SIDES)
    supports = {"x0": {"x": 0}, "y0": {"y": 0}}
    problem = mq.Elasticity(
        mesh, young=210e3, poisson=0.3, plane="stress", displacement=supports, pressure={"rim": -10}
    )
    return problem, _stress((2.0, 0.0), 1, 1), 92.7, 5e-3


def nafems_le10():
    """A thick elliptic plate under pressure, held up along a line: a stress in MPa."""
    layers = """
    a[] = Extrude {0, 0, 0.3} {Surface{5};};
    b[] = Extrude {0, 0, 0.3} {Surface{a[0]};};
    middle[] = Curve In BoundingBox{-1, -1, 0.29, 5, 5, 0.31};
    middle[] -= Curve In BoundingBox{-1, -1, 0.29, 2.5, 5, 0.31};
    middle[] -= Curve In BoundingBox{-1, -1, 0.29, 5, 1.5, 0.31};
    Physical Curve("line") = {middle[]};
    Physical Volume("plate") = {a[1], b[1]};
    """
    rim = "((x/3.25)^2 + (y/2.75)^2 > 0.99) and (z > 1e-6) and (z < 0.599999)"
    sides = {"rim": rim, "top": "z > 0.599999"}
    mesh = from_script(_ELLIPTIC_QUARTER + layers, 0.25).with_boundaries(_ELLIPTIC_SIDES | sides)
    supports = {"x0": {"x": 0}, "y0": {"y": 0}, "rim": [0, 0, None], "line": {"z": 0}}
    problem = mq.Elasticity(mesh, young=210e3, poisson=0.3, displacement=supports, pressure={"top": 1})
    return problem, _stress((2.0, 0.0, 0.6), 1, 1), -5.38, 2e-2


def nafems_le11():
    """A heated body of revolution: the axial stress in MPa."""
    script = """
    s = Sqrt(0.5);
    Point(1) = {1, 0, 0}; Point(2) = {1.4, 0, 0}; Point(3) = {0.7 * Sqrt(3), 0.7, 0}; Point(4) = {1, 1.39, 0};
    Point(5) = {1, 1.79, 0}; Point(6) = {s, 1.79, 0}; Point(7) = {s, s, 0}; Point(8) = {0, 0, 0};
    Line(1) = {1, 2}; Circle(2) = {2, 8, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6};
    Line(6) = {6, 7}; Circle(7) = {7, 8, 1};
    Curve Loop(1) = {1:7}; Plane Surface(1) = {1};
    Physical Surface("body") = {1}; Physical Curve("ends") = {1, 5};
    """
    material = {"young": 210e3, "poisson": 0.3, "expansion": 2.3e-4}
    mesh, supports = from_script(script, 0.07), {"ends": {"y": 0}}
    problem = mq.Elasticity(mesh, **material, axisymmetric=True, temperature="x + y", displacement=supports)
    return problem, _stress((1.0, 0.0), 1, 1), -105.0, 1e-2


def _cook(load, **material):
    mesh = mq.polygon([(0, 0), (48, 44), (48, 60), (0, 44)], sides=["free", "tip", "free", "root"], size=3)
    return mq.Elasticity(mesh, displacement={"root": 0}, force={"tip": [0, load]}, **material)


def cook():
    """Cook's tapered panel in plane stress: the rise of the loaded side's middle."""
    return _cook(1, young=1, poisson=1 / 3, plane="stress"), _value((48.0, 52.0), 1), 23.968, 2e-3


def cook_incompressible():
    """Cook's panel in plane strain, all but incompressible: the rise of the upper tip."""
    return _cook(100, young=250, poisson=0.4999, plane="strain"), _value((48.0, 60.0), 1), 7.771, 1e-2


def cantilever():
    """MacNeal and Harder's straight beam as a solid, bent the thin way: the tip's deflection."""
    mesh = _stretched(mq.box((30, 2, 2), "hexahedron"), (6, 0.2, 0.1))
    mesh = mesh.with_boundaries({"root": "x < 1e-6", "tip": "x > 5.999999"})
    problem = mq.Elasticity(mesh, young=1e7, poisson=0.3, displacement={"root": 0}, force={"tip": [0, 0, 1]})
    return problem, _value((6.0, 0.1, 0.05), 2), 0.4321, 1e-2


def kellogg():
    """Kellogg's checkerboard, where u goes as r^0.1: its value near the crossing."""
    power, rho, sigma = 0.1, math.pi / 4, -14.92256510455152
    sizes = np.cos(power * np.array([math.pi / 2 - sigma, rho, sigma, math.pi / 2 - rho]))
    phases = np.array([math.pi / 2 - rho, math.pi - sigma, math.pi + rho, 3 * math.pi / 2 + sigma])

    def exact(points):
        x, y = np.asarray(points).T
        angle = np.arctan2(y, x) % (2 * math.pi)
        quadrant = np.minimum(angle // (math.pi / 2), 3).astype(int)
        return np.hypot(x, y) ** power * sizes[quadrant] * np.cos(power * (angle - phases[quadrant]))

    mesh = _stretched(mq.box(16, "triangle"), 2, -1).with_regions({"high": "x*y > 0", "low": "x*y < 0"})
    problem = mq.Poisson(mesh, conductivity={"high": 161.4476387975881, "low": 1}, dirichlet=exact)
    return problem, _value((0.1, 0.1)), float(exact([(0.1, 0.1)])[0]), 1e-2


def boundary_layer():
    """Reaction and diffusion with a layer 0.001 thick: u at that distance from the wall."""
    problem = mq.Poisson(mq.box(16, "triangle"), conductivity=1e-6, reaction=1, source=1, dirichlet=0)
    return problem, _value((0.001, 0.5)), 1 - math.exp(-1), 1e-2


def _spot(radius, background):
    mesh = mq.polygon([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)], size=0.05)
    source = f"{background} + exp(-(x^2 + y^2) / {radius}^2) / (pi * {radius}^2)"
    conformal_radius = 4 * math.sqrt(math.pi) / math.gamma(0.25) ** 2
    peak = 0.07367135 * background + (math.log(conformal_radius / radius) + np.euler_gamma / 2) / (2 * math.pi)
    return mq.Poisson(mesh, source=source, dirichlet=0), _value((0.0, 0.0)), peak, 1e-2


def hot_spot():
    """A unit of heat in a Gaussian spot 2 mm in radius, amid a 1 m plate: the peak temperature."""
    return _spot(0.002, 0)


def hot_spot_on_warm_plate():
    """The spot shrunk to 0.5 mm, with ten more units spread over the plate: the peak temperature."""
    return _spot(0.0005, 10)


CASES = {
    case.__name__: case
    for case in (
        nafems_t4,
        nafems_t2,
        nafems_cylinder,
        nafems_le1,
        nafems_le10,
        nafems_le11,
        cook,
        cook_incompressible,
        cantilever,
        kellogg,
        boundary_layer,
        hot_spot,
        hot_spot_on_warm_plate,
    )
}
TITLES = {
    "nafems_t4": "NAFEMS T4, convection",
    "nafems_t2": "NAFEMS T2, radiation",
    "nafems_cylinder": "NAFEMS hollow cylinder",
    "nafems_le1": "NAFEMS LE1, membrane",
    "nafems_le10": "NAFEMS LE10, thick plate",
    "nafems_le11": "NAFEMS LE11, thermal stress",
    "cook": "Cook's panel",
    "cook_incompressible": "the same, ν = 0.4999",
    "cantilever": "MacNeal and Harder's cantilever, by beam theory",
    "kellogg": "Kellogg's checkerboard",
    "boundary_layer": "a layer 0.001 thick",
    "hot_spot": "a source of radius 0.002",
    "hot_spot_on_warm_plate": "one of 0.0005, on a warm plate",
}


if __name__ == "__main__":
    warnings.simplefilter("ignore", mq.MeshquadWarning)
    warm_up()
    print_header("problem", "reference", "meshquad", "within tolerance", "error", "the network's", "seconds")
    for name in sys.argv[1:] or CASES:
        problem, measure, reference, rtol = CASES[name]()
        solution, watch = timed_solve(problem)
        value = measure(solution)
        within = "yes" if abs(value / reference - 1) <= rtol else "NO"
        errors = f"{solution.error_estimate:.1e}", f"{solution.network_error:.1e}"
        print_row(TITLES[name], f"{reference:.5g}", f"{value:.5g}", within, *errors, f"{watch.seconds:.1f}")
