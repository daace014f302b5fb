"""A network learns the temperature in a bracket from fresh stochastic nodes, and is told its error.

It writes into the folder given, by default out/demo.
"""

import sys
from pathlib import Path

import meshquad as mq

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo")
part = mq.example("bracket")

problem = mq.Poisson(part, source="exp(-((x - 45)^2 + (y - 10)^2) / 400) / 100", dirichlet={"base": 0})
solution = mq.solve(problem, optimizer="soap", modes=8, rule="P3", points=1000, steps=1000, seed=0)
solution.save(folder / "solution.mq")
solution.export(folder / "solution.vtu")
print(f"The network's error: {solution.error_estimate:.1%}")
print(f"That of its cutoff's finite elements without it: {solution.error_without_network:.0%}")

try:
    mq.plot_samples(mq.Quadrature(part, "P3", points=1000, seed=0), screenshot=folder / "nodes.png")
    mq.plot_solution(solution, screenshot=folder / "solution.png")
    mq.plot_solution(solution, field="error", screenshot=folder / "error.png")
except mq.MeshquadError as error:
    print(f"No pictures. {error}", file=sys.stderr)
print("Wrote", *sorted(folder.iterdir()), sep="\n  ")
