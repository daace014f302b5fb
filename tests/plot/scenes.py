"""What the tests of pictures share."""

from types import SimpleNamespace
from unittest.mock import Mock

import meshquad as mq

SMALL = (480, 300)


def known_solution(mesh, function):
    def fields(cells, reference):
        x = mesh._geometry.at(cells, reference)[0].numpy()
        return {"u": function(x), "gradient": 2 * x}

    return Mock(mq.Solution, mesh=mesh, _evaluator=SimpleNamespace(in_cells=fields))
