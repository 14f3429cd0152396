"""Finding a model's angles and rotations from where its results jump, or repeat."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from ssm.core.algebra.space import difference
from ssm.core.support.checks import Array
from ssm.testing._contract import require

Function = Callable[[Array], Array]
_POINTS, _ZOOMS, _PATHS = 9, 8, 12


def check_jumps(
    name: str,
    function: Function,
    near: Array,
    far: Array,
    angles: tuple[int, ...],
    rotations: tuple[int, ...],
) -> None:
    """A result that jumps by a whole turn is an angle, and must be declared, in radians.

    `near` are states where the model must work. It is tried at those `far` off, where it may
    fail, only for results that could be angles.
    """
    owner, values = name.partition(".")[0], function(near)
    small = np.flatnonzero(np.abs(values).max(axis=0) <= math.tau)
    searches = [(near, range(values.shape[1])), (far, sorted({*small.tolist(), *angles}))]
    for states, columns in searches:
        others = [j for j in columns if not any(0 <= j - first < 3 for first in rotations)]
        for column, size, state, sides in _jumps(function, states, others):
            jumps = f"{name} jumps by {size:.6g} in column {column}, at the state {state}"
            for first in range(max(column - 2, 0), column + 1) if size < math.tau - 1e-3 else ():
                require(
                    not _flips(sides[:, first : first + 3]),
                    f"{jumps}, as a rotation vector does; list {first} in {owner}.rotations",
                )
            require(
                column in angles or not math.isclose(size, math.tau, rel_tol=1e-4),
                f"{jumps}, so that is an angle; list {column} in {owner}.angles",
            )
            require(
                not math.isclose(size, 360, rel_tol=1e-4),
                f"{jumps}, so that is in degrees; give radians, and list it in {owner}.angles",
            )
            require(
                states is far or column not in angles or abs(size - math.pi) > 1e-3,
                f"{jumps}, which is half a turn; write arctan2(y, x) for arctan(y / x)",
            )


def _flips(sides: Array) -> bool:
    """Whether two rows are the two rotation vectors of one half turn."""
    half_turn = sides.shape[1] == 3 and abs(np.linalg.norm(sides[0]) - math.pi) < 1e-4
    return bool(half_turn and np.abs(sides[0] + sides[1]).max() < 1e-3)


def check_seams(
    name: str,
    function: Function,
    minus: Callable[[Array, Array], Array],
    states: Array,
    firsts: tuple[int, ...],
    tolerance: float,
) -> None:
    """Near half a turn the filter meets both vectors of one rotation, so both must act alike."""
    for first in firsts:
        block, one, other = np.s_[:, first : first + 3], states.copy(), states.copy()
        axes = np.random.default_rng(first).normal(size=(len(states), 3))
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        one[block], other[block] = (math.pi - 0.01) * axes, -(math.pi + 0.01) * axes
        values = function(one)
        allowed = max(tolerance, 1e-6) * np.abs(values).max(axis=0) + 1e-9
        wrong = np.flatnonzero((np.abs(minus(function(other), values)) > allowed).any(axis=0))
        require(
            not wrong.size,
            f"{name} gives other results, in columns {wrong.tolist()}, for the other vector of the "
            f"same rotation in components {first} to {first + 2}. Compose rotations, never add "
            "their vectors; and declare the result's own rotations",
        )


def check_period(name: str, function: Function, states: Array, angles: tuple[int, ...]) -> None:
    """The dynamics must not take an angle of the state for degrees."""
    values = function(states)

    def repeats(index: int, period: float) -> bool:
        moved = _tried(function, states + period * np.eye(states.shape[1])[index])
        if moved is None:
            return False
        others = np.delete(difference(moved, values, angles), index, axis=1)
        return bool((np.abs(others) <= 1e-9 * np.abs(np.delete(values, index, 1)).max(0)).all())

    for index in angles:
        require(
            repeats(index, math.tau) or repeats(index, 1.0) or not repeats(index, 360.0),
            f"{name} repeats when component {index} grows by 360, not 2π; angles are in radians",
        )


def _tried(function: Function, states: Array) -> Array | None:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return function(states)
        except Exception:
            return None


def _jumps(
    function: Function, states: Array, columns: list[int]
) -> Iterator[tuple[int, float, Array, Array]]:
    """Walk from each state to the next, and close in on each column's most abrupt change."""
    for start, end in itertools.pairwise(states[:_PATHS]) if columns else ():
        path = np.linspace(start, end, _POINTS)
        if (values := _tried(function, path)) is None:
            continue
        # A jump is a change unlike its neighbours', which a steady slope cannot hide.
        for column in [j for j in columns if _abrupt(values[:, j])[1] > 2][:8]:
            points, seen = path, values
            for _ in range(_ZOOMS):
                at, size = _abrupt(seen[:, column])
                points = np.linspace(points[at], points[at + 1], _POINTS)
                if size < 2 or (closer := _tried(function, points)) is None:
                    break
                seen = closer
            else:
                yield column, _abrupt(seen[:, column])[1], points[0], seen[[0, -1]]


def _abrupt(values: Array) -> tuple[int, float]:
    changes = np.diff(values)
    excess = np.abs(changes - np.median(changes))
    return int(excess.argmax()), float(excess.max())
