"""What the tests of pictures share."""

from types import SimpleNamespace

from meshquad.mesh import core_of

SMALL = (480, 300)


def known_solution(mesh, function):
    def fields(cells, reference):
        x = core_of(mesh).geometry.at(cells, reference)[0].numpy()
        return {"u": function(x), "gradient": 2 * x}

    return SimpleNamespace(mesh=mesh, _fields=fields)
