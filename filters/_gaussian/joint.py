"""The joint Gaussian of a state and a function of it."""

from ssm.core.algebra.linalg import (
    add_gram,
    column_square,
    copy,
    gram,
    multiply,
    subtract_product,
    weigh_rows,
)
from ssm.core.algebra.space import Space
from ssm.core.native import Matrix, Struct, kernel

from .transform import Transform

UNUSED = Matrix()
"""Stands in for what only a low-rank step has, until one is bound."""


class Joint(Struct):
    """x = mean ⊞ rootᵀ z and f = E f ⊞ (Aᵀ z + ω), with z ~ N(0, I) and ω ~ N(0, Ω).

    A is `slope`, Ω `rest`, U = Cov f is `cov`, Cᵀ = Cov(f, x) `cross`, and e = y ⊟ E f `residual`.
    """

    space: Space
    """That of x."""
    mean: Matrix
    root: Matrix
    prior_cov: Matrix
    """P = rootᵀ root, which only an observation's joint has."""
    slope: Matrix
    rest: Matrix
    cov: Matrix
    cross: Matrix
    residual: Matrix
    is_factored: bool = False
    """If so, Ω = BᵀB for the `curvature` B, and of U, Ω and Cᵀ only U's diagonal is set."""
    curvature: Matrix


def new_joint(space: Space, width: int) -> Joint:
    """Allocate for a state in `space`, and a function of at most `width` components."""
    size = len(space.kinds.vector)
    return Joint(
        space=space,
        mean=Matrix(1, size),
        root=Matrix(size, size),
        prior_cov=Matrix(size, size),
        slope=Matrix(size, width),
        rest=Matrix(width, width),
        cov=Matrix(width, width),
        cross=Matrix(width, size + 1),
        residual=Matrix(1, width),
        curvature=UNUSED,
    )


class Regression(Struct):
    """The scratch of `regress`, and the T for which a factored joint has B = T δ."""

    reduction: Matrix
    leftover: Matrix
    weighted: Matrix


def new_regression(transform: Transform, width: int) -> Regression:
    points = len(transform.unit.array)
    leftover, weighted = Matrix(points, width), Matrix(points, width)
    return Regression(reduction=UNUSED, leftover=leftover, weighted=weighted)


@kernel
def regress(regression: Regression, transform: Transform, spread: Matrix, joint: Joint) -> None:
    """A = Σ wₚ zₚ δₚᵀ and Ω = Σ wₚ (δₚ − Aᵀzₚ)(δₚ − Aᵀzₚ)ᵀ."""
    gram(transform.weighted_unit, spread, joint.slope)
    if joint.is_factored:
        multiply(regression.reduction, spread, joint.curvature)
        return
    subtract_product(spread, transform.unit, joint.slope, regression.leftover)
    weigh_rows(transform.weights, regression.leftover, regression.weighted)
    gram(regression.weighted, regression.leftover, joint.rest)


@kernel
def complete(joint: Joint) -> None:
    """U = AᵀA + Ω and Cᵀ = Aᵀ root."""
    if joint.is_factored:
        for i in range(joint.slope.cols):
            joint.cov[i, i] = column_square(joint.slope, i) + column_square(joint.curvature, i)
        return
    add_gram(joint.rest, joint.slope, joint.slope, joint.cov)
    gram(joint.slope, joint.root, joint.cross)


@kernel
def relate(regression: Regression, transform: Transform, spread: Matrix, joint: Joint) -> None:
    """Set up the joint of the Gaussian that `transform` has just integrated."""
    copy(transform.mean, joint.mean)
    copy(transform.root, joint.root)
    regress(regression, transform, spread, joint)
    complete(joint)
