"""The smoothed covariance of each state with the one before, for a filter with `details`."""

from ssm.core.algebra.linalg import copy, gram, multiply
from ssm.core.algebra.space import find_transport
from ssm.core.native import Entry, Hook, Matrix, Struct
from ssm.core.support.checks import Array

from .backward import Backward


class _Lags(Struct):
    """`rows` has one for each step of the run. Those before `next` are still to come."""

    rows: Matrix
    next: int
    carried: Matrix
    root: Matrix
    product: Matrix


@Entry
def _write_lag(lags: _Lags, backward: Backward) -> None:
    """Cov(xₜ, xₜ₋₁) = rootₜᵀ Σₜ gainₜ rootₜ₋₁. All but the last factor is `carried` from step t."""
    link, space, size = backward.link, backward.space, lags.root.rows
    copy(link.root, lags.root)
    if space.rotates:  # As the smoothed covariance is, it is for offsets from the smoothed means.
        multiply(backward.whitened.mean, link.root, lags.product)
        find_transport(space, 1.0, lags.product)
        multiply(link.root, space.group.forth, lags.root)
    multiply(lags.carried, lags.root, lags.product)
    for i in range(size if lags.next < lags.rows.rows else 0):
        for j in range(size):
            lags.rows[lags.next, i * size + j] = lags.product[i, j]
    multiply(backward.whitened.cov, link.gain, lags.product)
    gram(lags.root, lags.product, lags.carried)
    lags.next -= 1


def lag_writer(lags: Array) -> Hook:
    """Return a hook that fills all of `lags`, (T, n, n), but the first, in one backward pass."""
    steps, size, _ = lags.shape
    carried, root, product, rows = (Matrix(size, size) for _ in range(4))
    rows.share(lags.reshape(steps, size**2))
    settings = _Lags(rows=rows, next=steps, carried=carried, root=root, product=product)
    return Hook.to(_write_lag, settings)
