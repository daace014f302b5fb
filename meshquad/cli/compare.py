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
    sizes = [["rule", "points", "variance", "stderr"]]
    slopes = [["rule", "fitted slope", "predicted slope"]]
    for name, rule in results.items():
        for points, variance, stderr in zip(rule.points, rule.variance, rule.stderr, strict=True):
            sizes.append([name, shown(points), shown(variance, 3), shown(stderr, 1)])
        slopes.append([name, _shown_slope(rule.fitted_slope), _shown_slope(rule.predicted_slope)])
    table(sizes)
    say()
    table(slopes)


def _shown_slope(slope: float) -> str:
    return "none" if math.isnan(slope) else f"{slope:.2f}"


def _names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _count(text: str) -> int | float | str:
    """Read a whole number, such as 1e5. Anything else goes on as it is, for the library to refuse by name."""
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number
