"""Finding the size of a Q or an R that cannot be asked for without a state, control or context.

The method is tried on vectors of many lengths. Only the shape of a result counts, and every real
step checks it again.
"""

import dis
import functools
import itertools
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

from ssm.core.binding.inputs import Inputs, arguments, declaration

_LONGEST, _LONGEST_MIXED = 256, 12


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
    """Return the result's width, unless that follows the length of a vector or none will do."""
    names = _vectors(model, method)
    has_defaults = set(names) <= set(declaration(model, method).optional)
    if has_defaults and (shape := _shape(model, method, leading, {})):
        return shape[-1]
    shapes = (_shape(model, method, leading, lengths) for lengths in _trials(names))
    widths = {shape[-1] for shape in itertools.islice(filter(None, shapes), 2 * bool(names))}
    return widths.pop() if len(widths) == 1 else None


def probed_size(dynamics: Any) -> int:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        size = _settled(dynamics, "process_noise", (1.0,))
    if size is None:
        raise ValueError(
            f"the size of the state cannot be read off {type(dynamics).__name__}.process_noise; "
            "give the model names, one for each component"
        )
    return size


def probed_channels(sensor: Any, size: int | None) -> int:
    """If R does not say, `measure` may, given the `size` of the state."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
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
