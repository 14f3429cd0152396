"""The Rauch-Tung-Striebel pass, and the lag-one covariances. It calls no model."""

import numpy as np

from ssm.core.algebra.linalg import add, add_gram, copy, fill, gram, multiply
from ssm.core.algebra.space import Space, find_transport, normalize, plus, recentre
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel
from ssm.core.support.checks import Array

from .._gaussian.predict import Estimate, new_estimate
from .._step.lockout import was_lost
from .._step.single import tidy
from .._step.table import Table, write_state
from .forward import BackwardKernel, pop_backward_kernel
from .history import History


class RTSPass(Struct):
    """`whitened` is z given all readings, for the next row to be done. It starts as N(0, I)."""

    space: Space
    whitened: Estimate
    backward: BackwardKernel
    history: History
    state: Estimate
    write_lag: Hook
    shift: Matrix
    product: Matrix
    filtered: Matrix
    lost: bool = False
    """Whether the filter had lost its target in the row last done."""


def new_rts_pass(
    space: Space, last: Estimate, backward: BackwardKernel, history: History, write_lag: Hook
) -> RTSPass:
    """Start from the filter's `last` belief, unless the last `backward` is more precise."""
    size = len(space.kinds.vector)
    whitened, state = new_estimate(size), new_estimate(size)
    whitened.cov.fill(np.eye(size))
    state.time = np.nan if backward.own else last.time
    state.mean.fill(last.mean.vector)
    state.cov.fill(last.cov.array)
    return RTSPass(
        space=space,
        whitened=whitened,
        backward=backward,
        history=history,
        state=state,
        write_lag=write_lag,
        shift=Matrix(1, size),
        product=Matrix(size, size),
        filtered=Matrix(size, size),
    )


@kernel
def _unwhiten(rts: RTSPass, backward: BackwardKernel, state: Estimate) -> None:
    """With z ~ N(μ, Σ): mˢ = m ⊞ rootᵀ μ and Pˢ = rootᵀ Σ root."""
    multiply(rts.whitened.mean, backward.root, rts.shift)
    plus(rts.space, backward.mean, rts.shift, state.mean)
    normalize(rts.space, state.mean)
    multiply(rts.whitened.cov, backward.root, rts.product)
    gram(backward.root, rts.product, state.cov)
    recentre(rts.space, rts.shift, state.cov)
    gram(backward.root, backward.root, rts.filtered)
    tidy(state.mean, state.cov, rts.filtered)


@kernel
def _step_back(backward: BackwardKernel, product: Matrix, whitened: Estimate) -> None:
    """μ ← shift + gainᵀ μ and Σ ← cov + gainᵀ Σ gain."""
    multiply(whitened.mean, backward.gain, product)
    add(backward.shift, 1.0, product, whitened.mean)
    multiply(whitened.cov, backward.gain, product)
    add_gram(backward.cov, backward.gain, product, whitened.cov)


@kernel
def _forget(whitened: Estimate) -> None:
    """z ~ N(0, I): the row before keeps what the filter gave it."""
    size = whitened.mean.cols
    fill(whitened.mean, 1, size, 0.0)
    fill(whitened.cov, size, size, 0.0)
    for i in range(size):
        whitened.cov[i, i] = 1.0


@Entry
def smooth_rows(rts: RTSPass, table: Table) -> None:
    """From the last row back. Rows of one time share one `state`."""
    backward, state = rts.backward, rts.state
    while table.first < table.last:
        row = table.last - 1
        pop_backward_kernel(rts.history, table.results, row, backward)
        if table.times[row] != state.time:
            _unwhiten(rts, backward, state)
            state.time = table.times[row]
        write_state(state.mean, state.cov, table.results, row)
        call(rts.write_lag, rts)
        rts.lost = was_lost(table, row, state.mean.cols, rts.lost)
        if rts.lost:
            _forget(rts.whitened)
        else:
            _step_back(backward, rts.product, rts.whitened)
        table.last -= 1


class _Lags(Struct):
    """`rows` has one for each step of the run. Those before `next` are still to come."""

    rows: Matrix
    next: int
    carried: Matrix
    root: Matrix
    product: Matrix


@Entry
def _write_lag(lags: _Lags, rts: RTSPass) -> None:
    """Cov(xₜ, xₜ₋₁) = rootₜᵀ Σₜ gainₜ rootₜ₋₁. All but the last factor is `carried` from step t."""
    backward, space, size = rts.backward, rts.space, lags.root.rows
    copy(backward.root, lags.root)
    if space.rotates:  # As the smoothed covariance is, it is for offsets from the smoothed means.
        multiply(rts.whitened.mean, backward.root, lags.product)
        find_transport(space, 1.0, lags.product)
        multiply(backward.root, space.group.forth, lags.root)
    multiply(lags.carried, lags.root, lags.product)
    for i in range(size if lags.next < lags.rows.rows else 0):
        for j in range(size):
            lags.rows[lags.next, i * size + j] = lags.product[i, j]
    multiply(rts.whitened.cov, backward.gain, lags.product)
    gram(lags.root, lags.product, lags.carried)
    lags.next -= 1


def lag_writer(lags: Array) -> Hook:
    """Return a hook that fills all of `lags`, (T, n, n), but the first, in one backward pass."""
    steps, size, _ = lags.shape
    carried, root, product, rows = (Matrix(size, size) for _ in range(4))
    rows.share(lags.reshape(steps, size**2))
    settings = _Lags(rows=rows, next=steps, carried=carried, root=root, product=product)
    return Hook.to(_write_lag, settings)
