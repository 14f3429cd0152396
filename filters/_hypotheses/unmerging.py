"""Handing what later readings say of a merged Gaussian back to its members.

They say smoothed ÷ filtered, a Gaussian likelihood, by which each member is multiplied. To give
each the smoothed Gaussian itself, as Kim (1994) does, diverges: a quiet mode would carry back the
velocity of an agile one.
"""

import math

from ssm.core.algebra.linalg import add, cholesky, copy, fill, gram, log_normalizer, whiten
from ssm.core.algebra.space import Space, minus, plus
from ssm.core.native import Entry, Indices, Matrix, Struct, kernel

from .._loop.predict import Estimate, new_estimate
from .._smoothing.history import History, pop
from .sums import Sum, absorb, new_sum, put, take
from .tape import pop_gaussian

MARGIN = 1.25
"""A division must be proper by this factor. Otherwise the member takes the smoothed Gaussian."""


class Unmerging(Struct):
    """The job of `unmerge`: from the smoothed `merged` to the smoothed `origins`."""

    merged: Sum
    origins: Sum
    cut: bool = False
    """Set where the filter was lost: what came later then says nothing of the members."""


class Unmerger(Struct):
    """All but the history is scratch."""

    history: History
    filtered: Sum
    members: Sum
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
        filtered=new_sum(space, most),
        members=new_sum(space, members),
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
def _revise(work: Unmerger, merged: Sum, label: int) -> float:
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
