"""Pictures of meshes, quadrature nodes and solutions. PyVista and Matplotlib load only when one is drawn."""

from ..support.devices import export
from .charts import plot_comparison, plot_histories
from .meshes import plot_mesh
from .rules import plot_rules
from .samples import plot_samples, plot_variance
from .solutions import plot_solution

__all__ = [
    "plot_comparison",
    "plot_histories",
    "plot_mesh",
    "plot_rules",
    "plot_samples",
    "plot_solution",
    "plot_variance",
]
export(__name__)
