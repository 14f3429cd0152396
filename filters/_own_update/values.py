"""`Gaussian`, `Innovation` and `Correction` as compiled code has them: as named tuples.

Whatever Python would refuse raises here too, without words, and Python is then asked.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import carray, types
from numba.extending import overload, overload_method

from ssm.core.gaussian import Gaussian
from ssm.core.jit.adapter import write, write_row, write_square
from ssm.core.native import Matrix, call
from ssm.core.native.guarded import plain
from ssm.core.support.checks import Array
from ssm.core.update import Correction

from .reports import KEYS
from .services import POSTERIOR, SCATTER, UpdateServices

NOTHING = -1
"""In place of a number of axes, for None."""


class CompiledGaussian(NamedTuple):
    mean: Array
    cov: Array
    std: Array
    checked: bool


class CompiledInnovation(NamedTuple):
    prior: CompiledGaussian
    residual: Array
    cov: Array
    cross: Array
    noise: Array
    channels: Any
    memory: Any
    reading: Array
    time: float
    slope: Array
    services: UpdateServices


class CompiledCorrection(NamedTuple):
    """Every return has one type, so what may be None is held as an optional of one type."""

    posterior: CompiledGaussian
    outliers: Any
    weights: Any
    iterations: int
    converged: bool
    log_likelihood: Any
    nis: Any
    memory: Any
    memory_axes: int
    faults: Any
    learned: Any
    gain: Any


def _floats(value: Any) -> Any:
    """Return a number, sequence or array as a C-contiguous array of floats, of one axis or more."""


@overload(_floats, strict=False)  # type: ignore[untyped-decorator]
def _floats_for(value: Any) -> Any:
    if value in (types.float64[::1], types.float64[:, ::1]):
        return lambda value: value
    if isinstance(value, types.Number | types.Boolean):
        return lambda value: np.full(1, float(value))
    if isinstance(value, types.Optional):
        present = plain(lambda value: _floats(value))
        present.compile((value.type,))
        present.disable_compile()  # So that the optional is cast.
        return lambda value: present(value)
    return lambda value: np.atleast_1d(np.asarray(value)).astype(np.float64).copy()


def _axes(value: Any) -> Any:
    """Return the number of axes of a value, as Python would see them."""


@overload(_axes, strict=False)  # type: ignore[untyped-decorator]
def _axes_for(value: Any) -> Any:
    kind = value.type if isinstance(value, types.Optional) else value
    if not isinstance(kind, types.Array | types.Number | types.Boolean | types.NoneType):
        return None
    axes = getattr(kind, "ndim", 0)
    return lambda value: NOTHING if value is None else axes


def _optional(kind: Any, convert: Any) -> Any:
    """Return a compiled function that gives None for None, and else a `kind`: both as one type."""
    convert = plain(convert)

    def function(value: Any) -> Any:
        result = None
        if value is not None:
            result = convert(value)
        return result

    return plain(function, locals={"result": types.Optional(kind)})


def _as_rows(value: Any) -> Any:
    return np.atleast_2d(_floats(value))


_vector = _optional(types.float64[::1], lambda value: _floats(value))
_matrix = _optional(types.float64[:, ::1], _as_rows)
_number = _optional(types.float64, lambda value: value * 1.0)


def _listed(learned: Any) -> Any:
    """Return a row for each learned value: the key of its name, and the value. Or None."""


@overload(_listed, strict=False)  # type: ignore[untyped-decorator]
def _listed_for(learned: Any) -> Any:
    def listed(learned: Any) -> Any:
        rows = np.empty((len(learned), 2))
        for row, (name, value) in enumerate(learned.items()):
            rows[row, 0], rows[row, 1] = hash(name) % KEYS, value
        return rows

    return listed if isinstance(learned, types.DictType) else lambda learned: learned


@overload(Gaussian, strict=False)  # type: ignore[untyped-decorator]
def _gaussian(mean: Any, cov: Any) -> Any:
    if getattr(cov, "ndim", 0) == 2:
        return lambda mean, cov: _new_gaussian(_floats(mean), _floats(cov))
    return lambda mean, cov: _new_gaussian(_floats(mean), np.diag(_floats(cov)))


@overload(Correction, strict=False)  # type: ignore[untyped-decorator]
def _correction(
    posterior: Any,
    outliers: Any = None,
    weights: Any = None,
    iterations: Any = 1,
    converged: Any = True,
    log_likelihood: Any = None,
    nis: Any = None,
    memory: Any = None,
    faults: Any = None,
    learned: Any = None,
    gain: Any = None,
) -> Any:
    def make(
        posterior: Any,
        outliers: Any = None,
        weights: Any = None,
        iterations: Any = 1,
        converged: Any = True,
        log_likelihood: Any = None,
        nis: Any = None,
        memory: Any = None,
        faults: Any = None,
        learned: Any = None,
        gain: Any = None,
    ) -> CompiledCorrection:
        return CompiledCorrection(
            posterior,
            _vector(outliers),
            _vector(weights),
            int(iterations),
            bool(converged),
            _number(log_likelihood),
            _number(nis),
            _matrix(memory),
            _axes(memory),
            _vector(faults),
            _matrix(_listed(learned)),
            _matrix(gain),
        )

    return make


def _is(value: Any, kind: type) -> bool:
    return getattr(value, "instance_class", None) is kind


@plain
def require(valid: bool) -> None:
    if not valid:
        raise ValueError


@plain
def hand_over(gaussian: CompiledGaussian, services: UpdateServices) -> None:
    """Write a posterior for one of the services to adopt."""
    size, services.checked = services.step.observation.joint.mean.cols, gaussian.checked
    require(write_row(gaussian.mean, size, services.mean))
    require(write(gaussian.cov, size, size, services.step.posterior.cov))


@partial(plain, locals={"start": types.voidptr}, forceinline=True)
def buffer(services: UpdateServices, row: int, rows: int, cols: int) -> Any:
    """Return a view, which lasts until a hook next writes that row."""
    start = services.buffers.array[row].ctypes  # `reshape` is slow, to compile and to run.
    return carray(start, (rows, cols), np.float64)


@plain
def gaussian_in(rows: Array) -> CompiledGaussian:
    return CompiledGaussian(rows[0], rows[2:], rows[1], True)


@plain
def _new_gaussian(mean: Array, cov: Array) -> CompiledGaussian:
    return CompiledGaussian(mean.copy(), cov.copy(), np.sqrt(np.diag(cov)), False)


def write_vector(values: Any, count: int, out: Matrix) -> Any:
    """Write `count` values, or one for all, or else give `out` no columns."""


@overload(write_vector, strict=False)  # type: ignore[untyped-decorator]
def _write_vector_for(values: Any, count: Any, out: Any) -> Any:
    def of_many(values: Any, count: int, out: Matrix) -> None:
        out.cols = 0
        if values is not None:
            require(write_row(_floats(values), count, out))

    if isinstance(values, types.Number):
        return lambda values, count, out: write_vector(np.full(count, 1.0 * values), count, out)
    return of_many


@overload_method(types.BaseNamedTuple, "condition", strict=False, jit_options={"forceinline": True})  # type: ignore[untyped-decorator]
def _condition(innovation: Any, noise: Any = None, weights: Any = None) -> Any:
    def condition(innovation: Any, noise: Any = None, weights: Any = None) -> Any:
        services, count = innovation.services, len(innovation.residual)
        decisions, size = services.step.decisions, services.step.observation.joint.mean.cols
        decisions.noise.cols = 0
        if noise is not None:
            require(write_square(noise, count, count, decisions.noise))
        write_vector(weights, count, decisions.weights)
        call(services.condition, services)
        require(services.valid)
        return gaussian_in(buffer(services, POSTERIOR, size + 2, size).copy())

    return condition if _is(innovation, CompiledInnovation) else None


@overload_method(types.BaseNamedTuple, "scatter", strict=False, jit_options={"forceinline": True})  # type: ignore[untyped-decorator]
def _scatter(innovation: Any, posterior: Any) -> Any:
    def scatter(innovation: Any, posterior: Any) -> Any:
        services, count = innovation.services, len(innovation.residual)
        hand_over(posterior, services)
        call(services.scatter, services)
        require(services.valid)
        return buffer(services, SCATTER, count, count).copy()

    return scatter if _is(innovation, CompiledInnovation) else None
