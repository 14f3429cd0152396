"""Arrays of anchors."""

import numpy as np

from ssm.core.support.checks import Array, as_number, check_count

FLATNESS = 0.02
"""An array is flat when its thickness is below this share of its extent."""


def zigzag(count: int, spacing: float = 350.0) -> Array:
    """Return the EMORF-II paper's array: anchor i at (spacing · i, spacing · (i mod 2))."""
    check_count(count, "count")
    if as_number(spacing, "spacing") <= 0:
        raise ValueError(f"spacing must be positive, not {spacing}")
    index = np.arange(count)
    return float(spacing) * np.column_stack([index, index % 2]).astype(np.float64)


def flat_normal(anchors: Array) -> Array | None:
    """Return the normal of the plane (in 2-D, the line) that all anchors lie in, if any."""
    offsets = anchors - anchors.mean(axis=0)
    spreads, axes = np.linalg.eigh(offsets.T @ offsets)
    return axes[:, 0] if spreads[0] <= FLATNESS**2 * spreads[-1] else None
