"""Every guess at what a model has not declared, and the trials that hold a guess to account.

A guess reads the model's code, or calls it on made-up arguments. The defaults of earlier releases
rest on these guesses, so a trial that contradicts one leads to a warning and changes no result.
"""

import contextlib
import dis
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import CodeType
from typing import Any

import numpy as np

from ssm.core.binding.methods import noise_of, values_of
from ssm.core.binding.signature import Inputs, arguments, declaration
from ssm.core.support.checks import Array

_LONGEST, _LONGEST_MIXED = 256, 12
_SHORT = 1e-3
"""The share of a step that stands for an instant."""


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


def _shape(model: Any, method: str, leading: Any, lengths: dict[str, int]) -> tuple[int, ...]:
    """Return the shape of the result, or () if the method fails. Other vectors are left out."""
    declared = declaration(model, method)
    declared = declared._replace(names=tuple(n for n in declared.names if n in {"time", *lengths}))
    for value in (1.0, 0.0):
        vectors = {name: np.full(length, value) for name, length in lengths.items()}
        placed, keywords = arguments("", declared, Inputs(value, **vectors))
        try:
            result = np.asarray(getattr(model, method)(*leading, *placed, **keywords), float)
        except Exception:
            continue
        if result.size:
            return result.shape or (1,)
    return ()


def _trials(names: list[str]) -> Iterator[dict[str, int]]:
    """The longest come first, since a slice of too short a vector fails silently."""
    yield from (dict.fromkeys(names, length) for length in range(_LONGEST, 0, -1))
    for lengths in itertools.permutations(range(_LONGEST_MIXED, 0, -1), len(names)):
        if len(names) > 1:
            yield dict(zip(names, lengths, strict=True))


def _vectors(model: Any, method: str) -> list[str]:
    return [name for name in declaration(model, method).names if name != "time"]


def _settled(model: Any, method: str, leading: Any) -> int | None:
    """Return the result's width, unless that follows the length of a vector or none will do.

    The method is tried on vectors of many lengths. Every real step checks the width again.
    """
    names = _vectors(model, method)
    has_defaults = set(names) <= set(declaration(model, method).optional)
    if has_defaults and (shape := _shape(model, method, leading, {})):
        return shape[-1]
    shapes = (_shape(model, method, leading, lengths) for lengths in _trials(names))
    widths = {shape[-1] for shape in itertools.islice(filter(None, shapes), 2 * bool(names))}
    return widths.pop() if len(widths) == 1 else None


def probed_size(dynamics: Any, method: str) -> int:
    """Return the size of the covariance that `process_noise` or `noise_density` returns."""
    with _quietly():
        size = _settled(dynamics, method, (1.0,)[: declaration(dynamics, method).fixed])
    if size is None:
        raise ValueError(
            f"the size of the state cannot be read off {type(dynamics).__name__}.{method}; "
            "give the model names, one for each component"
        )
    return size


def probed_channels(sensor: Any, size: int | None) -> int:
    """If R does not say, `measure` may, given the `size` of the state."""
    with _quietly():
        channels = _settled(sensor, "covariance", ())
        if channels is None and size:
            channels = _settled(sensor, "measure", (np.ones((1, size)),))
    if channels is None:
        raise ValueError(
            f"the number of channels cannot be read off {type(sensor).__name__}.covariance; give "
            "what it declares a default, such as context=None, and return an R of that size for it"
        )
    return channels


@functools.lru_cache(maxsize=64)
def _ignores_dt(code: CodeType) -> bool:
    """Whether ``propagate(self, states, dt, ...)`` never reads its dt."""
    if code.co_argcount < 3 or (dt := code.co_varnames[2]) in code.co_cellvars:
        return False
    reads = (step.argval for step in dis.get_instructions(code) if "LOAD_FAST" in step.opname)
    return not any(dt in (names if isinstance(names, tuple) else [names]) for names in reads)


def code_ignores_dt(dynamics: Any) -> bool:
    """The guess behind `discrete` and `control`."""
    code = getattr(getattr(dynamics.propagate, "__func__", None), "__code__", None)
    return code is not None and _ignores_dt(code)


def _some_state(size: int) -> Array:
    return np.linspace(0.3, 0.7, size)


def _tried(call: Callable[..., Array], *arguments: Any) -> Array | None:
    """Return None where a model cannot cope with what was made up."""
    try:
        with _quietly():
            return call(*arguments).copy()
    except Exception:
        return None


def _moved(dynamics: Any, size: int, dt: float, control: Array | None) -> Array | None:
    states = _some_state(size)[None]
    return _tried(values_of, dynamics, "propagate", states, size, dt, Inputs(0.0, control))


def _noise(dynamics: Any, size: int, dt: float, control: Array | None) -> Array | None:
    given = Inputs(0.0, control, _some_state(size))
    return _tried(noise_of, dynamics, "process_noise", size, dt, given)


def _same(one: Array | None, other: Array | None) -> bool:
    return one is not None and other is not None and np.array_equal(one, other)


def moves_alike(dynamics: Any, size: int, dt: float, control: Array | None = None) -> bool:
    """Whether a step of `dt` moves a state exactly as a far shorter one does."""
    return _same(*(_moved(dynamics, size, step, control) for step in (dt, _SHORT * dt)))


def count_matters(dynamics: Any, size: int, dt: float, control: Array | None) -> bool:
    """Whether two short steps differ from one long one, for a model that `moves_alike`.

    They do not for a random walk, which stays put, and whose Q grows with dt.
    """
    if not _same(_moved(dynamics, size, dt, control), _some_state(size)[None]):
        return True
    long, short = (_noise(dynamics, size, step, control) for step in (dt, _SHORT * dt))
    return _same(long, short) and bool(np.any(long))


def acts_at_once(dynamics: Any, size: int, dt: float, control: Array) -> bool:
    """Whether a control moves some component as far in an instant as in `dt`: an increment does."""
    effects = []
    for step in (dt, _SHORT * dt):
        pushed, other = (_moved(dynamics, size, step, u) for u in (control, 1.1 * control + 0.1))
        if pushed is None or other is None:
            return False
        effects.append(np.abs(other - pushed))
    # A component that a control sets outright, such as a speed, comes to no harm by a repeat.
    start, once = _some_state(size)[None], _moved(dynamics, size, _SHORT * dt, 1.1 * control + 0.1)
    given = Inputs(0.0, 1.1 * control + 0.1)
    twice = _tried(values_of, dynamics, "propagate", once, size, _SHORT * dt, given)
    if once is None or twice is None:
        return False
    adds = np.abs(twice - once) > 0.1 * np.abs(once - start)
    return bool(((effects[1] > 0.5 * effects[0]) & (effects[1] > 1e-9) & adds).any())


def fails_without_control(dynamics: Any, size: int, control: Array) -> bool:
    """Whether the model takes a step with the `control`, and refuses one without."""
    calls = (_moved, _noise)
    return any(
        call(dynamics, size, 1e-2, None) is None and call(dynamics, size, 1e-2, control) is not None
        for call in calls
    )


def _read(sensor: Any, states: Array, channels: int) -> Array | None:
    return _tried(values_of, sensor, "measure", states, channels, 0.0, Inputs(0.0))


def read_alike(sensor: Any, other: Any, size: int, channels: int) -> bool:
    """Whether two sensors are seen to give the same reading."""
    states = _some_state(size)[None]
    return _same(_read(sensor, states, channels), _read(other, states, channels))


def turning_channels(sensor: Any, size: int, channels: int, angles: Sequence[int]) -> list[int]:
    """Return the channels that gain whole turns when an angle of the state gains one."""
    states = _some_state(size) + math.tau * np.eye(size + 1, size)[[size, *angles]]
    if (values := _read(sensor, states, channels)) is None:
        return []
    turns = (values[1:] - values[0]) / math.tau
    whole = (np.abs(turns - np.round(turns)) < 1e-9).all(axis=0)
    return list(map(int, np.flatnonzero(whole & np.round(turns).any(axis=0))))


def reading_channels(
    sensor: Any, size: int, channels: int, components: Sequence[int], among: Sequence[int]
) -> list[int]:
    """Return those `among` the channels that depend on any of the state's `components`."""
    states = _some_state(size) + np.eye(size + 1, size)[[size, *components]]
    values = _read(sensor, states, channels)
    return [] if values is None else [j for j in among if np.ptp(values[:, j]) > 1e-9]
