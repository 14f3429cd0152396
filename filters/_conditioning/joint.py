"""Conditioning a Gaussian on a noisy function of it: the one Kalman step of update and smoother."""

from ssm.core.algebra.linalg import (
    add,
    add_gram,
    cholesky,
    copy,
    gram,
    multiply,
    solve,
    subtract_product,
    weigh_rows,
)
from ssm.core.native import Matrix, Struct, kernel
from ssm.filters._integrators.transform import Transform


class Joint(Struct):
    """x = mean + rootᵀ z and f = E f + Aᵀ z + ω, with z ~ N(0, I) and ω ~ N(0, Ω).

    A is `slope`, Ω `rest`, U = Cov f is `cov`, Cᵀ = Cov(f, x) `cross`, and e = y − E f `residual`.
    """

    mean: Matrix
    root: Matrix
    slope: Matrix
    rest: Matrix
    cov: Matrix
    cross: Matrix
    residual: Matrix
    factor: Matrix
    gain: Matrix
    nis: float = 0.0
    leftover: Matrix
    weighted: Matrix
    square: Matrix
    tall: Matrix
    kept: Matrix


def new_joint(size: int, width: int, points: int) -> Joint:
    """Allocate for a state of `size`, a function of `width`, and an integrator's `points`."""
    return Joint(
        mean=Matrix(1, size),
        root=Matrix(size, size),
        slope=Matrix(size, width),
        rest=Matrix(width, width),
        cov=Matrix(width, width),
        cross=Matrix(width, size + 1),
        residual=Matrix(1, width),
        factor=Matrix(width, width),
        gain=Matrix(width, size + 1),
        leftover=Matrix(points, width),
        weighted=Matrix(points, width),
        square=Matrix(width, width),
        tall=Matrix(width, size),
        kept=Matrix(size, size + 1),
    )


@kernel
def regress(transform: Transform, spread: Matrix, joint: Joint) -> None:
    """A = Σ wₚ zₚ δₚᵀ and Ω = Σ wₚ (δₚ − Aᵀzₚ)(δₚ − Aᵀzₚ)ᵀ."""
    gram(transform.weighted_unit, spread, joint.slope)
    subtract_product(spread, transform.unit, joint.slope, joint.leftover)
    weigh_rows(transform.weights, joint.leftover, joint.weighted)
    gram(joint.weighted, joint.leftover, joint.rest)


@kernel
def relate(transform: Transform, spread: Matrix, joint: Joint) -> None:
    """Set up the joint of the Gaussian that `transform` has just integrated."""
    copy(transform.mean, joint.mean)
    copy(transform.root, joint.root)
    regress(transform, spread, joint)
    complete(joint)


@kernel
def complete(joint: Joint) -> None:
    """U = AᵀA + Ω and Cᵀ = Aᵀ root."""
    add_gram(joint.rest, joint.slope, joint.slope, joint.cov)
    gram(joint.slope, joint.root, joint.cross)


@kernel
def condition_mean(joint: Joint, noise: Matrix, weights: Matrix, mean: Matrix) -> None:
    """K = C (U + R)⁻¹ and m⁺ = m + K e, leaving out the channels of weight zero."""
    size, cross = joint.mean.cols, joint.cross
    add(joint.cov, 1.0, noise, joint.square)
    for i in range(weights.cols):
        if weights[i] == 0.0:
            joint.square[i, i] = 0.0
    cholesky(joint.square, joint.factor)
    # e rides along as one more column, which yields eᵀ (U + R)⁻¹ e.
    for i in range(cross.rows):
        cross[i, size] = joint.residual[i]
    cross.cols = size + 1
    solve(joint.factor, cross, joint.gain)
    multiply(joint.residual, joint.gain, joint.kept)
    joint.nis = joint.kept[size]
    cross.cols = joint.gain.cols = size
    add(joint.mean, 1.0, joint.kept, mean)


@kernel
def condition_cov(joint: Joint, noise: Matrix, cov: Matrix) -> None:
    """P⁺ = EᵀE + K (Ω + R) Kᵀ with E = root − A Kᵀ: a sum of squares, so it stays definite."""
    subtract_product(joint.root, joint.slope, joint.gain, joint.kept)
    gram(joint.kept, joint.kept, cov)
    add(joint.rest, 1.0, noise, joint.square)
    multiply(joint.square, joint.gain, joint.tall)
    add_gram(cov, joint.gain, joint.tall, cov)
