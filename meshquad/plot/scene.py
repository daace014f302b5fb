"""A picture as panels with a title and a key."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from .captions import ColourBar, Entry
from .panel import Panel


@dataclass
class Scene:
    """All that a picture shows.

    `key` is a legend or a colour bar. For an animation, `frames` names the layers that take turns.
    """

    title: str
    panels: list[Panel]
    notes: list[str] = field(default_factory=list)
    key: Sequence[Entry] | ColourBar | None = None
    frames: Sequence[Sequence[str]] = ()

    def __post_init__(self) -> None:
        if any(panel.too_fine for panel in self.panels):
            self.notes.append("The cells are too small to draw one by one")
