"""Deciding how to track a log: the user's settings checked, and the rest inferred."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm import Gaussian
from ssm.core.errors import refusal
from ssm.core.support.checks import Array, as_number, as_vector
from ssm.logs._log import Log
from ssm.logs._progress import progress_bar
from ssm.logs._tracking import repairs
from ssm.logs._tracking.diagnostics import Code, Diagnostic
from ssm.logs._tracking.epochs import Epochs, group, infer_epoch
from ssm.logs._tracking.fitting import Fitted, first_guess, fit, started, thinned
from ssm.logs._tracking.geometry import FLOOR, LEVEL, Mirror, first_area, first_fix
from ssm.logs._tracking.problem import Problem
from ssm.logs._tracking.record import Record, record_of
from ssm.logs._tracking.stale import Stale, stale_rows
from ssm.logs._tracking.steps import ClockSteps, OffsetStep, without_steps
from ssm.logs._wording import option, point
from ssm.sensors import AmbiguousFixError

MATTERS = 5.0
"""The side of an array is asked for if it moves x and y by this many deviations of a reading."""


class Plan(NamedTuple):
    """A log's problem and its prior, and how the problem's record lies in the log's rows."""

    log: Log
    epochs: Epochs
    stale: Stale
    clock_steps: Array
    """For each epoch: the metres that were taken out of its readings."""
    offset_step: OffsetStep | None
    problem: Problem
    prior: Gaussian
    epoch: float
    suspects: tuple[str, ...]
    diagnostics: tuple[Diagnostic, ...]

    def says(self, code: Code) -> bool:
        return any(each.code is code for each in self.diagnostics)

    def saying(self, *more: Diagnostic) -> "Plan":
        return self._replace(diagnostics=(*self.diagnostics, *more))


def plan_for(
    log: Log,
    *,
    height: float | None = None,
    near: ArrayLike | None = None,
    calibrate: bool = True,
    progress: bool = False,
    survey: bool = True,
    tick: Callable[[], object] | None = None,
    **settings: float | None,
) -> Plan:
    """`settings` may give the sigma, accel and epoch.

    Gross mistakes are looked for only with `survey`. `tick` is called before each trial.
    """
    if not isinstance(log, Log):
        raise TypeError(f"log must be a Log, from read_log, not {type(log).__name__}")
    given = checked(**settings)
    epoch = given.pop("epoch") if "epoch" in given else infer_epoch(log)
    epochs = group(log, epoch)
    stale, clock = stale_rows(log, epochs.channel), ClockSteps()
    typical = None if log.sigmas is None or "sigma" in given else float(np.median(log.sigmas))
    record, said = record_of(log, epochs, stale.unused, typical), [*stale.diagnostics]
    record = without_steps(record, steps := clock.totals(record))
    if clock.times:
        said.append(
            Code.CLOCK_STEPS(count=len(clock.times), first=log.clock.stamps(clock.times[0])[0])
        )
    height = None if height is None else as_number(height, "height")
    if height is not None and (record.dims < 3 or record.in_orbit):
        raise ValueError("height needs anchors with a z column, in a local frame; leave it out")
    record = attrs.evolve(record, height=height)
    hint, noise, suspects = _hint(near, record), first_guess(record), tuple[str, ...]()
    if survey and (found := repairs.find_mistake(thinned(record), noise.sigma)):
        said.append(repairs.warning(log, *found, calibrate))
        suspects = repairs.suspects(log, *found)
        if calibrate:
            record = repairs.repaired(record, *found)
            noise = first_guess(record)
    mirror = Mirror.of(record, noise.sigma / abs(record.scale), hint)
    try:
        start = mirror.in_front(record) if mirror and hint is None else hint
        fix, ambiguous = first_fix(record, noise.sigma, start, log.source), False
    except AmbiguousFixError as error:
        hint, guess = _among_images(record, error.candidates)
        fix, ambiguous = (
            first_fix(record, noise.sigma, hint, log.source),
            guess.code is Code.AMBIGUOUS_START,
        )
        said.append(guess)
    if mirror and hint is None and not mirror.level and mirror.thickness < noise.sigma:
        raise _no_side(record, log.source)
    first = Problem(record=record, area=first_area(record, fix, mirror), noise=noise)
    with progress_bar("Inferring the noise", "trials", progress) as bar:
        fitted = fit(first, hint, ambiguous, calibrate, tick or bar.update)
    if step := fitted.step:
        time, size = log.clock.stamps(step.time)[0], np.abs(step.sizes).max()
        said.append(Code.OFFSETS_CHANGED(time=time, size=size))
    said += _on_the_side(fitted, asked=near is not None)
    problem = _settled(fitted.problem, given)
    problem, prior = started(problem, hint, ambiguous)
    return Plan(
        log, epochs, stale, steps, fitted.step, problem, prior, epoch, suspects, tuple(said)
    )


def checked(**settings: float | None) -> dict[str, float]:
    given = {name: as_number(value, name) for name, value in settings.items() if value is not None}
    for name, value in given.items():
        positive = name in ("sigma", "bias_time")
        if not 1e-12 * positive <= value <= 1e12:
            least = "above 0" if positive else "0 or more"
            raise ValueError(f"{name} must be {least}, and at most 1e12, not {value:g}")
    return given


def _hint(near: ArrayLike | None, record: Record) -> Array | None:
    hint = None if near is None else as_vector(near, "near")
    if hint is not None and len(hint) not in (record.dims, record.anchors.shape[1]):
        raise ValueError(f"near must have {record.dims} coordinates, not {len(hint)}")
    return None if hint is None else hint[: record.dims]


def _among_images(record: Record, images: Array) -> tuple[Array, Diagnostic]:
    """Return a hint for a first fix that fits several places, and what to say of it.

    Two that lie one above the other are those of one room's level anchors, and have a usual side.
    """
    low, high = images[np.argsort(images[:, -1])[[0, -1]], : record.dims]
    if record.dims < 3 or high[2] - low[2] <= LEVEL * np.linalg.norm(high - low):
        return record.places.mean(axis=0), Code.AMBIGUOUS_START()
    below = (level := (low[2] + high[2]) / 2) >= FLOOR
    return low if below else high, Code.FIRST_SIDE("below" if below else "above", level=level)


def _no_side(record: Record, source: str) -> Exception:
    shape = "line" if record.dims == 2 else "plane"
    cause = f"the anchors lie in one {shape}, so the readings fit both sides of it equally"
    flag = option("near", "X,Y,Z"[: 2 * record.dims - 1])
    return refusal(source, None, cause, f"Give any point on the right side with {flag}")


def _on_the_side(fitted: Fitted, asked: bool) -> Iterator[Diagnostic]:
    """Name the side that the track keeps to, and ask if it is open and x and y depend on it."""
    problem, positions = fitted.problem, fitted.positions
    if (mirror := problem.area.mirror) is None:
        return
    shape, settled = "line" if problem.record.dims == 2 else "plane", fitted.side_is_known
    shift = float(np.median(np.linalg.norm((mirror.images(positions) - positions)[:, :2], axis=1)))
    matters = shift * abs(problem.record.scale) > MATTERS * problem.noise.deviation
    if matters and not (asked or settled):
        yield Code.SIDE_MATTERS(shape=shape, point=point(problem.area.centre), shift=shift)
    elif mirror.level and not asked:
        side, how = "above" if mirror.normal[2] > 0 else "below", "found" if settled else "assumed"
        yield Code.SIDE(side, how=how, level=mirror.centre[2], shift=shift)
    if mirror.crossing > 0.05:
        yield Code.MAY_CROSS(shape=shape)


def _settled(problem: Problem, given: dict[str, float]) -> Problem:
    """Take the user's sigma and accel, or else round those inferred to what the summary shows.

    An accel that is not the inferred one is the user's own model, and holds throughout.
    """
    noise = problem.noise
    sigma, accel = (float(f"{level:.3g}") for level in (noise.deviation, noise.accel))
    factor = given.get("sigma", sigma) / noise.deviation
    sizes = {name: factor * getattr(noise, name) for name in ("sigma", "slow", "shared")}
    if given.get("accel", accel) == accel:
        return problem.at(accel=accel, **sizes)
    return problem.at(accel=given["accel"], climb=1.0, agile=0.0, **sizes)
