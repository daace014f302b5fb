"""Repairs that make a surface of triangles the boundary of a solid.

Cracks are stitched and pinholes capped here, since the libraries take neither without moving the rest. Manifold unites
bodies exactly, and fTetWild (Hu et al., 2020) rebuilds a surface that crosses itself, to within a small distance.
"""

import importlib
import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...mesh import Mesh
from ...mesh.blocks import first_rows, row_labels
from ...support.errors import MeshError
from ...support.functions import format_point
from ..arrays import components, equal_pairs
from ..polygons import turned_faces

# As shares of the diagonal:
ROUNDING = 1e-6  # a triangle that is narrower has no area
_CRACKS = (2e-6, 2e-5, 2e-4, 3e-3)  # the widths that are stitched, in turn
_SWELLING = 1e-5  # by which bodies grow while they are united, so that rounding does not keep them apart
_ENVELOPE = 1e-3  # within which a rebuilt surface lies

_NARROW = 0.1  # a crack is narrower than this share of its edges, and a crack or a pinhole of the body's thickness
_SPECK = 1e-5  # of the area: a smaller hole is a pinhole, however thin the body
_MOST_MISSING = 0.01  # of the area, in all pinholes or in one loose scrap
_COPIES = 12  # of a vertex, that it is compared with; longer chains of them still join
_SCRAP = 8  # triangles
_PASSES = 30  # of stitching at one width; each halves the vertices that are left on an edge
_TETWILD = (
    "import sys, numpy, pytetwild; given = numpy.load('given.npz').values();"
    "numpy.savez('made', *pytetwild.tetrahedralize(*given, epsilon=float(sys.argv[1]), num_opt_iter=3)[:2])"
)


class Surface(NamedTuple):
    """Triangles (T, 3) on points (P, 3). Those with the same label (T,) are in the same groups."""

    points: np.ndarray
    triangles: np.ndarray
    labels: np.ndarray

    def take(self, chosen: np.ndarray) -> "Surface":
        return Surface(self.points, self.triangles[chosen], self.labels[chosen])

    def plus(self, triangles: np.ndarray, labels: np.ndarray) -> "Surface":
        return Surface(self.points, np.r_[self.triangles, triangles], np.r_[self.labels, labels])

    def flipped(self, chosen: np.ndarray) -> "Surface":
        return self._replace(triangles=np.where(chosen[:, None], self.triangles[:, ::-1], self.triangles))

    def diagonal(self) -> float:
        return float(np.linalg.norm(np.ptp(self.points[self.triangles.ravel()], axis=0)))

    def normals(self) -> np.ndarray:
        """Give each triangle's normal (T, 3), as long as its area."""
        a, b, c = self.points[self.triangles.T]
        return np.cross(b - a, c - a) / 2

    def areas(self) -> np.ndarray:
        return np.linalg.norm(self.normals(), axis=1)

    def volumes(self) -> np.ndarray:
        """Give each triangle's signed share (T,) of the volume, by the divergence theorem."""
        firsts = self.points[self.triangles[:, 0]]
        return ((firsts - firsts.mean(0)) * self.normals()).sum(1) / 3

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the ends (3 T, 2) of the triangles' sides, and the number (3 T,) of the edge that each lies on."""
        ends = np.stack([self.triangles, np.roll(self.triangles, -1, 1)], 2).reshape(-1, 2)
        return ends, row_labels(np.sort(ends, 1))

    def rim(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the ends (R, 2) and the positions (R,) of the sides that have no neighbour."""
        ends, edges = self.sides()
        alone = np.flatnonzero(np.bincount(edges)[edges] == 1)
        return ends[alone], alone

    def patches(self) -> np.ndarray:
        """Number the parts (T,) that are joined across edges with just two triangles."""
        return components(len(self.triangles), equal_pairs(self.sides()[1]) // 3)


def closed(surface: Surface, name: str, repairs: list[str], narrow: float = ROUNDING) -> Surface:
    """Close a surface's cracks and pinholes, or refuse it as open. What was done is added to `repairs`.

    A triangle is left out, and its neighbours stitched, if it is narrower than the share `narrow` of the diagonal.
    """
    places = row_labels((surface.points + 0.0).view(np.int64))  # adding zero turns -0.0 into 0.0
    surface = surface._replace(triangles=first_rows(places)[places][surface.triangles])
    span = surface.diagonal()
    corners = surface.points[surface.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1)
    flat = 2 * surface.areas() <= longest * narrow * span
    if flat.all():
        raise MeshError(f"Cannot fill {name}: its triangles have no area.")
    if flat.any():
        repairs.append(f"left out {flat.sum():,} triangles of no area")
    surface = _without_repeats(surface.take(~flat), repairs)
    n_open = len(surface.rim()[1])
    if not n_open:
        return surface

    ends, edges = surface.sides()
    turned = turned_faces(ends, np.arange(len(ends)) // 3, equal_pairs(edges))
    thickness = 2 * abs(surface.flipped(turned).volumes().sum()) / surface.areas().sum()
    widths = np.clip(span * np.array(_CRACKS), 0, max(_NARROW * thickness, span * _CRACKS[0]))
    # Copies of one vertex go first, or they would be taken for junctions on each other's sides.
    surface, gaps = _welded(surface, widths[-1], plainly=True)
    widest = gaps.max(initial=0)
    for width in widths:
        for _ in range(_PASSES):
            surface, gaps = _welded(surface, width)
            if not len(gaps):
                surface, gaps = _split_at_junctions(surface, width)
            if not len(gaps):
                break
            widest = max(widest, gaps.max())
    if n_closed := n_open - len(surface.rim()[1]):
        repairs.append(f"stitched {abs(n_closed):,} edges at T-junctions and cracks, up to {widest:.2g} wide")
    return _capped(_without_scraps(_without_repeats(surface, repairs), repairs), thickness, name, repairs)


def _without_repeats(surface: Surface, repairs: list[str]) -> Surface:
    """Keep one of the triangles that coincide, or none of those that lie back to back between two bodies."""
    same = row_labels(np.sort(surface.triangles, 1))
    first = np.sort(first_rows(same))
    if len(first) == len(same):
        return surface
    senses = np.sign(np.roll(surface.triangles, 1, 1) - surface.triangles).sum(1)
    single, joined = surface.take(first), surface.take(first[np.bincount(same, senses)[same[first]] != 0])
    # A wall that is merely drawn from both sides leaves a hole.
    if len(joined.triangles) and len(joined.rim()[1]) <= len(single.rim()[1]):
        single = joined
    repairs.append(f"left out {len(same) - len(single.triangles):,} triangles that repeat others or lie between bodies")
    return single


def _welded(surface: Surface, width: float, plainly: bool = False) -> tuple[Surface, np.ndarray]:
    """Merge the vertices of the rim that are within `width`, and give the gaps that were closed too.

    They must also be close beside their longest sides or, `plainly`, beside their shortest.
    """
    ends, _ = surface.rim()
    if not len(ends):
        return surface, np.zeros(0)
    points, loose = surface.points, np.unique(ends)
    lengths = np.full(len(points), np.inf if plainly else 0.0)
    (np.minimum if plainly else np.maximum).at(lengths, ends, np.linalg.norm(np.diff(points[ends], axis=1), axis=2))
    reach = np.minimum(width, _NARROW * lengths[loose])
    gaps, nearest = KDTree(points[loose]).query(points[loose], k=range(2, min(_COPIES, len(loose)) + 1))
    near = gaps <= np.minimum(reach[:, None], reach[nearest])
    merged = components(len(points), loose[np.c_[near.nonzero()[0], nearest[near]]])
    triangles = first_rows(merged)[merged][surface.triangles]
    return surface._replace(triangles=triangles).take((triangles != np.roll(triangles, 1, 1)).all(1)), gaps[near]


def _split_at_junctions(surface: Surface, width: float) -> tuple[Surface, np.ndarray]:
    """Cut triangles in two where a vertex of the rim lies on a side of the rim. Give the gaps that were closed too."""
    ends, sides = surface.rim()
    if not len(ends):
        return surface, np.zeros(0)
    points, loose = surface.points, np.unique(ends)
    start, step = points[ends[:, 0]], points[ends[:, 1]] - points[ends[:, 0]]
    lengths = np.linalg.norm(step, axis=1)
    found = KDTree(points[loose]).query_ball_point(start + step / 2, lengths / 2)
    side, vertex = np.arange(len(ends)).repeat(list(map(len, found))), loose[np.concatenate(found).astype(int)]
    along = ((points[vertex] - start[side]) * step[side]).sum(1) / lengths[side] ** 2
    gaps = np.linalg.norm(points[vertex] - start[side] - along[:, None] * step[side], axis=1)
    inward = (0.5 - np.abs(along - 0.5)) * lengths[side]  # the distance from the nearer end
    foreign = (surface.triangles[sides[side] // 3] != vertex[:, None]).all(1)
    hits = np.flatnonzero(foreign & (gaps <= np.minimum(width, _NARROW * lengths[side])) & (2 * gaps < inward))
    # Each vertex goes to its nearest side, and each triangle takes one vertex, from the middle of a side.
    for key, cost in ((vertex, gaps), (sides[side] // 3, -inward)):
        hits = hits[np.argsort(cost[hits], kind="stable")]
        hits = hits[np.unique(key[hits], return_index=True)[1]]
    rows, corner = np.divmod(sides[side[hits]], 3)
    triangles, halves = surface.triangles.copy(), surface.triangles[rows]
    triangles[rows, corner] = halves[np.arange(len(rows)), (corner + 1) % 3] = vertex[hits]
    return surface._replace(triangles=triangles).plus(halves, surface.labels[rows]), gaps[hits]


def _without_scraps(surface: Surface, repairs: list[str]) -> Surface:
    """Leave out the few triangles that float beside a scan, or hang from one of its edges."""
    patches, areas = surface.patches(), surface.areas()
    small = (np.bincount(patches) <= _SCRAP) & (np.bincount(patches, areas) < _MOST_MISSING * areas.sum())
    scraps = small[patches] & np.isin(patches, patches[surface.rim()[1] // 3])
    if not scraps.any() or areas[scraps].sum() > _MOST_MISSING * areas.sum():
        return surface
    repairs.append(f"left out {scraps.sum():,} loose triangles, of area {areas[scraps].sum():.2g}")
    return surface.take(~scraps)


def _capped(surface: Surface, thickness: float, name: str, repairs: list[str]) -> Surface:
    """Cover each pinhole with a fan about its centre, or refuse the surface at its widest gap."""
    ends, sides = surface.rim()
    if not len(ends):
        return surface
    points, area = surface.points, surface.areas().sum()
    holes = np.unique(components(len(points), ends)[ends[:, 0]], return_inverse=True)[1]
    middles = points[ends].mean(1)
    centres = np.stack([np.bincount(holes, each) for each in middles.T], 1) / np.bincount(holes)[:, None]
    caps = Surface(np.r_[points, centres], np.c_[ends[:, ::-1], len(points) + holes], surface.labels[sides // 3])
    missing = np.bincount(holes, caps.areas())
    radii = 2 * missing / np.bincount(holes, np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1))
    whole = caps._replace(triangles=surface.triangles, labels=surface.labels).plus(caps.triangles, caps.labels)
    wide = (radii > _NARROW * thickness) & (missing > _SPECK * area)
    wide[holes[np.isin(caps.triangles[:, 2], whole.rim()[0])]] = True  # a rim that is no loop cannot be capped
    if wide.any() or missing.sum() > _MOST_MISSING * area:
        worst = np.lexsort([missing, wide])[-1]
        own = middles[holes == worst]
        where = format_point(own[np.linalg.norm(own - centres[worst], axis=1).argmin()])
        raise MeshError(
            f"Cannot fill {name}: it is not closed: there is a gap at {where}, about "
            f"{np.linalg.norm(np.ptp(points[ends[holes == worst].ravel()], axis=0)):.3g} across. "
            "Mend it, or use read() to work on the surface itself."
        )
    repairs.append(f"capped {len(missing):,} pinholes, of area {missing.sum():.2g}")
    return whole


def united(surface: Surface, shells: np.ndarray, bodies: list[list[int]], flaw: str) -> tuple[Surface, float]:
    """Give the boundary of the union of bodies, each an outer shell and its cavities. All shells face outwards.

    Give too the share of the diagonal within which its points are right. Narrower triangles are an artefact.
    """
    _require("manifold3d", flaw)
    manifold = importlib.import_module("manifold3d")
    normals = surface.normals()

    def solid(shell: int, swelling: float) -> object:
        own = np.flatnonzero(shells == shell)
        used, rows = np.unique(surface.triangles[own], return_inverse=True)
        rows = rows.reshape(-1, 3)
        # Each vertex moves so that the planes around it move by about the same distance.
        units = np.repeat(normals[own] / np.linalg.norm(normals[own], axis=1, keepdims=True), 3, 0)
        moments, sums = np.zeros((len(used), 3, 3)), np.zeros((len(used), 3, 1))
        np.add.at(moments, rows.ravel(), units[:, :, None] * units[:, None])
        np.add.at(sums, rows.ravel(), units[:, :, None])
        moves = np.linalg.solve(moments + 1e-2 * np.eye(3), sums)[..., 0]
        # The true positions are carried along, as properties of the vertices.
        both = np.c_[surface.points[used] + swelling * moves, surface.points[used]]
        return manifold.Manifold(manifold.Mesh64(both, rows.astype(np.uint64), face_id=own.astype(np.uint64)))

    def union(swelling: float) -> Surface:
        join, operation = manifold.Manifold.batch_boolean, manifold.OpType
        parts = [
            join([solid(outer, swelling), *(solid(each, -swelling) for each in cavities)], operation.Subtract)
            for outer, *cavities in bodies
        ]
        mesh = join(parts, operation.Add).to_mesh64()
        both = np.array(mesh.vert_properties)
        places = row_labels((both[:, :3] + 0.0).view(np.int64))
        triangles = first_rows(places)[places][np.array(mesh.tri_verts, int)]
        return Surface(both[:, 3:].copy(), triangles, surface.labels[np.array(mesh.face_id, int)])

    exact, swollen = union(0), union(_SWELLING * surface.diagonal())
    if exact.areas().sum() < (1 + 100 * _SWELLING) * swollen.areas().sum():  # no film of air is left between walls
        return exact, ROUNDING
    return swollen, 4 * _SWELLING


def rebuilt(surface: Surface, name: str, flaw: str, repairs: list[str]) -> Surface:
    """Give a sound surface near one that faces outwards but may cross itself."""
    import pyvista

    _require("pytetwild", flaw)
    origin, span = surface.points[surface.triangles[0, 0]], surface.diagonal()
    # In a process and a folder of its own, since it prints, writes files and may crash.
    with tempfile.TemporaryDirectory(prefix="meshquad-") as scratch:
        used, triangles = np.unique(surface.triangles, return_inverse=True)
        given = (surface.points[used] - origin) / span, triangles.reshape(-1, 3).astype(np.int32)
        np.savez(Path(scratch, "given"), *given)
        command = [sys.executable, "-P", "-c", _TETWILD, str(_ENVELOPE)]
        if subprocess.run(command, cwd=scratch, stdin=subprocess.DEVNULL, capture_output=True, check=False).returncode:
            raise MeshError(f"{flaw} It could not be rebuilt either.")
        with np.load(Path(scratch, "made.npz")) as made:
            points, cells = made.values()
    skin = Mesh(points, {"tetra": cells}, name=name).boundary()
    rows = skin.cells["triangle"]
    nearest = pyvista.PolyData.from_regular_faces(*given).find_closest_cell(skin.points[rows].mean(1))
    repairs.append(f"rebuilt it to within {_ENVELOPE * span:.2g}, since it crosses itself or has slivers")
    return Surface(origin + span * skin.points, rows, surface.labels[nearest])


def _require(library: str, flaw: str) -> None:
    if importlib.util.find_spec(library) is None:
        raise MeshError(
            f'{flaw} To have it repaired, install meshquad\'s extra "repair": pip install manifold3d pytetwild'
        )
