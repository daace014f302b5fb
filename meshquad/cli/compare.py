"""Compare rules on a formula: variance against points, with fitted and predicted slopes."""

import math
from argparse import ArgumentParser, Namespace

from .options import add_group, add_json, add_mesh, add_reading, add_seed, given, group_of
from .printing import report, say, shown, table

EXAMPLE = 'meshquad compare example:plate "exp(-x^2)*y" --rules MC,P1,P2 -o variance.png'


def add_arguments(parser: ArgumentParser) -> None:
    add_mesh(parser)
    parser.add_argument("formula", metavar="FORMULA", type=str.strip, help="the integrand, as for meshquad integrate")
    parser.add_argument("--rules", metavar="R,R", type=_names, help="the rules; by default MC,P0,P1,P2,P3")
    add_group(parser)
    parser.add_argument("--max-points", metavar="N", type=_count, help="the most nodes in a draw, such as 1e5")
    parser.add_argument("--draws", metavar="N", type=_count, help="the draws at each size")
    parser.add_argument("-o", "--output", metavar="PICTURE", help="also draw the graph, to a file such as .png")
    add_seed(parser)
    add_reading(parser)
    add_json(parser)


def run(arguments: Namespace) -> None:
    from ..diagnostics import compare_rules

    mesh = group_of(arguments)
    results = compare_rules(arguments.formula, mesh, **given(arguments, "rules", "max_points", "draws", "seed"))
    if arguments.output is not None:
        from ..plot import plot_comparison

        plot_comparison(results, title=arguments.formula, screenshot=arguments.output)
    if arguments.json:
        report({name: rule._asdict() for name, rule in results.items()}, as_json=True)
        return
    sizes, slopes = [["rule", "points", "variance", "stderr"]], [["rule", "fitted slope", "predicted slope"]]
    for name, rule in results.items():
        sizes += [[name, shown(n), shown(v, 3), shown(e, 1)] for n, v, e in zip(*rule[:3], strict=True)]
        slopes.append([name, *("none" if math.isnan(slope) else f"{slope:.2f}" for slope in rule[3:])])
    table(sizes)
    say()
    table(slopes)


def _names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _count(text: str) -> int | float | str:
    """1e5 is a whole number too. Anything else goes on as it is, for the library to refuse by name."""
    try:
        return int(float(text)) if float(text).is_integer() else float(text)
    except ValueError:
        return text
