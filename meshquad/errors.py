"""What meshquad raises and warns."""

from .support.errors import MeshError, MeshquadError, MeshquadWarning

__all__ = ["MeshError", "MeshquadError", "MeshquadWarning"]
