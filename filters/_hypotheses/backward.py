"""The smoother's backward pass over the hypotheses: unmerging, and Rauch-Tung-Striebel steps."""

from ssm.core.algebra.linalg import add, add_gram, cholesky, copy, fill, multiply, whiten
from ssm.core.algebra.space import Space, minus, plus
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .._loop.forward import tidy
from .._loop.lockout import was_lost
from .._loop.predict import Estimate, new_estimate
from .._loop.table import Table, write_state
from .._smoothing.history import History, pop, pop_matrix
from .sums import Sum, absorb, find_moments, find_offset, heaviest, new_sum, put, take, write_modes
from .unmerging import Unmerging, new_unmerger, unmerge

IN_FOCUS = 25.0
"""A Gaussian beyond this, in squared deviations of the heaviest, is another image."""


class Retreat(Struct):
    """`smoothed` holds the Gaussians of the next row to be done, given all readings."""

    history: History
    shown_modes: int
    focused: bool = False
    """Set to write only the likeliest image, about which a sensor can be linearised."""
    smoothed: Sum
    earlier: Sum
    unmerge: Hook
    uncorrecting: Unmerging
    unmixing: Unmerging
    """From the `smoothed` to the `earlier`, and back."""
    whole: Sum
    state: Estimate
    own: Estimate
    start: Matrix
    predicted: Matrix
    gain: Matrix
    cov: Matrix
    product: Matrix
    column: Matrix
    lags: Matrix
    """A row for each step of the run, if they are wanted. Those before `next` are still to come."""
    next: int = 0
    lag: Matrix
    ahead: Matrix
    behind: Matrix


def new_retreat(
    history: History, space: Space, most: int, members: int, shown_modes: int
) -> Retreat:
    size = len(space.kinds.vector)
    gain, cov, product, lag = (Matrix(size, size) for _ in range(4))
    smoothed, earlier = new_sum(space, most), new_sum(space, most)
    return Retreat(
        history=history,
        shown_modes=shown_modes,
        smoothed=smoothed,
        earlier=earlier,
        unmerge=Hook.to(unmerge, new_unmerger(history, space, most, members)),
        uncorrecting=Unmerging(merged=smoothed, origins=earlier),
        unmixing=Unmerging(merged=earlier, origins=smoothed),
        whole=new_sum(space, 1),
        state=new_estimate(size),
        own=new_estimate(size),
        start=Matrix(1, size),
        predicted=Matrix(1, size),
        gain=gain,
        cov=cov,
        product=product,
        column=Matrix(size, 1),
        lags=Matrix(),
        lag=lag,
        ahead=Matrix(1, size),
        behind=Matrix(1, size),
    )


@kernel
def _pop_modes(history: History, gaussians: Sum) -> None:
    gaussians.count = int(pop(history))
    for h in range(gaussians.count - 1, -1, -1):
        gaussians.modes[h] = int(pop(history))


@kernel
def _focus(retreat: Retreat) -> None:
    """The state becomes the moments of the heaviest Gaussian and of those near it."""
    smoothed, whole, state, column = retreat.smoothed, retreat.whole, retreat.state, retreat.column
    best, whole.weights[0] = heaviest(smoothed, 0, smoothed.count), 0.0
    take(smoothed, best, state.mean, state.cov)
    cholesky(state.cov, retreat.product)
    for h in range(smoothed.count):
        find_offset(smoothed, h, state.mean, smoothed.offset)
        for i in range(column.rows):
            column[i, 0] = smoothed.offset[i]
        whiten(retreat.product, column, column)
        distance = 0.0
        for i in range(column.rows):
            distance += column[i, 0] ** 2
        if distance < IN_FOCUS and smoothed.weights[h] > 0.0:
            absorb(whole, 0, smoothed.weights[h], smoothed, h)
    take(whole, 0, state.mean, state.cov)


@kernel
def _note_lag(retreat: Retreat, weight: float, gaussians: Sum, h: int) -> None:
    """Cov(x′, x) gains w (P′ gain + (m′ ⊟ E x′)(m ⊟ a)ᵀ), for any a; `behind` is one."""
    if h == gaussians.count - 1:
        fill(retreat.lag, retreat.lag.rows, retreat.lag.rows, 0.0)
        copy(retreat.own.mean, retreat.behind)
    find_offset(gaussians, h, retreat.state.mean, retreat.ahead)
    minus(gaussians.space, retreat.own.mean, retreat.behind, gaussians.offset)
    add_gram(retreat.product, retreat.ahead, gaussians.offset, retreat.product)
    add(retreat.lag, weight, retreat.product, retreat.lag)


@kernel
def _unpredict(retreat: Retreat, gaussians: Sum, h: int) -> None:
    """m ← m ⊞ gainᵀ (m′ ⊟ m⁻) and P ← cov + gainᵀ P′ gain."""
    own, space = retreat.own, gaussians.space
    for matrix in (retreat.cov, retreat.gain, retreat.predicted, retreat.start):
        pop_matrix(retreat.history, matrix)
    take(gaussians, h, own.mean, own.cov)
    minus(space, own.mean, retreat.predicted, gaussians.offset)
    multiply(gaussians.offset, retreat.gain, gaussians.point)
    plus(space, retreat.start, gaussians.point, own.mean)
    multiply(own.cov, retreat.gain, retreat.product)
    add_gram(retreat.cov, retreat.gain, retreat.product, own.cov)
    if retreat.lags.rows:
        _note_lag(retreat, gaussians.weights[h], gaussians, h)
    put(gaussians, h, own.mean, own.cov)


@kernel
def _write(retreat: Retreat, results: Matrix, row: int) -> None:
    state = retreat.state
    if retreat.focused:
        _focus(retreat)
    else:
        find_moments(retreat.smoothed, retreat.whole, state.mean, state.cov)
    tidy(state.mean, state.cov, state.cov)
    write_state(state.mean, state.cov, results, row)
    write_modes(retreat.smoothed, retreat.shown_modes, results, row)


@Entry
def smooth_sums(retreat: Retreat, table: Table) -> None:
    """From the last row back, undoing what `filter_sums` did in each."""
    history, smoothed, earlier = retreat.history, retreat.smoothed, retreat.earlier
    size = retreat.lag.rows
    while table.first < table.last:
        _pop_modes(history, smoothed)
        _write(retreat, table.results, table.last - 1)
        retreat.uncorrecting.cut = was_lost(table, table.last - 1, size, retreat.uncorrecting.cut)
        call(retreat.unmerge, retreat.uncorrecting)
        for h in range(earlier.count - 1, -1, -1):
            _unpredict(retreat, earlier, h)
        if retreat.shown_modes:
            _pop_modes(history, earlier)
            call(retreat.unmerge, retreat.unmixing)
        else:
            for h in range(earlier.count):
                smoothed.weights[h] = 0.0
                absorb(smoothed, h, earlier.weights[h], earlier, h)
        retreat.next -= 1
        for i in range(size if retreat.lags.rows and retreat.next else 0):
            for j in range(size):
                retreat.lags[retreat.next, i * size + j] = retreat.lag[i, j]
        table.last -= 1
