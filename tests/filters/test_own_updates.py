"""What a user's update is told, what it may report, and what it may declare."""

import pickle

import numpy as np
import pytest

from ssm import (
    Correction,
    Filter,
    Gaussian,
    ModelError,
    RobustUpdate,
    SlowErrors,
    compiled,
)
from ssm.filters import EMORF2, Gate, Huber, MixtureUpdate, StandardUpdate
from ssm.models import ConstantVelocity, RandomWalk, SwitchingDynamics
from ssm.sensors import LinearSensor
from ssm.study import fit
from tests.filters.catalog import UNIT, close, each_integrator, same_states, textbook, walk

H = np.array([[1.0, 0.0], [1.0, 0.5], [0.3, -1.0]])
PRIOR, MOTION = Gaussian([0.0, 1.0], [1.0, 0.5]), ConstantVelocity(1, 0.2)
READINGS = np.arange(6.0)[:, None] * H[:, 0] + np.random.default_rng(0).normal(size=(6, 3))


def update(correct, **keywords):
    return type("Own", (RobustUpdate,), {"correct": lambda self, i: correct(i)}, **keywords)()


def line(own, channels=3, **options):
    return Filter(MOTION, LinearSensor(H[:channels], np.ones(channels)), update=own, **options)


@each_integrator
def test_it_is_told_the_reading_its_time_and_the_slope(integrator):
    seen, readings = [], READINGS[:2].copy()
    readings[1, 1] = np.nan

    def correct(i):
        seen.append((i.reading, i.time, i.slope))
        return Correction(i.condition())

    line(update(correct), integrator=integrator).run(PRIOR, readings, times=[2.0, 2.5])
    for (reading, time, slope), row, used in zip(seen, (0, 1), ([0, 1, 2], [0, 2]), strict=True):
        close(reading, readings[row, used])
        close(slope, H[used])
        assert time == 2.0 + row / 2


class Reporting(RobustUpdate):
    def correct(self, i):
        gain = i.prior.cov @ i.slope.T @ np.linalg.inv(i.cov + 9 * i.noise)
        posterior = Gaussian(i.prior.mean + gain @ i.residual, i.prior.cov - gain @ i.cross.T)
        learned = {"first": i.reading[0], "clock": i.time}
        return Correction(posterior, faults=np.full(3, 0.1 * i.time), learned=learned, gain=gain)


def test_faults_and_learned_values_reach_the_track():
    readings = READINGS.copy()
    readings[[0, 3]] = np.nan
    track = line(Reporting()).smooth(PRIOR, readings)
    close(track.faults, np.outer([0, 0.1, 0.2, 0, 0.4, 0.5], np.ones(3)))
    close(track.learned["clock"], [np.nan, 1, 2, 2, 4, 5])
    assert "fault_2" in track.to_frame() and "first" in track.to_frame()
    live = line(Reporting()).stream(PRIOR)
    live.step(2.0, readings[2])
    assert pickle.loads(pickle.dumps(live)).predict(3.0).learned == track[3].learned


def test_a_compiled_update_reports_the_same():
    correct = type(Reporting.correct)(Reporting.correct.__code__, globals())
    fast = line(compiled(type("Fast", (RobustUpdate,), {"correct": correct}))(), details=True)
    expected = line(Reporting(), details=True).run(PRIOR, READINGS)
    for track in (fast.run(PRIOR, READINGS), fast.run(PRIOR, READINGS)):
        for name in ("means", "faults", "gains"):
            close(getattr(track, name), getattr(expected, name))
        close(list(track.learned.values()), list(expected.learned.values()))


@pytest.mark.parametrize(
    ("report", "message"),
    [
        ({"faults": [0.5]}, r"for faults, returned shape \(1,\), but must return \(3,\)"),
        ({"faults": [0, 2, 0]}, "faults from 0 to 1"),
        ({"learned": [1.0]}, "learned as a dict"),
        ({"learned": {"a": np.nan}}, "for learned, returned NaN"),
        ({"learned": dict.fromkeys("abcdefghi", 1.0)}, "may report 8 learned values, not 9"),
        ({"gain": np.ones((3, 2))}, r"for gain, returned shape \(3, 2\)"),
    ],
)
def test_a_wrong_report_is_named(report, message):
    with pytest.raises(ModelError, match=message):
        line(update(lambda i: Correction(i.condition(), **report))).run(PRIOR, READINGS)


def by_own_gain(i, told):
    gain = i.cross @ np.linalg.inv(i.cov + 9 * i.noise)
    posterior = Gaussian(i.prior.mean + gain @ i.residual, i.prior.cov - gain @ i.cross.T)
    return Correction(posterior, gain=gain if told else None)


@pytest.mark.filterwarnings("error")
@each_integrator
@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
def test_an_own_gain_is_that_of_the_same_step_by_condition(integrator, told, channels):
    options = {"details": True, "slow_errors": SlowErrors(4.0, 3.0), "integrator": integrator}
    own = line(update(lambda i: by_own_gain(i, told)), channels, **options)
    conditioned = update(lambda i: Correction(i.condition(noise=9 * i.noise)))
    for method in (Filter.run, Filter.smooth):
        actual = method(own, PRIOR, READINGS[:, :channels])
        expected = method(line(conditioned, channels, **options), PRIOR, READINGS[:, :channels])
        same_states(actual, expected, 1e-7)
        close(actual.gains, expected.gains, 1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("reading", [2.0, 0.0])
def test_an_own_gain_in_closed_form(reading):
    own = update(lambda i: by_own_gain(i, False))
    step = walk(update=own, details=True, slow_errors=SlowErrors(4.0)).run(UNIT, [reading])[0]
    close([step.gain.item(), step.cov.item()], [0.1, 0.9 + 4 * 0.1**2])


def test_a_fixed_gain_is_found_and_one_that_cannot_be_is_named():
    gain = np.array([[0.3, 0.1, 0.0], [0.1, 0.0, -0.1]])

    def fixed(i, limit=np.inf):
        mean = i.prior.mean + gain @ i.residual.clip(-limit, limit)
        return Correction(Gaussian(mean, 0.5 * i.prior.cov))

    close(line(update(fixed), details=True).run(PRIOR, READINGS).gains, [gain] * 6, 1e-7)
    with pytest.warns(RuntimeWarning, match=r"Correction\(\.\.\., gain=K\)"):
        line(update(lambda i: fixed(i, 0.1)), details=True).run(PRIOR, READINGS)


def gated(i):
    weights = 1.0 * (i.residual**2 < 9 * np.diagonal(i.cov + i.noise))
    return Correction(i.condition(weights=weights), outliers=1 - weights)


@pytest.mark.parametrize(
    "own", [update(gated, hindsight=True), type("Own", (Gate,), {}, hindsight=True)()]
)
def test_with_hindsight_the_smoother_drops_what_only_later_readings_show_up(own):
    """The first reading is 6 off, which the wide prior lets through."""
    readings, prior = np.array([6.0, 2, 1, 0, 1, 0, -1, 0, 1, 0]), Gaussian(0, 100)
    assert not walk(0.01, update=update(gated)).smooth(prior, readings).outliers[0]
    track, one = walk(0.01, update=own).smooth(prior, readings), np.eye(1)
    assert track.outliers[:, 0].tolist() == [1] + [0] * 9
    readings[0] = np.nan
    steps = [(one, 0.01 * one * (t > 0), 0, one, one, readings[t : t + 1]) for t in range(10)]
    close(track.means, [mean for mean, _ in textbook(prior, steps)[1]])


def test_the_prior_of_hindsight_is_what_all_other_readings_say():
    priors = []

    def correct(i):
        priors.append(i.prior)
        weights = np.array([1.0, 0.3, 0.0])
        return Correction(i.condition(weights=weights), weights=weights)

    line(update(correct, hindsight=True)).smooth(PRIOR, READINGS)
    cavity, without = priors[6 + 2], READINGS.copy()
    without[2] = np.nan
    expected = line(update(correct)).smooth(PRIOR, without)[2]
    close(cavity.mean, expected.mean, 2e-3)
    close(cavity.cov, expected.cov, 2e-3)


def test_hindsight_needs_decisions_that_can_be_repeated_and_can_be_declined():
    with pytest.raises(ModelError, match="declared with hindsight=True"):
        line(update(lambda i: by_own_gain(i, True), hindsight=True)).run(PRIOR, READINGS)
    some = update(lambda i: EMORF2().correct(i) if i.time else gated(i), hindsight=True)
    with pytest.warns(RuntimeWarning, match="hands only some of its steps on"):
        line(some).smooth(PRIOR, READINGS)
    stands, wild = line(type("Own", (Huber,), {}, hindsight=False)()), 3 * READINGS
    close(stands.smooth(PRIOR, wild).weights, stands.run(PRIOR, wild).weights)
    assert (line(Huber()).smooth(PRIOR, wild).weights != stands.run(PRIOR, wild).weights).any()


def test_modes_are_weighed_by_a_likelihood_that_is_declared_marginal():
    def correct(i):
        return Correction(i.condition(), weights=[0.1], log_likelihood=-i.cov.item())

    modes = SwitchingDynamics([RandomWalk(1, 1.0), RandomWalk(1, 3.0)], np.eye(2), period=1)
    tracker = Filter(modes, LinearSensor(1, 1), update=update(correct, marginal=True))
    chances = tracker.run(UNIT, [0.0], start=0).modes[0]
    close(chances[0] / chances[1], np.exp(2))


RNG = np.random.default_rng(1)
LEVEL = 3 * np.cumsum(RNG.normal(size=300)) + 10 * RNG.normal(size=300)


def fitted(own, r):
    return fit(lambda q, r: walk(q, r, own), {"q": 10, "r": r}, Gaussian(0, 1e6), LEVEL)


@pytest.mark.parametrize("own", [MixtureUpdate(), EMORF2()])
@pytest.mark.parametrize("r", [0.1, 10, 100])
def test_fit_does_not_collapse_r_on_a_clean_record(own, r):
    found, plain = fitted(own, r), fitted(StandardUpdate(), r)
    assert found.converged
    close(found.parameters["r"] / plain.parameters["r"], 1, 0.03)


def test_fit_stands_in_for_a_gate_and_says_so():
    with pytest.warns(RuntimeWarning, match=r"class Own\(RobustUpdate, marginal=\.\.\.\)"):
        found = fitted(update(gated), 10)
    assert found.parameters == fitted(MixtureUpdate(), 10).parameters
    assert found.parameters == fitted(update(gated, marginal=False), 10).parameters


def test_fit_takes_an_own_likelihood_as_it_is():
    def correct(i):  # The density of a reading whose noise is twice the nominal.
        variance = (i.cov + 2 * i.noise).item()
        density = -(i.residual.item() ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        return Correction(i.condition(noise=2 * i.noise), log_likelihood=density)

    def ratio(own):
        each = (fit(lambda r, u=u: walk(9, r, u), {"r": 50}, UNIT, LEVEL[:40]) for u in (own, None))
        return np.divide(*(found.parameters["r"] for found in each))

    with pytest.warns(RuntimeWarning, match="is taken for a marginal one"):
        close(ratio(update(correct)), 0.5, 0.01)
    close(ratio(update(correct, marginal=True)), 0.5, 0.01)
