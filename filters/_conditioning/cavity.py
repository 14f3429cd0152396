"""What all the other readings say of one: the smoothed state with that reading taken back out."""

from ssm.core.algebra.linalg import add, add_gram, cholesky, gram, multiply, solve
from ssm.core.native import Matrix, Struct, kernel

from .joint import Joint


class Cavity(Struct):
    shift: Matrix
    """What the residual gains. The rest is scratch."""
    explained: Matrix
    square: Matrix
    root: Matrix


def new_cavity(width: int) -> Cavity:
    explained, square, root = (Matrix(width, width) for _ in range(3))
    return Cavity(shift=Matrix(1, width), explained=explained, square=square, root=root)


@kernel
def take_out(cavity: Cavity, noise: Matrix, joint: Joint) -> bool:
    """With V = AᵀA under the smoothed state, N the noise that the reading was given, and
    X = (N + Ω − V)⁻¹ V, the others predict it with residual e + Xᵀ e and covariance U + V X.

    Returns False, and changes nothing, where the sensor is too curved for the subtraction to hold.
    """
    explained, square = cavity.explained, cavity.square
    gram(joint.slope, joint.slope, explained)
    add(noise, 1.0, joint.rest, square)
    add(square, -0.999, explained, square)
    cholesky(square, cavity.root)
    for i in range(square.rows):
        if cavity.root[i, i] == 0.0:
            return False
    solve(cavity.root, explained, square)
    add_gram(joint.cov, explained, square, joint.cov)
    multiply(joint.residual, square, cavity.shift)
    return True
