"""STEP assemblies whose parts are in other files. gmsh would leave those parts out without a word."""

import re

from ...support.errors import MeshError, listing

_DOCUMENT = re.compile(
    r"\b(?:DOCUMENT_FILE|APPLIED_EXTERNAL_IDENTIFICATION_ASSIGNMENT|EXTERNAL_SOURCE\s*\(\s*IDENTIFIER)\s*\(\s*'([^']+)'"
)
# A part may also refer to its drawing or to a standard, and those hold no geometry.
_PART = re.compile(
    r"(?i).*\.(ste?p|stp[xz]|p21|ige?s|jt|x_[tb]|sat|cat(part|product)|sld(prt|asm)|prt|asm|ipt|iam|par)"
)
_OWN_NAME = re.compile(r"\bFILE_NAME\s*\(\s*'([^']*)'")
_GEOMETRY = re.compile(r"\b(ADVANCED_FACE|FACE_SURFACE|POLY_LOOP|GEOMETRIC_(CURVE_)?SET)\s*\(")
_USAGE = "NEXT_ASSEMBLY_USAGE_OCCURRENCE"


def check_self_contained(text: str, name: str) -> None:
    """Refuse a STEP file that takes some or all of its geometry from other files."""
    documents = dict.fromkeys(each.replace("\n", "") for each in _DOCUMENT.findall(text))
    if not documents:
        return
    links = [each for each in documents if each not in _OWN_NAME.findall(text)]
    if _GEOMETRY.search(text):
        # A lone part that has its geometry names another file only as its origin.
        links = [each for each in links if _PART.fullmatch(each) and _USAGE in text]
    if links:
        raise MeshError(
            f"Cannot mesh {name}: it is an assembly that links to other files for its parts: {listing(links)}. "
            "Links are not followed. Export the assembly as one STEP file, or mesh each part's own file."
        )
