"""Images of labels: MetaImage, NRRD and NIfTI. Each voxel with a label other than 0 is a cell in that label's region.

VTK decodes the voxels of MetaImage and NIfTI. A MetaImage's axes come from its header, as ITK takes them, since VTK
transposes their directions. Its NRRD reader is not used: it drops directions, and misreads text without a word.
"""

import math
import re
import zlib

import numpy as np

from ...cells import ELEMENTS
from ...support.errors import MeshError
from ...support.files import most_unpacked, too_compressed
from ..file_groups import MOST_VALUES, add_tags
from ..model import MeshBuilder, Unreadable
from .scanning.isolation import in_child
from .scanning.numbers import numbers
from .scanning.source import Source, as_name

_NRRD_TYPES = {"char": "int8", "short": "int16", "int": "int32", "longlong": "int64"}
_NRRD_TYPES |= {f"u{name}": f"u{dtype}" for name, dtype in _NRRD_TYPES.items()} | {"float": "f4", "double": "f8"}


def read_metaimage(source: Source, model: MeshBuilder) -> None:
    header = _header(re.split(rb"(?m)^(?=ElementDataFile)", source.start)[0], b"=")
    counts = _given(header, "dimsize").astype(int)
    dim = len(counts)
    spacing = _given(header, "elementspacing", "elementsize", default=np.ones(dim))
    directions = _given(header, "transformmatrix", "rotation", "orientation", default=np.eye(dim))
    origin = _given(header, "offset", "position", "origin", default=np.zeros(dim))
    named = re.search(rb"(?m)^ElementDataFile *=(?! *(?i:LOCAL)\s)(.*)", source.start)
    holder = source.beside(as_name(named[1])) if named else source
    values, _ = in_child("image", source.path, "metaimage", _generous_size(holder))
    _add_voxels(model, values, counts, origin, spacing[:, None] * directions.reshape(dim, dim))


def read_nrrd(source: Source, model: MeshBuilder) -> None:
    head, *body = re.split(rb"\n\r?\n", source.data, maxsplit=1)
    header = _header(head, b":")
    counts = _given(header, "sizes").astype(int)
    if "none" in header.get("spacedirections", ""):
        raise Unreadable("it has several values for each voxel. Export it as one map of labels")
    spacing = np.diag(_given(header, "spacings", default=np.ones(len(counts))))
    steps = _given(header, "spacedirections", default=spacing).reshape(len(counts), -1)
    origin = _given(header, "spaceorigin", default=np.zeros(steps.shape[1]))
    holder = source.beside(header["datafile"]) if "datafile" in header else source
    data = body[0] if holder is source else holder.path.read_bytes()
    encoding = header["encoding"].lower()
    if encoding in ("ascii", "text", "txt"):
        values = numbers(data)
    elif encoding in ("raw", "gzip", "gz") and header.get("byteskip", "0") == header.get("lineskip", "0") == "0":
        name = re.sub(r"signed|(?<=[gt]) int$|\s|_t$", "", header["type"].replace("unsigned", "u"))
        dtype = np.dtype(_NRRD_TYPES.get(name, name)).newbyteorder(">" if header.get("endian") == "big" else "<")
        size = math.prod(counts.tolist()) * dtype.itemsize
        if size > most_unpacked(_generous_size(holder)):
            raise MeshError(too_compressed(source.path, "crop it, or save it without compression"))
        if encoding != "raw":
            inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
            data = inflater.decompress(data, size + 1)
            if not inflater.eof:
                raise Unreadable("its voxels are cut short or damaged")
        values = np.frombuffer(data, dtype, size // dtype.itemsize)
    else:
        raise Unreadable(f'its encoding, "{encoding}", or its skipping of bytes is not supported. Save it with gzip')
    _add_voxels(model, values, counts, origin, steps)


def read_nifti(source: Source, model: MeshBuilder) -> None:
    values, (counts, frame) = in_child("image", source.path, "nifti", _generous_size(source))
    _add_voxels(model, values, np.array(counts), frame[:3, -1], frame[:3, :-1].T)


def _header(text: bytes, separator: bytes) -> dict[str, str]:
    """Read a header's entries. Keys are in small letters, without blanks."""
    entries = re.findall(rb"(?m)^([\w ]+)%b(.*)" % separator, text)
    return {key.decode().lower().replace(" ", ""): as_name(value) for key, value in entries}


def _given(header: dict[str, str], *keys: str, default: np.ndarray | None = None) -> np.ndarray:
    """Give the numbers under the first of these keys that the header has."""
    for key in keys:
        if key in header:
            return numbers(re.sub(r"[(),]", " ", header[key]).encode())
    if default is None:
        raise Unreadable("its header does not give its size")
    return default


def _generous_size(source: Source) -> int:
    """Give the size by which an image's limits go. It is above the file's, since labels shrink far more than meshes."""
    return 10 * source.path.stat().st_size + (4 << 20)


def _add_voxels(
    model: MeshBuilder, values: np.ndarray, counts: np.ndarray, origin: np.ndarray, steps: np.ndarray
) -> None:
    """Add the labelled voxels. The first has its centre at `origin`, and `steps` (d, D) lead to its neighbours."""
    if len(counts) not in (2, 3) or len(values) != math.prod(counts):
        raise Unreadable("it is not an image of two or three dimensions with one value for each voxel")
    kept = np.flatnonzero(values)
    model.check_limit(len(kept))
    labels = values[kept]
    if not len(kept):
        raise Unreadable("all its voxels are 0, which is the background")
    if (labels != labels.astype(np.int64)).any() or len(np.unique(labels)) > MOST_VALUES:
        raise Unreadable("it holds grey values, and not labels. Segment it first")
    kind = "hexahedron" if len(counts) == 3 else "quad"
    shape = counts[::-1] + 1  # of the lattice of corners
    firsts = np.ravel_multi_index(np.unravel_index(kept, counts[::-1]), shape)
    offsets = np.ravel_multi_index(tuple(ELEMENTS[kind].nodes.astype(int).T[::-1]), shape)
    used, rows = np.unique(firsts[:, None] + offsets, return_inverse=True)
    model.add_points(origin + (np.stack(np.unravel_index(used, shape)[::-1], 1) - 0.5) @ steps)
    labels = labels.astype(np.int64)
    model.add(kind, rows.reshape(len(kept), -1), labels, {"label": labels})
    add_tags(model)
