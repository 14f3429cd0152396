"""Finding the low ranks, once: of R's correlations, and of what an integrator leaves over."""

import numpy as np

from ssm.core.binding.sources import NoiseParts
from ssm.core.support.checks import Array

from .._gaussian.transform import Points, Transform

MOST_RANK = 8
ROUNDING = 1e-13
"""A correlation within this of the factors' is the same."""


def _own_shares(correlation: Array) -> tuple[Array, int] | None:
    """Return the diagonal part, NaN where it is not known, and the rank of the rest.

    Elimination with pivots off the diagonal, each channel used once, never reads the diagonal
    part. So that is all that it leaves of the channels that it has not used.
    """
    rest, unused = correlation.copy(), np.ones(len(correlation), bool)
    for rank in range(MOST_RANK + 1):
        sizes = np.abs(rest)
        np.fill_diagonal(sizes, 0.0)
        i, j = divmod(int(sizes.argmax()), len(rest))
        if sizes[i, j] <= ROUNDING:
            return np.where(unused, rest.diagonal(), np.nan), rank
        rest -= np.outer(rest[:, j], rest[i] / rest[i, j])
        rest[[i, j]] = rest[:, [i, j]] = unused[[i, j]] = False
    return None


def find_loadings(covariance: Array, parts: NoiseParts | None) -> Array | None:
    """Return F, (r, m), such that FᵀF has R's correlations off the diagonal; or None.

    It is a candidate, which the kernels hold against each R that they meet.
    """
    variances = covariance.diagonal()
    if not variances.all():
        return None
    deviations = np.sqrt(variances)
    if parts:
        return np.asarray(parts[1].T / deviations)
    if np.count_nonzero(covariance) == len(covariance):
        return np.zeros((0, len(covariance)))
    correlation = covariance / deviations / deviations[:, None]
    if not (found := _own_shares(correlation)):
        return None
    own, rank = found
    loadings, left = np.zeros((rank, len(own))), np.nan_to_num(1 - own)
    for row in loadings:  # Cholesky's method, with pivots where the diagonal is known.
        k = left.argmax()
        if left[k] <= ROUNDING:
            return None
        column = correlation[k] - loadings[:, k] @ loadings
        column[k] = left[k]
        row[:] = column / np.sqrt(left[k])
        left = left - row**2
    return loadings


def find_reduction(sensing: Transform) -> Array | None:
    """Return the fewest rows T with Ω = (T δ)ᵀ (T δ) for every spread δ; None if Ω may be negative.

    The leftover is (I − Z Zᵀ diag w) δ, and a rule's δ has no mean.
    """
    unit, weights = sensing.unit.array, sensing.weights.vector
    leftover = np.eye(len(unit)) - unit @ sensing.weighted_unit.array.T
    if isinstance(points := sensing.integrate.settings, Points):
        leftover -= np.outer(leftover.sum(axis=1), points.mean_weights.vector)
    values, vectors = np.linalg.eigh(leftover.T * weights @ leftover)
    kept = np.abs(values) > ROUNDING * max(values[-1], 1.0)
    return None if (values[kept] < 0).any() else (vectors[:, kept] * np.sqrt(values[kept])).T


def may_be_indefinite(sensing: Transform) -> bool:
    """Whether the integrator's negative weights can make Ω negative."""
    weights = sensing.weights.vector
    return bool(weights.min() < 0) and (len(weights) > 500 or find_reduction(sensing) is None)
