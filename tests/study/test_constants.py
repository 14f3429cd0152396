"""Constants of a user's own sensor, against a joint least-squares solution and closed forms."""

import pickle
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy.optimize import least_squares

from ssm import Filter, Gaussian, SensorModel
from ssm.filters import StandardUpdate
from ssm.models import ConstantVelocity
from ssm.sensors import LinearSensor, Range
from ssm.study import Calibration, Constant, estimate_constants
from tests.logs.scenes import SIX, ellipse

TIMES = 3.0 * np.arange(60).repeat(2) + np.tile([0, 0.01], 60)
PLACES = ellipse(TIMES[::2])[:, :2].repeat(2, axis=0)


@attrs.frozen
class SignalStrength(SensorModel):
    power: float
    exponent: float

    def measure(self, states):
        distances = np.linalg.norm(states[:, None, [0, 2]] - SIX, axis=2)
        return self.power - 10 * self.exponent * np.log10(distances)

    def covariance(self):
        return 0.2**2 * np.eye(6)


def states_at(places):
    return np.kron(places, [1, 0])


PRIORS = {"power": Constant(5, mean=-40), "exponent": Constant(0.5, mean=2)}
STRENGTHS = SignalStrength(-43, 2.3).measure(states_at(PLACES))
STRENGTHS = STRENGTHS + np.random.default_rng(0).normal(0, 0.2, STRENGTHS.shape)


def test_they_are_those_of_least_squares_over_every_position_and_constant():
    def misses(x):
        model = SignalStrength(*x[:2]).measure(states_at(x[2:].reshape(-1, 2).repeat(2, axis=0)))
        return np.r_[(STRENGTHS - model).ravel() / 0.2, (x[:2] - [-40, 2]) / [5, 0.5]]

    joint = least_squares(misses, np.r_[-40, 2, PLACES[::2].ravel()])
    stds = np.sqrt(np.diagonal(np.linalg.inv(joint.jac.T @ joint.jac))[:2])
    rough = states_at(PLACES + 0.4)
    found = estimate_constants(SignalStrength, PRIORS, STRENGTHS, rough, times=TIMES, reach=1)
    assert (np.abs(list(found.values.values()) - joint.x[:2]) < 0.5 * stds).all()
    np.testing.assert_allclose(list(found.stds.values()), stds, rtol=0.25)


def test_a_track_can_be_the_path_and_the_doubt_goes_into_the_filter():
    tracker = Filter(ConstantVelocity(2, 0.05), SignalStrength(-43, 2.1), update=StandardUpdate())
    prior = Gaussian([8, 0, 4, 0], [1, 1, 1, 1])
    rough = attrs.evolve(tracker, relinearize=5).run(prior, STRENGTHS, times=TIMES)
    found = estimate_constants(SignalStrength, PRIORS, STRENGTHS, rough, reach=1)
    assert abs(found.values["exponent"] - 2.3) < 3 * found.stds["exponent"] < 0.1
    mended = attrs.evolve(tracker, sensor=SignalStrength(**found.values), relinearize=5)
    sure, wary = (
        attrs.evolve(mended, slow_errors=errors).run(prior, STRENGTHS, times=TIMES)
        for errors in ([], found.doubt)
    )
    errors = [np.abs(track.means[:, ::2] - PLACES).mean() for track in (rough, wary)]
    assert errors[1] < errors[0] / 2 and (wary.stds[:, 0] > sure.stds[:, 0]).all()


def test_a_path_that_is_lost_is_warned_of():
    with pytest.warns(RuntimeWarning, match="path is too far"):
        lost = states_at(PLACES + 5)
        estimate_constants(SignalStrength, PRIORS, STRENGTHS, lost, times=TIMES, reach=0.1)


def test_what_a_state_could_explain_keeps_its_prior():
    """Two thermometers at one unknown temperature show the difference of their offsets alone."""
    readings = 20 + np.array([0.3, -0.1]) + np.random.default_rng(0).normal(0, 0.1, (400, 2))

    @attrs.frozen
    class Pair(SensorModel):
        offsets: np.ndarray = attrs.field(eq=False)

        def measure(self, states):
            return states + self.offsets

        def covariance(self):
            return 0.01 * np.eye(2)

    priors = {"offsets": Constant(1.0, mean=[0, 0])}
    found = estimate_constants(Pair, priors, readings, np.full((400, 1), 20.0), reach=1)
    total, gap = np.array([[1, 1], [1, -1]])
    assert abs(found.values["offsets"] @ gap + np.diff(readings.mean(axis=0))) < 0.003
    assert abs(found.values["offsets"] @ total) < 0.01
    assert total @ found.cov @ total == pytest.approx(2, rel=0.01)
    assert gap @ found.cov @ gap == pytest.approx(0.02 / 400, rel=0.3)


def calibrated(laps, ripple):
    times = np.arange(250 * laps) / 10
    places, sensor = ellipse(times)[:, :2], Range(SIX, 0.02**2)
    readings = np.linalg.norm(places[:, None] - SIX, axis=2) + 0.2
    readings += ripple * np.sin(places @ [[1, 2, -1, 3, 0, -2], [2, -1, 3, 0, 2, 1]])
    readings += np.random.default_rng(laps).normal(0, 0.02, readings.shape)

    def build(offsets, common, scale):
        return attrs.evolve(sensor, offsets=offsets + common, scale=scale)

    priors, reach = Calibration.priors(sensor, ripple**2 / 2), Calibration.reach(sensor)
    path = states_at(places)
    return estimate_constants(build, priors, readings, path, times=times, reach=reach)


def test_more_laps_average_out_noise_but_not_the_errors_of_a_place():
    white, rippled = ([calibrated(laps, ripple) for laps in (1, 9)] for ripple in (0, 0.05))
    assert white[1].stds["common"] < 0.5 * white[0].stds["common"]
    assert rippled[1].stds["common"] > 0.8 * rippled[0].stds["common"]
    assert abs(rippled[1].values["common"] - 0.2) < 2 * rippled[1].stds["common"]
    assert white[1].slow_variance < 0.003**2 and 0.025**2 < rippled[1].slow_variance < 0.045**2
    assert white[1].chances["scale"] < 0.2 and white[1].chances["common"] > 0.99


def test_one_that_is_given_moves_the_other_by_regression():
    path = states_at(PLACES)
    found = estimate_constants(SignalStrength, PRIORS, STRENGTHS, path, times=TIMES, reach=1)
    known, (power, exponent) = found.given("power", Gaussian(-43, 0)), found.values.values()
    slope = found.cov[0, 1] / found.cov[0, 0]
    assert known.values == pytest.approx(
        {"power": -43, "exponent": exponent - slope * (power + 43)}
    )
    assert known.cov[1, 1] == pytest.approx(found.cov[1, 1] - slope * found.cov[0, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constants": {"power": 1.0}}, "constants must map"),
        ({"reach": 0}, "reach must be"),
        ({"path": states_at(PLACES)[1:]}, "a state and a time for each"),
        ({"times": -TIMES}, "times must never decrease"),
        ({"readings": STRENGTHS * np.nan}, "readings is empty"),
        ({"constants": PRIORS | {"power": Constant(1, loadings=[[1]])}}, "a row for each"),
        ({"build": lambda **_: LinearSensor(np.zeros((6, 4)), np.eye(6))}, "reads no component"),
    ],
)
def test_bad_input_is_named(changes, message):
    given = {"build": SignalStrength, "constants": PRIORS, "readings": STRENGTHS, "reach": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        estimate_constants(**given | {"path": states_at(PLACES), "times": TIMES} | changes)


@pytest.mark.parametrize(
    "fields",
    [{"std": 0}, {"std": [0, 1], "chances": [1]}, {"std": 1, "mean": [0, 0], "positive": True}],
)
def test_a_prior_that_cannot_be(fields):
    with pytest.raises(ValueError, match=list(fields)[-1]):
        Constant(**fields)


def test_stored_priors_and_estimates_open():
    sample = Path(__file__).parents[1] / "samples/constants2.pickle"
    priors, found = pickle.loads(sample.read_bytes())
    assert priors == PRIORS and abs(found.values["exponent"] - 2.3) < 3 * found.stds["exponent"]
    assert found.doubt.cov.shape == (7, 7) and found.doubt.cov.any()
