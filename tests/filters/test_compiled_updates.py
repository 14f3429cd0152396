"""A user's updates and noise models under `@compiled`, against the same classes in Python."""

import pickle

import numpy as np
import pytest

from ssm import (
    Correction,
    Filter,
    Gaussian,
    GaussianSumNoise,
    IndicatorNoise,
    ModelError,
    RobustUpdate,
    Terms,
    compiled,
)
from ssm.core.jit.ownership import needs_python
from ssm.filters import EMORF2, MixtureUpdate, StandardUpdate
from ssm.models import LinearDynamics, RandomWalk, SwitchingDynamics
from ssm.sensors import LinearSensor
from tests.filters.catalog import UNIT, walk
from tests.filters.compare import assert_close, run, scenario

FIELDS = ("means", "covs", "outliers", "weights", "nis", "log_likelihoods", "iterations")
SOUND, SHAPE, RANGE, NEGATIVE, INDEX, INDEFINITE = range(6)


@compiled
class Mixed(RobustUpdate):
    """Uses all that an innovation offers. From its third step on it makes the `slip`."""

    def __init__(self, dof=4.0, slip=SOUND):
        self.dof, self.slip = dof, slip

    def correct(self, innovation):
        seen = np.zeros(2) if innovation.memory is None else innovation.memory
        seen[0], seen[1] = seen[0] + 1, seen[1] + innovation.channels[-1]
        slip = self.slip if seen[0] > 2 else SOUND
        if innovation.residual[0] > 100:  # It conditions on nothing.
            return Correction(innovation.prior, outliers=np.ones(len(innovation.cov)), memory=seen)
        innovation.residual[0] -= 1e-3 * innovation.cross[0, 0]
        innovation.noise[0, 0] *= 1 + seen[0] % 3 // 2
        noise = 2 * innovation.noise if seen[0] % 2 else np.diag(np.diag(innovation.noise))
        posterior = innovation.condition(noise=noise, weights=0.5)
        ratios = np.diag(innovation.scatter(posterior)) / np.diag(innovation.noise)
        weights = np.minimum(1, (self.dof + 1) / (self.dof + ratios))
        posterior = innovation.condition(weights=-weights if slip == NEGATIVE else weights)
        return Correction(
            Gaussian(posterior.mean, posterior.cov * (-1 if slip == INDEFINITE else 1.01)),
            outliers=(1 - weights)[int(slip == SHAPE) :] + 2 * (slip == RANGE),
            iterations=seen[99 * (slip == INDEX)],
            nis=posterior.std[0] + seen[1],
            memory=seen,
        )


@compiled
class Gamma(IndicatorNoise):
    def __init__(self, least=0.0):
        self.least = least

    def start(self):
        return 9.999

    def _beta(self, ratios, rate, share=0.5):
        return rate + share * ratios

    def evidence(self, ratios, rate):
        return np.log(np.sqrt(np.pi) / 2 * rate) - 1.5 * np.log(self._beta(ratios, rate))

    def weight(self, ratios, rate):
        return 0.5 / self._beta(ratios, rate) + self.least

    def learn(self, weights, rate):
        return (len(weights) + 9999) / (1000 + weights.sum())


class PlainMixed(Mixed):
    def correct(self, innovation):
        return super().correct(innovation)


def assert_same(track, expected):
    for name in FIELDS:
        assert_close(getattr(track, name), getattr(expected, name), name, 1e-9)


@pytest.mark.parametrize("sensors", [6, 21])
def test_an_update_gives_pythons_results_and_leaves_python(sensors, monkeypatch):
    prior, readings = scenario(sensors=sensors, contamination=0.3, missing=0.2, steps=30)
    expected = run(PlainMixed(), prior, readings)
    calls = []
    monkeypatch.setattr(Correction, "__init__", counting(Correction.__init__, calls))
    assert_same(run(Mixed(), prior, readings), expected)
    assert len(calls) == 1  # The first, to check it.


def counting(function, calls):
    return lambda *given, **named: calls.append(1) or function(*given, **named)


def test_memory_and_attributes_follow_runs_and_streams():
    readings, update = np.array([[0.5], [1], [9], [2]]), Mixed()
    tracker = walk(update=update)
    assert not needs_python(tracker)
    for update.dof in (4.0, 1.0):
        expected = walk(update=PlainMixed(update.dof)).run(UNIT, readings)
        for track in (tracker.run(UNIT, readings), *tracker.run_many(UNIT, [readings] * 2)):
            assert_same(track, expected)
    live = tracker.stream(UNIT, window=5)
    assert [live.step(time, 0).iterations for time in (0, 2, 1)] == [1, 2, 3]
    assert pickle.loads(pickle.dumps(live)).step(3, 0).iterations == 4


class PlainShrink(RobustUpdate):
    def correct(self, innovation):
        weights = np.minimum(1, 4 * np.diag(innovation.noise) / innovation.residual**2)
        return Correction(innovation.condition(weights=weights), outliers=1 - weights)


@compiled
class Shrink(PlainShrink):
    correct = PlainShrink.correct


def test_modes_and_components_follow_an_update_through_a_pickled_stream():
    motion = SwitchingDynamics([RandomWalk(1, 0.1), RandomWalk(1, 9)], [[0.9, 0.1], [0.3, 0.7]])
    parts, readings = (motion, LinearSensor(1, 1)), [0.5, 1, 30, 2, 6, 7]
    expected = Filter(*parts, update=PlainShrink(), components=3).run(UNIT, readings)
    live = Filter(*parts, update=Shrink(), components=3).stream(UNIT)
    for row, reading in enumerate(readings):
        live = pickle.loads(pickle.dumps(live)) if row == 3 else live
        step = live.step(expected.times[row], reading)
        for name in ("mean", "cov"):
            assert_close(getattr(step, name), getattr(expected[row], name), name, 1e-9)
        assert_close(step.modes, expected.modes[row], "modes", 1e-9)


def test_an_update_sees_rotations_as_python_does():
    class Still(LinearDynamics):
        rotations = (0,)

    class Attitude(LinearSensor):
        rotations = (0,)

    readings = np.random.default_rng(0).normal([0.3, 2.0, -1.0], 0.2, (8, 3))
    models = Still(np.eye(3), 0.01 * np.eye(3)), Attitude(np.eye(3), 0.01 * np.eye(3))
    prior = Gaussian([0.5, 1.8, -0.8], [0.1] * 3)
    assert_same(*(Filter(*models, update=u).run(prior, readings) for u in (Mixed(), PlainMixed())))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (SHAPE, "outliers is empty"),
        (RANGE, "outliers from 0 to 1"),
        (NEGATIVE, "weights must be"),
        (INDEX, "IndexError"),
        (INDEFINITE, "positive semi-definite"),
    ],
)
def test_a_later_slip_gets_pythons_error(slip, message):
    with pytest.raises(ModelError, match=rf"step 2 .*Mixed\.correct.*{message}"):
        walk(update=Mixed(slip=slip)).run(UNIT, [0.0] * 4)


def test_what_cannot_be_compiled_is_named():
    @compiled
    class Borrowing(RobustUpdate):
        def correct(self, innovation):
            return StandardUpdate().correct(innovation)

    @compiled
    class Listing(RobustUpdate):
        def correct(self, innovation):
            return Correction(innovation.prior, memory={})

    with pytest.raises(ModelError, match=r"cannot compile Borrowing.*line \d+.*use StandardUpdate"):
        walk(update=Borrowing()).run(UNIT, [0.0])
    with pytest.raises(ModelError, match=r"Listing\.correct: its memory is a dict.*remove @comp"):
        walk(update=Listing()).run(UNIT, [0.0])


def test_an_outlier_prior_equals_the_built_in_one():
    data, update = scenario(contamination=0.3, missing=0.2, steps=30), EMORF2(noise=Gamma())
    assert not needs_python(walk(update=update))
    assert_same(run(update, *data), run(EMORF2(), *data))
    with pytest.raises(ModelError, match=r"step 2 .*Gamma\.weight returned a negative weight"):
        walk(update=EMORF2(noise=Gamma(least=-1e-3))).run(UNIT, [0.0, 0.0, 900.0])


def test_a_gaussian_sum_follows_its_terms_from_run_to_run():
    @compiled
    class Late(GaussianSumNoise):
        delay = 20.0

        def terms(self):
            return Terms([0.8, 0.2], [0, self.delay], [0, 1])

    tracker = walk(update=MixtureUpdate(noise=(noise := Late())))
    assert not needs_python(tracker)
    assert tracker.run(UNIT, [20.0]).means[0, 0] == pytest.approx(0, abs=0.01)
    noise.delay = 17.0
    assert tracker.run(UNIT, [20.0]).means[0, 0] == pytest.approx(1, abs=0.01)
