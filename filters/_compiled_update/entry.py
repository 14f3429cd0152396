"""The code around a user's `correct`: from the step to an innovation, and back from the result.

The update's memory is kept in the step's. That has no rows for None. Else the first row holds the
number of axes, and the rest the numbers.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from ssm.core.jit.adapter import read
from ssm.core.jit.fallback import attempting
from ssm.core.native import Matrix, Struct, call
from ssm.core.native.guarded import plain

from .._conditioning.step import MEMORY_ROWS
from .lending import Lending
from .sheets import COV, CROSS, NOISE, PRIOR, READING, RESIDUAL, SLOPE
from .values import (
    NOTHING,
    CompiledGaussian,
    CompiledInnovation,
    gaussian_in,
    hand_over,
    require,
    sheet,
    write_vector,
)

_VECTOR, _MATRIX = types.float64[::1], types.float64[:, ::1]
_MEMORIES = types.float64, _VECTOR, _MATRIX


@plain
def _recall_matrix(kept: Matrix) -> Any:
    return read(kept)[1:]


_RECALLS = (
    plain(lambda kept: kept[1, 0]),
    plain(lambda kept: _recall_matrix(kept)[0]),
    _recall_matrix,
)


@plain
def _remember(memory: Any, axes: int, out: Matrix) -> bool:
    out.rows = 0
    if memory is None:
        return True
    rows, cols = memory.shape
    if not (0 < rows < MEMORY_ROWS and 0 < cols <= out.stride):
        return False
    out.rows, out.cols, out[0, 0] = rows + 1, cols, axes
    for i in range(rows):
        for j in range(cols):
            out[i + 1, j] = memory[i, j]
    return True


@plain
def _innovation(lending: Lending, memory: Any) -> CompiledInnovation:
    listed, size = lending.step.observation.channels, lending.step.observation.joint.mean.cols
    count, channels = listed.cols, np.empty(listed.cols, np.int64)
    for i in range(count):
        channels[i] = listed[i]
    call(lending.show, lending)
    return CompiledInnovation(
        gaussian_in(sheet(lending, PRIOR, size + 2, size)),
        sheet(lending, RESIDUAL, 1, count)[0],
        sheet(lending, COV, count, count),
        sheet(lending, CROSS, size, count),
        sheet(lending, NOISE, count, count),
        channels,
        memory,
        sheet(lending, READING, 1, count)[0],
        lending.step.observation.time,
        sheet(lending, SLOPE, count, size),
        lending,
    )


@plain
def _write_reports(learned: Any, gain: Any, lending: Lending) -> None:
    """A name that Python has not yet seen leaves the call to it."""
    decisions, joint = lending.step.decisions, lending.step.observation.joint
    if learned is not None:
        for row in range(learned.shape[0]):
            found = False
            for slot in range(lending.keys.cols):
                if lending.keys[slot] == learned[row, 0]:
                    decisions.learned[slot], found = learned[row, 1], abs(learned[row, 1]) < np.inf
            require(found)
    if gain is not None:
        size, count = joint.mean.cols, joint.residual.cols
        require(gain.shape[0] == size and gain.shape[1] == count)
        decisions.gain.rows = count
        for i in range(count):
            for k in range(size):
                decisions.gain[i, k] = gain[k, i]


@plain
def _accept(result: Any, lending: Lending) -> bool:
    step = lending.step
    decisions, posterior, count = step.decisions, step.posterior, step.observation.channels.cols
    call(lending.score, lending)
    hand_over(result.posterior, lending)
    write_vector(result.outliers, count, decisions.outliers)
    write_vector(result.weights, count, decisions.weights)
    decisions.iterations, decisions.converged = result.iterations, result.converged
    if result.log_likelihood is not None:
        posterior.log_likelihood = result.log_likelihood
    if result.nis is not None:
        posterior.nis = result.nis
    write_vector(result.faults, lending.sources, lending.faults)
    _write_reports(result.learned, result.gain, lending)
    call(lending.accept, lending)
    if lending.valid and decisions.gain.rows == 0:
        call(lending.check_gain, lending)
    return bool(lending.valid and _remember(result.memory, result.memory_axes, step.memory.next))


class Correcting(NamedTuple):
    """How `correct` is called, if its memory has so many `axes`."""

    axes: int

    @property
    def job(self) -> type[Struct]:
        return Struct

    def signature(self) -> tuple[list[Any], dict[str, Any]]:
        prior = types.NamedTuple((_VECTOR, _MATRIX, _VECTOR, types.boolean), CompiledGaussian)
        arrays = _VECTOR, _MATRIX, _MATRIX, _MATRIX, types.int64[::1]
        more = _VECTOR, types.float64, _MATRIX, Lending.native
        memory = types.Optional(_MEMORIES[self.axes])
        return [types.NamedTuple((prior, *arrays, memory, *more), CompiledInnovation)], {}

    def adapter(self, method: Any) -> Any:
        axes, recall = self.axes, _RECALLS[self.axes]

        def attempt(model: Any, lending: Lending) -> bool:
            kept = lending.step.memory.kept
            if kept.rows and kept[0, 0] != axes:
                return False
            memory = recall(kept) if kept.rows else None
            return bool(_accept(method(model, _innovation(lending, memory)), lending))

        return attempting(attempt)


def recalled(kept: Matrix) -> Any:
    """Return the memory as Python has it."""
    if not len(rows := kept.array):
        return None
    return (float(rows[1, 0]), rows[1].copy(), rows[1:].copy())[int(rows[0, 0])]


def remember(memory: Any, out: Matrix, room: int) -> int:
    """Store a memory from Python, and return its axes. Raises ValueError if it cannot be kept."""
    if memory is None:
        out.fill(np.zeros((0, 0)))
        return NOTHING
    is_numeric = isinstance(memory, int | float | np.number | np.bool_ | np.ndarray)
    rows = np.atleast_2d(memory) if is_numeric else np.zeros(0)
    fits = rows.size and rows.ndim == 2 and len(rows) < MEMORY_ROWS and rows.shape[1] <= room
    if not fits or rows.dtype.kind not in "biuf":
        what = f"of shape {memory.shape}" if is_numeric else f"a {type(memory).__name__}"
        raise ValueError(
            f"its memory is {what}, but compiled code keeps only a number, or an array of up to "
            f"{MEMORY_ROWS - 1} rows of {room}"
        )
    out.fill(np.vstack([np.full(rows.shape[1], np.ndim(memory)), rows]))
    return int(np.ndim(memory))
