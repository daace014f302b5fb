"""Pictures of meshes, quadrature nodes and solutions. PyVista and Matplotlib load only when one is drawn."""

from .comparisons import plot_comparison
from .histories import plot_histories
from .meshes import plot_mesh
from .rules import plot_rules
from .samples import plot_samples
from .solutions import plot_solution
from .variances import plot_variance

__all__ = [
    "plot_comparison",
    "plot_histories",
    "plot_mesh",
    "plot_rules",
    "plot_samples",
    "plot_solution",
    "plot_variance",
]
