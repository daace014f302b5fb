"""Pictures of meshes, quadrature nodes and solutions. PyVista and Matplotlib load only when one is drawn."""

from .comparisons import plot_comparison
from .histories import plot_histories
from .meshes import plot_mesh
from .samples import plot_samples
from .solutions import plot_solution

__all__ = ["plot_comparison", "plot_histories", "plot_mesh", "plot_samples", "plot_solution"]
