"""The smoother's backward pass. It calls no model."""

import numpy as np

from ssm.core.algebra.linalg import add, add_gram, fill, gram, multiply
from ssm.core.algebra.space import Space, normalize, plus, recentre
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .._loop.forward import tidy
from .._loop.lockout import was_lost
from .._loop.predict import Estimate, new_estimate
from .._loop.table import Table, write_state
from .history import History
from .links import Link, read_link


class Backward(Struct):
    """`whitened` is z given all readings, for the next row to be done. It starts as N(0, I)."""

    space: Space
    whitened: Estimate
    link: Link
    history: History
    state: Estimate
    write_lag: Hook
    shift: Matrix
    product: Matrix
    filtered: Matrix
    lost: bool = False
    """Whether the filter had lost its target in the row last done."""


def new_backward(
    space: Space, last: Estimate, link: Link, history: History, write_lag: Hook
) -> Backward:
    """Start from the filter's `last` belief, unless the last `link` is more precise."""
    size = len(space.kinds.vector)
    whitened, state = new_estimate(size), new_estimate(size)
    whitened.cov.fill(np.eye(size))
    state.time = np.nan if link.own else last.time
    state.mean.fill(last.mean.vector)
    state.cov.fill(last.cov.array)
    return Backward(
        space=space,
        whitened=whitened,
        link=link,
        history=history,
        state=state,
        write_lag=write_lag,
        shift=Matrix(1, size),
        product=Matrix(size, size),
        filtered=Matrix(size, size),
    )


@kernel
def _unwhiten(backward: Backward, link: Link, state: Estimate) -> None:
    """With z ~ N(μ, Σ): mˢ = m ⊞ rootᵀ μ and Pˢ = rootᵀ Σ root."""
    multiply(backward.whitened.mean, link.root, backward.shift)
    plus(backward.space, link.mean, backward.shift, state.mean)
    normalize(backward.space, state.mean)
    multiply(backward.whitened.cov, link.root, backward.product)
    gram(link.root, backward.product, state.cov)
    recentre(backward.space, backward.shift, state.cov)
    gram(link.root, link.root, backward.filtered)
    tidy(state.mean, state.cov, backward.filtered)


@kernel
def _step_back(link: Link, product: Matrix, whitened: Estimate) -> None:
    """μ ← shift + gainᵀ μ and Σ ← cov + gainᵀ Σ gain."""
    multiply(whitened.mean, link.gain, product)
    add(link.shift, 1.0, product, whitened.mean)
    multiply(whitened.cov, link.gain, product)
    add_gram(link.cov, link.gain, product, whitened.cov)


@kernel
def _forget(whitened: Estimate) -> None:
    """z ~ N(0, I): the row before keeps what the filter gave it."""
    size = whitened.mean.cols
    fill(whitened.mean, 1, size, 0.0)
    fill(whitened.cov, size, size, 0.0)
    for i in range(size):
        whitened.cov[i, i] = 1.0


@Entry
def smooth_rows(backward: Backward, table: Table) -> None:
    """From the last row back. Rows of one time share one `state`."""
    link, state = backward.link, backward.state
    while table.first < table.last:
        row = table.last - 1
        read_link(backward.history, table.results, row, link)
        if table.times[row] != state.time:
            _unwhiten(backward, link, state)
            state.time = table.times[row]
        write_state(state.mean, state.cov, table.results, row)
        call(backward.write_lag, backward)
        backward.lost = was_lost(table, row, state.mean.cols, backward.lost)
        if backward.lost:
            _forget(backward.whitened)
        else:
            _step_back(link, backward.product, backward.whitened)
        table.last -= 1
