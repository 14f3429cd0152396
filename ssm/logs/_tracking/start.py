"""Where a log's track begins, found from its first readings alone."""

from collections.abc import Iterator

import attrs
import numpy as np

from ssm.core.errors import refusal
from ssm.core.gaussian import Gaussian
from ssm.core.support.checks import Array
from ssm.logs._tracking.setup import AnchoredSensor, Batch, Setup
from ssm.logs._wording import option
from ssm.sensors import AmbiguousFixError, first_fix

FIXES = 5
"""How many fixes vote on the start, so that one bad epoch cannot set it."""
ATTEMPTS = 200
FLOOR = 1.0
"""Anchors in a plane below this height, in metres, are taken to lie on the floor."""
FLATNESS = 0.02
"""An array is flat when its thickness is below this share of its extent."""


def flat_normal(anchors: Array) -> Array | None:
    """Return the normal of the plane (in 2-D, the line) that all anchors lie in, if any."""
    offsets = anchors - anchors.mean(axis=0)
    spreads, axes = np.linalg.eigh(offsets.T @ offsets)
    return axes[:, 0] if spreads[0] <= FLATNESS**2 * spreads[-1] else None


def _rounds(
    setup: Setup, batch: Batch, sigma: float
) -> Iterator[tuple[float, AnchoredSensor, Array]]:
    """Yield readings complete enough for a fix. Only epochs without a clock can be merged."""
    sensor = setup.sensor(sigma)
    reading, repeats = np.full(setup.channels, np.nan), 0
    unknowns = setup.dims + (setup.log.kind in ("toa", "pseudorange"))
    for step, time in enumerate(batch.times):
        present = ~np.isnan(batch.readings.values[step])
        channels = batch.readings.channels[step, present]
        if unknowns > setup.dims:
            reading = np.full(setup.channels, np.nan)
        repeats += int(np.count_nonzero(~np.isnan(reading[channels])))
        reading[channels] = batch.readings.values[step, present]
        count = np.count_nonzero(np.isfinite(reading))
        complete = (
            unknowns > setup.dims
            or repeats
            or count == len(reading)
            or step + 1 == len(batch.times)
        )
        if complete and count >= unknowns:
            if batch.readings.anchors is not None:
                places = batch.readings.anchors[step, present]
                yield time, setup.sensor(sigma, places), reading[channels]
            else:
                yield time, sensor, reading
            reading, repeats = np.full(setup.channels, np.nan), 0


def _fixes(
    setup: Setup, batch: Batch, sigma: float, near: Array | None, notes: list[str]
) -> tuple[Array, list[Gaussian]]:
    times, fixes, doubtful = [], [], []
    for _, (time, sensor, reading) in zip(
        range(ATTEMPTS), _rounds(setup, batch, sigma), strict=False
    ):
        try:
            fixes.append(first_fix(sensor, reading, near=near))
            times.append(time)
        except AmbiguousFixError:
            doubtful.append(sensor)
        except ValueError:
            continue  # Too few of the channels were usable.
        if len(fixes) == FIXES or len(doubtful) == 4 * FIXES:
            break
    if fixes:
        return np.array(times), fixes
    if doubtful:
        notes.append(
            "The first readings fit several positions; the one nearest the anchors was taken. "
            "--near (near=) chooses another."
        )
        return _fixes(setup, batch, sigma, doubtful[0].anchors.mean(axis=0)[: setup.dims], notes)
    cause = f"the readings never reach enough anchors to fix a position in {setup.dims}-D"
    remedy = f"Add anchors, or in 3-D give the height with {option('height', 'Z')}"
    if setup.log.kind in ("toa", "pseudorange"):
        remedy += ". Readings that belong together need one time stamp, and each tag its own log"
    raise refusal(setup.log.source, None, cause, remedy)


def initial_state(
    setup: Setup, batch: Batch, sigma: float, near: Array | None, notes: list[str]
) -> Gaussian:
    """Return the most central of the first few fixes, widened by how they move, and at rest."""
    times, fixes = _fixes(setup, batch, sigma, near, notes)
    points = np.array([fix.mean for fix in fixes])
    places = points[:, : setup.dims]
    gaps = np.linalg.norm(places[:, None] - places, axis=2)
    central = int(gaps.sum(axis=1).argmin())
    spread = np.median(gaps[central])
    steps = np.diff(times).clip(1e-3)
    speed = 2 * np.median(np.diagonal(gaps, 1) / steps) if len(steps) else 0.0
    speed = max(speed, 1.0)
    mean, variances = np.zeros(2 * points.shape[1]), np.full(2 * points.shape[1], speed**2)
    mean[::2], variances[::2] = points[central], 4 * (np.diagonal(fixes[central].cov) + spread**2)
    if points.shape[1] > setup.dims:  # The clock, whose drift may be parts per million of c.
        mean[-1] = np.median(np.diff(points[:, -1]) / steps) if len(steps) else 0.0
        mean[-2] -= mean[-1] * (times[central] - batch.times[0])
        variances[-2:] += 1e6
    return Gaussian(mean, variances)


def settle_geometry(
    setup: Setup, batch: Batch, sigma: float, near: Array | None, notes: list[str]
) -> tuple[Setup, Array | None]:
    """Deal with anchors in one plane, whose two sides no reading can tell apart.

    Returns the setup to use and a hint for the first fix.
    """
    anchors = setup.log.positions
    if anchors is None or near is not None or len(anchors) < setup.dims:
        return setup, near
    normal = flat_normal(anchors[:, : setup.dims])
    if normal is None:
        return setup, None
    if setup.dims == 2 or abs(normal[2]) < 0.95 or flat_normal(anchors[:, :2]) is not None:
        shape = "line" if setup.dims == 2 else "plane"
        cause = f"the anchors lie in one {shape}, so the readings fit both sides of it equally"
        remedy = (
            f"Give any point on the right side with {option('near', 'X,Y,Z'[: 2 * setup.dims - 1])}"
        )
        raise refusal(setup.log.source, None, cause, remedy)
    level = float(anchors[:, 2].mean())
    side = 1 if level < FLOOR else -1
    hint = anchors.mean(axis=0) + np.array([0, 0, side * 0.2 * np.ptp(anchors, axis=0).max()])
    depths = [
        (abs(fix.mean[2] - level), fix.std[2]) for fix in _fixes(setup, batch, sigma, hint, [])[1]
    ]
    flat = f"The anchors lie in one plane, at z = {level:.3g} m,"
    if np.median([depth > 3 * std for depth, std in depths]):
        notes.append(
            f"{flat} so its two sides look alike; the target was assumed to be "
            f"{'above' if side > 0 else 'below'}. x and y do not depend on that. "
            "--near (near=) chooses the side, and --height (height=) fixes z."
        )
        return setup, hint
    notes.append(
        f"{flat} and the readings do not show the target's height, so it was tracked in that "
        "plane. --height (height=) gives the true one."
    )
    return attrs.evolve(setup, height=level), None
