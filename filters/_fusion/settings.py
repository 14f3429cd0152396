"""A user's model as it was at an earlier step, so that a replay of that step means the same.

Programs often point one sensor at landmark after landmark, by setting an attribute.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import MemberDescriptorType
from typing import Any

import numpy as np

Settings = list[dict[str, Any]]
"""The attributes of each of several objects."""
_COPIED = 1024
"""A larger array or list, such as a map, is taken not to be edited in place."""


@functools.lru_cache(maxsize=64)
def _slots(kind: type) -> list[str]:
    members = (member for base in kind.__mro__ for member in vars(base).items())
    return [name for name, value in members if isinstance(value, MemberDescriptorType)]


def _kept(value: Any) -> Any:
    if type(value) is np.ndarray:
        return value.copy() if value.size <= _COPIED else value
    return value.copy() if type(value) in (list, dict) and len(value) <= _COPIED else value


def _attributes(part: Any) -> dict[str, Any]:
    slots = {name: getattr(part, name) for name in _slots(type(part)) if hasattr(part, name)}  # type: ignore[arg-type]
    return slots | getattr(part, "__dict__", {})


def settings_of(parts: Sequence[Any]) -> Settings:
    return [{name: _kept(value) for name, value in _attributes(part).items()} for part in parts]


def _is_plain(value: Any, depth: int = 3) -> bool:
    if isinstance(value, list | tuple | dict):
        items = [*value.items()] if isinstance(value, dict) else value
        return depth > 0 and all(_is_plain(item, depth - 1) for item in items)
    if isinstance(value, np.ndarray | np.generic):
        return not value.dtype.hasobject
    return value is None or isinstance(value, int | float | str)


def storable(settings: Settings) -> Settings:
    """Leave out all but numbers and text, since a model may keep the rest out of its own pickle."""
    return [{name: value for name, value in each.items() if _is_plain(value)} for each in settings]


def _is_same(old: Any, new: Any) -> bool:
    if type(old) is type(new) is np.ndarray:
        return old is new or bool(np.array_equal(old, new))
    return old is new


@contextmanager
def turned_back(parts: Sequence[Any], settings: Settings) -> Iterator[None]:
    """Give the parts their earlier attributes for a while."""
    changed = [
        (part, name, old, now[name])
        for part, earlier, now in zip(parts, settings, map(_attributes, parts), strict=True)
        for name, old in earlier.items()
        if name in now and not _is_same(old, now[name])
    ]
    try:
        for part, name, old, _ in changed:
            object.__setattr__(part, name, old)
        yield
    finally:
        for part, name, _, new in changed:
            object.__setattr__(part, name, new)
