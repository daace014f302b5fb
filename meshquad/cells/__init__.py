"""Reference cells (`Shape`) and the cell types that map them into space (`Element`)."""

from .elements import ELEMENTS, Element, element_like, linear_element
from .gauss import gauss_rule
from .shapes import SHAPES, Shape
from .splits import Child, Cut, cuts, regular_children

__all__ = [
    "ELEMENTS",
    "SHAPES",
    "Child",
    "Cut",
    "Element",
    "Shape",
    "cuts",
    "element_like",
    "gauss_rule",
    "linear_element",
    "regular_children",
]
