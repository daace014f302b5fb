"""Laplace's equation on an L-shape, with the exact solution given on the boundary."""

import meshquad as mq

square = mq.box((4, 4), "triangle")
points = 2 * square.points - 1
cells = square.cells["triangle"]
in_upper_right = (points[cells].mean(1) > 0).all(1)
mesh = mq.Mesh(points, {"triangle": cells[~in_upper_right]})

exact = "exp(x)*cos(y)"
solution = mq.solve(mq.Poisson(mesh, dirichlet=exact), seed=0)

print(solution)
print(f"u(-0.5, 0.5) = {solution([[-0.5, 0.5]]).item():.6f}")
print(f"relative H¹ error: {solution.errors(exact).h1_error:.2e}")
