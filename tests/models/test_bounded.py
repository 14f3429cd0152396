import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

from ssm.models import BoundedMotion, ConstantVelocity
from tests.filters.catalog import close

TURNED = np.array([[0.6, 0.8], [-0.8, 0.6]])
DENSITY, CENTRE, SPREAD = np.array([0.5, 2.0]), np.array([3.0, -1]), np.array([2.0, 5.0])


@pytest.mark.parametrize("dt", [1e-3, 0.3, 4, 500])
def test_it_is_the_critically_damped_spring(dt):
    model = BoundedMotion(DENSITY, CENTRE, SPREAD, axes=TURNED)
    rates = TURNED.T * np.cbrt(DENSITY / (4 * SPREAD**2)) @ TURNED
    A = np.kron(np.eye(2), [[0, 1], [0, 0]]) - np.kron(rates @ rates, [[0, 0], [1, 0]])
    A -= np.kron(2 * rates, [[0, 0], [0, 1]])
    P = solve_continuous_lyapunov(A, -np.kron(TURNED.T * DENSITY @ TURNED, [[0, 0], [0, 1]]))
    F, home = expm(A * dt), np.kron(CENTRE, [1, 0])
    close(np.diagonal(TURNED @ P[::2, ::2] @ TURNED.T), SPREAD**2)
    close(model.propagate(home + np.eye(4), dt), home + F.T)
    close(model.process_noise(dt), P - F @ P @ F.T)


def test_in_a_vast_area_it_is_constant_velocity():
    model, plain = BoundedMotion(DENSITY, CENTRE, 1e12), ConstantVelocity(2, DENSITY)
    close(model.process_noise(0.7), plain.process_noise(0.7), 1e-6)
    close(model.propagate(np.eye(4), 0.7), plain.propagate(np.eye(4), 0.7), 1e-6)


def test_a_wall_reflects_what_would_cross_it():
    free, walled = (BoundedMotion(1, [0, 0], 5, wall=wall) for wall in (None, [0, -2, -6]))
    states = np.array([[1, 1, 2.9, 1], [1, 1, 1, 1]])
    through, moved = free.propagate(states, 0.5), walled.propagate(states, 0.5)
    np.testing.assert_allclose(moved[0], through[0] * [1, 1, -1, -1] + [0, 0, 6, 0])
    np.testing.assert_array_equal(moved[1], through[1])
    with pytest.raises(ValueError, match="wall"):
        BoundedMotion(1, [0, 0], 5, wall=[0, 0, 1])
