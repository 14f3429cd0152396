"""Merging many Gaussians into a few, in a way that keeps each mode's mean and covariance."""

import math

from ssm.core.algebra.linalg import cholesky, fill, whiten
from ssm.core.native import LANES, Entry, Indices, Matrix, Struct, kernel, load, splat, store

from .._gaussian.mixture import GaussianMixture, absorb, extend, find_offset, heaviest, take

AGREED = 1.0
"""Gaussians that lie closer than this, in squared deviations, are one hypothesis."""
SLIGHT = 0.05
"""Nor is one kept apart, if merging it would add less than this share to the other's variance."""


class Merging(Struct):
    """The job of `merge`. `labels` says which of the `merged` each member went into."""

    members: GaussianMixture
    merged: GaussianMixture
    labels: Indices


class Clustering(Struct):
    """Each mode keeps at most `limit` Gaussians. The rest is scratch, with a column a member."""

    limit: int
    mean: Matrix
    cov: Matrix
    root: Matrix
    offsets: Matrix
    variances: Matrix
    precisions: Matrix
    whitened: Matrix
    distances: Matrix
    gaps: Matrix
    merits: Matrix


def new_clustering(limit: int, size: int, most: int) -> Clustering:
    return Clustering(
        limit=limit,
        mean=Matrix(1, size),
        cov=Matrix(size, size),
        root=Matrix(size, size),
        offsets=Matrix(size, most),
        variances=Matrix(size, most),
        precisions=Matrix(size, most),
        whitened=Matrix(size, most),
        distances=Matrix(1, most),
        gaps=Matrix(1, most),
        merits=Matrix(1, most),
    )


@kernel
def _lay_out(
    clustering: Clustering, members: GaussianMixture, first: int, count: int, origin: int
) -> None:
    """Set each member's offset from the `origin`'s mean, and its variances."""
    size = members.means.cols
    take(members, origin, clustering.mean, clustering.cov)
    for h in range(count):
        find_offset(members, first + h, clustering.mean, members.offset)
        for i in range(size):
            clustering.offsets[i, h] = members.offset[i]
            variance = max(members.covs[(first + h) * size + i, i], 1e-100)
            clustering.variances[i, h], clustering.precisions[i, h] = variance, 1.0 / variance
    clustering.whitened.cols = count
    fill(clustering.gaps, 1, count, math.inf)


@kernel
def _measure(clustering: Clustering, members: GaussianMixture, first: int, seed: int) -> None:
    """dₕ = (mₕ − m)ᵀ P⁻¹ (mₕ − m) + Σ (vₕ − v)² / 2 vₕ v, with the seed's m, P and variances v.

    The sum, a symmetric divergence, keeps a wide seed from swallowing the narrow ones within it.
    """
    offsets, whitened = clustering.offsets, clustering.whitened
    variances, precisions = clustering.variances, clustering.precisions
    take(members, seed, clustering.mean, clustering.cov)
    cholesky(clustering.cov, clustering.root)
    for j in range(0, whitened.cols, LANES):
        for i in range(offsets.rows):
            store(whitened, i, j, load(offsets, i, j) - splat(offsets[i, seed - first]))
    whiten(clustering.root, whitened, whitened)
    for j in range(0, whitened.cols, LANES):
        total = splat(0.0)
        for i in range(offsets.rows):
            wider = load(variances, i, j) - splat(variances[i, seed - first])
            vaguer = splat(precisions[i, seed - first]) - load(precisions, i, j)
            total += load(whitened, i, j) * load(whitened, i, j) + 0.5 * wider * vaguer
        store(clustering.distances, 0, j, total)


@kernel
def _claim(clustering: Clustering, job: Merging, first: int, label: int, total: float) -> int:
    """The newest seed takes the members nearest to it. Returns the next seed, or −1.

    That is the member of the greatest w ln(1 + d), with d its gap from the nearest seed.
    """
    gaps, merits, seed, best = clustering.gaps, clustering.merits, -1, 0.0
    for h in range(gaps.cols):
        if clustering.distances[h] < gaps[h]:
            gaps[h], job.labels[first + h] = clustering.distances[h], label
            share = job.members.weights[first + h] / total
            apart = gaps[h] > AGREED and share * gaps[h] > SLIGHT
            merits[h] = share * math.log(1.0 + gaps[h]) if apart else 0.0
        if merits[h] > best:
            seed, best = first + h, merits[h]
    return seed


@kernel
def _merge_mode(clustering: Clustering, job: Merging, first: int, last: int) -> None:
    """Seed clusters at heavy members that lie apart, and match each cluster's moments."""
    members, merged, total = job.members, job.merged, 0.0
    seed, start = heaviest(members, first, last), merged.count
    for h in range(first, last):
        total, job.labels[h], clustering.merits[h - first] = total + members.weights[h], start, 0.0
    chooses = clustering.limit > 1 and last - first > 1
    if chooses:
        _lay_out(clustering, members, first, last - first, seed)
    for label in range(start, start + clustering.limit):
        extend(merged, 0.0, members.modes[seed], seed)
        absorb(merged, label, members.weights[seed], members, seed)
        if chooses:
            _measure(clustering, members, first, seed)
            seed = _claim(clustering, job, first, label, total)
        if seed < 0 or not chooses:
            break
    for h in range(first, last):
        if merged.origins[job.labels[h]] != h:
            absorb(merged, job.labels[h], members.weights[h], members, h)


@Entry
def merge(clustering: Clustering, job: Merging) -> None:
    members, first, job.merged.count = job.members, 0, 0
    for last in range(1, members.count + 1):
        if last == members.count or members.modes[last] != members.modes[first]:
            _merge_mode(clustering, job, first, last)
            first = last
