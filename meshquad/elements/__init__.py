"""Finite elements on a problem's mesh. Nothing here knows of a network."""

from .space import Batch, Space

__all__ = ["Batch", "Space"]
