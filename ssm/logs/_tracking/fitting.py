"""Inferring a problem's constants, noise and area from the whole of its log.

Each round filters the log, solves for the constants about that path, and then fits the motion's
noise. Little is kept or dropped by a test: each is a mean, or the top of a likelihood.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from ssm import FilterError, Gaussian
from ssm.core.support.checks import Array
from ssm.logs._line_search import line_search
from ssm.logs._tracking.geometry import IMAGES, Mirror, area_of, mirrored
from ssm.logs._tracking.problem import CLOCK, MANOEUVRE, NoiseLevels, Options, Problem
from ssm.logs._tracking.reading_noise import Weighting, least_sigma, scatter
from ssm.logs._tracking.record import Record, evenly
from ssm.logs._tracking.steps import OffsetStep, without_steps
from ssm.sensors import AmbiguousFixError
from ssm.study import Calibration, Constant, Constants, estimate_constants, find_start

ROUNDS = 2
RATE, PLENTY = 5.0, 2000
"""Beyond the second number of epochs, a round's filter takes only this many readings a second from
each anchor. Faster ones share their slow errors, and add little to a rough path."""
SCATTER_EPOCHS = 20_000
"""The white noise is first guessed from this many, in the middle of the log."""
TRIAL_READINGS = 6000
"""The motion's noise is fitted where the target moves most, on this many readings."""
SETTLING = 30
"""A filter's surprises say little of sigma until it has had about this many epochs."""
OPENING_SECONDS, OPENING_ROUNDS = 8.0, 40
STRIDES = {"accel": 1.4, "climb": 1.8, "clock": 1.8}
"""The search's step in the logarithm of each level: about as much as it takes to matter."""
CLIMB, WIDTH = 0.1, 1.4
"""The usual vertical share of accel; and the prior deviation of the logarithm of each level."""
CROSSING_TIME, VEHICLE = 4.0, 5.0
"""No manoeuvre is assumed that would cross the array in fewer seconds; nor, under satellites, one
of a higher accel. A target that shows more gets more."""
SHARED, LIFETIME = 0.5, 5.0
"""The slow error that all ranges share, as a part of each one's own, since a position hides most of
it from the fit; and the seconds that both last, or three rounds if those take longer."""
HIDDEN = 1.3
"""A slow error is this much larger than keyframes show: their means and positions hide the rest."""
TRIAL_LEAK = 1.5
"""While the motion is fitted, slow errors count as this much white noise, or following them would
pass for motion."""
HEIGHTS = (0.0, 0.03, 0.2)
"""The prior deviations of the anchors' squared height, in squared radii of the array."""
SYSTEM_BIAS = 15.0
"""The prior deviation of a constellation's bias, in metres, if it has any."""
DECISIVE = 1.5
"""The log-likelihood in each second by which one side of an array must fit better to be believed.
Real errors alone make the wrong side gain a third of this."""


class Fitted(NamedTuple):
    problem: Problem
    positions: Array
    """The path of the last round."""
    side_is_known: bool
    """Whether the readings show which side of the area's mirror that is on."""
    step: OffsetStep | None
    """It has been taken out of the problem's record."""


def first_guess(record: Record) -> NoiseLevels:
    """Return levels loose enough that any target is followed."""
    radius = record.radius * abs(record.scale)
    middle = max(len(record.times) - SCATTER_EPOCHS, 0) // 2
    sigma = scatter(record.rows(slice(middle, middle + SCATTER_EPOCHS))) or (
        5.0 if record.in_orbit else 0.01 * radius
    )
    sigma = max(min(sigma, 0.05 * radius), least_sigma(record))
    agile = agility(record, sigma)
    return NoiseLevels(sigma=sigma, accel=agile / 10, climb=CLIMB, agile=agile)


def agility(record: Record, deviation: float) -> float:
    """Return the accel that moves a target by a reading's deviation in a round of the anchors."""
    least, most = 0.002 * record.radius, record.radius**2 / CROSSING_TIME**3
    least, most = (0.0, VEHICLE) if record.in_orbit else (least, most)
    return float(min(max(deviation / abs(record.scale), least) ** 2 / record.cycle**3, most))


def thinned(record: Record) -> Record:
    seconds = np.diff(record.times).clip(max=1.0).sum()
    share = max(RATE * seconds / record.heard().max().clip(1), PLENTY / len(record.times))
    return record.rows(evenly(len(record.times), share)) if share < 1 else record


def started(problem: Problem, near: Array | None, ambiguous: bool) -> tuple[Problem, Gaussian]:
    """Return the problem with room for any mirror images, and its prior.

    If the first fix is `ambiguous`, and stays so for a while, the prior holds all its images.
    """
    noise, single = problem.noise, attrs.evolve(problem, images=1)
    if (
        problem.area.mirror
        or not (open_ := mirrored(problem.record, noise.accel, noise.deviation)).any()
    ):
        return single, _best_start(single, near)
    prior = problem.before_any_reading() if ambiguous and open_[0] else _best_start(single, near)
    return attrs.evolve(problem, images=IMAGES), prior


def _best_start(problem: Problem, near: Array | None) -> Gaussian:
    """Return the fix from which the filter best explains the first stretch."""
    record, into = problem.record, problem.before_any_reading()
    counts = np.cumsum((~np.isnan(record.readings.values[:4000])).sum(axis=1))
    rounds = np.searchsorted(counts, OPENING_ROUNDS * min(len(record.places), 8))
    seconds = np.searchsorted(record.times, record.times[0] + OPENING_SECONDS)
    if near is None and problem.area.mirror:
        near = problem.area.mirror.in_front(record)

    def among(part: Record) -> Gaussian:
        own = problem.on(part.without_idle_pairs())
        tracker, readings = own.tracker(), own.readings()
        # What is unknown of the constants moves a fix as a whole, and must not hide its outliers.
        lasting = [errors for errors in tracker.slow_errors if errors.lifetime < math.inf]
        tracker = attrs.evolve(tracker, slow_errors=lasting)
        try:
            return find_start(tracker, into, readings, times=part.times, near=near)
        except AmbiguousFixError:
            return find_start(tracker, into, readings, times=part.times, near=problem.area.centre)

    try:
        return among(record.rows(slice(min(max(rounds, seconds) + 1, 4000))))
    except ValueError:  # The first fix comes later.
        return among(record)


def fit(
    problem: Problem,
    near: Array | None,
    ambiguous: bool,
    calibrate: bool,
    tick: Callable[[], object],
) -> Fitted:
    """Improve a first guess. `tick` is called before each run."""
    whole, side_is_known = problem.record, False
    step = OffsetStep.likeliest(whole) if calibrate else None
    ceiling, place = problem.noise.sigma, slice(0, 2 * whole.dims, 2)
    for turn in range(ROUNDS):
        tick()
        problem, prior = started(problem.on(thinned(whole)), near, ambiguous)
        problem, means = _with_white_noise(problem, prior, ceiling, turn > 0)
        solve = functools.partial(_constants, problem, calibrate)
        found, mirror = solve(whole, means), problem.area.mirror
        if step and not turn:  # To take out a step that was none would spoil all that follows.
            step = step.with_newcomers(whole, problem.sensor(), _along(whole, problem, means))
            other = solve(mended := without_steps(whole, 0.0, step), means)
            if other.misfit < found.misfit:
                whole, found, problem = mended, other, problem.on(thinned(mended))
            else:
                step = None
        # Anchors that are flat to within the noise cannot show the side, whatever a fit says.
        if mirror and near is None and not turn and mirror.thickness > problem.noise.sigma:
            images = means.copy()
            images[:, place] = mirror.images(means[:, place])
            lead = (other := solve(whole, images)).misfit - found.misfit
            side_is_known = abs(lead) > DECISIVE
            if lead < -DECISIVE:
                means, found, mirror = images, other, mirror._replace(normal=-mirror.normal)
        problem = _with_area(_with_constants(problem, found, calibrate), means, mirror)
        problem = _with_motion(problem, means, prior, tick).on(whole)
    return Fitted(problem, means[:, place], side_is_known, step)


def _with_white_noise(
    problem: Problem, prior: Gaussian, ceiling: float, calibrated: bool
) -> tuple[Problem, Array]:
    """Filter the record. Return the problem with the noise that this shows, and the states.

    Whatever the path does, the surprises of sound readings scatter by 1 if sigma is right.
    """
    record, tracker = problem.record, problem.tracker(considers=False)
    pieces = tracker.run_in_pieces(prior, problem.readings(), times=record.times)
    kept = [
        (
            each.means.copy(),
            each.innovations.copy(),
            np.where(each.outliers < 0.5, each.surprises, np.nan),
        )
        for each in pieces
    ]
    means, innovations, surprises = map(np.concatenate, zip(*kept, strict=True))
    readings = attrs.evolve(record.readings, values=surprises, variances=None)
    # Arrival times are all taken against one of them, whose variance each surprise then counts.
    kind, factor = ("toa", math.sqrt(2)) if record.kind == "toa" else ("range", 1.0)
    ratio = factor * (scatter(attrs.evolve(record, readings=readings, kind=kind)) or 1 / factor)
    ratio **= len(means) / (len(means) + SETTLING)
    # Until they are taken out, offsets and a scale would pass for errors that grow with range.
    weighting = Weighting.fitted(record, innovations) if calibrated or record.in_orbit else None
    sigma = max(min(problem.sigma(Options()) * ratio, ceiling), least_sigma(record))
    return problem.at(sigma=sigma, weighting=weighting), means


def _priors(problem: Problem) -> dict[str, Constant]:
    record, noise = problem.record, problem.noise
    priors = Calibration.priors(record.sensor(noise.sigma), noise.slow**2)
    if record.anchors.shape[1] == 2:
        sizes = np.multiply(HEIGHTS, record.radius**2)
        priors["squared_height"] = Constant(sizes, chances=[0.7, 0.15, 0.15], positive=True)
    if (count := record.constellations.max() + 1) > 1:
        members = np.eye(count)[record.constellations]
        priors["systems"] = Constant([0, SYSTEM_BIAS], mean=np.zeros(count), loadings=members)
    return priors


def _along(record: Record, problem: Problem, states: Array) -> Array:
    """Return a state for each row of `record`, from those of the problem's thinned one."""
    times = problem.record.times
    return np.column_stack([np.interp(record.times, times, each) for each in states.T])


def _constants(problem: Problem, calibrate: bool, record: Record, states: Array) -> Constants:
    """Solve for the whole `record`, about the states of the problem's thinned one.

    Without calibration, the offsets that there are count among the slow errors.
    """
    states, noise, problem = _along(record, problem, states), problem.noise, problem.on(record)
    build = functools.partial(record.sensor, noise.sigma)
    return estimate_constants(
        build,
        _priors(problem) if calibrate else {"scale": Constant(1e-12, mean=1.0)},
        problem.at(leak=0.0).readings(),
        states,
        times=record.times,
        reach=Calibration.reach(build()),
    )


def _with_constants(problem: Problem, found: Constants, calibrate: bool) -> Problem:
    record, slow = problem.record, HIDDEN * math.sqrt(found.slow_variance)
    shared, lifetime = SHARED * slow * (record.kind == "range"), max(LIFETIME, 3 * record.cycle)
    problem = problem.at(slow=slow, shared=shared, lifetime=lifetime)
    problem = problem.at(agile=agility(record, problem.noise.deviation))
    return attrs.evolve(problem, constants=found if calibrate else None)


def _with_area(problem: Problem, states: Array, mirror: Mirror | None) -> Problem:
    record, deviation = problem.record, problem.noise.deviation / abs(problem.record.scale)
    area = area_of(record, states, problem.area, deviation)
    if mirror := Mirror.of(record, deviation, mirror.in_front(record) if mirror else area.centre):
        mirror = mirror.touched_by(
            states[:, : 2 * record.dims : 2], math.sqrt(record.radius * deviation / 2)
        )
        if problem.constants and record.kind == "range":
            doubt = problem.constants.doubt.cov
            typical = np.r_[np.full(len(doubt) - 1, 1 / (len(doubt) - 1)), record.radius]
            lengthening = math.sqrt(typical @ doubt @ typical) / abs(record.scale)
            mirror = mirror._replace(haze=2 * record.radius * lengthening)
    return attrs.evolve(problem, area=attrs.evolve(area, mirror=mirror))


def _with_motion(
    problem: Problem, means: Array, prior: Gaussian, tick: Callable[[], object]
) -> Problem:
    """Maximise the posterior density of the motion's levels, on the liveliest stretch."""
    record, rows = problem.record, _liveliest(problem.record, means)
    part, start = record.rows(rows), Gaussian(means[rows.start], np.diagonal(prior.cov))

    def density(trial: Problem) -> float:
        tick()
        noise, trial = trial.noise, trial.on(part).at(leak=TRIAL_LEAK, shared=0.0)
        tracker = attrs.evolve(trial.tracker(considers=False), relinearize=0)
        try:
            likelihood = tracker.run(start, trial.readings(), times=part.times).log_likelihood
        except FilterError:
            return -math.inf
        # Where the readings do not care, as at rest, the levels stay at the usual.
        usual = np.array([noise.agile / MANOEUVRE, CLIMB, CLOCK])
        gaps = np.log([noise.accel, noise.climb, noise.clock] / usual) / WIDTH
        return likelihood - float(gaps @ gaps) / 2

    def moved(name: str, steps: float) -> Problem:
        value = getattr(problem.noise, name) * math.exp(steps * STRIDES[name])
        return problem.at(**{name: min(value, 1.0) if name == "climb" else value})

    best, clocked = density(problem), record.kind == "pseudorange"
    for name in ["accel"] + ["climb"] * (record.dims == 3) + ["clock"] * clocked:
        steps, best = line_search(lambda steps: density(moved(name, steps)), best, 0.0)  # noqa: B023
        problem = moved(name, steps)
    return problem


def _liveliest(record: Record, means: Array) -> slice:
    """Return the rows in which the target goes farthest; but not the first, which may be lost."""
    width = max(np.count_nonzero(~np.isnan(record.readings.values)) / len(record.times), 3.0)
    rows = min(int(TRIAL_READINGS / width), len(record.times))
    speeds = np.linalg.norm(means[:, 1 : 2 * record.dims : 2], axis=1)
    totals = np.cumsum(np.r_[0, speeds.clip(max=np.sort(speeds)[-1 - rows // 50])])
    first = int((totals[rows:] - totals[:-rows]).argmax())
    return slice(max(first, rows // 20), first + rows)
