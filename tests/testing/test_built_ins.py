import importlib
import sys

import numpy as np
import pytest
from hypothesis import Phase, find, given, settings

import ssm.testing
from ssm import Gaussian, filters, models, sensors
from ssm.testing import anchors, covariances, gaussians, readings
from tests.core.test_values import VALUES
from tests.filters.catalog import INTEGRATORS, UPDATES, PlainKalman, each

MODELS = [value for value in VALUES if type(value).__name__ in models.__all__]
SENSORS = [value for value in VALUES if isinstance(value, ssm.SensorModel)]
SENSORS.append(sensors.LinearSensor(1, 1))
CONTROLS = {models.Unicycle: [1.0, 0.2], models.Strapdown: [0, 0, 9.8, 0, 0, 0.1]}
FIND = settings(max_examples=500, phases=[Phase.generate], database=None)


def test_no_built_in_is_left_out():
    listed = {type(part).__name__ for part in (*MODELS, *SENSORS, *INTEGRATORS, *UPDATES)}
    others = {"Filter", "Stream", "SigmaPoints", "AmbiguousFixError", "first_fix", "zigzag"}
    others |= {"Mistake", "check_survey", "fixes", "residuals", "Calibrated"}
    assert {*models.__all__, *sensors.__all__, *filters.__all__} - listed == others


@each("model", MODELS)
def test_models(model):
    if isinstance(model, ssm.NoiseModel):
        ssm.testing.check_noise(model)
    else:
        control = CONTROLS.get(type(model), getattr(model, "control", None))
        ssm.testing.check_dynamics(model, control=control, examples=10)


@each("sensor", SENSORS)
def test_sensors(sensor):
    states = Gaussian(np.full(6, 5e6), np.eye(6)) if hasattr(sensor, "anchors") else 1
    ssm.testing.check_sensor(sensor, states, examples=10)


@each("integrator", INTEGRATORS)
def test_integrators(integrator):
    ssm.testing.check_integrator(integrator)


@each("update", [*UPDATES, filters.EMORF2(forgetting=0.9, gate=0.99), PlainKalman()])
def test_updates(update):
    ssm.testing.check_update(update, examples=10)


@given(covariances(3, condition=1e3, singular=False), gaussians(2), anchors(4, dims=3))
def test_strategies_keep_to_their_arguments(cov, gaussian, places):
    assert (cov == cov.T).all() and np.linalg.eigvalsh(cov)[0] > 0 and np.linalg.cond(cov) < 1001
    assert (gaussian.mean.shape, places.shape) == ((2,), (4, 3))


@given(readings(2, steps=3, missing=False, outliers=False))
def test_clean_readings(values):
    assert values.shape == (3, 2) and np.abs(values).max() < 7


@pytest.mark.parametrize(
    ("strategy", "hard"),
    [
        (covariances(3), lambda cov: np.linalg.matrix_rank(cov) == 1 and cov.all()),
        (covariances(3, singular=False), lambda cov: np.linalg.cond(cov) > 1e11),
        (gaussians(), lambda gaussian: not gaussian.cov.any()),
        (anchors(), lambda places: not np.ptp(places[:, 1]) and places.min() > 1e6),
        (readings(3), lambda values: np.isnan(values).any() and (np.abs(values) > 100).any()),
    ],
)
def test_strategies_reach_the_hard_cases(strategy, hard):
    assert hard(find(strategy, hard, settings=FIND))


def test_the_message_without_hypothesis(monkeypatch):
    monkeypatch.setitem(sys.modules, "hypothesis", None)
    with pytest.raises(ModuleNotFoundError, match="pip install hypothesis"):
        importlib.reload(ssm.testing)
