"""The slow errors of one engine, and those of a smoother's whole run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm.core.native import Hook, Matrix
from ssm.core.slow import SlowErrors, loadings
from ssm.core.support.checks import Array

from .._loop.lockout import Inflation
from .backward import (
    Recorder,
    Records,
    carry_and_record,
    new_adjoint,
    new_influence,
    record_length,
    smooth_slow_errors,
)
from .forward import Drift

_SLICE = 20_000


def as_slow_errors(value: SlowErrors | Sequence[SlowErrors]) -> tuple[SlowErrors, ...]:
    parts: Any = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(part, SlowErrors) for part in parts):
        raise TypeError(f"slow_errors must be a SlowErrors, or a list of them, not {value!r}")
    return tuple(parts)


def slow_effects(errors: Sequence[SlowErrors], sources: Array) -> tuple[Array, Array, Array]:
    """Return what each unit error adds to each channel and, last, to the scale; their rates; and 1
    for those that are proportional."""
    parts = [loadings(part, sources.shape[1]) for part in errors]
    rows = np.vstack(parts)
    kinds = [(1 / part.lifetime, part.proportional) for part in errors]
    rates, grows = np.repeat(kinds, [len(part) for part in parts], axis=0).T
    return np.vstack([sources @ rows[:, :-1].T, rows[:, -1]]), rates, grows


def stored(drift: Drift) -> Array:
    """Return E above C."""
    return np.vstack([drift.cov.array, drift.cross.array])


def restore(drift: Drift, array: Array | None) -> None:
    size = len(drift.cov.array)
    drift.cov.array[:] = 0.0 if array is None else array[:size]
    drift.cross.array[:] = 0.0 if array is None else array[size:]


class SlowHistory:
    """Records a forward pass over `steps` steps, and then goes back over it."""

    def __init__(self, drift: Drift, steps: int) -> None:
        self._size, self._rates = len(drift.cov.array), drift.rates.vector
        self._rows = np.empty((steps, record_length(self._size, len(self._rates))))
        self._records = Records(rows=Matrix())
        self._records.rows.share(self._rows)

    def recorder(self, carry: Hook, inflation: Inflation) -> Hook:
        """Return a hook that calls `carry`, and records from the first step on."""
        sensitivity: Any = carry.settings
        self._records.next = 0
        recorder = Recorder(
            carry=carry,
            sensitivity=sensitivity,
            inflation=inflation,
            influence=new_influence(self._size, len(self._rates)),
            records=self._records,
            across=Matrix(sensitivity.width, self._size),
        )
        return Hook.to(carry_and_record, recorder)

    def smoothed(self) -> Array:
        """Return what the slow errors add to each step's smoothed covariance, (steps, n²)."""
        hook = Hook.to(smooth_slow_errors, new_adjoint(self._size, self._rates))
        while self._records.next:  # In slices, so that Ctrl-C is heard.
            self._records.first = max(self._records.next - _SLICE, 0)
            hook.run(self._records)
        return self._rows[:, : self._size**2]
