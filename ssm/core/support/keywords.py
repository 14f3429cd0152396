"""Class keywords, as in ``class Cart(DynamicsModel, discrete=True)``.

They are how a class opts into a capability, since they reserve no name among its attributes.
"""

from typing import Any

_STORE = "_ssm_keywords"


def declare(kind: type, **keywords: Any) -> None:
    """Keep the keywords that were given. A class that attrs builds anew keeps those it copied."""
    if given := {name: value for name, value in keywords.items() if value is not None}:
        setattr(kind, _STORE, vars(kind).get(_STORE, {}) | given)


def check_flags(kind: type, **flags: Any) -> None:
    for name, value in flags.items():
        if value is not None and not isinstance(value, bool):
            raise TypeError(f"{name} of class {kind.__name__} must be True or False, not {value!r}")


def declarer(part: Any, name: str) -> type | None:
    """Return the nearest of a part's classes that has the keyword."""
    return next((kind for kind in type(part).__mro__ if name in vars(kind).get(_STORE, ())), None)


def keyword(part: Any, name: str) -> Any:
    """Return a keyword's value, which is inherited; None if no class has it."""
    kind = declarer(part, name)
    return None if kind is None else vars(kind)[_STORE][name]
