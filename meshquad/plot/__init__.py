"""Pictures of meshes, quadrature nodes and solutions. PyVista and Matplotlib load only when one is drawn."""

from .meshes import plot_mesh
from .samples import plot_samples
from .solutions import plot_solution

__all__ = ["plot_mesh", "plot_samples", "plot_solution"]
