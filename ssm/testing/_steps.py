"""How dynamics must depend on the length of a step, and their Q on how they move."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssm.core.support.checks import Array
from ssm.testing._contract import require
from ssm.testing._function import Subject


@dataclass(frozen=True)
class Stepper:
    """A dynamics model, with states to try it at and a nudge that suits each component.

    `noise` gives Q, and `all_noise` adds what a noisy control does.
    """

    subject: Subject
    noise: Callable[[float], Array]
    all_noise: Callable[[float], Array]
    states: Array
    nudges: Array

    @property
    def owner(self) -> str:
        return type(self.subject.model).__name__

    def change(self, dt: float) -> Array:
        return self.subject.minus(self.subject(self.states, dt), self.states)

    def change_in_halves(self, dt: float) -> Array:
        first, given = self.subject, self.subject.given
        second = replace(first, given=given._replace(time=(given.time or 0.0) + dt / 2))
        return first.minus(second(first(self.states, dt / 2), dt / 2), self.states)

    def slope(self, state: Array, dt: float) -> Array:
        return self.subject.differences(state, self.nudges, dt)


def check_short_steps(model: Stepper, dt: float, controlled: bool) -> None:
    """A model may ignore dt, if its steps are even. It must not divide by it."""
    long, short = (np.diagonal(model.noise(step)) for step in (dt, dt / 1000))
    require(
        not long.any() or not (short >= 10 * long).all(),
        f"{model.owner}.process_noise grows as dt shrinks, from {long} to {short} on its diagonal; "
        "multiply a noise density by dt",
    )
    long, short = (np.abs(model.change(step)).max(axis=0) for step in (dt, dt / 1000))
    moving = long > 1e-9 * np.abs(model.states).max(axis=0)
    require(
        controlled or not moving.any() or not (short >= 100 * long)[moving].all(),
        f"{model.owner}.propagate moves further as dt shrinks; multiply a rate by dt",
    )


def check_coupling(model: Stepper, dt: float) -> None:
    """Where Q has one component gather another's noise, `propagate` must carry it there.

    Such a variance grows by a higher power of dt, as a position's dt³ beside its velocity's dt.
    """
    step = dt / 20
    noise, halved = model.noise(step), np.diagonal(model.noise(step / 2))
    variances = np.diagonal(noise)
    with np.errstate(all="ignore"):
        powers = np.log2(variances / halved)
        strong = np.abs(noise) > 0.5 * np.sqrt(np.outer(variances, variances))
        suspect = strong & (powers[:, None] > powers + 1.5)
    for state, share in itertools.product(model.states, (1.0, 0.61, 0.23)):
        if suspect.any():
            change = model.slope(state, share * step) - np.eye(len(noise))
            # A component that turns or decays within the step may carry its noise anywhere.
            suspect &= (change @ noise * noise <= 1e-4 * noise**2) & (abs(np.diag(change)) < 0.1)
    for i, j in np.argwhere(suspect):
        sense = "raises" if noise[i, j] > 0 else "lowers"
        raise AssertionError(
            f"{model.owner}.process_noise says that component {j} {sense} component {i} over "
            "time, but in propagate it does not. Check both for a sign, for the order of the "
            "components, for a matrix of integers, and that rows are moved by states @ F.T"
        )


def check_uneven_steps(model: Stepper, dt: float, tolerance: float) -> None:
    """Two short steps must do what one of their joint length does."""
    step, states = dt / 1000, model.states
    whole = model.change(2 * step)
    halves = model.change_in_halves(2 * step)
    rounding = min(tolerance, 1e-6) * np.abs(states).max(axis=0)
    sizes = np.abs(whole).max(axis=0)
    wrong = np.abs(halves - whole).max(axis=0) > 0.1 * sizes + rounding
    wrong |= (sizes == 0) & (np.abs(model.change(dt)).max(axis=0) > 1e4 * rounding)
    require(
        not wrong.any(),
        f"{model.owner}.propagate does not scale with dt: in components "
        f"{np.flatnonzero(wrong).tolist()}, short steps do not add up to a long one. "
        "Multiply each rate by dt, once, and in floats",
    )
    coarse, fine = (_gathered(model, dt / 20, count) for count in (64, 128))
    wrong = np.abs(fine - coarse) > 0.15 * np.maximum(coarse, fine) + 1e-12 * fine.max()
    require(
        not wrong.any(),
        f"{model.owner}.process_noise does not scale with dt: in components "
        f"{np.flatnonzero(wrong).tolist()}, halving the steps turns variances of {coarse[wrong]} "
        f"into {fine[wrong]}. A variance, not a deviation, grows in proportion to dt, and "
        "that of a control_noise falls as 1 / dt",
    )


def _gathered(model: Stepper, span: float, count: int) -> Array:
    """Return the variances that `count` steps build up over `span`."""
    slope, noise = model.slope(model.states[0], span / count), model.all_noise(span / count)
    total = np.zeros_like(noise)
    for _ in range(count):
        total = slope @ total @ slope.T + noise
    return np.diagonal(total)
