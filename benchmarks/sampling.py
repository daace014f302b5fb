"""A fresh draw on a million cells, beside scikit-fem mapping a fixed rule."""

import skfem
from timing import best_seconds, print_header, print_row

import meshquad as mq


def mapping_a_fixed_rule(mesh, cell):
    """scikit-fem's nodes and weights for a rule of about P2's size, and their number."""
    peer = {"triangle": skfem.MeshTri, "tetra": skfem.MeshTet}[cell](mesh.points.T.copy(), mesh.cells[cell].T.copy())
    mapping = skfem.MappingAffine(peer)
    nodes, weights = skfem.quadrature.get_quadrature(peer.refdom, mesh.dim + 1)
    return lambda: (mapping.F(nodes), abs(mapping.detDF(nodes)) * weights), len(weights) * mesh.n_cells


def main():
    print_header("cells", "ns a point", "scikit-fem's", "faster")
    for cell, divisions in (("triangle", 708), ("tetra", 59)):
        mesh = mq.box(divisions, cell)
        quadrature, (peer, count) = mq.Quadrature(mesh, "P2", seed=0), mapping_a_fixed_rule(mesh, cell)
        ours, theirs = best_seconds(quadrature.sample, peer, repeats=12)
        ours, theirs = 1e9 * ours / quadrature.n_points, 1e9 * theirs / count
        print_row(f"{mesh.n_cells:,} {cell}", f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}×")


if __name__ == "__main__":
    main()
