"""Estimates and standard errors against closed forms."""

import pickle

import numpy as np
import pytest

from ssm import Filter, Gaussian
from ssm.filters import StandardUpdate
from ssm.models import LinearDynamics
from ssm.sensors import LinearSensor
from ssm.study import Fit, fit

FREE, STEPS = (None, None), 300
SHOCKS = np.random.default_rng(1).normal(size=STEPS)
SERIES = np.zeros(STEPS)
for _step in range(1, STEPS):
    SERIES[_step] = -0.6 * SERIES[_step - 1] + SHOCKS[_step]


def autoregression(phi, variance=1.0):
    return Filter(LinearDynamics(phi, variance), LinearSensor(1, 0), update=StandardUpdate())


def fitted(guess, bounds, build=autoregression):
    return fit(build, guess, Gaussian(0, 0), SERIES[1:], start=0.0, bounds=bounds)


@pytest.mark.parametrize("bound", [FREE, (-1, 1), (None, 2), (-5, np.inf), (-1e4, 1e4)])
def test_an_autoregression_matches_least_squares(bound):
    before, after = SERIES[:-1], SERIES[1:]
    phi = before @ after / (before @ before)
    variance = np.mean((after - phi * before) ** 2)
    errors = np.sqrt([variance / (before @ before), 2 * variance**2 / len(after)])
    result = fitted({"phi": 0.3, "variance": 5}, {"phi": bound})
    assert result.converged
    assert (np.abs(np.subtract([*result.parameters.values()], [phi, variance])) < errors / 50).all()
    assert list(result.standard_errors.values()) == pytest.approx(errors, rel=0.02)
    assert result.relative_errors["phi"] == pytest.approx(errors[0] / -phi, rel=0.02)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
def test_a_trend_over_calendar_years_matches_least_squares_in_any_unit(unit):
    """Its two parameters are correlated by −0.9999."""
    design = np.column_stack([np.ones(STEPS), np.linspace(1950, 2020, STEPS)])
    readings = unit * (design @ [40, -0.02] + SHOCKS)

    def trend(level, slope):
        dynamics = LinearDynamics(0, 0, control=[[level, slope]])
        return Filter(dynamics, LinearSensor(1, unit**2), update=StandardUpdate())

    guess, bounds = {"level": 0, "slope": 0}, {"level": FREE, "slope": FREE}
    result = fit(trend, guess, Gaussian(0, 0), readings, start=0, controls=design, bounds=bounds)
    errors = unit * np.sqrt(np.diagonal(np.linalg.inv(design.T @ design)))
    missed = np.linalg.lstsq(design, readings, rcond=None)[0] - list(result.parameters.values())
    assert result.converged and (np.abs(missed) < errors / 50).all()
    assert list(result.standard_errors.values()) == pytest.approx(errors, rel=0.01)


@pytest.mark.parametrize(("bounds", "end"), [(None, "0"), ({"phi": (-0.2, 1)}, "-0.2")])
def test_a_parameter_at_its_bound_is_reported(bounds, end):
    with pytest.warns(RuntimeWarning, match=f"phi ran to its bound of {end},"):
        result = fitted({"phi": 0.3, "variance": 1}, bounds)
    assert result.standard_errors["phi"] == np.inf > result.standard_errors["variance"]


@pytest.mark.parametrize(
    ("join", "loose"),
    [(np.add, "a and b"), (np.multiply, "a and b"), (lambda a, b: a, "b")],
)
def test_free_parameters_that_the_record_leaves_open_are_reported(join, loose):
    with pytest.warns(RuntimeWarning, match=f"does not determine {loose};"):
        fitted(
            {"a": -0.5, "b": 0.5, "variance": 1},
            {"a": FREE, "b": FREE},
            lambda a, b, variance: autoregression(join(a, b), variance),
        )


def test_a_fit_that_was_saved_without_standard_errors_has_them():
    result = fitted({"variance": 2}, None, lambda variance: autoregression(-0.6, variance))
    assert pickle.loads(pickle.dumps(result)).standard_errors == result.standard_errors
    state, old = result.__getstate__(), Fit.__new__(Fit)
    del state["fields"]["_errors"]
    old.__setstate__(state)
    assert old.standard_errors == pytest.approx(result.standard_errors)


@pytest.mark.parametrize(
    ("guess", "bounds", "message"),
    [
        (-0.5, None, r"give bounds=\{'phi': \(None, None\)\}"),
        (1, {"phi": (-1, 1)}, "strictly inside"),
        (0, {"phi": (1, -1)}, "strictly inside"),
        (0, {"phi": (np.nan, 1)}, "strictly inside"),
        (0, {"phi": 1}, r"must be \(low, high\)"),
        (1, {"rho": FREE}, "bounds has 'rho'"),
        (1, [FREE], "bounds must map"),
    ],
)
def test_mistakes_in_bounds_are_named(guess, bounds, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted({"phi": guess}, bounds)
