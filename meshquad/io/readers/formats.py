"""The formats: their extensions, how each starts, and their readers."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..model import MeshBuilder
from . import (
    abaqus,
    cdb,
    cgns,
    comsol,
    dolfin,
    exodus,
    freefem,
    gambit,
    images,
    kratos,
    lsdyna,
    med,
    medit,
    msh,
    nastran,
    netgen,
    obj,
    off,
    openfoam,
    others,
    ply,
    stl,
    su2,
    tecplot,
    tetgen,
    unv,
    xdmf,
)
from .scanning.source import Source
from .vtk import legacy, xml


class Format(NamedTuple):
    extensions: str
    read: Callable[[Source, MeshBuilder], None]
    signature: bytes | None = None  # a pattern that the head of the text matches
    hint: bytes | None = None  # one that other formats match too, so that it counts only with the extension

    def is_named(self, name: str) -> bool:
        """Say whether a file's name has one of the extensions."""
        return name.lower().removesuffix(".gz").endswith(tuple(self.extensions.split()))

    def fits(self, source: Source) -> bool:
        """Say whether the head of a file's text looks like this format."""
        patterns = [self.signature, self.hint] if self.is_named(source.path.name) else [self.signature]
        return any(re.search(each, source.head, re.IGNORECASE | re.MULTILINE) for each in patterns if each)


def _through_meshio(name: str, extensions: str, signature: bytes | None = None) -> dict[str, Format]:
    return {name: Format(extensions, partial(others.read, name), signature)}


_COMMENTS = rb"\A(?:#.*\n\s*)*"
# Of formats that fit equally, the first is taken.
FORMATS = {
    "gmsh": Format(".msh .msh2 .msh4", msh.read, rb"^[ \t]*\$MeshFormat\s"),
    "vtk": Format(".vtk", legacy.read, rb"\A# *vtk DataFile"),
    "vtu": Format(".vtu .vtp .vts .vtr .vti .pvtu .pvtp .pvts .pvtr .pvti .vtm", xml.read, rb"<VTKFile\s"),
    "xdmf": Format(".xdmf .xmf .xdmf3 .xmf3", xdmf.read, rb"<Xdmf[\s>]"),
    "medit": Format(".mesh .meshb", medit.read, _COMMENTS + rb"MeshVersionFormatted"),
    "exodus": Format(".e .exo .ex2 .exii .gen .g", exodus.read),
    "med": Format(".med .rmed .mmed", med.read),
    "ply": Format(".ply", ply.read, rb"\Aply\s+(?:format|comment)"),
    "off": Format(".off", off.read, _COMMENTS + rb"(?:ST)?C?N?OFF\s"),
    "stl": Format(".stl", stl.read, rb"\Asolid.*\s+facet\s"),
    "su2": Format(".su2", su2.read, rb"^[ \t]*NDIME[ \t]*="),
    "lsdyna": Format(
        ".k .key .dyn", lsdyna.read, rb"^\*(?:KEYWORD|ELEMENT_(?:SOLID|T?SHELL|BEAM))", rb"^\*(?:NODE|PART)"
    ),
    "abaqus": Format(".inp", abaqus.read, rb"^\*(?:heading|node|part)[ \t]*(?:,|$)"),
    "nastran": Format(".bdf .nas .fem .blk", nastran.read, rb"^(?:BEGIN BULK|CEND\s|GRID\*?[ \t,]+\d)"),
    "obj": Format(".obj", obj.read, rb"^v(?:[ \t]+[-+.\d]\S*){3}"),
    "mdpa": Format(".mdpa", kratos.read, rb"^[ \t]*Begin (?:ModelPartData|Properties|Nodes)\b"),
    "netgen": Format(".vol", netgen.read, _COMMENTS + rb"mesh3d\s"),
    "unv": Format(".unv .uff", unv.read, rb"\A-1[ \t]*\n\s*\d+[ \t]*$"),
    "cdb": Format(".cdb", cdb.read, rb"^[ \t]*(?:NBLOCK[ \t]*,|/COM,[ \t]*ANSYS RELEASE)"),
    "cgns": Format(".cgns", cgns.read),
    "tecplot": Format(".dat .tec .plt", tecplot.read, rb"^[ \t]*(?:TITLE.*)?VARIABLES[ \t]*="),
    "tetgen": Format(".ele .node", tetgen.read),
    "dolfin-xml": Format(".xml", dolfin.read, rb"<dolfin[\s>]"),
    "comsol": Format(".mphtxt", comsol.read, rb"^\d+ Mesh[ \t]*(?:#|$)"),
    "gambit": Format(".neu", gambit.read, rb"\ACONTROL INFO|^\*\* GAMBIT NEUTRAL FILE"),
    "freefem": Format(".msh", freefem.read, hint=rb"\A\d+(?:[ \t]+\d+){2}\s*\n\s*(?:\S+[ \t]+){2,3}-?\d+[ \t]*$"),
    "openfoam": Format(".foam .openfoam", openfoam.read),
    "metaimage": Format(".mha .mhd", images.read_metaimage, rb"\AObjectType *= *Image"),
    "nrrd": Format(".nrrd .nhdr", images.read_nrrd, rb"\ANRRD000"),
    "nifti": Format(".nii", images.read_nifti),
    **_through_meshio("ansys", "", rb'\A\([012]\s+["\d]'),
    **_through_meshio("avsucd", ".avs", _COMMENTS + rb"\d+(?:[ \t]+\d+){4}[ \t]*\n\s*\d+(?:[ \t]+\S+){3}[ \t]*$"),
    **_through_meshio("flac3d", ".f3grid"),
    **_through_meshio("h5m", ".h5m"),
    **_through_meshio("hmf", ".hmf"),
    **_through_meshio("neuroglancer", ""),
    **_through_meshio("permas", ".post .dato"),
    **_through_meshio("ugrid", ".ugrid"),
    **_through_meshio("wkt", ".wkt"),
}
_HDF5_MARKS = {"med": b"ENS_MAA", "exodus": b"num_el_blk", "cgns": b"CGNSLibraryVersion"}

# What else comes under a mesh file's name, and what to do about it.
_FOREIGN = {
    rb"version https://git-lfs": 'is a Git LFS pointer, not the mesh itself. Fetch it with "git lfs pull"',
    rb"MFEM ": "is in MFEM's own format, which is not supported. Save it as .vtk",
    rb"(?i)<!doctype html|<html": "is a web page. Download the raw file",
    rb"ISO-10303|DBRep_Drawable|CASCADE Topology": "is a geometry, not a mesh. Mesh it with generate()",
    rb"(?s)(?://[^\n]*\s+)*(?:SetFactory|Point|Merge|Include|SystemCall|Printf)\s*[(\"]": (
        "is a gmsh script, which reading never runs. To run it, name it .geo and use generate()"
    ),
    rb"#!TDV|#!SZPLT": "is one of Tecplot's binary files, which are not supported. Write it as ASCII",
    rb"\$NOD\s": "is in version 1 of gmsh's format, which is not supported. Save it as 4.1 or 2.2",
}


def by_extension(name: str) -> list[str]:
    return [key for key, each in FORMATS.items() if each.is_named(name)]


def by_content(source: Source) -> list[str]:
    """List the formats that a file's content fits."""
    start = source.start[:8]
    if start.startswith(b"\x89HDF"):
        return [name for name, mark in _HDF5_MARKS.items() if mark in source.data]
    if stl.is_binary(source):
        return ["stl"]
    if start[:3] == b"CDF" and start[3:4] in b"\1\2\5":
        return ["exodus"]
    if re.fullmatch(rb"\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04]", start):  # a 1, and then the version
        return ["medit"]
    return [name for name, each in FORMATS.items() if each.fits(source)]


def what_else(source: Source) -> str | None:
    """Say what a file is that is plainly no mesh, as the rest of a sentence."""
    if source.start.startswith(b"PK\3\4"):
        return "is a zip archive. Unpack it first"
    if source.is_gzipped and source.start.startswith((b"\x89HDF", b"\x1f\x8b")):
        return "is compressed with gzip. Unpack it first"
    return next((what for pattern, what in _FOREIGN.items() if re.match(pattern, source.head)), None)
