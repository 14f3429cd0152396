"""The facts about a dynamics model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ssm.core.binding.inputs import is_solved
from ssm.core.binding.methods import (
    CONTROL_LIMIT,
    covariance_from,
    is_built_in,
    parts_of,
    wanted,
    written_methods,
)
from ssm.core.spec.guesses import _ignores_dt, probed_size
from ssm.core.spec.sensor import sees_control


def size_is_open(dynamics: Any) -> bool:
    """Whether the size of the state is best taken from the prior, since Q needs a real step."""
    if is_built_in(dynamics, "process_noise") or is_built_in(dynamics, "propagate"):
        return False
    if is_solved(dynamics, "process_noise"):
        return False
    return bool(wanted(dynamics, "process_noise")) and not len(getattr(dynamics, "names", ()))


def state_size(dynamics: Any, prior_size: int | None = None) -> int:
    if is_built_in(dynamics, "process_noise"):
        return int(dynamics._size)
    if is_solved(dynamics, "process_noise"):
        return len(covariance_from(dynamics, "noise_density"))
    if size_is_open(dynamics):
        return prior_size or probed_size(dynamics)
    if wanted(dynamics, "process_noise"):
        return int(dynamics._size) if is_built_in(dynamics, "propagate") else len(dynamics.names)
    size = len(covariance_from(dynamics, "process_noise", 1.0))
    if is_built_in(dynamics, "propagate") and size != dynamics._size:
        raise ValueError(
            f"{type(dynamics).__name__}.process_noise has shape ({size}, {size}), "
            f"but propagate moves {dynamics._size} components"
        )
    return size


def state_names(dynamics: Any, size: int) -> tuple[str, ...]:
    names = tuple(getattr(dynamics, "names", ())) or tuple(f"x{i}" for i in range(size))
    if len(set(names)) != size or len(names) != size:
        raise ValueError(f"{type(dynamics).__name__}.names must be {size} different names: {names}")
    return names


def takes_control(dynamics: Any) -> bool:
    if is_built_in(dynamics, "propagate") and dynamics._takes_control:
        return True
    return "control" in wanted(dynamics, "propagate", "process_noise")


def has_control_noise(dynamics: Any) -> bool:
    return any(True for _ in written_methods(dynamics, "control_noise"))


def check_control_noise(dynamics: Any) -> None:
    owners = [type(owner).__name__ for owner, _ in written_methods(dynamics, "control_noise")]
    if len(owners) > 1:
        raise ValueError(
            f"the parts {' and '.join(owners)} each have a control_noise, but they share one "
            "control; keep it on one of them, and it reaches all"
        )
    moved = is_built_in(dynamics, "propagate") and dynamics._takes_control
    if owners and not (moved or "control" in wanted(dynamics, "propagate")):
        raise TypeError(
            f"{owners[0]} has a control_noise, but propagate takes no control to carry it through"
        )


def control_noise_owner(dynamics: Any, size: int) -> tuple[Any, int, int]:
    """Return the model or part that has a `control_noise`, its first component, and its size."""
    if callable(getattr(dynamics, "control_noise", None)):
        return dynamics, 0, size
    sizes = [state_size(part) for part in dynamics.parts]
    index = [has_control_noise(part) for part in dynamics.parts].index(True)
    owner, first, size = control_noise_owner(dynamics.parts[index], sizes[index])
    return owner, sum(sizes[:index]) + first, size


def is_discrete(dynamics: Any) -> bool:
    """Whether a control acts the same in a step of any length: an increment, and not a rate."""
    return not takes_control(dynamics) or ignores_dt(dynamics)


def ignores_dt(dynamics: Any) -> bool:
    if is_built_in(dynamics, "propagate"):
        return bool(dynamics._discrete)
    function = getattr(dynamics.propagate, "__func__", None)
    return hasattr(function, "__code__") and _ignores_dt(function.__code__)  # type: ignore[union-attr]


def check_control(dynamics: Any, size: int, *sensors: Any) -> None:
    """Refuse a control of `size` components, unless it would take effect."""
    if size > CONTROL_LIMIT:
        raise ValueError(f"control has {size} components; the limit is {CONTROL_LIMIT}")
    if is_built_in(dynamics, "propagate") and dynamics._takes_control:
        dynamics._check_control(size)
    elif takes_control(dynamics) or any(map(sees_control, sensors)):
        return
    elif is_built_in(dynamics, "propagate"):
        dynamics._check_control(size)
    else:
        method = "derivative" if is_solved(dynamics, "propagate") else "propagate"
        timed = "time" in wanted(dynamics, "propagate")
        hint = "; one named time is given the time, so add control or rename that" * timed
        raise ValueError(
            f"control was given, but {type(dynamics).__name__}.{method} has no parameter for it"
            + hint
        )


def _parts(dynamics: Any) -> Iterator[Any]:
    if is_built_in(dynamics, "propagate") and parts_of(dynamics):
        for part in parts_of(dynamics):
            yield from _parts(part)
    else:
        yield dynamics


def counts_steps(dynamics: Any) -> bool:
    """Whether any of the state moves once in a step, however long that is."""
    return any(map(ignores_dt, _parts(dynamics)))


def ignores_time(dynamics: Any) -> bool:
    """Whether neither the motion nor its noise depends on the length of a step."""
    if not all(map(ignores_dt, _parts(dynamics))) or wanted(dynamics, "process_noise"):
        return False
    return np.array_equal(dynamics.process_noise(1.0), dynamics.process_noise(2.0))
