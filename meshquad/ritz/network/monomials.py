"""The compiled arithmetic of `SingularJets`, before and after NumPy's logarithms and powers.

`planes` (S, 4, 3) holds each singularity's origin and the two rows of its frame, and then its blur, 1 for a pole, and
its material or -1. Both kernels work on the points from `start` on, as many as `w` (S, 6, n) has: whole blocks.
"""

from numpy import ndarray

from ...support.kernels import kernel
from ...support.lanes import LANES, at_least, below, kept, load, store, zeros
from .features import JUST_INSIDE


@kernel
def coordinates(planes: ndarray, x: ndarray, start: int, w: ndarray) -> None:
    """Fill `w` with w's two parts, |w|², the two parts of d(log w)/dz, and 0 at the corner itself or else 1."""
    for s in range(len(planes)):
        for k in range(0, w.shape[2], LANES):
            p = q = zeros(x)
            for axis in range(len(x)):
                arm = load(x, (axis, start + k)) - planes[s, 0, axis]
                p += planes[s, 1, axis] * arm
                q += planes[s, 2, axis] * arm
            corner = below(at_least(p * p, q * q), planes[s, 3, 0] * planes[s, 3, 0])
            away = 1.0 - corner
            p, q = p * away + JUST_INSIDE * corner, kept(q, away)
            # w = z v, with v = 1 at a pole and 1 / (z - 1) at a corner. The rate is then v / z, or minus that.
            square = p * p + q * q
            r, t, scale = zeros(x) + 1.0, zeros(x), 1.0 / square
            if not planes[s, 3, 1]:
                far = 1.0 / ((p - 1.0) * (p - 1.0) + q * q)
                r, t, scale = (p - 1.0) * far, -1.0 * q * far, -1.0 * scale
            store(w, (s, 0, k), p * r - q * t)
            store(w, (s, 1, k), p * t + q * r)
            store(w, (s, 2, k), square * (r * r + t * t))
            store(w, (s, 3, k), (r * p + t * q) * scale)
            store(w, (s, 4, k), (t * p - r * q) * scale)
            store(w, (s, 5, k), away)


@kernel
def assemble(
    planes: ndarray,
    monomials: ndarray,
    functions: ndarray,
    entries: ndarray,
    w: ndarray,
    sizes: ndarray,
    turns: ndarray,
    materials: ndarray,
    work: ndarray,
    jets: ndarray,
    start: int,
) -> None:
    """Add up the functions. `w` now begins with log |w|² and arg w, and `work` is (monomials, 6, LANES).

    A row of `functions` has its singularity, its row of `jets`, its offset, and where its `entries` begin and end.
    An entry has a monomial and the two parts of the factor on it. A row of `monomials` is a `_Monomial`, whose size
    is in `sizes`, and the tangent of half of whose angle is in `turns`.
    """
    for k in range(0, w.shape[2], LANES):
        # Each monomial, as f + i g, and its derivatives along the two axes of z.
        for n in range(len(monomials)):
            owner, a, b = int(monomials[n, 0]), monomials[n, 1], monomials[n, 2]
            t = load(turns, (n, k))
            scale = load(sizes, (n, k)) / (1.0 + t * t)
            f, g = scale * (1.0 - t * t), scale * (t + t)
            p = q = zeros(w)  # what a logarithm adds to the derivative in log w
            if monomials[n, 3]:  # logarithmic
                p, q, log, angle = f, g, 0.5 * load(w, (owner, 0, k)), load(w, (owner, 1, k))
                f, g = p * log - q * angle, p * angle + q * log
            r, s = load(w, (owner, 3, k)), load(w, (owner, 4, k))
            if monomials[n, 4]:  # flat at the corner
                r, s = r * load(w, (owner, 5, k)), s * load(w, (owner, 5, k))
            # The derivatives in log |w| and, but for a factor i, in arg w. Those along z's two axes follow.
            radial_f, radial_g, round_f, round_g = (a + b) * f + p, (a + b) * g + q, (a - b) * f + p, (a - b) * g + q
            store(work, (n, 0), f)
            store(work, (n, 1), g)
            store(work, (n, 2), radial_f * r - round_g * s)
            store(work, (n, 3), radial_g * r + round_f * s)
            store(work, (n, 4), -1.0 * (radial_f * s + round_g * r))
            store(work, (n, 5), round_f * r - radial_g * s)
        # Each function, as the real part of a sum of those.
        for i in range(len(functions)):
            owner, row = int(functions[i, 0]), int(functions[i, 1])
            value = along = across = zeros(w)
            for entry in range(int(functions[i, 3]), int(functions[i, 4])):
                n, real, imaginary = int(entries[entry, 0]), entries[entry, 1], entries[entry, 2]
                value += real * load(work, (n, 0)) - imaginary * load(work, (n, 1))
                along += real * load(work, (n, 2)) - imaginary * load(work, (n, 3))
                across += real * load(work, (n, 4)) - imaginary * load(work, (n, 5))
            if planes[owner, 3, 2] >= 0:  # it is zero outside one material
                gap = load(materials, (start + k,)) - planes[owner, 3, 2]
                inside = below(gap * gap, 0.5)
                value, along, across = kept(value, inside), kept(along, inside), kept(across, inside)
            store(jets, (row, 0, start + k), value + functions[i, 2])
            for axis in range(jets.shape[1] - 1):
                slope = planes[owner, 1, axis] * along + planes[owner, 2, axis] * across
                store(jets, (row, 1 + axis, start + k), slope)
