"""Unbiased stochastic Gauss-type quadrature on finite element meshes, and a Deep Ritz solver built on it.

The names in `__all__` are the public interface. Each loads on first use, so the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ["MeshError", "MeshquadError", "MeshquadWarning"],
    "mesh": ["AffineMaps", "Mesh", "box"],
    "io": [
        *("read", "write", "from_gmsh", "from_meshio", "from_pyvista", "to_meshio", "to_pyvista"),
        *("example", "generate", "annulus", "ball", "disk", "l_shape", "polygon"),
    ],
    "rules": ["Rule", "RuleCheck", "check_rule"],
    "quadrature": ["Draw", "Quadrature"],
    "integration": ["Estimate", "integrate"],
    "adapters": ["to_deepxde"],
    "problems": ["Elasticity", "Energy", "Poisson"],
    "ritz": ["Adam", "Cutoff", "GaussNewton", "Network", "RitzLoss", "Trial"],
    "solvers": ["FamilySolution", "Solution", "assess", "eigenmodes", "evolve", "load", "solve"],
    "diagnostics": ["ErrorHistory", "bias_density", "cell_variances", "compare_rules", "log_binned", "loss_noise"],
    "plot": [
        "plot_comparison",
        "plot_histories",
        "plot_mesh",
        "plot_rules",
        "plot_samples",
        "plot_solution",
        "plot_variance",
    ],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from .adapters import *  # noqa: F403
    from .diagnostics import *  # noqa: F403
    from .errors import *  # noqa: F403
    from .integration import *  # noqa: F403
    from .io import *  # noqa: F403
    from .mesh import *  # noqa: F403
    from .plot import *  # noqa: F403
    from .problems import Elasticity, Energy, Poisson  # noqa: F401
    from .quadrature import *  # noqa: F403
    from .ritz import *  # noqa: F403
    from .rules import *  # noqa: F403
    from .solvers import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name == "errors":  # nothing in the package imports it
        return import_module(".errors", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'meshquad' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
