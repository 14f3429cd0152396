"""Between degrees on the WGS 84 ellipsoid and metres."""

import numpy as np
from numpy.typing import NDArray

from ssm.logs._log import Log

_EARTH = 6.3e6  # Metres. Transmitters nearer to the origin than this are not in ECEF.
Origin = tuple[float, float, float]
"""The latitude, longitude and height from which metres count east, north and up."""


def to_metres(degrees: NDArray[np.float64], origin: Origin | None) -> NDArray[np.float64]:
    """Turn rows of latitude, longitude and perhaps height into metres; ECEF without an origin."""
    import pymap3d

    latitude, longitude, *rest = degrees.T
    height = rest[0] if rest else np.zeros(len(degrees))
    if origin is None:
        return np.column_stack(pymap3d.geodetic2ecef(latitude, longitude, height))
    axes = pymap3d.geodetic2enu(latitude, longitude, height, *origin)
    return np.column_stack(axes[: degrees.shape[1]])


def to_degrees(metres: NDArray[np.float64], origin: Origin | None) -> NDArray[np.float64]:
    """Undo `to_metres`."""
    import pymap3d

    if origin is None:
        return np.column_stack(pymap3d.ecef2geodetic(*metres.T))
    if metres.shape[1] == 3:
        return np.column_stack(pymap3d.enu2geodetic(*metres.T, *origin))
    # Points with no height lie on the ellipsoid, which falls away beneath the origin's plane.
    above = pymap3d.enu2geodetic(*metres.T, np.zeros(len(metres)), *origin)[2]
    return np.column_stack(pymap3d.enu2geodetic(*metres.T, origin[2] - above, *origin)[:2])


def on_earth(log: Log) -> bool:
    if log.transmitters is None:
        return log.origin is not None
    return bool(np.median(np.linalg.norm(log.transmitters, axis=1)) > _EARTH)


def earth_columns(log: Log, positions: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
    """Return latitude, longitude and, in 3-D, altitude; or nothing for a log off the Earth."""
    if not on_earth(log):
        return {}
    degrees = to_degrees(positions, log.origin)
    return dict(zip(("latitude", "longitude", "altitude"), degrees.T, strict=False))
