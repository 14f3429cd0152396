"""Plus and minus of states and of readings: all that is known of angles and of rotations.

A *point* is a state or a reading. An *offset* is a plain vector from one point to another, and a
covariance is that of an offset. So x ⊞ δ is a point, x ⊟ y an offset, and y ⊞ (x ⊟ y) is x.

A rotation is three components, a rotation vector. Its offsets act on the right:
x ⊞ δ = Log(Exp x Exp δ) and x ⊟ y = Log(Exp −y Exp x).
"""

import math
from collections.abc import Sequence

import numpy as np

from ssm.core.algebra.linalg import add_to_rows, gram, multiply, scale
from ssm.core.algebra.rotation import Group, length, new_group
from ssm.core.native import Indices, Matrix, Struct, call, kernel
from ssm.core.support.checks import Array

PLAIN, ANGLE, ROTATION = range(3)
"""The kinds of component. The second and third of a rotation are ROTATION + 1 and + 2."""
_NO_GROUP = new_group(0, [])


class Space(Struct):
    """The kind of each component. It is `flat` if all are plain, and `rotates` with a rotation."""

    kinds: Indices
    flat: bool
    rotates: bool
    group: Group


def new_space(size: int, angles: Sequence[int] = (), rotations: Sequence[int] = ()) -> Space:
    kinds = np.full(size, PLAIN)
    kinds[list(angles)] = ANGLE
    for first in rotations:
        kinds[first : first + 3] = ROTATION + np.arange(3)
    return Space(
        kinds=Indices.of(kinds),
        flat=not (len(angles) or len(rotations)),
        rotates=bool(len(rotations)),
        group=new_group(size, list(rotations)) if len(rotations) else _NO_GROUP,
    )


def rotations_in(space: Space) -> list[int]:
    return list(map(int, np.flatnonzero(space.kinds.vector == ROTATION))) if space.rotates else []


def extended(space: Space, count: int) -> Space:
    """Return the space with `count` plain components more."""
    kinds = space.kinds.vector
    angles = np.flatnonzero(kinds == ANGLE).tolist()
    return new_space(len(kinds) + count, angles, rotations_in(space))


@kernel
def start_of_rotation(space: Space, component: int) -> int:
    """The first component of the rotation that this one belongs to, or −1."""
    kind = space.kinds[component]
    return component - (kind - ROTATION) if kind >= ROTATION else -1


@kernel
def restrict(space: Space, components: Indices, out: Space) -> None:
    """out = the space of some of the components, whole rotations only. It has the same group."""
    for i in range(components.cols):
        out.kinds[i] = space.kinds[components[i]]
    out.kinds.cols, out.flat, out.rotates = components.cols, space.flat, space.rotates


@kernel
def _wrap(angle: float) -> float:
    """The same angle in [−π, π)."""
    return angle - math.tau * math.floor(angle / math.tau + 0.5) if abs(angle) < 1e15 else angle


@kernel
def normalize(space: Space, point: Matrix) -> None:
    """Write a point in its usual form, with angles in [−π, π) and rotations within half a turn."""
    for j in range(0 if space.flat else point.cols):
        if space.kinds[j] == ANGLE:
            point[j] = _wrap(point[j])
        elif space.kinds[j] == ROTATION:
            angle = length(point, 0, j)
            for k in range(j, j + 3 * (angle > math.pi)):
                point[k] *= _wrap(angle) / angle


@kernel
def _compose(space: Space, sign: float, point: Matrix, rows: Matrix, out: Matrix) -> None:
    """`_join` with rotations. Kept apart, so that the plain case is small enough to inline."""
    pair = space.group.pair
    for row in range(rows.rows):
        for j in range(rows.cols):
            k = space.kinds[j] - ROTATION
            if k < 0:
                out[row, j] = sign * point[j] + rows[row, j]
                continue
            pair[0, k], pair[1, k] = sign * point[j], rows[row, j]
            if k == 2:
                call(space.group.compose, space.group)
                out[row, j - 2], out[row, j - 1], out[row, j] = pair[0], pair[1], pair[2]
    out.rows, out.cols = rows.rows, rows.cols


@kernel
def _join(space: Space, sign: float, point: Matrix, rows: Matrix, out: Matrix) -> None:
    """outₚ = sign · point + rowₚ, where for a rotation a + b is Log(Exp a Exp b)."""
    if space.rotates:
        _compose(space, sign, point, rows, out)
    else:
        add_to_rows(rows, sign, point, out)


@kernel
def plus(space: Space, point: Matrix, offsets: Matrix, out: Matrix) -> None:
    """outₚ = point ⊞ offsetₚ for each row p. Angles are not wrapped, so a model sees no jump."""
    _join(space, 1.0, point, offsets, out)


@kernel
def minus(space: Space, point: Matrix, origin: Matrix, out: Matrix) -> None:
    """out = point ⊟ origin, the shortest way."""
    _join(space, -1.0, origin, point, out)
    normalize(space, out)


@kernel
def find_transport(space: Space, share: float, offset: Matrix) -> None:
    """Set the group's `forth` and `back` for δ = share · offset, in a space that `rotates`."""
    scale(offset, share, space.group.offset)
    call(space.group.transport, space.group)


@kernel
def recentre(space: Space, offset: Matrix, cov: Matrix) -> None:
    """Turn the covariance of offsets from x into that of offsets from x ⊞ offset: J P Jᵀ."""
    if space.rotates:
        find_transport(space, 1.0, offset)
        multiply(cov, space.group.forth, space.group.square)
        gram(space.group.forth, space.group.square, cov)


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
    _join(space, -1.0, origin, points, out)
    for j in range(0 if space.flat else out.cols):
        for row in range(out.rows if _is_wrapped(space, out, j) else 0):
            out[row, j] = _wrap(out[row, j])


@kernel
def _unwind(offsets: Matrix, row: int, first: int, guesses: Matrix) -> None:
    """Add to a rotation, about its own axis, the whole turns that bring it nearest the guess."""
    angle, guessed, along = length(offsets, row, first), length(guesses, row, first), 0.0
    if angle < 1e-9:  # It has no axis of its own.
        whole = math.tau * math.floor(guessed / math.tau + 0.5)
        for k in range(first, first + 3 * (whole > 0.0)):
            offsets[row, k] = guesses[row, k] * whole / guessed
        return
    for k in range(first, first + 3):
        along += offsets[row, k] * guesses[row, k] / angle
    whole = math.tau * math.floor((along - angle) / math.tau + 0.5)
    for k in range(first, first + 3):
        offsets[row, k] *= 1.0 + whole / angle


@kernel
def minus_near(space: Space, points: Matrix, origin: Matrix, guesses: Matrix, out: Matrix) -> None:
    """As `minus_rows`, but by the way round that is nearest each row's guess."""
    _join(space, -1.0, origin, points, out)
    for j in range(out.cols):
        for row in range(out.rows if space.kinds[j] == ROTATION else 0):
            _unwind(out, row, j, guesses)
        for row in range(out.rows if _is_wrapped(space, out, j) else 0):
            out[row, j] -= math.tau * math.floor((out[row, j] - guesses[row, j]) / math.tau + 0.5)


@kernel
def most_turns(space: Space, offsets: Matrix) -> float:
    """The largest rotation in any row, in turns."""
    most = 0.0
    for j in range(offsets.cols):
        for row in range(offsets.rows if space.kinds[j] == ANGLE else 0):
            most = max(most, abs(offsets[row, j]) / math.tau)
        for row in range(offsets.rows if space.kinds[j] == ROTATION else 0):
            most = max(most, length(offsets, row, j) / math.tau)
    return most


def normalized(points: Array, angles: Sequence[int]) -> Array:
    """Wrap the angles, in place, of NumPy arrays whose last axis holds the components."""
    if len(angles):
        columns = list(angles)
        points[..., columns] -= math.tau * np.floor(points[..., columns] / math.tau + 0.5)
    return points


def _joined(sign: float, points: Array, rows: Array, rotations: Sequence[int]) -> Array:
    """`_join`, for NumPy arrays. A rotation with any part missing is missing."""
    out: Array = sign * points + rows
    for block in (np.s_[..., first : first + 3] for first in rotations):
        from scipy.spatial.transform import Rotation  # It takes a while to load.

        pair = np.array(np.broadcast_arrays(sign * points[block], rows[block]))
        known = np.isfinite(pair).all(axis=(0, -1))
        out[block] = np.nan
        if known.any():
            left, right = (Rotation.from_rotvec(side[known]) for side in pair)
            out[block][known] = (left * right).as_rotvec()
    return out


def summed(points: Array, offsets: Array, rotations: Sequence[int]) -> Array:
    """`plus`, for NumPy arrays."""
    return _joined(1.0, points, offsets, rotations)


def difference(
    points: Array, origins: Array, angles: Sequence[int], rotations: Sequence[int] = ()
) -> Array:
    """`minus`, for NumPy arrays."""
    return normalized(_joined(-1.0, origins, points, rotations), angles)


def continued(points: Array, origin: Array, angles: Sequence[int]) -> Array:
    """Return origin ⊞ `minus_rows`: the same points, written with no jump around `origin`."""
    narrow = [j for j in angles if np.ptp(points[:, j]) <= math.tau]
    points[:, narrow] -= math.tau * np.round((points[:, narrow] - origin[narrow]) / math.tau)
    return points
