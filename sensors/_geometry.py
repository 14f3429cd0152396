"""Arrays of anchors."""

import numpy as np

from ssm.core.support.checks import Array, as_number, check_count


def zigzag(count: int, spacing: float = 350.0) -> Array:
    """Return the EMORF-II paper's array: anchor i at (spacing · i, spacing · (i mod 2))."""
    check_count(count, "count")
    if as_number(spacing, "spacing") <= 0:
        raise ValueError(f"spacing must be positive, not {spacing}")
    index = np.arange(count)
    return float(spacing) * np.column_stack([index, index % 2]).astype(np.float64)
