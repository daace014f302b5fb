"""Reading a saved solution, of one problem or of a family."""

from typing import Any

from ..support.files import PathLike
from .families import restored_family
from .solution import restored_solution
from .storage import blaming, read_solution


def load(path: PathLike, *, model: Any = None, **functions: Any) -> Any:
    """Read a solution that `Solution.save` wrote.

    A file holds no Python code, so whatever was given as code must be given again.

    Parameters
    ----------
    path : path
    model : torch.nn.Module or function, optional
        The network, if it was one of your own. It takes the stored weights. Or the function that was assessed.
    **functions
        The data that were functions, under their own keywords: `load(path, source=f, dirichlet={"wall": g})`.

    Returns
    -------
    Solution or FamilySolution

    Examples
    --------
    >>> import meshquad as mq
    >>> def source(x):
    ...     return 6 * x[:, 0]
    >>> problem = mq.Poisson(mq.box(4), source=source, dirichlet=0)  # u = x - x³
    >>> mq.solve(problem, tol=1e-3, seed=0).save("bar.mq")
    >>> round(mq.load("bar.mq", source=source)([0.5]).item(), 3)
    0.375
    """
    with blaming(path):
        stored = read_solution(path, model, functions, restored_solution)
        return restored_solution(stored) if stored.function.formulation.parameters is None else restored_family(stored)
