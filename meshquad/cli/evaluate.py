"""Evaluate a saved family at given values of its parameters, or write a sweep through them."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..support.errors import MeshquadError
from .options import add_json
from .printing import report

EXAMPLE = "meshquad evaluate results/solution.mq a=0.3 k=1:10:20 -o sweep.pvd"
_MOST_STEPS = 10_000


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("family", metavar="SOLUTION.mq", help="the solution of a problem file that has [parameters]")
    add("values", metavar="NAME=VALUE", nargs="*", help="a number, or FROM:TO:COUNT for a sweep")
    add("--at", metavar="X", type=float, nargs="+", action="append", help="print u at this point; may be repeated")
    add("-o", "--output", metavar="OUT.pvd", help="write u and its gradient as a series that ParaView plays")
    add_json(parser)


def run(arguments: Namespace) -> None:
    import meshquad as mq

    from ..problems import formulation_of
    from .probes import checked_probes

    answer = mq.load(arguments.family)
    if not isinstance(answer, mq.FamilySolution):
        raise MeshquadError(f"{arguments.family} is the solution of one problem, which has no parameters to give.")
    if not (arguments.at or arguments.output):
        raise MeshquadError("Say what to give: --at for u at a point, or -o for a series of files.")
    values = dict(map(_parsed, arguments.values))
    if len(values) < len(arguments.values):
        raise MeshquadError("A parameter is given twice.")
    fields: dict[str, Any] = {"values": values, "error_estimate": answer.error_estimate}
    if arguments.at:
        family = formulation_of(answer.problem)
        assert family.parameters is not None
        for member in family.parameters.members(values)[0][: None if family.domain.morph else 1]:  # each shape
            points = list(checked_probes(answer.problem.at(**member), arguments.at).values())
        fields |= {"points": points, "u": answer(points, **values).tolist()}
    if arguments.output:
        answer.export(arguments.output, **values)
        fields["file"] = arguments.output
    report(fields, arguments.json)


def _parsed(word: str) -> tuple[str, float | list[float]]:
    import numpy as np

    name, _, text = word.partition("=")
    try:
        if ":" not in text:
            return name.strip(), float(text)
        first, last, count = text.split(":")
        if not 0 < int(count) <= _MOST_STEPS:
            raise ValueError(count)
        return name.strip(), np.linspace(float(first), float(last), int(count)).tolist()
    except ValueError:
        raise MeshquadError(f'"{word}" must be like k=2, or k=1:10:20 for 20 values from 1 to 10.') from None
