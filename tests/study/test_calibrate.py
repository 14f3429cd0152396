import attrs
import numpy as np
import pytest

from ssm import Filter, Gaussian, SlowErrors
from ssm.filters import MixtureUpdate
from ssm.models import ConstantVelocity, DelayNoise
from ssm.sensors import LinearSensor, Range, check_survey, fixes, residuals
from ssm.study import augment, calibrate, find_start, fit
from tests.filters.catalog import close
from tests.logs.scenes import SIX, ellipse

TIMES = np.arange(400) / 10
PATH = ellipse(TIMES)[:, :2]
DISTANCES = np.linalg.norm(PATH[:, None] - SIX, axis=2)
NOISE = np.random.default_rng(0).normal(0, 0.05, DISTANCES.shape)
PRIOR, SENSOR = Gaussian([8, 0, 4, 0], [1, 1, 1, 1]), Range(SIX, 0.05**2)
TRACKER = Filter(ConstantVelocity(2, 0.02), SENSOR, update=MixtureUpdate(noise=DelayNoise()))
OFFSETS = np.array([0.06, -0.08, 0, 0.04, -0.05, 0.03])


@pytest.mark.parametrize(
    ("common", "scale", "offsets"), [(0, 1, 0), (0.4, 1, 0), (0, 1.05, 0), (-0.3, 1, OFFSETS)]
)
def test_only_the_parts_that_are_there_are_found(common, scale, offsets):
    found = calibrate(TRACKER, PRIOR, scale * DISTANCES + common + offsets + NOISE, times=TIMES)
    used = (found.common != 0, found.scale != 1, found.offsets.any())
    assert used == (common != 0, scale != 1, np.any(offsets))
    assert abs(found.common - common) <= 3 * found.common_std < 0.15
    assert abs(found.scale - scale) <= 3 * found.scale_std < 0.02
    assert (np.abs(found.offsets - offsets) <= 3 * found.offset_stds).all()


def test_a_calibration_applied_mends_the_track_and_owns_up_to_its_doubt():
    readings = 1.03 * DISTANCES + OFFSETS + NOISE
    tracker = calibrate(TRACKER, PRIOR, readings, times=TIMES).apply(TRACKER)
    tracks = [each.run(PRIOR, readings, times=TIMES) for each in (TRACKER, tracker)]
    errors = [np.linalg.norm(track.means[:, ::2] - PATH, axis=1).mean() for track in tracks]
    assert errors[1] < min(0.04, errors[0] / 2) and len(tracker.slow_errors) == 1


def test_times_may_be_dates():
    tracker = attrs.evolve(TRACKER, slow_errors=SlowErrors(1e-4, 2))
    dates = np.datetime64("2024-03-01") + np.arange(400) * np.timedelta64(100, "ms")
    both = [calibrate(tracker, PRIOR, DISTANCES + NOISE - 0.2, times=t) for t in (TIMES, dates)]
    close(*(found.common for found in both), 1e-6)


def test_slow_errors_in_the_state_let_their_size_be_fitted():
    steps, slow = np.random.default_rng(1).normal(size=NOISE.shape), np.zeros_like(NOISE)
    for row, step in enumerate(steps):
        slow[row] = np.exp(-0.1) * slow[row - 1] + 0.1 * np.sqrt(1 - np.exp(-0.2)) * step

    def build(size):
        errors = SlowErrors(size**2, 1.0)
        return augment(attrs.evolve(TRACKER, slow_errors=errors), PRIOR)

    readings, prior = DISTANCES + NOISE + slow, build(0.1)[1]
    found = fit(lambda size: build(size)[0], {"size": 0.03}, prior, readings, times=TIMES)
    assert abs(found.parameters["size"] - 0.1) < 0.015


def test_a_start_is_found_behind_a_second_of_lies():
    readings = (DISTANCES + NOISE)[:80]
    readings[:10] = np.linalg.norm(SIX - [1, 7], axis=1)
    first = next(fixes(SENSOR, readings))[1]
    start = find_start(TRACKER, Gaussian(np.zeros(4), [1e4, 1] * 2), readings, times=TIMES[:80])
    close(first.mean, [1, 7], 1e-3)
    assert np.linalg.norm(start.mean[::2] - PATH[10:41], axis=1).min() < 0.15


def test_residuals_are_readings_less_what_the_states_would_read():
    close(residuals(Range(SIX, 1, position=(0, 1)), DISTANCES + NOISE, PATH), NOISE)


def test_a_survey_is_checked_without_a_model_of_the_motion():
    readings, wrong = (DISTANCES + NOISE)[::4], SIX + np.outer(np.arange(6) == 2, [1, -0.5])
    mistake = check_survey(Range(wrong, 0.05**2), readings)
    assert (mistake.kind, mistake.anchors) == ("misplaced", ((2,),))
    close(mistake.sensor.anchors, SIX, 0.1)
    blocked = readings + 2.0 * np.outer(np.arange(100) < 35, np.arange(6) == 2)
    assert check_survey(SENSOR, readings) is None and check_survey(SENSOR, blocked) is None


def test_a_sensor_without_anchors_is_refused():
    tracker = Filter(ConstantVelocity(1, 1), LinearSensor([[1, 0]], 1), update=MixtureUpdate())
    with pytest.raises(TypeError, match="sensor with anchors"):
        calibrate(tracker, Gaussian([0, 0], [1, 1]), [1.0])
