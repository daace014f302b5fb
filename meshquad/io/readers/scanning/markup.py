"""XML, whatever it declares about its encoding."""

import re
from xml.etree import ElementTree

from ...model import Unreadable


def parse_xml(text: bytes) -> ElementTree.Element:
    """Parse UTF-8 text. Entities that name other files are not fetched, and an error gives only its line."""
    try:
        return ElementTree.fromstring(re.sub(rb"\A\s*<\?xml[^>]*>", b"", text))
    except ElementTree.ParseError as error:
        raise Unreadable(f"its XML is cut short or damaged, at line {error.position[0]}") from None
