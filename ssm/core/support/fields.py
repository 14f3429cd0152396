"""Converters for attrs fields, whose errors name the field.

A field is a plain ``attrs.field(converter=fields.vector)``, since that is the only form in which
type checkers see what the constructor accepts. Its class passes ``field_transformer=fields.named``.
"""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm.core.support import checks
from ssm.core.support.checks import Array
from ssm.core.support.values import contents

Indexes = int | Sequence[int] | NDArray[np.integer[Any]]


def named(owner: type, fields: list[Any]) -> list[Any]:
    """Give each converter that takes a `name` its field's, and treat that field as an array."""

    def bound(field: Any) -> Any:
        convert = field.converter
        if not inspect.isfunction(convert) or "name" not in inspect.signature(convert).parameters:
            return field
        converter = functools.partial(convert, name=field.name)
        return field.evolve(converter=converter, eq_key=contents, repr=_brief)

    return list(map(bound, fields))


def _brief(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    return repr(value.tolist()) if value.size <= 36 else f"<array of shape {value.shape}>"


def number(value: float, name: str = "") -> float:
    return checks.as_number(value, name)


def vector(value: ArrayLike, name: str = "") -> Array:
    return checks.as_vector(value, name)


def variances(value: ArrayLike, name: str = "") -> Array:
    return checks.as_variances(value, name)


def variances_or_covariance(value: ArrayLike, name: str = "") -> Array:
    return (covariance if checks.as_array(value, name).ndim > 1 else variances)(value, name)


def matrix(value: ArrayLike, name: str = "") -> Array:
    return checks.as_matrix(value, name)


def covariance(value: ArrayLike, name: str = "") -> Array:
    return checks.as_covariance(value, name)


def indices(value: Indexes, name: str = "") -> tuple[int, ...]:
    return checks.as_indices(value, name)


def optional_number(value: float | None, name: str = "") -> float | None:
    return None if value is None else number(value, name)


def optional_vector(value: ArrayLike | None, name: str = "") -> Array | None:
    return None if value is None else vector(value, name)


def optional_matrix(value: ArrayLike | None, name: str = "") -> Array | None:
    return None if value is None else matrix(value, name)


def optional_covariance(value: ArrayLike | None, name: str = "") -> Array | None:
    return None if value is None else covariance(value, name)


def optional_indices(value: Indexes | None, name: str = "") -> tuple[int, ...] | None:
    return None if value is None else indices(value, name)
