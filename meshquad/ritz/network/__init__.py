"""The built-in network, its inputs and singular functions, and the derivatives of any model."""

from .jets import NetworkJets
from .network import Network, features_of, layers_of

__all__ = ["Network", "NetworkJets", "features_of", "layers_of"]
