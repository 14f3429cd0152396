"""What is read alike off every kind of part, whether or not it has our base class."""

from typing import Any

from ssm.core.support.checks import as_indices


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
    if firsts := declared(model, "rotations", size):
        name = f"{type(model).__name__}.rotations"
        check_rotations(firsts, declared(model, "angles", size), size, name)
    return firsts
