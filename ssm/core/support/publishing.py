"""Letting public names report their public module, so that private files are free to move."""

import sys
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeVar

Published = TypeVar("Published", bound=Callable[..., Any])


def top_level(value: Published) -> Published:
    """Mark a class or function that users import from `ssm` itself."""
    value.__module__ = "ssm"
    return value


def publish(package: str, *, formerly: Iterable[str] = (), **renamed: Any) -> None:
    """Make all of a package's `__all__` its own.

    Pickles of format 1 name the private modules that classes lay in, `formerly`. Each of those now
    stands for the package, with the classes that have been `renamed` under their old names.
    """
    names = {name: getattr(sys.modules[package], name) for name in sys.modules[package].__all__}
    for value in names.values():
        if value.__module__.startswith(f"{package}."):
            value.__module__ = package
    for name in formerly:
        former = sys.modules.setdefault(f"{package}.{name}", ModuleType(f"{package}.{name}"))
        vars(former).update(names | renamed | vars(former))
