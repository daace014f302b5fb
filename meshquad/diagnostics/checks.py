"""The check of a quadrature that diagnostics and pictures share."""

from ..quadrature import Quadrature
from ..support.errors import MeshquadError, listing


def checked_quadrature(quadrature: object) -> Quadrature:
    """Refuse anything but a `Quadrature` over a mesh alone."""
    if not isinstance(quadrature, Quadrature):
        raise MeshquadError(f'Expected a Quadrature, such as Quadrature(mesh, "P2"), not {type(quadrature).__name__}.')
    if quadrature.extra:
        raise MeshquadError(
            f"Diagnostics and pictures take a quadrature over the mesh alone, but this one has extra coordinates: "
            f"{listing(quadrature.extra)}. Make one without extra=."
        )
    return quadrature
