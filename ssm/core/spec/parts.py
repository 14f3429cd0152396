"""What is read alike off every kind of part, whether or not it has our base class."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from ssm.core.binding.methods import is_built_in
from ssm.core.support.checks import as_indices, warn
from ssm.core.support.keywords import declarer, keyword


def require_methods(component: Any, name: str, *methods: str) -> None:
    if isinstance(component, type):
        raise TypeError(f"{name} must be an instance: write {component.__name__}(...)")
    if not all(callable(getattr(component, method, None)) for method in methods):
        raise TypeError(
            f"{name} must have the methods {' and '.join(methods)}, but is {component!r}"
        )


def declared(model: Any, what: str, size: int) -> tuple[int, ...]:
    """Return a model's `angles`, `rotations` or `position`."""
    name = f"{type(model).__name__}.{what}"
    indices = as_indices(getattr(model, what, ()), name)
    if max(indices, default=0) >= size:
        raise ValueError(f"{name} is {indices}, but there are only {size} components")
    return indices


def check_rotations(firsts: tuple[int, ...], angles: tuple[int, ...], size: int, name: str) -> None:
    taken = [*angles, *(first + k for first in firsts for k in range(3))]
    if firsts and (max(taken) >= size or len(set(taken)) < len(taken)):
        raise ValueError(
            f"{name} is {firsts}, but each entry starts three of the {size} components, which no "
            "angle or other rotation may share; list only the first of each three"
        )


def declared_rotations(model: Any, size: int) -> tuple[int, ...]:
    """Programs of 1.0.0 were free to use the name, so what lists no components is passed over."""
    value, name = getattr(model, "rotations", ()), f"{type(model).__name__}.rotations"
    if not _holds_whole_numbers(value):
        return ()
    room = size if np.ndim(value) else size - 2
    if size < 3 or not 0 <= np.min(value) <= np.max(value) < room:
        warn(
            f"{name} is {value}, but there are only {size} components to start rotations at. "
            "So it is ignored; if it means something else, rename it"
        )
        return ()
    firsts = declared(model, "rotations", size)
    check_rotations(firsts, declared(model, "angles", size), size, name)
    return firsts


def _holds_whole_numbers(value: Any) -> bool:
    items = value if isinstance(value, list | tuple | range) else [value]
    if isinstance(value, np.ndarray):
        items = list(np.atleast_1d(value))
    return len(items) > 0 and all(isinstance(item, numbers.Integral) for item in items)


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "ssm"


def own_keyword(part: Any, name: str, method: str) -> Any:
    """Return a class keyword that describes `method`; None if there is none.

    That of a built-in class does not hold for a subclass that overrides the method, which may have
    been written before there were keywords.
    """
    kind = declarer(part, name)
    lapsed = kind is not None and is_ours(kind) and not is_built_in(part, method)
    return None if lapsed else keyword(part, name)


class IntegratorSpec(NamedTuple):
    has_kernel: bool
    """Whether `moments` is a built-in's. Otherwise it is called in Python."""
    has_rule: bool
    """Whether it is a rule of points."""


def integrator_spec(integrator: Any) -> IntegratorSpec:
    return IntegratorSpec(is_built_in(integrator, "moments"), hasattr(integrator, "rule"))


def may_change(part: Any, method: str) -> bool:
    """Whether a method may give another answer later. Built-in parts are frozen."""
    return not is_built_in(part, method)
