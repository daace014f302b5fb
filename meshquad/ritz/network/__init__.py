"""The built-in network, its inputs and singular functions, and the derivatives of any model."""

from .backpropagation import NetworkModel, passes_of
from .network import Network, layers_of

__all__ = ["Network", "NetworkModel", "layers_of", "passes_of"]
