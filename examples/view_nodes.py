"""Show one draw of the rule P2 in a cube of tetrahedra: python view_nodes.py [PICTURE.png]"""

import sys

import meshquad as mq

mesh = mq.box((3, 3, 3), "tetra")
quadrature = mq.Quadrature(mesh, "P2", seed=0)
print(quadrature)
mq.plot_samples(quadrature, screenshot=sys.argv[1] if len(sys.argv) > 1 else None)
