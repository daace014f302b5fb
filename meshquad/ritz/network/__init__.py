"""The built-in network, its inputs and singular functions, and the derivatives of any model."""

from .network import Network, NetworkJets, features_of, layers_of

__all__ = ["Network", "NetworkJets", "features_of", "layers_of"]
