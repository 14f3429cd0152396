"""What dynamics declare of time: whether they are discrete, and what their control means."""

import pickle
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest

from ssm import DynamicsModel, Filter, Gaussian, Measurement, ModelError, SensorModel
from ssm.filters import Linearized, StandardUpdate
from ssm.models import LinearDynamics, Periodic, RandomWalk, StackedDynamics, Strapdown
from ssm.sensors import LinearSensor
from ssm.study import Scenario, simulate
from tests.filters.catalog import UNIT, close, each_integrator, each_update, same_states

pytestmark = pytest.mark.filterwarnings("error")
NONE, EXACT = np.nan, Gaussian(0, 0)


def model(propagate, noise=lambda self, dt: 1e-6 * dt, **keywords):
    members = {"propagate": propagate, "process_noise": noise}
    return type("Own", (DynamicsModel,), members, **keywords)()


def watching(dynamics, size=1, **options):
    options = {"update": StandardUpdate()} | options
    return Filter(dynamics, LinearSensor(np.eye(size)[:1], 1), **options)


def halving(self, states, dt):
    return 0.5 * states


def guarded(self, states, dt):
    assert dt > 0
    return 0.5 * states


def forecast(dynamics):
    live = watching(dynamics).stream(Gaussian(256, 0), start=0)
    for time in (1, 2, 3):
        live.predict(time)
    return live.forecast(8).mean.item()


@pytest.mark.parametrize(("propagate", "guessed"), [(halving, 1), (guarded, 16)])
def test_a_declaration_settles_what_the_code_only_suggests(propagate, guessed):
    assert forecast(model(propagate, discrete=True)) == 1
    assert forecast(model(propagate, discrete=False)) == 16
    with pytest.warns(RuntimeWarning, match=r"class Own\(\.\.\., discrete=True\)"):
        assert forecast(model(propagate)) == guessed


def test_keywords_are_checked_and_inherited_and_outlast_attrs():
    with pytest.raises(TypeError, match="discrete of class Own must be True or False"):
        model(halving, discrete=1)
    with pytest.raises(ValueError, match="must be 'rate', 'held' or 'increment'"):
        model(halving, control="hold")

    @attrs.define
    class Slotted(DynamicsModel, discrete=True):
        propagate, process_noise = guarded, lambda self, dt: 1.0

    assert forecast(Slotted()) == forecast(type("Child", (Slotted,), {})()) == 1


@pytest.mark.parametrize(
    "dynamics",
    [
        LinearDynamics(0.5, 1),
        LinearDynamics(1, 1),
        StackedDynamics([LinearDynamics(0.5, 1)]),
        model(halving),
        model(guarded),
        model(guarded, discrete=True),
    ],
)
def test_a_discrete_model_names_uneven_times(dynamics):
    tracker, times, readings = watching(dynamics), [1.0, 1.001, 2.0], np.zeros(3)
    live = tracker.stream(UNIT)
    tracker.run(UNIT, readings, times=[1.0, 2.0, 3.05])
    for use in (
        lambda: tracker.run(UNIT, readings, times=times),
        lambda: tracker.smooth(UNIT, list(map(Measurement, times, readings))),
        lambda: list(tracker.run_in_pieces(UNIT, readings, times=times, steps=2)),
        lambda: tracker.run_many(UNIT, np.zeros((8, 3, 1)), times=times, workers=1),
        lambda: list(map(live.step, times, readings)),
    ):
        with pytest.warns(RuntimeWarning, match="steps once for each distinct time.*Periodic"):
            use()


def test_a_model_that_goes_by_dt_takes_any_times_in_silence():
    for propagate in (lambda self, x, dt: x, lambda self, x, dt: x * 0.5**dt):
        track = watching(model(propagate)).run(EXACT, [NONE] * 3, times=[1.0, 1.001, 9.0])
        assert len(track) == 3 and forecast(model(propagate)) in (256, 1)


@each_integrator
@each_update
def test_a_periodic_model_takes_no_step_for_a_sensor_that_is_a_little_late(integrator, update):
    cart, speed = LinearDynamics([[1, 1], [0, 1]], [0.1, 0.1]), LinearSensor([[0, 1]], 1)

    def means(dynamics, late):
        record = [Measurement(t, t + 0.2) for t in (1, 2, 3)]
        record += [Measurement(t + late, 1.0, speed) for t in (1, 2, 3)]
        tracker = watching(dynamics, 2, update=update, integrator=integrator)
        return tracker.run(Gaussian([0, 1], [1, 1]), record, start=0).means

    close(means(Periodic(cart, 1.0), 0.001), means(cart, 0.0), 1e-7)


@each_integrator
def test_a_periodic_model_takes_every_step_of_a_gap(integrator):
    days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-08"])
    halved = watching(Periodic(LinearDynamics(0.5, 1), 86400), integrator=integrator)
    close(halved.run(Gaussian(8, 0), pd.Series(NONE, days)).means[-1], 8 / 2**7)
    cart = LinearDynamics([[0.9, 1], [-0.2, 1]], [[1, 0.2], [0.2, 0.5]], control=[[0], [1]])
    prior, kept, full = Gaussian([0, 1], [1, 2]), [0, 1, 5, 7], np.full(8, NONE)
    full[kept] = [1, 2, 0, -1]
    every = watching(cart, 2).smooth(prior, full, controls=np.full(8, 0.3), start=0)
    tracker = watching(Periodic(cart, 0.1), 2, integrator=integrator)
    times = 0.1 * np.add(kept, 1) + [0.01, -0.02, 0.0, 0.03]
    few = tracker.smooth(prior, full[kept], times=times, controls=np.full(4, 0.3), start=0)
    same_states(few, every[kept], 1e-7)


def test_what_periodic_cannot_do_is_refused():
    with pytest.raises(ValueError, match="period must lie in"):
        Periodic(LinearDynamics(1, 1), 0)
    with pytest.raises(ValueError, match="counts once"):
        Periodic(model(halving, control="increment"), 1)
    with pytest.raises(ModelError, match="over a million periods"):
        watching(Periodic(LinearDynamics(1, 1), 1e-9)).run(UNIT, [1, 2])


def wheels(self, states, dt, control=(0.0,)):
    return np.column_stack((states[:, 0] + control[0], states[:, 1] * 0.99**dt))


def driven(self, states, dt, control=(0.0,)):
    return states + dt * control[0]


def pushes(*rows):
    return [Measurement(time, NONE, control=control) for time, control in rows]


def everywhere(tracker, prior, record, expected):
    """A run, and streams in order, from pickles and with a late control, all end as expected."""
    close(tracker.run(prior, record, start=0).means[-1, 0], expected)
    for window, items in ((0, record), (9, [*record[1:], record[0]])):
        live = tracker.stream(prior, start=0, window=window)
        for item in items:
            state = pickle.loads(pickle.dumps(live.__getstate__() | {"filter": None}))
            live.__setstate__(state | {"filter": tracker})
            live.step(item)
        close(live.state.mean[0], expected)


@each_integrator
def test_an_increment_counts_once(integrator):
    record, prior = pushes((1, 1.0), (1.3, None), (1.6, None), (2, 1.0)), Gaussian([0, 0], [0, 0])

    def tracker(**keywords):
        dynamics = model(wheels, lambda self, dt: 1e-6 * dt * np.eye(2), **keywords)
        return watching(dynamics, 2, integrator=integrator)

    everywhere(tracker(control="increment"), prior, record, 2)
    everywhere(tracker(control="rate"), prior, record, 4)
    with pytest.warns(RuntimeWarning, match="control='increment'"):
        everywhere(tracker(), prior, record, 4)


def test_a_model_that_cannot_do_without_gets_an_increment_of_zero():
    tracker = watching(model(lambda self, x, dt, u: x + u + 0 * dt, control="increment"))
    close(
        tracker.run(EXACT, pushes((1, 1.0), (1.5, None), (2, 2.0)), start=0).means[:, 0], [1, 1, 3]
    )


def test_a_rate_that_is_not_declared_is_not_doubted():
    everywhere(watching(model(driven)), EXACT, pushes((1, 1.0), (1.5, None), (2, 3.0)), 4)


def test_parts_that_disagree_on_their_control_are_named():
    mixed = watching(StackedDynamics([LinearDynamics(1, 0, control=1), model(driven)]), 2)
    with pytest.warns(RuntimeWarning, match="LinearDynamics takes its control as an increment"):
        mixed.run(Gaussian([0, 0], [0, 0]), pushes((1, None), (2, 1.0)), start=0)
    with pytest.raises(ValueError, match="declare the same control="):
        watching(StackedDynamics([model(driven, control="held"), model(driven)]), 2)


def test_a_held_control_acts_until_the_next():
    dynamics = model(driven, lambda self, dt: 0.0, control="held")
    tracker, record = (
        watching(dynamics),
        pushes((1, 2.0), (1.5, None), (3, -1.0), (3, None), (7, None)),
    )
    everywhere(tracker, EXACT, record, 2 * 2 - 4)
    when = {"times": [1.0, 3.0, 7.0], "controls": [2.0, -1.0, 9.0], "start": 0.0}
    close(tracker.smooth(EXACT, [NONE] * 3, **when).means[:, 0], [0, 4, 0])
    close(simulate(Scenario(dynamics, tracker.sensor, EXACT, **when)).states[:, 0], [0, 4, 0])
    live = tracker.stream(EXACT, start=0)
    live.predict(1.0, control=2.0)
    close([live.step(time, [NONE]).mean[0] for time in (2.0, 3.0)], [2, 4])
    close([live.forecast(4).mean, live.forecast(4, control=5).mean], [[6], [9]])
    live.reset(EXACT)
    close(live.predict(4.0).mean, 2)
    with pytest.raises(ValueError, match="control is given twice"):
        tracker.run(EXACT, pushes((1, 2.0), (1, 3.0)))


INS, IMU = Strapdown(1e-4, 1e-6), np.array([0.5, 0, 9.81, 0, 0, 0.1])
AT_REST = INS.prior(Gaussian([0] * 6, [1] * 6), Gaussian([0] * 3, [0.01] * 3))
GNSS = LinearSensor(np.eye(21)[[0, 2, 4]], [1] * 3)


def sample(time, scale=1.0):
    return Measurement(time, [NONE] * 3, control=scale * IMU)


@each_update
@pytest.mark.parametrize("window", [0.0, 1.0])
def test_a_stream_takes_a_fix_between_two_samples_of_an_imu(update, window):
    tracker = Filter(INS, GNSS, update=update, integrator=Linearized())
    live, fix = tracker.stream(AT_REST, start=0, window=window), [1.0, 0, 0]

    def by_rows(*scales):
        readings, times = [[NONE] * 3, fix, [NONE] * 3][: len(scales)], [0.01, 0.015, 0.02]
        when = {"times": times[: len(scales)], "start": 0.0}
        return tracker.run(AT_REST, readings, controls=np.outer(scales, IMU), **when)[-1:]

    live.step(sample(0.01))
    same_states([live.step(0.015, fix)], by_rows(1, 1))
    same_states([live.step(sample(0.02, 2.0))], by_rows(1, 2, 2))


@pytest.mark.parametrize("guest", [False, True])
def test_a_stream_takes_a_sensor_that_needs_the_control_between_two_samples(guest):
    class Lagging(SensorModel):
        def measure(self, states, control):
            return states - 0.1 * control

        def covariance(self):
            return np.eye(1)

    cart = model(lambda self, x, dt, control=None: x + dt * (0 if control is None else control))
    tracker = watching(cart) if guest else attrs.evolve(watching(cart), sensor=Lagging())
    items = [
        Measurement(1.0, [NONE], control=[2.0]),
        Measurement(1.5, [2.5], Lagging() if guest else None),
        Measurement(2.0, [NONE], control=[4.0]),
    ]
    live = tracker.stream(Gaussian(0, 1), start=0)
    steps = [live.step(item) for item in items]
    close(steps[1].innovation, 2.5 - (3.0 - 0.2))  # The last control stands in.
    # Then the next one covers it: 4 is predicted and 3.6 expected, and the gain is a half.
    assert abs(steps[2].mean[0] - (4.0 + (2.5 - 3.6) / 2 + 2.0)) < 1e-5
    close(steps[2].mean, tracker.run(Gaussian(0, 1), items, start=0).means[-1])


def test_an_imu_that_has_stopped_or_not_begun_is_named():
    tracker = Filter(INS, GNSS, update=StandardUpdate(), integrator=Linearized())
    record, live = [sample(0.01), Measurement(1.0, [0, 0, 0])], tracker.stream(AT_REST, start=0)
    with pytest.raises(ModelError, match="needs a control"):
        live.step(record[1])
    for use in (
        lambda: tracker.run(AT_REST, record, start=0),
        lambda: list(map(live.step, record)),
    ):
        with pytest.warns(RuntimeWarning, match=r"no control has come since t=0\.01"):
            use()


def test_a_stack_with_a_random_walk_is_not_doubted():
    with warnings.catch_warnings(action="error"):
        tracker = watching(StackedDynamics([RandomWalk(1, 1.0), model(lambda self, x, dt: x)]), 2)
        track = tracker.run(Gaussian([0, 0], [0, 0]), [NONE] * 3, times=[0.0, 0.1, 5.0])
    close(track.covs[-1], np.diag([5, 5e-6]))
