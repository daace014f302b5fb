"""Meshes: cells, groups, topology, the maps from reference cells, and refinement."""

from ..support.devices import export
from .blocks import Block
from .boxes import box
from .core import MeshCore
from .groups import Group
from .maps import AffineMaps, Geometry
from .mesh import Mesh, checked_mesh, detached, mesh_of

__all__ = [
    "AffineMaps",
    "Block",
    "Geometry",
    "Group",
    "Mesh",
    "MeshCore",
    "box",
    "checked_mesh",
    "detached",
    "mesh_of",
]
export(__name__)
