"""The public check of a rule."""

from ..support.memory import count_in_memory
from .audit import RuleCheck, audit
from .custom import shape_named
from .names import rule_for
from .stream import Seed, Stream


def check_rule(rule: str, cell: str, *, draws: int | None = None, seed: Seed = 0) -> RuleCheck:
    """Measure a rule's degree on one reference cell, and test whether it is biased.

    Parameters
    ----------
    rule : str or Rule
        A name such as "P2", or a rule of your own.
    cell : str
        "line", "triangle", "quad", "tetra", "hexahedron", "wedge" or "pyramid".
    draws : int, optional
        How many the test of bias uses, 1000 or more. By default it sees a bias of about 1 % of the cell's measure, and
        more draws see less.
    seed : int, optional
        Of those draws.

    Returns
    -------
    RuleCheck

    Examples
    --------
    Two Gauss points are exact on cubics, but their mean is not the integral of a step:

    >>> import meshquad as mq
    >>> found = mq.check_rule("gauss3", "line")
    >>> found.n_points, found.degree, found.biased
    (2, 3, True)
    """
    draws = None if draws is None else count_in_memory("draws", draws, 16, least=1000)
    return audit(rule_for(rule, shape_named(cell)), Stream(seed), draws)
