"""Deciding how to track a log: the user's settings checked, and the rest inferred."""

import math
from typing import Any, NamedTuple

import attrs
from numpy.typing import ArrayLike

from ssm.core.gaussian import Gaussian
from ssm.core.support.checks import Array, as_number, as_vector
from ssm.logs._limits import MAX_FAULT_CELLS
from ssm.logs._log import Log
from ssm.logs._progress import progress_bar
from ssm.logs._tracking.epochs import group, infer_epoch
from ssm.logs._tracking.setup import Batch, Levels, Setup
from ssm.logs._tracking.start import initial_state, settle_geometry
from ssm.logs._tracking.tuning import Tuner, excerpt, first_guess

TRUSTED_SIGMAS = 3.0
"""A log's own sigmas stand, unless the readings put them wrong by more than this factor."""


class Plan(NamedTuple):
    """All that tracking a log needs, but for the update."""

    setup: Setup
    batch: Batch
    prior: Gaussian
    levels: Levels
    epoch: float
    height: float | None
    """The one that the user gave."""
    notes: tuple[str, ...]


def plan_for(
    log: Log,
    *,
    height: float | None = None,
    near: ArrayLike | None = None,
    progress: bool = False,
    **settings: float | None,
) -> Plan:
    """`settings` may give the sigma, accel, epoch, bias and bias_time."""
    if not isinstance(log, Log):
        raise TypeError(f"log must be a Log, from read_log, not {type(log).__name__}")
    given = _checked(**settings)
    epoch = given.pop("epoch") if "epoch" in given else infer_epoch(log)
    height = None if height is None else as_number(height, "height")
    per_row = "sigma" not in given and log.sigmas is not None
    setup = Setup(log, group(log, epoch), height, per_row)
    if height is not None and (setup.axes < 3 or setup.in_orbit):
        raise ValueError("height needs anchors with a z column, in a local frame; leave it out")
    biases = {name: given.pop(name) for name in ("bias", "bias_time") if name in given}
    if biases.get("bias") and len(setup.epochs.times) * (8 + len(log.names)) ** 2 > MAX_FAULT_CELLS:
        raise ValueError("bias would take over 4 GB with so many anchors and epochs; split the log")
    hint, batch = _hint(near, setup), setup.batch()
    notes: list[str] = []
    with progress_bar("Inferring the noise", "trials", progress) as tuning:
        levels = _infer(setup, excerpt(setup, batch), given, hint, tuning.update, notes)
    setup, hint = settle_geometry(setup, batch, levels.sigma, hint, notes)
    prior = initial_state(setup, batch, levels.sigma, hint, notes)
    return Plan(setup, batch, prior, attrs.evolve(levels, **biases), epoch, height, tuple(notes))


def _checked(**settings: float | None) -> dict[str, float]:
    given = {name: as_number(value, name) for name, value in settings.items() if value is not None}
    for name, value in given.items():
        positive = name in ("sigma", "bias_time")
        if not 1e-12 * positive <= value <= 1e12:
            least = "above 0" if positive else "0 or more"
            raise ValueError(f"{name} must be {least}, and at most 1e12, not {value:g}")
    return given


def _hint(near: ArrayLike | None, setup: Setup) -> Array | None:
    hint = None if near is None else as_vector(near, "near")
    if hint is not None and len(hint) not in (setup.dims, setup.axes):
        raise ValueError(f"near must have {setup.dims} coordinates, not {len(hint)}")
    return None if hint is None else hint[: setup.dims]


def _infer(
    setup: Setup, batch: Batch, given: dict[str, float], hint: Any, tick: Any, notes: list[str]
) -> Levels:
    start = attrs.evolve(first_guess(setup), **({"sigma": 1.0} if setup.per_row else {}), **given)
    free = [name for name in ("sigma", "accel") if name not in given]
    free += ["clock"] * (setup.log.kind == "pseudorange")
    if not free:
        return start
    levels, tried = start, []
    while True:  # A smaller sigma may show a height that the first guess hid.
        settled, near = settle_geometry(setup, batch, levels.sigma, hint, [])
        if settled.dims in tried:
            break
        tried.append(settled.dims)
        prior = initial_state(settled, batch, levels.sigma, near, [])
        levels = Tuner(settled, batch, prior, tick).tune(start, free)
    if setup.per_row and abs(math.log(levels.sigma)) < math.log(TRUSTED_SIGMAS):
        return attrs.evolve(levels, sigma=1.0)
    if setup.per_row:
        notes.append(
            f"The sigma column does not fit the readings, so it was scaled by {levels.sigma}."
        )
    return levels
