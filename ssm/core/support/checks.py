"""Turning what users pass into float64 arrays, or into an error that names the argument."""

import inspect
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Validator = Callable[[Any, Any, Any], None]
CHANNEL_LIMIT = 4096
_IN_SECONDS = "; give times in seconds, as (t - t[0]) / np.timedelta64(1, 's')"


def as_array(value: Any, name: str) -> Array:
    """Return `value` as float64, with NaN where it is masked or missing. May share memory."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        if isinstance(value, np.ma.MaskedArray):
            return np.asarray(np.ma.filled(value.astype(np.float64), np.nan))
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            return np.array([as_array(row, name) for row in value])
        array = np.asarray(value)
        if array.dtype.kind == "O" and hasattr(value, "isna"):
            array = np.where(value.isna(), np.nan, array)
        if array.dtype.kind in "biufO" and value is not None:
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    hint = _IN_SECONDS if array.dtype.kind in "mM" else ""
    given = "None" if value is None else array.dtype
    raise ValueError(f"{name} must hold real numbers, not {given}{hint}")


def frozen(array: Any) -> Array:
    """Return a read-only float64 copy."""
    copy: Array = np.array(array, dtype=np.float64, order="C")
    copy.flags.writeable = False
    return copy


def finite(value: Any, name: str) -> Array:
    array = as_array(value, name)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def flattened(array: Array, name: str) -> Array:
    """Accept a number, a row or a column as a vector."""
    if sum(length != 1 for length in array.shape) > 1:
        raise ValueError(f"{name} must be a vector, not of shape {array.shape}")
    return array.reshape(-1)


def as_number(value: Any, name: str) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    array = finite(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, not of shape {array.shape}")
    return float(array.item())


def as_vector(value: Any, name: str) -> Array:
    vector = flattened(finite(value, name), name)
    if not vector.size:
        raise ValueError(f"{name} is empty; give at least one number")
    return frozen(vector)


def as_matrix(value: Any, name: str) -> Array:
    matrix = np.atleast_2d(finite(value, name))
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"{name} must be a matrix with entries, not of shape {matrix.shape}")
    return frozen(matrix)


def as_covariance(value: Any, name: str) -> Array:
    """Accept a symmetric positive semi-definite matrix, or a vector of variances."""
    array = finite(value, name)
    matrix = np.diag(array) if array.ndim == 1 else np.atleast_2d(array)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, not of shape {array.shape}")
    if (np.diagonal(matrix) < 0).any():
        raise ValueError(f"{name} must be positive semi-definite, but has a negative variance")
    scaled = _correlation(matrix)
    if np.abs(scaled - scaled.T).max() > 1e-6:
        raise ValueError(f"{name} must be symmetric; pass (A + A.T) / 2 if only rounding differs")
    if np.linalg.eigvalsh(scaled)[0] < -1e-6:
        raise ValueError(
            f"{name} must be positive semi-definite, but has a negative eigenvalue; "
            "check that no covariance exceeds the product of its two standard deviations"
        )
    return frozen(matrix / 2 + matrix.T / 2)


def is_invertible(covariance: Array) -> bool:
    """Whether a covariance is positive definite, whatever the units of its components."""
    variances = np.count_nonzero(covariance.diagonal())
    if np.count_nonzero(covariance) == variances:
        return bool(variances == len(covariance))
    return bool(np.linalg.eigvalsh(_correlation(covariance))[0] > 1e-11)


def _correlation(matrix: Array) -> Array:
    deviations = np.sqrt(np.diagonal(matrix))
    # Beside a zero variance, a covariance is measured against the rounding of the largest.
    deviations = np.where(deviations > 0, deviations, 1e-8 * deviations.max() or 1e-150)
    scaled: Array = matrix / deviations / deviations[:, None]
    return scaled


def as_indices(value: Any, name: str) -> tuple[int, ...]:
    array = np.atleast_1d(value)
    if array.size and (array.ndim != 1 or array.dtype.kind not in "iu" or array.min() < 0):
        raise ValueError(f"{name} must list indices, counted from 0, not {value!r}")
    if len(set(array.tolist())) < array.size:
        raise ValueError(f"{name} lists an index twice: {value!r}")
    return tuple(array.tolist())


def as_variances(value: Any, name: str) -> Array:
    vector = as_vector(value, name)
    if (vector < 0).any():
        raise ValueError(f"{name} must not be negative, but holds {vector.min():g}")
    return vector


def one_each(values: Array, count: int, name: str, what: str) -> Array:
    """Repeat a single value, or check that there is one for each of `count` things."""
    if values.size not in (1, count):
        raise ValueError(
            f"{name} has shape {values.shape}; give one number, or shape ({count},), one per {what}"
        )
    return np.broadcast_to(values, count)


def within(low: float, high: float = math.inf, *, ends: str = "()") -> Validator:
    """Return an attrs validator of a number in an interval, whose `ends` are like "[)"."""

    def validate(instance: Any, field: Any, value: Any) -> None:
        converted = isinstance(value, np.ndarray) and field.converter is not None
        if not (converted or isinstance(value, numbers.Real)) or isinstance(value, bool):
            raise TypeError(f"{field.name} must be a number, not {value!r}")
        array = np.asarray(value, dtype=float)
        above = array >= low if ends[0] == "[" else array > low
        below = array <= high if ends[1] == "]" else array < high
        if not np.all(above & below):
            interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
            raise ValueError(f"{field.name} must lie in {interval}, not be {value}")

    return validate


def check_count(value: Any, name: str, least: int = 1, most: int = 10**9) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be from {least} to {most:,}, not {value}")


def counted(least: int = 1, most: int = 10**9) -> Validator:
    """Return an attrs validator of a whole number."""
    return lambda instance, field, value: check_count(value, field.name, least, most)


POSITIVE = within(0)
NOT_NEGATIVE = within(0, ends="[)")


def warn(message: str) -> None:
    """Give a `RuntimeWarning` that points at the nearest caller outside this library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("ssm", "attr"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
