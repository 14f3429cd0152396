"""Differential equations against the matrix exponential, Van Loan's Q and SciPy's solver."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from ssm import ContinuousDynamics, Filter, Gaussian, Measurement, ModelError, compiled
from ssm.filters import Linearized, StandardUpdate
from ssm.models import RandomWalk, StackedDynamics
from ssm.sensors import LinearSensor
from ssm.study import Scenario, nees, simulate
from ssm.testing import check_dynamics
from tests.filters.catalog import close, each_integrator, same_states, streamed, textbook


class Linear(ContinuousDynamics):
    def __init__(self, matrix, density):
        self.matrix, self.density = np.array(matrix, float), np.array(density, float)

    def derivative(self, states):
        return states @ self.matrix.T

    def noise_density(self):
        return self.density


class Pendulum(ContinuousDynamics):
    angles = (0,)

    def __init__(self, gravity=9.81, density=0.01):
        self.gravity, self.density = gravity, density

    def derivative(self, states, control=None):
        torque = 0.0 if control is None else control[0]
        return np.column_stack((states[:, 1], torque - self.gravity * np.sin(states[:, 0])))

    def noise_density(self):
        return np.diag([0.0, self.density])


@compiled
class Fast(Linear):
    def derivative(self, states):
        slopes = np.zeros_like(states)
        for row in range(len(states)):
            for i in range(2):
                for j in range(2):
                    slopes[row, i] += self.matrix[i, j] * states[row, j]
        return slopes


class Given(ContinuousDynamics):
    def __init__(self, function, density=(1.0,)):
        self.function, self.density = function, density

    def derivative(self, states, time):
        return self.function(states, time)

    def noise_density(self):
        return self.density


def van_loan(matrix, density, dt):
    """Over a short step, and then doubled, since its exponential grows where the model decays."""
    matrix, size = np.array(matrix, float), len(matrix)
    block = np.block([[-matrix, np.diag(density)], [0 * matrix, matrix.T]])
    exponential = expm(block * dt / 2**12)
    transition = exponential[size:, size:].T
    noise = transition @ exponential[:size, size:]
    for _ in range(12):
        transition, noise = transition @ transition, transition @ noise @ transition.T + noise
    return transition, noise


def watching(dynamics, size=2, **options):
    return Filter(dynamics, LinearSensor(np.eye(1, size), 0.01), update=StandardUpdate(), **options)


def assert_near(found, expected, share):
    units = np.sqrt(np.diagonal(expected))
    assert (np.abs(found - expected) <= share * np.outer(units, units)).all()


SPRING = [[0, 1], [-4, -0.1]], [0, 0.3]
SYSTEMS = {
    "decay": ([[-2]], [3], 5),
    "growth": ([[0.5]], [1], 40),
    "damped": (*SPRING, 100),
    "a thousand oscillations": ([[0, 1], [-((2 * np.pi) ** 2), 0]], [0, 1], 1000.3),
    "five integrators": (np.eye(5, k=1), [0, 0, 0, 0, 1], 1e4),
    "rates 1000 apart": ([[-1000, 1000], [0, -1]], [1, 1], 3),
    "units 1e9 apart": ([[0, 1e-9], [-1e9, 0]], [1e-20, 0], 30),
    "random": (np.random.default_rng(0).normal(size=(4, 4)) - np.eye(4), [1, 0, 2, 0], 10),
}


@pytest.mark.parametrize(("matrix", "density", "longest"), SYSTEMS.values(), ids=SYSTEMS)
@pytest.mark.parametrize("share", [1e-7, 1e-3, 0.03, 1])
def test_linear_systems_for_any_step(matrix, density, longest, share):
    size, dt = len(matrix), share * longest
    transition, noise = van_loan(matrix, density, dt)
    tracker = watching(
        (Fast if size == 2 else Linear)(matrix, density), size
    )  # Each size compiles.
    std = np.array([1e-9, 1]) if density[0] == 1e-20 else np.ones(size)
    certain = tracker.stream(Gaussian(0 * std, 0 * std), start=0).forecast(dt)
    assert_near(certain.cov, noise, 1e-4)
    ahead = tracker.stream(Gaussian(std, std**2), start=0).forecast(dt)
    assert_near(ahead.cov, transition * std**2 @ transition.T + noise, 1e-4)
    assert (np.abs(ahead.mean - transition @ std) <= 1e-4 * np.abs(transition) @ std).all()


def test_the_methods_from_python():
    model, (transition, noise) = Linear(*SPRING), van_loan(*SPRING, 7.0)
    close(model.propagate(np.eye(2), 7.0), transition.T, 1e-6)
    close(model.process_noise(7.0), noise, 1e-6)
    close(model.propagate([[1, 2]], 0.0), [[1, 2]], 0)
    close(model.process_noise(0.0), 0, 0)


def test_a_small_motion_far_from_the_origin():
    model = Given(lambda x, t: np.column_stack((x[:, 1], 6e6 - x[:, 0])), [0, 1e-8])
    moved = model.propagate([[6e6 + 0.5, 0]], 20.0, time=0)
    close(moved, [[6e6 + 0.5 * np.cos(20), -0.5 * np.sin(20)]], 1e-6)
    noise = model.process_noise(20.0, [6e6 + 0.5, 0], time=0)
    assert_near(noise, van_loan([[0, 1], [-1, 0]], [0, 1e-8], 20)[1], 1e-4)


@pytest.mark.parametrize(("state", "dt"), [([0.1, 0], 0.02), ([3, 0], 1.0), ([1, 9], 6.0)])
def test_the_noise_of_a_pendulum_follows_its_path(state, dt):
    def slope(_, y):
        jacobian, noise = np.array([[0, 1], [-9.81 * np.cos(y[0]), 0]]), y[2:].reshape(2, 2)
        noise = jacobian @ noise + noise @ jacobian.T + np.diag([0, 0.01])
        return [y[1], 0.5 - 9.81 * np.sin(y[0]), *noise.ravel()]

    end = solve_ivp(slope, (0, dt), [*state, 0, 0, 0, 0], "DOP853", rtol=1e-11, atol=1e-16).y[:, -1]
    live = watching(Pendulum()).stream(Gaussian(state, [0, 0]), start=0)
    ahead = live.forecast(dt, control=0.5)
    close(ahead.mean, [(end[0] + np.pi) % (2 * np.pi) - np.pi, end[1]], 1e-5)
    assert_near(ahead.cov, end[2:].reshape(2, 2), 1e-4)


@pytest.mark.parametrize(
    ("function", "start", "dt", "end"),
    [
        (lambda x, t: 0 * x + np.sin(2 * np.pi * t) ** 2, [0], 90, [45]),
        (lambda x, t: 0 * x + (t > 0.3), [0], 1, [0.7]),
        (lambda x, t: 0 * x + 8 * t**7, [0], 1, [1]),
        (lambda x, t: -np.sqrt(x), [1], 1.9, [0.05**2]),
        (lambda x, t: -interp1d([0, 2], [0, 2])(x), [1], 9, [np.exp(-9)]),
        (lambda x, t: -(x**3), [1e5], 1e3, [(2e3 + 1e-10) ** -0.5]),
        (lambda x, t: -x, [1], 1e3, [0]),
        (lambda x, t: [[1, np.sin(a) ** 2 + np.cos(a) ** 2 - 1] for a, _ in x], [0, 0], 9, [9, 0]),
    ],
    ids=["in phase", "switch", "from rest", "root", "table", "transient", "settled", "rounding"],
)
def test_awkward_equations(function, start, dt, end):
    moved = Given(function, np.ones(len(start))).propagate([start], dt, time=0)
    assert moved[0] == pytest.approx(end, rel=1e-5, abs=1e-12)


def test_noise_under_a_coefficient_that_varies_in_time():
    """x′ = t v, so Var x = ∫ ((T² − s²) / 2)² ds."""
    model = Given(lambda x, t: np.column_stack((t * x[:, 1], 0 * x[:, 1])), [0, 1])
    assert_near(model.process_noise(2.0, time=0), [[64 / 15, 8 / 3], [8 / 3, 2]], 1e-5)


@each_integrator
def test_it_is_the_kalman_filter_and_smoother(integrator):
    times, readings = np.array([0.1, 0.1, 2.0, 2.3, 9.0]), np.sin(np.arange(5.0))[:, None]
    prior, seen = Gaussian([1, 0], [1, 2]), (np.eye(1, 2), np.array([[0.01]]))
    steps = [
        (*van_loan(*SPRING, dt), 0, *seen, y)
        for dt, y in zip(np.diff(times, prepend=0), readings, strict=True)
    ]
    for model in (Linear(*SPRING), Fast(*SPRING)):
        tracker = pickle.loads(pickle.dumps(watching(model, integrator=integrator)))
        tracks = [
            run(prior, readings, times=times, start=0) for run in (tracker.run, tracker.smooth)
        ]
        for track, expected in zip(tracks, textbook(prior, steps), strict=False):
            close(track.means, [mean for mean, _ in expected], 1e-5)
            close(track.covs, [cov for _, cov in expected], 1e-5)
        same_states(streamed(tracker, prior, readings, times, start=0), tracks[0])
        for track in tracker.run_many(prior, np.array([readings] * 8), times=times, start=0):
            same_states(track, tracks[0])


def test_compiled_steps_call_no_python(monkeypatch):
    live = watching(Fast(*SPRING)).stream(Gaussian([1, 0], [1, 1]), start=0)
    live.step(1, 0.0)
    monkeypatch.setattr("ssm.core.binding.methods.stop_if_abandoned", pytest.fail)
    live.step(2.5, 0.0)


@pytest.mark.parametrize("kind", [Linear, Fast])
def test_runs_and_streams_follow_a_changed_model(kind):
    model, prior = kind(-np.eye(2), [1, 1]), Gaussian([1, 1], [0, 0])
    tracker = watching(model)
    live = tracker.stream(prior, start=0)
    for rate, density in ((-1, 1), (-1, 5), (-3, 5)):
        model.matrix[0, 0], model.density[0] = rate, density
        expected = van_loan(model.matrix, model.density, 1)[1]
        close(live.forecast(1).cov, expected, 1e-6)
        close(tracker.run(prior, [np.nan], start=0).covs[0], expected, 1e-6)
    model.density[0] = -1
    for _ in range(2):
        with pytest.raises(ModelError, match="noise_density must be positive"):
            live.forecast(1)


def test_in_a_stack_with_a_control_that_spans_readings():
    tracker = watching(StackedDynamics([RandomWalk(1, 1), Pendulum(gravity=0)]), 3)
    items = [Measurement(0.5, 0), Measurement(1, np.nan, control=2)]
    track = tracker.run(Gaussian([0, 0, 0], [0, 0, 0]), items, start=0)
    close(track.means[-1], [0, 1, 2], 1e-7)
    close(track.covs[-1, 1:, 1:], 0.01 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), 1e-8)


def test_the_noise_of_a_control_is_carried_through():
    class Shaky(Pendulum):
        def control_noise(self, dt):
            return [[4.0]]

    live = watching(Shaky(gravity=0, density=0)).stream(Gaussian([0, 0], [0, 0]), start=0)
    close(live.forecast(0.5, control=1).cov, 4 * np.outer([1 / 8, 1 / 2], [1 / 8, 1 / 2]), 1e-8)


def test_a_pendulum_that_goes_over_the_top_is_consistent():
    tracker, times = watching(Pendulum(), integrator=Linearized()), 0.2 * np.arange(100)
    run = simulate(Scenario(Pendulum(), tracker.sensor, Gaussian([0, 8], [0.01] * 2), times=times))
    track = tracker.run(run.prior, run.readings, times=times)
    assert np.abs(track.means[:, 0]).max() <= np.pi and np.ptp(track.means[:, 0]) > 5
    assert 1.2 < nees(track, run.states).values.mean() < 3


class Top(ContinuousDynamics):
    """Euler's equations, with a torque that depends on the attitude."""

    rotations, inertia = (0,), np.array([1.0, 2, 3])

    def derivative(self, states):
        up = Rotation.from_rotvec(states[:, :3]).as_matrix()[:, 2]
        return np.hstack([states[:, 3:], self.spin_up(states[:, 3:], up)])

    def spin_up(self, rate, up):
        return (
            up[..., [1, 0, 2]] * [1, -1, 0] - np.cross(rate, self.inertia * rate)
        ) / self.inertia

    def noise_density(self):
        return np.array([1, 2, 3, 4, 0, 1]) * 1e-6


def test_a_tumbling_body_and_its_noise():
    """The reference moves a matrix, R′ = R [ω]×, and has its Jacobian written out."""
    top, start, dt = Top(), np.array([0.3, -2, 1, 0.5, 3, 0.4]), 2.5

    def hat(v):
        return np.cross(np.eye(3), v)

    def slope(_, y):
        turn, rate, noise = y[:9].reshape(3, 3), y[9:12], y[12:].reshape(6, 6)
        by_turn = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]]) @ hat(turn[2])
        by_rate = hat(top.inertia * rate) - hat(rate) * top.inertia
        lower = np.hstack([by_turn, by_rate]) / top.inertia[:, None]
        jacobian = np.vstack([np.hstack([-hat(rate), np.eye(3)]), lower])
        noise = jacobian @ noise + noise @ jacobian.T + np.diag(top.noise_density())
        return np.r_[(turn @ hat(rate)).ravel(), top.spin_up(rate, turn[2]), noise.ravel()]

    first = np.r_[Rotation.from_rotvec(start[:3]).as_matrix().ravel(), start[3:], np.zeros(36)]
    end = solve_ivp(slope, (0, dt), first, "DOP853", rtol=1e-9, atol=1e-13).y[:, -1]
    ahead = watching(top, 6).stream(Gaussian(start, np.zeros(6)), start=0).forecast(dt)
    close(ahead.mean, [*Rotation.from_matrix(end[:9].reshape(3, 3)).as_rotvec(), *end[9:12]], 1e-6)
    assert_near(ahead.cov, end[12:].reshape(6, 6), 1e-4)


def test_a_steady_spin_of_whole_turns():
    model = Given(lambda x, t: np.tile([0, 0.6, 0.8], (len(x), 1)), np.ones(3))
    model.rotations = (0,)
    for dt in (2 * np.pi, 200 * np.pi):
        close(model.propagate([[1, 0, 0]], dt, time=0), [[1, 0, 0]], 1e-7)
    close(model.process_noise(2 * np.pi, time=0), 2 * np.pi * np.eye(3), 1e-6)


def test_the_contract_holds():
    check_dynamics(Pendulum(), dt=0.3, control=[0.5], uneven=True, examples=4)
    check_dynamics(Fast(*SPRING), uneven=True, examples=4)

    class Mixed(Linear):
        def derivative(self, states):
            return states.mean(axis=0) - states

    with pytest.raises(AssertionError, match="row"):
        check_dynamics(Mixed(*SPRING), examples=4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Linear([[-1e9]], [1]), "Linear.derivative is too stiff"),
        (Given(lambda x, t: x**2), "Given.derivative diverges"),
        (Given(lambda x, t: x * np.nan), "Given.derivative returned NaN"),
        (Given(lambda x, t: x[:, 0]), r"Given.derivative returned shape \(\d,\)"),
        (Given(lambda x, t: 1 / 0), "Given.derivative raised ZeroDivisionError"),
        (Given(lambda x, t: np.random.default_rng().random(x.shape)), "two answers"),
    ],
)
def test_a_model_that_cannot_be_solved_is_named(model, message):
    live = watching(model, 1).stream(Gaussian(1, 0.01), start=0)
    with pytest.raises(ModelError, match=rf"step 0 \(t=3\).*{message}"):
        live.step(3, 0.0)
    assert live.time == 0


@pytest.mark.parametrize(("rate", "message"), [(-1e9, "is too stiff"), (500, "diverges")])
def test_so_is_a_compiled_one(rate, message):
    with pytest.raises(ModelError, match=f"Fast.derivative {message}"):
        watching(Fast(rate * np.eye(2), [1, 1])).run(
            Gaussian([1, 1], [1, 1]), [0], times=[3], start=0
        )


def test_mistakes_are_named():
    class Wanting(Linear):
        def derivative(self, states, context):
            return states

    with pytest.raises(TypeError, match=r"Wanting\.derivative declares context"):
        watching(Wanting(*SPRING))
    with pytest.raises(ValueError, match=r"Linear\.derivative has no parameter"):
        Linear(*SPRING).propagate(np.eye(2), 1.0, control=1)
    with pytest.raises(ValueError, match=r"noise_density has shape \(2, 2\)"):
        Linear(*SPRING).propagate(np.eye(3), 1.0)
    with pytest.raises(ValueError, match="dt must not be negative"):
        Linear(*SPRING).process_noise(-1.0)
    with pytest.raises(ModelError, match="declares time"):
        Given(lambda x, t: x).propagate([[1]], 1.0)
