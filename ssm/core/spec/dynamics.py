"""The facts about a dynamics model."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from ssm.core.binding.methods import (
    CONTROL_LIMIT,
    check_declarations,
    covariance_from,
    is_built_in,
    parts_of,
    wanted,
    written_methods,
)
from ssm.core.binding.signature import check_declaration, declaration, is_solved
from ssm.core.modes import Switching, modes_of, switching_of
from ssm.core.spec.guesses import (
    acts_at_once,
    code_ignores_dt,
    count_matters,
    fails_without_control,
    moves_alike,
    probed_size,
)
from ssm.core.spec.parts import declared, declared_rotations, own_keyword
from ssm.core.spec.sensor import sees_control
from ssm.core.support.checks import Array, warn
from ssm.core.support.keywords import keyword

EVEN = 1.25
"""Steps count as even while the longest is within this factor of the shortest, as months are."""

Meaning = Literal["rate", "held", "increment"]


class ModeSpec(NamedTuple):
    """A model that does not switch: one of the modes, or else the dynamics themselves."""

    model: Any
    noise_varies: bool
    """Whether Q depends on more than dt."""
    has_control_noise: bool


class DynamicsSpec(NamedTuple):
    """All that a filter knows of its dynamics."""

    model: Any
    names: tuple[str, ...]
    angles: tuple[int, ...]
    rotations: tuple[int, ...]
    modes: tuple[ModeSpec, ...]
    switching: Switching | None
    takes_control: bool
    control: Meaning
    discrete: bool
    """Whether any of the state moves once in a step, however long that is."""
    undeclared: bool
    """Whether `discrete` is in part a guess."""

    @property
    def size(self) -> int:
        return len(self.names)


def dynamics_spec(dynamics: Any, prior_size: int | None = None) -> DynamicsSpec:
    size, leaves = state_size(dynamics, prior_size), list(_leaves(dynamics))
    return DynamicsSpec(
        model=dynamics,
        angles=declared(dynamics, "angles", size),
        rotations=declared_rotations(dynamics, size),
        names=state_names(dynamics, size),
        modes=tuple(
            ModeSpec(mode, bool(wanted(mode, "process_noise")), has_control_noise(mode))
            for mode in modes_of(dynamics)
        ),
        switching=switching_of(dynamics),
        takes_control=takes_control(dynamics),
        control=control_meaning(dynamics),
        discrete=any(map(is_discrete, leaves)),
        undeclared=any(_said_discrete(leaf) is None for leaf in leaves),
    )


def check_dynamics_methods(dynamics: Any) -> None:
    """The checks that need no size."""
    for mode in modes_of(dynamics):
        check_declarations(mode, "propagate", "process_noise", "jacobian")
        check_control_noise(mode)


def _noise_method(dynamics: Any) -> str:
    return "noise_density" if is_solved(dynamics, "process_noise") else "process_noise"


def size_is_open(dynamics: Any) -> bool:
    """Whether the size of the state is best taken from the prior, since Q needs a real step."""
    if is_built_in(dynamics, "process_noise") or is_built_in(dynamics, "propagate"):
        return False
    return bool(wanted(dynamics, _noise_method(dynamics))) and not len(
        getattr(dynamics, "names", ())
    )


def state_size(dynamics: Any, prior_size: int | None = None) -> int:
    if is_built_in(dynamics, "process_noise"):
        return int(dynamics._size)
    method = _noise_method(dynamics)
    if size_is_open(dynamics):
        return prior_size or probed_size(dynamics, method)
    if wanted(dynamics, method):
        return int(dynamics._size) if is_built_in(dynamics, "propagate") else len(dynamics.names)
    size = len(covariance_from(dynamics, method, *(1.0,)[: declaration(dynamics, method).fixed]))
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


def _control_noise_owners(dynamics: Any) -> list[Any]:
    """A method of that name which cannot be called with a dt is a 1.0.0 program's own."""
    owners = (owner for owner, _ in written_methods(dynamics, "control_noise"))
    return [owner for owner in owners if declaration(owner, "control_noise").is_callable]


def _moved_by_control(dynamics: Any) -> bool:
    built_in = is_built_in(dynamics, "propagate") and dynamics._takes_control
    return built_in or "control" in wanted(dynamics, "propagate")


def has_control_noise(dynamics: Any) -> bool:
    return bool(_control_noise_owners(dynamics)) and _moved_by_control(dynamics)


def check_control_noise(dynamics: Any) -> None:
    owners = _control_noise_owners(dynamics)
    names = [type(owner).__name__ for owner in owners]
    if owners and not _moved_by_control(dynamics):
        warn(
            f"{names[0]} has a control_noise, but propagate takes no control to carry it through. "
            "So it is ignored; if it means something else, rename it"
        )
    elif len(owners) > 1:
        raise ValueError(
            f"the parts {' and '.join(names)} each have a control_noise, but they share one "
            "control; keep it on one of them, and it reaches all"
        )
    elif owners:
        check_declaration(owners[0], "control_noise")


def control_noise_owner(dynamics: Any, size: int) -> tuple[Any, int, int]:
    """Return the model or part that has a `control_noise`, its first component, and its size."""
    if _control_noise_owners(dynamics)[0] is dynamics:
        return dynamics, 0, size
    parts = parts_of(dynamics)
    sizes = [state_size(part) for part in parts] if len(parts) > 1 else [size]
    index = [bool(_control_noise_owners(part)) for part in parts].index(True)
    owner, first, size = control_noise_owner(parts[index], sizes[index])
    return owner, sum(sizes[:index]) + first, size


def _leaves(dynamics: Any) -> Iterator[Any]:
    """Yield the models that a stack or a switch is made of, unless it declares how it steps."""
    parts = parts_of(dynamics) if is_built_in(dynamics, "propagate") else ()
    if not parts or keyword(dynamics, "discrete") is not None:
        yield dynamics
        return
    for part in parts:
        yield from _leaves(part)


def _said_discrete(leaf: Any) -> bool | None:
    """Return what is declared, or plain from the kind of model; None if it takes a guess."""
    said: bool | None = own_keyword(leaf, "discrete", "propagate")
    if said is not None:
        return said
    if is_built_in(leaf, "propagate") or is_solved(leaf, "propagate"):
        return False
    # It overrides the `propagate` of a discrete built-in, perhaps only to hand the call on.
    return (keyword(leaf, "discrete") and moves_alike(leaf, leaf._size, 1.0)) or None


def is_discrete(leaf: Any) -> bool:
    said = _said_discrete(leaf)
    return code_ignores_dt(leaf) if said is None else said


def ignores_time(dynamics: Any) -> bool:
    """Whether neither the motion nor its noise depends on the length of a step."""
    leaves = list(_leaves(dynamics))
    if all(own_keyword(leaf, "discrete", "process_noise") for leaf in leaves):
        return all(map(is_discrete, leaves))
    if not all(map(is_discrete, leaves)) or wanted(dynamics, "process_noise"):
        return False
    return np.array_equal(dynamics.process_noise(1.0), dynamics.process_noise(2.0))


def _meaning(leaf: Any) -> Meaning:
    said: Meaning | None = keyword(leaf, "control")
    if said and own_keyword(leaf, "control", "propagate"):
        return said
    if any(control_meaning(part) == "held" for part in parts_of(leaf)):
        return "held"
    return "increment" if is_discrete(leaf) else "rate"


def _takers(dynamics: Any) -> list[Any]:
    if own_keyword(dynamics, "control", "propagate"):
        return [dynamics]
    return list(filter(takes_control, _leaves(dynamics)))


def control_meaning(dynamics: Any) -> Meaning:
    """Parts share one control. One that only a sensor sees belongs to its own time."""
    takers = _takers(dynamics)
    meanings = set(map(_meaning, takers))
    if "held" in meanings and len(meanings) > 1:
        said = ", ".join(f"{type(part).__name__} {_meaning(part)!r}" for part in takers)
        raise ValueError(
            f"parts share one control, but give it different meanings: {said}; "
            "declare the same control= on each class"
        )
    return "rate" if len(meanings) > 1 else next(iter(meanings), "increment")


class DynamicsDiagnostics:
    """Warns where a run is about to rest on a guess, or on a rule that its times do not suit.

    Each question is put to the models only when it first arises.
    """

    def __init__(self, spec: DynamicsSpec) -> None:
        self._spec = spec
        self._stepping: list[Any] | None = None
        self._increments: list[Any] | None = None
        self._needs_control: bool | None = None

    def _size(self, leaf: Any) -> int:
        return self._spec.size if leaf is self._spec.model else state_size(leaf)

    def stepping(self, dt: float, control: Array | None) -> list[Any]:
        """Return the parts for which the number of steps counts, and not their length."""

        def steps(leaf: Any) -> bool:
            size, said = self._size(leaf), _said_discrete(leaf)
            idle = 0 * control if control is not None and takes_control(leaf) else None
            if said is False or not (is_discrete(leaf) or moves_alike(leaf, size, dt, idle)):
                return False
            return count_matters(leaf, size, dt, idle)

        if self._stepping is None:
            self._stepping = list(filter(steps, _leaves(self._spec.model)))
        return self._stepping

    @property
    def about_steps(self) -> bool:
        """Whether uneven steps may yet call for a warning."""
        return (self._spec.discrete or self._spec.undeclared) and self._stepping != []

    def check_steps(self, shortest: float, longest: float, control: Array | None) -> bool:
        """Return whether it has warned."""
        for leaf in self.stepping(longest, control)[:1] if longest > EVEN * shortest else ():
            guess = "" if _said_discrete(leaf) else "seems to be discrete (declare discrete=): it "
            warn(
                f"{type(leaf).__name__} {guess}steps once for each distinct time, but these are "
                f"from {shortest:.3g} to {longest:.3g} s apart. Wrap it in "
                "ssm.models.Periodic(model, period), or give times that are evenly spaced"
            )
            return True
        return False

    def check_forecast(self, steps: int, dt: float, control: Array | None) -> None:
        """For a forecast beyond the next step, that was not told how many to take."""
        guessed = [leaf for leaf in self.stepping(dt, control) if _said_discrete(leaf) is None]
        for name in (type(leaf).__name__ for leaf in guessed[:1]):
            warn(
                f"the forecast takes {steps} step{'s' * (steps > 1)}, by a guess from the code of "
                f"{name}.propagate; write class {name}(..., discrete=True) if it steps once a "
                "period, and discrete=False if not, or give steps="
            )

    def check_shared_control(self, dt: float, control: Array) -> None:
        """For a control that is about to act in several steps, as a rate does."""

        def counts_once(leaf: Any) -> bool:
            if own_keyword(leaf, "control", "propagate") or _said_discrete(leaf) is not None:
                return _meaning(leaf) == "increment"
            return acts_at_once(leaf, self._size(leaf), dt, control)

        if self._increments is None:
            self._increments = list(filter(counts_once, _takers(self._spec.model)))
        for name in (type(leaf).__name__ for leaf in self._increments[:1]):
            warn(
                f"{name} takes its control as an increment, but here it is taken for a rate, and "
                "acts again for each reading between two controls; declare "
                "class ...(DynamicsModel, control='increment'), or 'rate', on all that take it"
            )

    def needs_control(self, control: Array) -> bool:
        """Whether the dynamics cannot take a step without a control such as this."""
        if self._needs_control is None:
            self._needs_control = any(
                fails_without_control(mode.model, self._spec.size, control)
                for mode in self._spec.modes
            )
        return self._needs_control


def held_controls(controls: Array, times: Array) -> Array:
    """Return what acts on the way to each row, if each holds until the next; at first, NaN."""
    firsts = np.searchsorted(times, times)
    return np.where(firsts[:, None] > 0, controls[firsts[firsts - 1]], np.nan)
