"""The hook of a `@compiled` update, with the plain one to fall back on.

The update's memory is kept in the step's. That has no rows for None. Else the first row holds the
number of axes, and the rest the numbers.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import types

from ssm.core.errors import ModelError
from ssm.core.jit.adapter import read
from ssm.core.jit.fallback import Attempted, attempting
from ssm.core.jit.snapshot import mentions
from ssm.core.native import Matrix, Struct, call
from ssm.core.native.guarded import plain
from ssm.core.support.checks import Array

from .._gaussian.decisions import MEMORY_ROWS
from .plain import PythonUpdate
from .services import COV, CROSS, NOISE, PRIOR, READING, RESIDUAL, SLOPE, UpdateServices
from .values import (
    NOTHING,
    CompiledGaussian,
    CompiledInnovation,
    buffer,
    gaussian_in,
    hand_over,
    require,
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


@partial(plain, forceinline=True)
def _innovation(services: UpdateServices, memory: Any) -> CompiledInnovation:
    listed, size = services.step.observation.channels, services.step.observation.joint.mean.cols
    count, channels = listed.cols, np.empty(listed.cols, np.int64)
    for i in range(count):
        channels[i] = listed[i]
    call(services.show, services)
    return CompiledInnovation(
        gaussian_in(buffer(services, PRIOR, size + 2, size)),
        buffer(services, RESIDUAL, 1, count)[0],
        buffer(services, COV, count, count),
        buffer(services, CROSS, size, count),
        buffer(services, NOISE, count, count),
        channels,
        memory,
        buffer(services, READING, 1, count)[0],
        services.step.observation.time,
        buffer(services, SLOPE, count, size),
        services,
    )


@plain
def _write_reports(learned: Any, gain: Any, services: UpdateServices) -> None:
    """A name that Python has not yet seen leaves the call to it."""
    decisions, joint = services.step.decisions, services.step.observation.joint
    if learned is not None:
        for row in range(learned.shape[0]):
            found = False
            for slot in range(services.keys.cols):
                if services.keys[slot] == learned[row, 0]:
                    decisions.learned[slot], found = learned[row, 1], abs(learned[row, 1]) < np.inf
            require(found)
    if gain is not None:
        size, count = joint.mean.cols, joint.residual.cols
        require(gain.shape[0] == size and gain.shape[1] == count)
        decisions.gain.rows = count
        for i in range(count):
            for k in range(size):
                decisions.gain[i, k] = gain[k, i]


@partial(plain, forceinline=True)
def _accept(result: Any, services: UpdateServices) -> bool:
    step = services.step
    decisions, posterior, count = step.decisions, step.posterior, step.observation.channels.cols
    call(services.score, services)
    hand_over(result.posterior, services)
    write_vector(result.outliers, count, decisions.outliers)
    write_vector(result.weights, count, decisions.weights)
    decisions.iterations, decisions.converged = result.iterations, result.converged
    if result.log_likelihood is not None:
        posterior.log_likelihood = result.log_likelihood
    if result.nis is not None:
        posterior.nis = result.nis
    if result.faults is not None:
        write_vector(result.faults, services.sources, services.faults)
    if result.learned is not None or result.gain is not None:
        _write_reports(result.learned, result.gain, services)
    call(services.accept, services)
    if services.valid and decisions.gain.rows == 0:
        call(services.check_gain, services)
    return bool(services.valid and _remember(result.memory, result.memory_axes, step.memory.next))


class Correcting(NamedTuple):
    """How `correct` is called, if its memory has so many `axes`."""

    axes: int

    @property
    def job(self) -> type[Struct]:
        return Struct

    def signature(self) -> tuple[list[Any], dict[str, Any]]:
        prior = types.NamedTuple((_VECTOR, _MATRIX, _VECTOR, types.boolean), CompiledGaussian)
        arrays = _VECTOR, _MATRIX, _MATRIX, _MATRIX, types.int64[::1]
        more = _VECTOR, types.float64, _MATRIX, UpdateServices.native
        memory = types.Optional(_MEMORIES[self.axes])
        return [types.NamedTuple((prior, *arrays, memory, *more), CompiledInnovation)], {}

    def adapter(self, method: Any) -> Any:
        axes, recall = self.axes, _RECALLS[self.axes]

        def attempt(model: Any, services: UpdateServices) -> bool:
            kept = services.step.memory.kept
            if kept.rows and kept[0, 0] != axes:
                return False
            memory = recall(kept) if kept.rows else None
            return bool(_accept(method(model, _innovation(services, memory)), services))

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


class CompiledUpdate(Attempted):
    def __init__(self, python: PythonUpdate) -> None:
        self._python, self._services = python, python.services
        self._room, self._axes = python.step.memory.next.array.shape[1], 0
        super().__init__(python.update, "correct", self._services)

    def in_python(self) -> Correcting:
        step = self._python.step
        memory = self._python.correct(recalled(step.memory.kept), ()).memory
        try:
            axes = remember(memory, step.memory.next, self._room)
        except ValueError as error:
            raise ModelError(f"{self.label}: {error}; or remove @compiled") from None
        self._axes = self._axes if axes == NOTHING else axes
        return Correcting(self._axes)

    def restore(self) -> None:
        self._python.restore_inputs()
        self._services.shows_slope = self._calls_helpers or mentions(self.model, "correct", "slope")

    def results(self) -> list[Array]:
        """The update's own arithmetic may round by a share of the prior."""
        step, prior = self._python.step, self._python.step.observation.joint.prior_cov.array
        posterior, decisions = step.posterior, step.decisions
        return [
            np.r_[posterior.mean.vector, 1e-2 * np.sqrt(prior.diagonal())],
            posterior.cov.array + 1e-5 * prior,
            np.r_[decisions.outliers.vector, decisions.weights.vector, 1.0],
            np.array([posterior.log_likelihood, posterior.nis, 1.0]),
            np.r_[decisions.faults.vector, 1.0],
            np.nan_to_num(decisions.learned.vector),
            step.memory.next.array[1:].ravel().copy(),
        ]
