"""Each check catches a component that breaks one property, and says which."""

import itertools

import numpy as np
import pytest

from ssm import Correction, Gaussian, Moments, NoiseModel, Quadrature, compiled
from ssm.core.support.values import trusted
from ssm.filters import Cubature, Unscented
from ssm.testing import check_dynamics, check_integrator, check_noise, check_sensor, check_update
from tests.filters.catalog import PlainCubature, PlainKalman
from tests.filters.test_own_components import Gamma

TICKS = itertools.count(1)


def broken(base, **members):
    return type("Broken", (base,), members)()


def edited(array):
    array += 1
    return array


class Swirl:
    def propagate(self, states, dt, control=None):
        return states + dt * np.sin(states[:, ::-1])

    def process_noise(self, dt):
        return dt * np.eye(2)

    def jacobian(self, state, dt):
        return np.eye(2) + dt * np.diag(np.cos(state))[::-1]


class Polar:
    angles = (1,)

    def measure(self, states):
        return np.column_stack([np.hypot(*states.T), np.arctan2(states[:, 1], states[:, 0])])

    def covariance(self):
        return np.eye(2)

    def jacobian(self, state):
        (x, y), r = state, np.hypot(*state)
        return np.array([[x / r, y / r], [-y / r**2, x / r**2]])


def test_the_unbroken_ones_pass():
    check_dynamics(Swirl(), control=[1])
    check_noise(Gamma())
    for states in (2, Gaussian([-5e6, 0], [1, 1e-12]), Gaussian([0, 0], [1e-8, 1e-8])):
        check_sensor(Polar(), states)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"propagate": lambda _, x, dt: x.T}, r"propagate returned shape \(2, 5\)"),
        ({"propagate": lambda _, x, dt: np.where(x > 0, x, np.nan)}, "NaN or infinity"),
        ({"propagate": lambda _, x, dt: x + next(TICKS)}, "propagate gave two answers"),
        ({"propagate": lambda _, x, dt: edited(x)}, "propagate changes its arguments"),
        ({"propagate": lambda _, x, dt: x / np.linalg.norm(x)}, "treats a batch differently"),
        ({"propagate": lambda _, x, dt: x[:, 5]}, "propagate raised IndexError"),
        ({"process_noise": lambda _, dt: [[dt**3, dt], [dt, dt]]}, "positive semi-definite"),
        ({"process_noise": lambda _, dt: [[1, 0.5], [0, 1]]}, "must be symmetric"),
        ({"process_noise": lambda _, dt: next(TICKS) * np.eye(2)}, "noise gave two answers"),
        ({"jacobian": lambda _, x, dt: Swirl().jacobian(x, dt).T}, "not the derivative"),
        ({"angles": (2,)}, "only 2 components"),
        ({"names": ("a", "a")}, "2 different names"),
    ],
)
def test_dynamics(members, message):
    with pytest.raises(AssertionError, match=f"Broken.*{message}"):
        check_dynamics(broken(Swirl, **members))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"measure": lambda _, x: x[:, :1]}, r"measure returned shape \(5, 1\)"),
        ({"measure": lambda _, x: x * next(TICKS)}, "measure gave two answers"),
        ({"measure": lambda _, x: edited(x)}, "measure changes its arguments"),
        ({"measure": lambda _, x: x - x[0]}, "treats a batch differently"),
        ({"covariance": lambda _: [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"fault_sources": lambda _: np.eye(3)}, r"must have \(2, k\)"),
        (
            {"jacobian": lambda _, x: Polar().jacobian(x) * [[1], [1.001]]},
            r"\[\[1, 0\], \[1, 1\]\]",
        ),
    ],
)
def test_sensor(members, message):
    with pytest.raises(AssertionError, match=f"Broken.*{message}"):
        check_sensor(broken(Polar, **members), 2)


def test_compiled_against_plain():
    @compiled
    class Overflowing:
        def measure(self, states):
            return states * float(self.count * self.count)

        def covariance(self):
            return 1.0

    sensor = Overflowing()
    sensor.count = 3
    check_sensor(sensor, 1)
    sensor.count = 2**40
    with pytest.raises(AssertionError, match="an integer does not fit in 64 bits"):
        check_sensor(sensor, 1)


def _altered(change):
    return lambda _, function, gaussian: change(PlainCubature().moments(function, gaussian))


def _vandal(_, function, gaussian):
    edited(gaussian.mean)
    return PlainCubature().moments(function, gaussian)


def _by_cholesky(_, function, gaussian):
    np.linalg.cholesky(gaussian.cov)
    return PlainCubature().moments(function, gaussian)


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        (_altered(lambda m: m[:2]), "must return Moments"),
        (_altered(lambda m: Moments(m.mean, m.cov, m.cross.T)), "for cross, returned shape"),
        (_altered(lambda m: m._replace(mean=m.mean + 1e-3)), "mean is not"),
        (_altered(lambda m: m._replace(cov=1.01 * m.cov)), "cov is not"),
        (_altered(lambda m: m._replace(cross=-m.cross)), "cross is not"),
        (_altered(lambda m: m._replace(mean=m.mean + 1e-12 * next(TICKS))), "two answers"),
        (_vandal, "changes its arguments"),
        (_by_cholesky, "raised LinAlgError"),
        (lambda _, *arguments: Unscented(beta=-3).moments(*arguments), "is a weight negative"),
    ],
)
def test_integrator(moments, message):
    with pytest.raises(AssertionError, match=f"Broken.moments.*{message}"):
        check_integrator(broken(PlainCubature, moments=moments))


def test_a_rule():
    rule = lambda _, n: Quadrature(np.vstack([np.eye(n), -np.eye(n)]), [0.5 / n] * 2 * n)  # noqa: E731
    with pytest.raises(AssertionError, match="unit covariance"):
        check_integrator(broken(Cubature, rule=rule))


def _sample(errors, outliers):
    return {"sample": lambda _, sensor, steps, rng: (errors(steps), outliers(steps))}


def _zeros(steps, dtype=float):
    return np.zeros((steps, 4), dtype)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"evidence": lambda _, r, b: 0.0}, r"evidence returned shape \(\)"),
        ({"evidence": lambda _, r, b: np.where(r < 1e3, -r / 9, -np.inf)}, "NaN or infinity"),
        ({"evidence": lambda _, r, b: np.log1p(r)}, "evidence must not rise"),
        ({"evidence": lambda _, r, b: -r}, "nothing would be an outlier"),
        ({"evidence": lambda _, r, b: -np.log(edited(r))}, "changes its arguments"),
        ({"weight": lambda _, r, b: 1 / (1 + r + r.mean())}, "treats a batch differently"),
        ({"weight": lambda _, r, b: -r}, "negative weight"),
        ({"weight": lambda _, r, b: 1 / (r + next(TICKS))}, "two answers"),
        ({"start": lambda _: 0.0}, "rate must be positive"),
        ({"learn": lambda _, w, b: len(w) / sum(w.tolist())}, "learn raised ZeroDivisionError"),
        ({"__init__": lambda _: None, "inlier_probability": 90}, r"must lie in \(0, 1\]"),
        (_sample(np.zeros, _zeros), "for errors, returned shape"),
        (_sample(_zeros, _zeros), "with booleans"),
        (_sample(lambda n: _zeros(n) + next(TICKS), lambda n: _zeros(n, bool)), "only from rng"),
    ],
)
def test_noise(members, message):
    with pytest.raises(AssertionError, match=message):
        check_noise(broken(Gamma, **members))


def test_a_noise_model_with_no_methods():
    with pytest.raises(AssertionError, match="can do nothing"):
        check_noise(NoiseModel())


def _spoiled(seen, shift=0.0, factor=1.0):
    posterior = seen.condition()
    return Correction(trusted(Gaussian, mean=posterior.mean + shift, cov=posterior.cov * factor))


def _lopsided(seen):
    result = _spoiled(seen)
    result.posterior.cov[0, 1:] += 1
    return result


@pytest.mark.parametrize(
    ("correct", "message"),
    [
        (lambda seen: seen.condition(), "must return a Correction"),
        (lambda seen: Correction(seen.condition(), outliers=[0]), "for outliers, returned shape"),
        (lambda seen: Correction(seen.condition(), outliers=seen.residual), "from 0 to 1"),
        (lambda seen: _spoiled(seen, shift=1e-9 * next(TICKS)), "two answers"),
        (
            lambda seen: Correction(seen.condition(noise=edited(seen.noise))),
            "changes its arguments",
        ),
        (lambda seen: Correction(seen.condition(), memory=lambda: 0), "cannot be pickled"),
        (_lopsided, "must be symmetric"),
        (lambda seen: _spoiled(seen, shift=5.0), "moves far"),
        (lambda seen: Correction(seen.prior), "learns nothing"),
        (lambda seen: np.linalg.inv(seen.prior.cov) is None or _spoiled(seen), "LinAlgError"),
    ],
)
def test_update(correct, message):
    with pytest.raises(AssertionError, match=f"Broken.correct.*{message}"):
        check_update(broken(PlainKalman, correct=staticmethod(correct)))
