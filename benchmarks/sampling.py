"""A fresh draw on a million cells, beside scikit-fem mapping a fixed rule and beside filling tensors of its size."""

import skfem
import torch
from timing import best_seconds

import meshquad as mq


def mapping_a_fixed_rule(mesh, cell):
    """scikit-fem's nodes and weights for a rule of about P2's size, and their number."""
    peer = {"triangle": skfem.MeshTri, "tetra": skfem.MeshTet}[cell](mesh.points.T.copy(), mesh.cells[cell].T.copy())
    mapping = skfem.MappingAffine(peer)
    nodes, weights = skfem.quadrature.get_quadrature(peer.refdom, mesh.dim + 1)
    return lambda: (mapping.F(nodes), abs(mapping.detDF(nodes)) * weights), len(weights) * mesh.n_cells


def filling(count, dim):
    return lambda: (torch.ones(count, dim, dtype=torch.float64), torch.ones(count, dtype=torch.float64)), count


def main():
    print("| rule | cells | ns a point | beside | its ns a point | ratio |\n| --- | --- | --- | --- | --- | --- |")
    for cell, divisions in (("triangle", 708), ("tetra", 59)):
        mesh = mq.box(divisions, cell)
        for rule in ("P2", "P5", "P7"):
            quadrature = mq.Quadrature(mesh, rule, seed=0)
            peer, count = mapping_a_fixed_rule(mesh, cell) if rule == "P2" else filling(quadrature.n_points, mesh.dim)
            ours, theirs = best_seconds(quadrature.sample, peer, repeats=15 if rule == "P2" else 2)
            ours, theirs = 1e9 * ours / quadrature.n_points, 1e9 * theirs / count
            name, ratio = ("scikit-fem", f"{theirs / ours:.1f}× faster")
            if rule != "P2":
                name, ratio = "filling", f"{ours / theirs:.1f}× as long"
            print(f"| {rule} | {mesh.n_cells:,} {cell} | {ours:.1f} | {name} | {theirs:.1f} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
