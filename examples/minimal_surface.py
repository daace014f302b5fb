"""An energy of your own: the soap film between two rings, which is a catenoid."""

import meshquad as mq


def area(x, u, gradient):
    return (1 + gradient.square().sum(1)).sqrt()


exact = "acosh(hypot(x, y))"
solution = mq.solve(mq.Energy(mq.annulus(1.2, 3, size=0.6), area, dirichlet=exact), tol=2e-3, seed=0)
print(solution)
print(f"relative H¹ error: {solution.errors(exact).h1_error:.1e}")
