"""What a model's method declares beyond its fixed arguments, and so is given."""

import functools
import inspect
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

from ssm.core.errors import ModelError
from ssm.core.support.checks import Array, warn


class Inputs(NamedTuple):
    """What there is to give at one step."""

    time: float | None = None
    control: Array | None = None
    state: Array | None = None
    context: Array | None = None


NO_INPUTS = Inputs()
NOISES = ("process_noise", "control_noise", "noise_density", "covariance")
"""The methods that return a covariance, and take no rows of states."""
_FORMS = {
    "propagate": (2, ("control", "time")),
    "derivative": (1, ("control", "time")),
    "noise_density": (0, ("state", "control", "time")),
    "process_noise": (1, ("state", "control", "time")),
    "control_noise": (1, ("state", "control", "time")),
    "measure": (1, ("control", "time", "context")),
    "covariance": (0, ("control", "time", "context")),
}
"""How many fixed arguments a method has, and what it may declare after them."""
_REMEDIES = {
    "control": "give controls= to run, or control= to a Measurement, a step or a check",
    "context": "give contexts= to run, or context= to a Measurement or a step",
}


class Declaration(NamedTuple):
    """A method's signature, as far as it matters here."""

    fixed: int
    names: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    """Those of the names that have a default, and `usual` those whose default is not None."""
    usual: tuple[str, ...] = ()
    third: bool = False
    """Set if the control follows the fixed arguments, where it may have any name."""
    refused: tuple[str, ...] = ()
    """Parameters without a default that nothing would ever be passed to."""
    idle: tuple[str, ...] = ()
    """The same with a default of None, which suggests that the model expects them."""
    overruled: tuple[str, ...] = ()
    """Those of `time` and `state` with a default that suggests a meaning of the model's own."""
    is_callable: bool = True
    """Whether the fixed arguments and the names are all that it needs, and it has room for them."""
    time_is_third: bool = False
    """Set if `time` stands where 1.0.0 passed the control, and no other parameter takes that."""


def _role(model: Any, method: str) -> str:
    """A `jacobian` takes what the method that it differentiates does."""
    if method != "jacobian":
        return method
    return "propagate" if hasattr(model, "propagate") else "measure"


def is_solved(model: Any, method: str) -> bool:
    """Whether the method is the one that `ContinuousDynamics` makes of a derivative."""
    # Of the function, since a method is slow to say what it lacks.
    return hasattr(getattr(getattr(model, method, None), "__func__", None), "_solver")


def declaration(model: Any, method: str) -> Declaration:
    bound = getattr(model, method)
    if is_solved(model, method):
        own = declaration(model, "derivative")
        more = ("state", *declaration(model, "noise_density").names) * (method != "propagate")
        names = tuple(dict.fromkeys(more + own.names))
        optional = own.optional + ("control",) * ("control" not in own.names)
        return Declaration(_FORMS[method][0], names, optional, own.usual)
    if type(bound) is MethodType and type(bound.__func__) is FunctionType:
        return declaration_of(bound.__func__, _role(model, method))
    return _read(bound, _role(model, method), 0)


@functools.lru_cache(maxsize=256)
def declaration_of(function: Any, role: str) -> Declaration:
    """That of a function whose first argument is `self`."""
    return _read(function, role, 1)


def _read(function: Any, role: str, skipped: int) -> Declaration:
    fixed, offered = _FORMS[role]
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # It is written in C.
        return Declaration(fixed)
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    placed = positional[skipped + fixed :]
    starred = any(p.kind == p.VAR_POSITIONAL for p in parameters)
    extras = {p.name: p for p in (*placed, *(p for p in parameters if p.kind == p.KEYWORD_ONLY))}
    first, third = placed[0].name if placed else None, False
    if role in ("propagate", "derivative") and first:
        taken = ("time",) if role == "propagate" else Inputs._fields  # As 1.0.0 had no others.
        if third := first == "control" or not (first in taken or "control" in extras):
            extras["control"] = extras.pop(first)
    elif role == "propagate" and "control" not in extras and (third := starred):
        extras["control"] = inspect.Parameter("u", inspect.Parameter.KEYWORD_ONLY, default=None)
    names = tuple(name for name in offered if name in extras)
    defaults = {name: p.default for name, p in extras.items() if p.default is not p.empty}
    unmet = [name for name in extras if name not in names and name not in defaults]
    usual = tuple(name for name in names if defaults.get(name) is not None)
    return Declaration(
        fixed,
        names,
        optional=tuple(name for name in names if name in defaults),
        usual=usual,
        third=third,
        refused=tuple(name for name in unmet if name in Inputs._fields),
        idle=tuple(n for n in Inputs._fields if n not in names and defaults.get(n, 0) is None),
        overruled=tuple(n for n in usual if n in ("time", "state") and np.any(defaults[n] != 0)),
        is_callable=(starred or len(positional) >= skipped + fixed)
        and all(name in Inputs._fields for name in unmet),
        time_is_third=role == "propagate" and first == "time" and "control" not in extras,
    )


def check_declaration(model: Any, method: str) -> None:
    for own in ("derivative", "noise_density") if is_solved(model, method) else ():
        check_declaration(model, own)
    declared = declaration(model, method)
    for name in declared.overruled:
        warn(
            f"{type(model).__name__}.{method} has a default for {name}, but a parameter of that "
            f"name is given the filter's {name}; if it means something else, rename it"
        )
    for name in (*declared.refused, *declared.idle):
        message = (
            f"{type(model).__name__}.{method} declares {name}, which it is never given; "
            f"it may declare {', '.join(_FORMS[_role(model, method)][1]) or 'nothing'}"
        )
        if name in declared.refused:
            raise TypeError(message)
        warn(message)


def not_given(label: str, name: str) -> str:
    remedy = _REMEDIES.get(name, "a filter or a simulation gives one, but this call cannot")
    return f"{label} declares {name}, but there is none; {remedy}"


def arguments(
    label: str, declared: Declaration, given: Inputs
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return what follows the fixed ones. A control or a context may fall back on its default.

    Arrays are copies, so that a model which edits its input harms nothing.
    """
    keywords = {}
    for name in declared.names:
        if (value := getattr(given, name)) is not None:
            keywords[name] = value if name == "time" else value.copy()
        elif name not in _REMEDIES or name not in declared.optional:
            raise ModelError(not_given(label, name))
    if declared.third and "control" in keywords:
        return (keywords.pop("control"),), keywords
    return (), keywords
