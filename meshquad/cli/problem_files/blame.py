"""Finding the entry of a problem file that an error from the library speaks of.

Such an error does not carry a key, so its message is searched for each entry's key, group and text.
"""

import re
from typing import Any

from .keys import GROUP_KEYS, MESH_KEYS
from .typed_toml import Keys, leaves

_CHECKED_APART = ("mesh", "version", "problem", *MESH_KEYS, *GROUP_KEYS)  # whose errors are given their line at once
_SECTIONS_OF_ARGUMENTS = ("solver", "evolve", "eigenmodes")
_QUOTED_LENGTH = 70  # messages cut a longer formula short


def culprit(values: dict[str, Any], message: str) -> Keys:
    """Find the entry that a message names best, or the section of several such. If none stands out, give no keys."""
    # What follows the suggestion names the entries that are right.
    said = re.split(r" Did you mean | Its groups: ", message)[0].lower()
    scores: dict[Keys, int] = {(): 0}
    for keys, value in leaves((), values):
        if keys[0].lower() not in _CHECKED_APART:
            scores[keys] = max(_score(keys, value, said), scores.get(keys, 0))
    highest = max(scores.values())
    best = [keys for keys, score in scores.items() if score == highest]
    if len(best) == 1:
        return best[0]
    sections = {keys[:1] for keys in best}
    if len(sections) == 1:
        return sections.pop()
    return ()


def _score(keys: Keys, value: object, said: str) -> int:
    """Say how well a message names an entry. Its group or its text, in quotes, tells more than its key."""
    argument, *groups = (key.lower() for key in keys)
    if argument in _SECTIONS_OF_ARGUMENTS and groups:
        argument, *groups = groups
    score = 0
    if re.search(rf"\b{re.escape(argument)}\b", said):
        score += 1
    if any(f'"{group}"' in said for group in groups):
        score += 2
    if isinstance(value, str) and f'"{value.lower()}"'[:_QUOTED_LENGTH] in said:
        score += 2
    return score
