"""Each channel's conditional given the inliers, kept up to date as channels come and go.

For any R, by the sweep operator. With the set S swept in, a tableau T of R holds −R_SS⁻¹ on S, the
regression R_iS R_SS⁻¹ in the other rows, and their conditional variances on the diagonal. Moving
one channel in or out of S is a rank-one change, so a pass over all channels costs O(m³) at worst.

For R = diag(d) + FᵀF, through the shared noise. That is Fᵀc plus independent errors, with
c ~ N(0, I). A channel becomes an inlier by a Kalman step on c, and an outlier by the same step
undone, so a pass costs O(m).
"""

from ssm.core.algebra.linalg import copy, fill
from ssm.core.native import LANES, Indices, Matrix, Struct, kernel, load, splat, store, sum_of

from .._gaussian.observation import Observation, Parts
from .._gaussian.scatter import Scatter


class Tableaus(Struct):
    """Several tableaus, one above another. Row t of `inliers` is 1 on the set S of tableau t."""

    cells: Matrix
    inliers: Matrix
    members: Indices
    """Row t holds the size of S, and then its channels."""
    all_in: Matrix
    version: int = -1


def new_tableaus(count: int, width: int) -> Tableaus:
    cells, all_in = Matrix(count * width, width), Matrix(width, width)
    inliers, members = Matrix(count, width), Indices(count, width + 2)
    return Tableaus(cells=cells, inliers=inliers, members=members, all_in=all_in)


@kernel
def sweep(cells: Matrix, top: int, k: int, sign: float) -> None:
    """Tᵢⱼ −= Tᵢₖ Tₖⱼ / d, Tᵢₖ = ± Tᵢₖ / d and Tₖₖ = −1 / d, with d = Tₖₖ. The sign −1 undoes it."""
    size, inverse = cells.cols, 1.0 / cells[top + k, k]
    for j in range(0, size, LANES):
        pivot_row = inverse * load(cells, top + k, j)
        for i in range(size):
            if i != k:
                store(cells, top + i, j, load(cells, top + i, j) - cells[top + k, i] * pivot_row)
    for i in range(size):
        cells[top + i, k] = cells[top + k, i] = sign * inverse * cells[top + k, i]
    cells[top + k, k] = -inverse


@kernel
def _list_members(tableaus: Tableaus, t: int) -> None:
    count = 0
    for i in range(tableaus.cells.cols):
        tableaus.members[t, count + 1] = i
        count += tableaus.inliers[t, i] == 1.0
    tableaus.members[t, 0] = count


@kernel
def admit_all(tableaus: Tableaus, observation: Observation) -> None:
    """Make every channel an inlier in every tableau. R is inverted only when it has changed."""
    all_in, cells, size = tableaus.all_in, tableaus.cells, observation.noise.rows
    if tableaus.version != observation.version:
        copy(observation.noise, all_in)
        for k in range(size):
            sweep(all_in, 0, k, 1.0)
        tableaus.version = observation.version
    for t in range(tableaus.inliers.rows):
        for j in range(0, size, LANES):
            for i in range(size):
                store(cells, t * size + i, j, load(all_in, i, j))
    cells.cols = size
    fill(tableaus.inliers, tableaus.inliers.rows, size, 1.0)
    for t in range(tableaus.inliers.rows):
        _list_members(tableaus, t)


@kernel
def set_inlier(tableaus: Tableaus, t: int, i: int, inlier: bool) -> None:
    if inlier != (tableaus.inliers[t, i] == 1.0):
        sweep(tableaus.cells, t * tableaus.cells.cols, i, 1.0 if inlier else -1.0)
        tableaus.inliers[t, i] = inlier
        _list_members(tableaus, t)


@kernel
def conditional(tableaus: Tableaus, t: int, i: int, scatter: Scatter) -> tuple[float, float]:
    """q = vᵀ W v / s and s = vᵀ Rᵢ, where v is 1 at i and −R_SS⁻¹ R_Si on the other inliers S."""
    cells, members, factor = tableaus.cells, tableaus.members, scatter.factor
    row, outside = t * cells.cols + i, 1.0 - tableaus.inliers[t, i]
    total = splat(0.0)
    for p in range(0, factor.cols, LANES):
        projected = outside * load(factor, i, p)
        for k in range(members[t, 0]):
            j = members[t, k + 1]
            projected -= cells[row, j] * load(factor, j, p)
        total += load(scatter.weights, 0, p) * projected * projected
    # An inlier's row is −v / s, and its diagonal −1 / s.
    diagonal = cells[row, i]
    return sum_of(total) / abs(diagonal), diagonal if outside else -1.0 / diagonal


class SharedNoise(Struct):
    """c given the inliers: its `cov` Σ, and its mean μ for each column of the scatter's factor Φ.

    For the channel last compared, `pull` is Σ Fᵢ and `gap` is Φᵢ − Fᵢ · μ.
    """

    means: Matrix
    cov: Matrix
    pull: Matrix
    gap: Matrix


def new_shared_noise(rank: int, columns: int) -> SharedNoise:
    means, cov = Matrix(rank, columns), Matrix(rank, rank)
    return SharedNoise(means=means, cov=cov, pull=Matrix(1, rank), gap=Matrix(1, columns))


@kernel
def admit_none(noise: SharedNoise, parts: Parts, scatter: Scatter) -> None:
    rank = parts.shared.rows
    fill(noise.means, rank, scatter.factor.cols, 0.0)
    fill(noise.cov, rank, rank, 0.0)
    for k in range(rank):
        noise.cov[k, k] = 1.0


@kernel
def compare(noise: SharedNoise, parts: Parts, i: int, scatter: Scatter) -> tuple[float, float]:
    """Return Σ w gap², and h = Fᵢ · Σ Fᵢ."""
    shared, rank, variance, total = parts.shared, parts.shared.rows, 0.0, splat(0.0)
    for k in range(rank):
        pull = 0.0
        for j in range(rank):
            pull += noise.cov[k, j] * shared[j, i]
        noise.pull[k], variance = pull, variance + pull * shared[k, i]
    for p in range(0, scatter.factor.cols, LANES):
        gap = load(scatter.factor, i, p)
        for k in range(rank):
            gap -= shared[k, i] * load(noise.means, k, p)
        store(noise.gap, 0, p, gap)
        total += load(scatter.weights, 0, p) * gap * gap
    return sum_of(total), variance


@kernel
def take_in(noise: SharedNoise, precision: float) -> None:
    """μ += p · pull · gap and Σ −= p · pull pullᵀ, for the channel last compared.

    It becomes an inlier with p = 1 / (d + h), and ceases to be one with p = −1 / (d − h).
    """
    means, rank = noise.means, noise.means.rows
    for k in range(rank):
        gain = precision * noise.pull[k]
        for p in range(0, means.cols, LANES):
            store(means, k, p, load(means, k, p) + gain * load(noise.gap, 0, p))
        for j in range(rank):
            noise.cov[k, j] -= gain * noise.pull[j]
