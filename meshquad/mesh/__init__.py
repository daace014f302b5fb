"""Meshes: cells, groups, topology, the maps from reference cells, and refinement."""

from ..support.devices import export
from .blocks import Block
from .boxes import box
from .groups import Group
from .maps import AffineMaps, Geometry
from .mesh import Mesh, checked_mesh, detached

__all__ = [
    "AffineMaps",
    "Block",
    "Geometry",
    "Group",
    "Mesh",
    "box",
    "checked_mesh",
    "detached",
]
export(__name__)
