"""The slow errors of one engine."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm.core.slow import SlowErrors, loadings
from ssm.core.support.checks import Array

from .forward import Drift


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
