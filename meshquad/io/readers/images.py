"""Images of labels: MetaImage, NRRD and NIfTI. Each voxel with a label other than 0 is a cell in that label's region.

VTK decodes the voxels. The axes of the first two formats come from their headers, by ITK's conventions, since VTK's
readers drop or transpose a direction.
"""

import math
import re

import numpy as np

from ...cells import ELEMENTS
from ..file_groups import MOST_VALUES, add_tags
from ..model import Model, Unreadable
from .scanning.isolation import in_child
from .scanning.numbers import numbers
from .scanning.source import Source, as_name


def read_metaimage(source: Source, model: Model) -> None:
    header = _header(source, rb"=", rb"(?m)(?<=^ElementDataFile)")
    counts = _given(header, "dimsize").astype(int)
    dim = len(counts)
    spacing = _given(header, "elementspacing", "elementsize", default=np.ones(dim))
    directions = _given(header, "transformmatrix", "rotation", "orientation", default=np.eye(dim))
    origin = _given(header, "offset", "position", "origin", default=np.zeros(dim))
    values, _ = _decoded(source, "metaimage", header.get("elementdatafile", "LOCAL"))
    _add_voxels(model, values, counts, origin, spacing[:, None] * directions.reshape(dim, dim))


def read_nrrd(source: Source, model: Model) -> None:
    header = _header(source, rb":", rb"\n\r?\n")
    counts = _given(header, "sizes").astype(int)
    if "none" in header.get("spacedirections", ""):
        raise Unreadable("it has several values for each voxel. Export it as one map of labels")
    spacing = np.diag(_given(header, "spacings", default=np.ones(len(counts))))
    steps = _given(header, "spacedirections", default=spacing).reshape(len(counts), -1)
    origin = _given(header, "spaceorigin", default=np.zeros(steps.shape[1]))
    values, _ = _decoded(source, "nrrd", header.get("datafile", "LOCAL"))
    _add_voxels(model, values, counts, origin, steps)


def read_nifti(source: Source, model: Model) -> None:
    values, (counts, frame) = _decoded(source, "nifti", "LOCAL")
    _add_voxels(model, values, np.array(counts), frame[:3, -1], frame[:3, :-1].T)


def _header(source: Source, separator: bytes, end: bytes) -> dict[str, str]:
    """Read the entries up to the line on which `end` matches. Keys are in small letters, without blanks."""
    found = re.search(end + rb"(?:(?<!\n).*)?", source.start)
    entries = re.findall(rb"(?m)^([\w ]+)%b(.*)" % separator, source.start[: found.end() if found else None])
    return {key.decode().lower().replace(" ", ""): as_name(value) for key, value in entries}


def _given(header: dict[str, str], *keys: str, default: np.ndarray | None = None) -> np.ndarray:
    """Give the numbers under the first of these keys that the header has."""
    for key in keys:
        if key in header:
            return numbers(re.sub(r"[(),]", " ", header[key]).encode())
    if default is None:
        raise Unreadable("its header does not give its size")
    return default


def _decoded(source: Source, format: str, data_file: str) -> tuple[np.ndarray, tuple]:
    """Give the voxels' values, the first axis running fastest, and what else the child process found."""
    holder = source if data_file.upper() == "LOCAL" else source.beside(data_file)
    # Labels shrink far more than meshes do, so the limits are those of a larger file.
    return in_child("image", source.path, format, size=10 * holder.path.stat().st_size + (4 << 20))


def _add_voxels(model: Model, values: np.ndarray, counts: np.ndarray, origin: np.ndarray, steps: np.ndarray) -> None:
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
