"""A weighted set of Gaussians, and the moments of two of them."""

from ssm.core.algebra.linalg import scale
from ssm.core.algebra.space import Space, minus, normalize, plus
from ssm.core.native import LANES, Indices, Matrix, Struct, kernel, load, store


class GaussianMixture(Struct):
    """`count` Gaussians, whose covariances lie one above another. Those of a mode are adjacent."""

    space: Space
    count: int = 0
    weights: Matrix
    modes: Indices
    origins: Indices
    """Which Gaussian of the set before each came from."""
    means: Matrix
    covs: Matrix
    point: Matrix
    offset: Matrix
    """Scratch, as is `point`."""


def new_gaussian_mixture(space: Space, most: int) -> GaussianMixture:
    size = len(space.kinds.vector)
    return GaussianMixture(
        space=space,
        weights=Matrix(1, most),
        modes=Indices(1, most),
        origins=Indices(1, most),
        means=Matrix(most, size),
        covs=Matrix(most * size, size),
        point=Matrix(1, size),
        offset=Matrix(1, size),
    )


@kernel
def move_rows(source: Matrix, first: int, count: int, out: Matrix, at: int) -> None:
    """Copy `count` rows, from row `first` to row `at`."""
    for j in range(0, source.cols, LANES):
        for i in range(count):
            store(out, at + i, j, load(source, first + i, j))


@kernel
def take(gaussians: GaussianMixture, h: int, mean: Matrix, cov: Matrix) -> None:
    size = gaussians.means.cols
    move_rows(gaussians.means, h, 1, mean, 0)
    move_rows(gaussians.covs, h * size, size, cov, 0)


@kernel
def put(gaussians: GaussianMixture, h: int, mean: Matrix, cov: Matrix) -> None:
    size = gaussians.means.cols
    move_rows(mean, 0, 1, gaussians.means, h)
    move_rows(cov, 0, size, gaussians.covs, h * size)


@kernel
def extend(gaussians: GaussianMixture, weight: float, mode: int, origin: int) -> int:
    """Make room for one more Gaussian, and return its place."""
    h = gaussians.count
    gaussians.weights[h], gaussians.modes[h], gaussians.origins[h] = weight, mode, origin
    gaussians.count += 1
    return h


@kernel
def find_offset(gaussians: GaussianMixture, h: int, origin: Matrix, out: Matrix) -> None:
    """out = mₕ ⊟ origin."""
    move_rows(gaussians.means, h, 1, out, 0)
    minus(gaussians.space, out, origin, out)


@kernel
def absorb(out: GaussianMixture, at: int, weight: float, source: GaussianMixture, h: int) -> None:
    """Merge in the source's Gaussian h, which gets the share s of the two weights. With δ = mₕ ⊟ m:

    m ← m ⊞ s δ        P ← (1 − s) P + s Pₕ + s (1 − s) δ δᵀ
    """
    size, before, point, offset = out.means.cols, out.weights[at], out.point, out.offset
    out.weights[at] = before + weight
    if before == 0.0:
        move_rows(source.means, h, 1, out.means, at)
        move_rows(source.covs, h * size, size, out.covs, at * size)
        return
    share, rest = weight / out.weights[at], before / out.weights[at]
    move_rows(out.means, at, 1, point, 0)
    find_offset(source, h, point, offset)
    for j in range(0, size, LANES):
        spread = rest * load(offset, 0, j)
        for i in range(size):
            added = share * (load(source.covs, h * size + i, j) + offset[i] * spread)
            store(out.covs, at * size + i, j, rest * load(out.covs, at * size + i, j) + added)
    scale(offset, share, offset)
    plus(out.space, point, offset, point)
    move_rows(point, 0, 1, out.means, at)


@kernel
def heaviest(gaussians: GaussianMixture, first: int, last: int) -> int:
    best = first
    for h in range(first + 1, last):
        if gaussians.weights[h] > gaussians.weights[best]:
            best = h
    return best


@kernel
def find_moments(
    gaussians: GaussianMixture, whole: GaussianMixture, mean: Matrix, cov: Matrix
) -> None:
    """The mean and covariance of the sum. Angles are taken about the heaviest Gaussian's."""
    best, whole.weights[0] = heaviest(gaussians, 0, gaussians.count), 0.0
    absorb(whole, 0, gaussians.weights[best], gaussians, best)
    for h in range(gaussians.count):
        if h != best:
            absorb(whole, 0, gaussians.weights[h], gaussians, h)
    take(whole, 0, mean, cov)
    normalize(gaussians.space, mean)


@kernel
def write_modes(gaussians: GaussianMixture, count: int, results: Matrix, row: int) -> None:
    """Each mode's share of the weight, in the last `count` columns of a row."""
    start, total = results.cols - count, 0.0
    for mode in range(count):
        results[row, start + mode] = 0.0
    for h in range(gaussians.count if count else 0):
        results[row, start + gaussians.modes[h]] += gaussians.weights[h]
        total += gaussians.weights[h]
    for mode in range(count):
        results[row, start + mode] /= total
