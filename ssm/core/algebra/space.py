"""Plus and minus of states and of readings. Nothing else knows that a component may be an angle.

A *point* is a state or a reading. An *offset* is a plain vector from one point to another, and a
covariance is that of an offset. So x ⊞ δ is a point, x ⊟ y an offset, and y ⊞ (x ⊟ y) is x.
"""

import math
from collections.abc import Sequence

import numpy as np

from ssm.core.algebra.linalg import add, add_to_rows, subtract_product
from ssm.core.native import Indices, Matrix, Struct, kernel
from ssm.core.support.checks import Array

PLAIN, ANGLE = range(2)


class Space(Struct):
    """The kind of each component. It is `flat` if all are plain."""

    kinds: Indices
    flat: bool


def new_space(size: int, angles: Sequence[int] = ()) -> Space:
    kinds = np.full(size, PLAIN)
    kinds[list(angles)] = ANGLE
    return Space(kinds=Indices.of(kinds), flat=not len(angles))


def extended(space: Space, count: int) -> Space:
    """Return the space with `count` plain components more."""
    kinds = space.kinds.vector
    return new_space(len(kinds) + count, np.flatnonzero(kinds == ANGLE).tolist())


@kernel
def restrict(space: Space, components: Indices, out: Space) -> None:
    """out = the space of some of the components."""
    for i in range(components.cols):
        out.kinds[i] = space.kinds[components[i]]
    out.kinds.cols, out.flat = components.cols, space.flat


@kernel
def _wrap(angle: float) -> float:
    """The same angle in [−π, π)."""
    return angle - math.tau * math.floor(angle / math.tau + 0.5) if abs(angle) < 1e15 else angle


@kernel
def normalize(space: Space, point: Matrix) -> None:
    """Write a point in its usual form, with angles in [−π, π)."""
    for j in range(0 if space.flat else point.cols):
        if space.kinds[j] == ANGLE:
            point[j] = _wrap(point[j])


@kernel
def plus(space: Space, point: Matrix, offsets: Matrix, out: Matrix) -> None:
    """outₚ = point ⊞ offsetₚ for each row p. It is not normalized, so a model sees no jump."""
    add_to_rows(offsets, 1.0, point, out)


@kernel
def advance(space: Space, point: Matrix, share: float, offset: Matrix, out: Matrix) -> None:
    """out = point ⊞ share · offset."""
    add(point, share, offset, out)


@kernel
def take_back(space: Space, point: Matrix, shares: Matrix, offsets: Matrix, out: Matrix) -> None:
    """out = point ⊞ −Σₚ shareₚ · offsetₚ."""
    subtract_product(point, shares, offsets, out)


@kernel
def minus(space: Space, point: Matrix, origin: Matrix, out: Matrix) -> None:
    """out = point ⊟ origin, the shortest way."""
    add(point, -1.0, origin, out)
    normalize(space, out)


@kernel
def _is_wrapped(space: Space, offsets: Matrix, j: int) -> bool:
    """Whether column j may be out by whole turns. Not if it spans more than one turn."""
    low, high = 0.0, 0.0
    for row in range(offsets.rows if space.kinds[j] == ANGLE else 0):
        low, high = min(low, offsets[row, j]), max(high, offsets[row, j])
    return space.kinds[j] == ANGLE and high - low <= math.tau


@kernel
def minus_rows(space: Space, points: Matrix, origin: Matrix, out: Matrix) -> None:
    """outₚ = pointₚ ⊟ origin for each row p. An angle that the model did not wrap stays so."""
    add_to_rows(points, -1.0, origin, out)
    for j in range(0 if space.flat else out.cols):
        for row in range(out.rows if _is_wrapped(space, out, j) else 0):
            out[row, j] = _wrap(out[row, j])


@kernel
def minus_near(space: Space, points: Matrix, origin: Matrix, guesses: Matrix, out: Matrix) -> None:
    """As `minus_rows`, but by the way round that is nearest each row's guess."""
    add_to_rows(points, -1.0, origin, out)
    for j in range(out.cols):
        for row in range(out.rows if _is_wrapped(space, out, j) else 0):
            out[row, j] -= math.tau * math.floor((out[row, j] - guesses[row, j]) / math.tau + 0.5)


@kernel
def most_turns(space: Space, offsets: Matrix) -> float:
    """The largest rotation in any row, in turns."""
    most = 0.0
    for j in range(offsets.cols):
        for row in range(offsets.rows if space.kinds[j] == ANGLE else 0):
            most = max(most, abs(offsets[row, j]) / math.tau)
    return most


def normalized(points: Array, angles: Sequence[int]) -> Array:
    """`normalize`, in place, for NumPy arrays whose last axis holds the components."""
    if len(angles):
        columns = list(angles)
        points[..., columns] -= math.tau * np.floor(points[..., columns] / math.tau + 0.5)
    return points


def difference(points: Array, origins: Array, angles: Sequence[int]) -> Array:
    """`minus`, for NumPy arrays."""
    return normalized(points - origins, angles)


def continued(points: Array, origin: Array, angles: Sequence[int]) -> Array:
    """Return origin ⊞ `minus_rows`: the same points, written with no jump around `origin`."""
    narrow = [j for j in angles if np.ptp(points[:, j]) <= math.tau]
    points[:, narrow] -= math.tau * np.round((points[:, narrow] - origin[narrow]) / math.tau)
    return points
