"""The backward pass over a Gaussian mixture: unmerging, and Rauch-Tung-Striebel steps.

Of a merged Gaussian, later readings say smoothed ÷ filtered. That is a Gaussian likelihood, by
which each member is multiplied. To give each the smoothed Gaussian itself, as Kim (1994) does,
diverges: a quiet mode would carry back the velocity of an agile one.
"""

import math

from ssm.core.algebra.linalg import (
    add,
    add_gram,
    cholesky,
    copy,
    fill,
    gram,
    log_normalizer,
    multiply,
    whiten,
)
from ssm.core.algebra.space import Space, minus, plus
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel

from .._gaussian.mixture import (
    GaussianMixture,
    absorb,
    find_moments,
    find_offset,
    heaviest,
    new_gaussian_mixture,
    put,
    take,
    write_modes,
)
from .._gaussian.predict import Estimate, new_estimate
from .._step.lockout import was_lost
from .._step.single import tidy
from .._step.table import Table, write_state
from .history import History, pop, pop_matrix
from .mixture_forward import pop_gaussian

MARGIN = 1.25
"""A division must be proper by this factor. Otherwise the member takes the smoothed Gaussian."""


class Unmerging(Struct):
    """The job of `unmerge`: from the smoothed `merged` to the smoothed `origins`."""

    merged: GaussianMixture
    origins: GaussianMixture
    cut: bool = False
    """Set where the filter was lost: what came later then says nothing of the members."""


class Unmerger(Struct):
    """All but the history is scratch."""

    history: History
    filtered: GaussianMixture
    members: GaussianMixture
    labels: Indices
    totals: Matrix
    member: Estimate
    before: Estimate
    after: Estimate
    square: Matrix
    root: Matrix
    columns: Matrix
    others: Matrix


def new_unmerger(history: History, space: Space, most: int, members: int) -> Unmerger:
    size = len(space.kinds.vector)
    return Unmerger(
        history=history,
        filtered=new_gaussian_mixture(space, most),
        members=new_gaussian_mixture(space, members),
        labels=Indices(1, members),
        totals=Matrix(1, most),
        member=new_estimate(size),
        before=new_estimate(size),
        after=new_estimate(size),
        square=Matrix(size, size + 1),
        root=Matrix(size, size),
        columns=Matrix(size, size + 1),
        others=Matrix(size, size + 1),
    )


@kernel
def _factor(work: Unmerger, cov: Matrix, factor: float, other: Matrix) -> int:
    """Set the root of cov + factor · other, and return its rank."""
    add(cov, factor, other, work.square)
    cholesky(work.square, work.root)
    rank = 0
    for i in range(cov.rows):
        rank += work.root[i, i] > 0.0
    return rank


@kernel
def _multiply(work: Unmerger, power: float, other: Estimate) -> float:
    """Multiply the member N(a, A) by N(b, B), or divide it. With S = B ± A:

    a ← a ± A S⁻¹ (b − a)        A ← A S⁻¹ B

    Returns ∓½ (b − a)ᵀ S⁻¹ (b − a) − ½ ln |2π S|.
    """
    own, columns, others, size = work.member, work.columns, work.others, other.mean.cols
    _factor(work, other.cov, power, own.cov)
    copy(other.cov, others)
    for i in range(size):
        others[i, size] = other.mean[i] - own.mean[i]
    others.cols, misfit = size + 1, 0.0
    whiten(work.root, others, others)
    whiten(work.root, own.cov, columns)
    gram(columns, others, work.square)
    for i in range(size):
        own.mean[i] += power * work.square[i, size]
        misfit += others[i, size] ** 2
        for j in range(size):
            own.cov[i, j] = 0.5 * (work.square[i, j] + work.square[j, i])
    return -0.5 * power * misfit - log_normalizer(work.root)


@kernel
def _revise(work: Unmerger, merged: GaussianMixture, label: int) -> float:
    """member ← member · smoothed ÷ filtered. Returns the log of what its weight gains."""
    member, before, after, origin = work.member, work.before, work.after, merged.point
    take(work.filtered, label, origin, before.cov)
    take(merged, label, after.mean, after.cov)
    minus(merged.space, member.mean, origin, member.mean)
    minus(merged.space, after.mean, origin, after.mean)
    rank = _factor(work, before.cov, 0.0, before.cov)
    gain = 2.0 * log_normalizer(work.root) + _multiply(work, 1.0, after)
    if _factor(work, before.cov, -MARGIN, member.cov) < rank:
        take(merged, label, member.mean, member.cov)
        return 0.0
    gain += _multiply(work, -1.0, before)
    plus(merged.space, origin, member.mean, member.mean)
    return gain


@Entry
def unmerge(work: Unmerger, job: Unmerging) -> None:
    """Undo `record_merges`. A merged Gaussian's weight is shared out among its members."""
    history, member, members, merged = work.history, work.member, work.members, job.merged
    for h in range(merged.count - 1, -1, -1):
        weight = pop(history)
        pop_gaussian(history, work.filtered, h)
        if job.cut:
            take(work.filtered, h, member.mean, member.cov)
            put(merged, h, member.mean, member.cov)
            merged.weights[h] = weight
    fill(work.totals, 1, merged.count, 0.0)
    members.count = int(pop(history))
    for h in range(members.count):
        share, label, members.origins[h] = pop(history), int(pop(history)), int(pop(history))
        if share == 1.0:
            take(merged, label, member.mean, member.cov)
        else:
            pop_gaussian(history, members, h)
            take(members, h, member.mean, member.cov)
            share *= math.exp(min(max(_revise(work, merged, label), -100.0), 100.0))
        put(members, h, member.mean, member.cov)
        members.weights[h], work.labels[h] = share, label
        work.totals[label] += share
    origins, job.origins.count = job.origins, 0
    fill(origins.weights, 1, origins.weights.cols, 0.0)
    for h in range(members.count):
        label, origin = work.labels[h], members.origins[h]
        weight = merged.weights[label] * members.weights[h] / work.totals[label]
        absorb(origins, origin, max(weight, 1e-300), members, h)
        origins.count = max(origins.count, origin + 1)


IN_FOCUS = 25.0
"""A Gaussian beyond this, in squared deviations of the heaviest, is another image."""


class MixtureRTSPass(Struct):
    """`smoothed` holds the Gaussians of the next row to be done, given all readings."""

    history: History
    shown_modes: int
    focused: bool = False
    """Set to write only the likeliest image, about which a sensor can be linearised."""
    smoothed: GaussianMixture
    earlier: GaussianMixture
    unmerge: Hook
    uncorrecting: Unmerging
    unmixing: Unmerging
    """From the `smoothed` to the `earlier`, and back."""
    whole: GaussianMixture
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


def new_mixture_rts_pass(
    history: History, space: Space, most: int, members: int, shown_modes: int
) -> MixtureRTSPass:
    size = len(space.kinds.vector)
    gain, cov, product, lag = (Matrix(size, size) for _ in range(4))
    smoothed, earlier = new_gaussian_mixture(space, most), new_gaussian_mixture(space, most)
    return MixtureRTSPass(
        history=history,
        shown_modes=shown_modes,
        smoothed=smoothed,
        earlier=earlier,
        unmerge=Hook.to(unmerge, new_unmerger(history, space, most, members)),
        uncorrecting=Unmerging(merged=smoothed, origins=earlier),
        unmixing=Unmerging(merged=earlier, origins=smoothed),
        whole=new_gaussian_mixture(space, 1),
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
def _pop_modes(history: History, gaussians: GaussianMixture) -> None:
    gaussians.count = int(pop(history))
    for h in range(gaussians.count - 1, -1, -1):
        gaussians.modes[h] = int(pop(history))


@kernel
def _focus(rts: MixtureRTSPass) -> None:
    """The state becomes the moments of the heaviest Gaussian and of those near it."""
    smoothed, whole, state, column = rts.smoothed, rts.whole, rts.state, rts.column
    best, whole.weights[0] = heaviest(smoothed, 0, smoothed.count), 0.0
    take(smoothed, best, state.mean, state.cov)
    cholesky(state.cov, rts.product)
    for h in range(smoothed.count):
        find_offset(smoothed, h, state.mean, smoothed.offset)
        for i in range(column.rows):
            column[i, 0] = smoothed.offset[i]
        whiten(rts.product, column, column)
        distance = 0.0
        for i in range(column.rows):
            distance += column[i, 0] ** 2
        if distance < IN_FOCUS and smoothed.weights[h] > 0.0:
            absorb(whole, 0, smoothed.weights[h], smoothed, h)
    take(whole, 0, state.mean, state.cov)


@kernel
def _note_lag(rts: MixtureRTSPass, weight: float, gaussians: GaussianMixture, h: int) -> None:
    """Cov(x′, x) gains w (P′ gain + (m′ ⊟ E x′)(m ⊟ a)ᵀ), for any a; `behind` is one."""
    if h == gaussians.count - 1:
        fill(rts.lag, rts.lag.rows, rts.lag.rows, 0.0)
        copy(rts.own.mean, rts.behind)
    find_offset(gaussians, h, rts.state.mean, rts.ahead)
    minus(gaussians.space, rts.own.mean, rts.behind, gaussians.offset)
    add_gram(rts.product, rts.ahead, gaussians.offset, rts.product)
    add(rts.lag, weight, rts.product, rts.lag)


@kernel
def _unpredict(rts: MixtureRTSPass, gaussians: GaussianMixture, h: int) -> None:
    """m ← m ⊞ gainᵀ (m′ ⊟ m⁻) and P ← cov + gainᵀ P′ gain."""
    own, space = rts.own, gaussians.space
    for matrix in (rts.cov, rts.gain, rts.predicted, rts.start):
        pop_matrix(rts.history, matrix)
    take(gaussians, h, own.mean, own.cov)
    minus(space, own.mean, rts.predicted, gaussians.offset)
    multiply(gaussians.offset, rts.gain, gaussians.point)
    plus(space, rts.start, gaussians.point, own.mean)
    multiply(own.cov, rts.gain, rts.product)
    add_gram(rts.cov, rts.gain, rts.product, own.cov)
    if rts.lags.rows:
        _note_lag(rts, gaussians.weights[h], gaussians, h)
    put(gaussians, h, own.mean, own.cov)


@kernel
def _write(rts: MixtureRTSPass, results: Matrix, row: int) -> None:
    state = rts.state
    if rts.focused:
        _focus(rts)
    else:
        find_moments(rts.smoothed, rts.whole, state.mean, state.cov)
    tidy(state.mean, state.cov, state.cov)
    write_state(state.mean, state.cov, results, row)
    write_modes(rts.smoothed, rts.shown_modes, results, row)


@Entry
def smooth_mixture(rts: MixtureRTSPass, table: Table) -> None:
    """From the last row back, undoing what `filter_mixture` did in each."""
    history, smoothed, earlier = rts.history, rts.smoothed, rts.earlier
    size = rts.lag.rows
    while table.first < table.last:
        _pop_modes(history, smoothed)
        _write(rts, table.results, table.last - 1)
        rts.uncorrecting.cut = was_lost(table, table.last - 1, size, rts.uncorrecting.cut)
        call(rts.unmerge, rts.uncorrecting)
        for h in range(earlier.count - 1, -1, -1):
            _unpredict(rts, earlier, h)
        if rts.shown_modes:
            _pop_modes(history, earlier)
            call(rts.unmerge, rts.unmixing)
        else:
            for h in range(earlier.count):
                smoothed.weights[h] = 0.0
                absorb(smoothed, h, earlier.weights[h], earlier, h)
        rts.next -= 1
        for i in range(size if rts.lags.rows and rts.next else 0):
            for j in range(size):
                rts.lags[rts.next, i * size + j] = rts.lag[i, j]
        table.last -= 1
