"""Heat flow in a plate with one hot and two cold holes. Writes into the folder given, by default out/demo."""

import sys
from pathlib import Path

import meshquad as mq

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo")
mesh = mq.read(Path(__file__).parent.parent / "meshes" / "plate.msh")

problem = mq.Poisson(mesh, conductivity=50, dirichlet={"hot": 400, "cold": 300}, robin={"left": (25, 293)})
solution = mq.solve(problem, seed=0)
solution.save(folder / "solution.mq")
solution.export(folder / "solution.vtu")
print(solution)

try:
    mq.plot_mesh(mesh, screenshot=folder / "mesh.png")
    mq.plot_samples(mq.Quadrature(mesh, "P2", seed=0), screenshot=folder / "nodes.png")
    mq.plot_solution(solution, screenshot=folder / "solution.png")
except mq.MeshquadError as error:
    print(f"No pictures. {error}", file=sys.stderr)
print("Wrote", *sorted(folder.iterdir()), sep="\n  ")
