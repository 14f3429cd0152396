"""Which parts of a filter are the user's own. Unlike ours, they may change, and may need Python."""

from collections.abc import Iterator
from typing import Any

from ssm.core.binding.methods import parts_of
from ssm.core.jit.compiled import is_compiled
from ssm.core.spec.parts import is_ours
from ssm.core.spec.update import LikelihoodWitness


def users_parts(component: Any) -> Iterator[Any]:
    """Yield the user's own objects in a component."""
    if not is_ours(type(component)) or isinstance(component, LikelihoodWitness):
        yield component
        return
    noise = getattr(component, "noise", None) if hasattr(component, "correct") else None
    for part in [noise] if noise is not None else parts_of(component):
        yield from users_parts(part)


def users_parts_of_filter(tracker: Any) -> list[Any]:
    components = (tracker.dynamics, tracker.sensor, tracker.integrator, tracker.update)
    return [part for component in components for part in users_parts(component)]


def needs_python(tracker: Any) -> bool:
    """Whether a filter's steps hold the interpreter's lock, so that threads gain nothing."""
    return not all(map(is_compiled, users_parts_of_filter(tracker)))
