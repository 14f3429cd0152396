"""Programs of 1.0.0 that use, for their own ends, names to which 1.1.0 gave a meaning."""

import pickle

import numpy as np
import pytest

from ssm import DynamicsModel, Filter, Gaussian, Measurement, SensorModel, compiled
from ssm.filters import Linearized, StandardUpdate
from ssm.models import RandomWalk, StackedDynamics
from ssm.sensors import LinearSensor
from ssm.study import Scenario, simulate
from ssm.testing import check_dynamics, check_sensor
from tests.filters.catalog import UNIT, close, same_states

pytestmark = pytest.mark.filterwarnings("error")
READINGS, TIMES, CONTROLS = 2 * np.arange(10.0), 0.5 * np.arange(10.0), np.full((10, 1), 3.0)
AS_IN_1_0_0 = 17.501


class Walk(DynamicsModel):
    def propagate(self, states, dt, control=None):
        return states + (0 if control is None else control * dt)

    def process_noise(self, dt):
        return np.eye(1) * dt


class Direct(SensorModel):
    def measure(self, states):
        return states

    def covariance(self):
        return np.eye(1)


class ByTime(Walk):
    def propagate(self, states, dt, time):
        return states + time * dt

    def jacobian(self, state, dt, time):
        return np.eye(1)


def variant(base, **members):
    return type(base.__name__, (base,), members)()


def tracker(dynamics, sensor, **options):
    return Filter(dynamics, sensor, update=StandardUpdate(), **options)


@pytest.mark.parametrize(
    ("dynamics", "sensor"),
    [
        (ByTime(), Direct()),
        (StackedDynamics([ByTime()]), Direct()),
        (variant(Walk, propagate=lambda self, x, dt, state: x + state * dt), Direct()),
        (variant(Walk, propagate=lambda self, x, dt, context: x + context * dt), Direct()),
        (variant(Walk, process_noise=lambda self, dt, context=1: context * dt), Direct()),
        (Walk(), variant(Direct, measure=lambda self, x, context=1: x * context)),
        (Walk(), variant(Direct, measure=lambda self, x, state=1: x * state)),
        (Walk(), variant(Direct, covariance=lambda self, context=1.0: context)),
        (variant(Walk, rotations=2.5), variant(Direct, rotations=2.5)),
        (variant(Walk, rotations=[np.eye(2)]), variant(Direct, rotations=lambda self: 1)),
        (variant(Walk, rotations=None, control_noise=0.3), variant(Direct, rotations="left")),
        (variant(Walk, control_noise=lambda self: np.eye(1)), Direct()),
        (variant(Walk, control_noise=lambda self, size, rng: 0), Direct()),
    ],
)
def test_they_run_as_they_did(dynamics, sensor):
    own, plain = tracker(dynamics, sensor, integrator=Linearized()), tracker(Walk(), Direct())
    when, live = {"times": TIMES, "controls": CONTROLS}, own.stream(UNIT)
    expected = plain.run(UNIT, READINGS, **when)
    close(expected.means[-1], AS_IN_1_0_0, 5e-4)
    same_states(own.run(UNIT, READINGS, **when), expected)
    same_states(own.smooth(UNIT, READINGS, **when), plain.smooth(UNIT, READINGS, **when))
    record = [Measurement(t, y, control=3.0) for t, y in zip(TIMES, READINGS, strict=True)]
    same_states(own.run(UNIT, record), expected)
    same_states(list(map(live.step, record)), expected)
    drawn = [simulate(Scenario(f.dynamics, f.sensor, UNIT, **when)) for f in (own, plain)]
    close(drawn[0].states, drawn[1].states)


def test_they_pass_the_checks_that_they_did():
    check_dynamics(ByTime(), control=[1.0], examples=3)
    check_sensor(variant(Direct, measure=lambda self, x, context=1: x * context), 1, examples=3)


def test_a_stream_whose_control_is_named_time_pickles():
    live = tracker(ByTime(), Direct()).stream(UNIT, start=0.0)
    live.predict(1.0, control=3.0)
    stored = pickle.dumps(live)
    assert b"ssm.core" not in stored
    close(pickle.loads(stored).predict(2.0, control=1.0).mean, 4)


def test_time_stays_the_clock_where_the_control_is_for_another():
    fed = variant(Direct, measure=lambda self, x, control: x + control)
    track = tracker(ByTime(), fed).run(UNIT, [np.nan], times=[6.0], controls=[100.0], start=5.0)
    close(track.means, 5)


def test_a_compiled_context_may_have_a_default():
    @compiled
    class Scaled(Direct):
        def measure(self, states, context=2.0):
            return states * context

    own, plain = tracker(Walk(), Scaled()), tracker(Walk(), LinearSensor(2, 1))
    same_states(own.run(UNIT, READINGS), plain.run(UNIT, READINGS))


def test_a_default_for_time_gives_way_to_the_clock_with_a_warning():
    with pytest.warns(RuntimeWarning, match=r"Direct\.measure has a default for time"):
        exposed = tracker(Walk(), variant(Direct, measure=lambda self, x, time=2.0: x * time))
        close(exposed.run(Gaussian(1, 0), [0.0], times=[7.0]).innovations, -7)
    for default in (0, None):
        tracker(Walk(), variant(Direct, measure=lambda self, x, time=default: x * time))


@pytest.mark.parametrize(
    "members", [{"rotations": 3}, {"rotations": [0, 90]}, {"control_noise": lambda self, dt: 1.0}]
)
def test_what_looks_like_a_declaration_but_cannot_be_is_ignored_with_a_warning(members):
    with pytest.warns(RuntimeWarning, match="ignored; if it means something else, rename it"):
        own = tracker(variant(Walk, propagate=lambda self, x, dt: x, **members), Direct())
        track = own.run(UNIT, READINGS)
    same_states(track, tracker(RandomWalk(1, 1.0), Direct()).run(UNIT, READINGS))
