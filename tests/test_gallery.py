"""Each example of the gallery runs, draws its picture, and agrees with a peer or a closed form."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from ssm.filters import Linearized, Unscented
from ssm.study import nees, rmse
from tests.filters.catalog import close

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture
def example(request, tmp_path, monkeypatch, capsys):
    """The globals of the example that the test is named after."""
    name = request.node.name.removeprefix("test_")
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    found = runpy.run_path(str(DOCS / "examples" / f"{name}.py"), run_name="__main__")
    pyplot.close("all")
    assert (tmp_path / f"{name}.png").stat().st_size
    page = (DOCS / "gallery.md").read_text(encoding="utf-8")
    assert [line for line in capsys.readouterr().out.splitlines() if line not in page] == []
    return SimpleNamespace(**found)


@pytest.fixture
def kalman():
    pytest.importorskip("filterpy", minversion="2", reason="needs FilterPy 2")
    return pytest.importorskip("filterpy.kalman")


def unscented(kalman, prior, fx, hx, noise):
    size, rule = len(prior.mean), Unscented()
    points = kalman.MerweScaledSigmaPoints(size, rule.alpha, rule.beta, rule.kappa)
    peer = kalman.UnscentedKalmanFilter(size, 1, 1.0, hx, fx, points)
    peer.x, peer.P, peer.R = prior.mean.copy(), prior.cov.copy(), np.array([[noise]])
    return peer


def assert_agrees(step, peer, tolerance=1e-8):
    close(step.mean, peer.x, tolerance)
    close(step.cov, peer.P, tolerance)


def test_every_picture_of_an_example_has_its_test():
    pictures = {path.stem for path in DOCS.glob("images/*.png")}
    drawn = [path.stem for path in DOCS.glob("examples/*.py") if path.stem in pictures]
    assert len(drawn) == 7 and all(f"test_{name}" in globals() for name in drawn)


def test_growth(example, kalman):
    def grow(x, dt, k):
        return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k)

    peer = unscented(kalman, example.run.prior, grow, lambda x: x**2 / 20, 1.0)
    for k, (step, reading) in enumerate(zip(example.track, example.run.readings, strict=True)):
        peer.predict(k=k)
        peer.update(reading)
        assert_agrees(step, peer, 1e-6)


def test_robot(example, kalman):
    """FilterPy's extended filter, with the Jacobians written out."""
    run, peer = example.run, kalman.ExtendedKalmanFilter(3, 2)
    peer.x, peer.P, peer.R = run.prior.mean.copy(), run.prior.cov.copy(), np.diag([0.01, 0.0009])
    linearized = run.track(attrs.evolve(example.tracker, integrator=Linearized()))

    def wrapped(a, b):
        return np.append((a - b)[:-1], (a[-1] - b[-1] + np.pi) % (2 * np.pi) - np.pi)

    for row, ((v, w), mark) in enumerate(zip(example.odometry, example.seen, strict=True)):
        c, s = 0.5 * np.cos(peer.x[2]), 0.5 * np.sin(peer.x[2])
        F, V = (
            np.array([[1, 0, -v * s], [0, 1, v * c], [0, 0, 1]]),
            np.array([[c, 0], [s, 0], [0, 0.5]]),
        )
        peer.x = peer.x + V @ [v, w]
        peer.P = F @ peer.P @ F.T + V @ np.diag([0.01, 0.0025]) @ V.T + 5e-5 * np.eye(3)
        (e, n), r = mark - peer.x[:2], np.linalg.norm(mark - peer.x[:2])
        H = np.array([[-e / r, -n / r, 0], [n / r**2, -e / r**2, -1]])
        h = np.array([r, np.arctan2(n, e) - peer.x[2]])
        peer.update(run.readings[row], lambda x, H=H: H, lambda x, h=h: h, residual=wrapped)
        close(wrapped(linearized.means[row], peer.x), 0, 1e-7)
        close(linearized.covs[row], peer.P, 1e-8)
        close(wrapped(example.track.means[row], peer.x), 0, 0.01)
    assert np.ptp(example.track.means[:, 2]) > 6


def test_attitude(example):
    """In the world's frame the model is constant, so the covariance settles to a known root."""
    track, directions = example.track, example.DIRECTIONS
    information, axes = np.linalg.eigh((2 * np.eye(3) - directions.T @ directions) / 0.05**2)
    q = 0.01**2 * 0.1
    settled = axes * (np.sqrt(q**2 / 4 + q / information) - q / 2) @ axes.T
    turn = Rotation.from_rotvec(track.means[-1]).as_matrix()
    close(turn @ track.covs[-1] @ turn.T, settled, 0.01 * settled.max())
    wahba = (Rotation.concatenate(example.alone).inv() * example.truth).magnitude()
    assert np.sqrt(3) * rmse(track, example.run.states) < 0.4 * np.sqrt(np.mean(wahba**2))
    assert 1.5 < nees(track, example.run.states).values.mean() < 5
    assert np.linalg.norm(track.means, axis=1).max() > 3


def test_pendulum(example, kalman):
    """FilterPy's unscented filter, with fixed Runge-Kutta substeps and Van Loan's Q in each."""

    def substep(x, h):
        def slope(x):
            return np.array([x[1], -9.81 * np.sin(x[0])])

        b = slope(x + h / 2 * (a := slope(x)))
        c = slope(x + h / 2 * b)
        return x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))

    def swing(x, dt):
        for _ in range(round(dt / 0.005)):
            x = substep(x, 0.005)
        return x

    run, read = example.run, example.read
    peer = unscented(kalman, run.prior, swing, lambda x: x[:1], 0.01)
    gaps = np.diff(run.times[read], prepend=0)
    for step, dt, reading in zip(example.track, gaps, run.readings[read], strict=True):
        x, peer.Q = peer.x, np.zeros((2, 2))
        for _ in range(round(dt / 0.005)):
            J, x = np.array([[0, 1], [-9.81 * np.cos(x[0] + 0.0025 * x[1]), 0]]), substep(x, 0.005)
            B = 0.005 * np.block([[-J, np.diag([0, 0.01])], [0 * J, J.T]])
            block = np.eye(4) + B + B @ B / 2 + B @ B @ B / 6
            F = block[2:, 2:].T
            peer.Q = F @ peer.Q @ F.T + F @ block[:2, 2:]
        peer.predict(dt)
        peer.update(reading)
        assert_agrees(step, peer, 1e-4)


def test_battery(example, kalman):
    def drain(x, dt, current):
        kept = np.exp(-dt / 40)
        return np.array([x[0] - current * dt / 7200, kept * x[1] + 0.015 * (1 - kept) * current])

    def voltage(x, current):
        return [3.5 + 0.3 * x[0] + 0.4 * x[0] ** 3 - np.exp(-15 * x[0]) / 2 - x[1] - current / 20]

    peer = unscented(kalman, example.guess, drain, voltage, 0.02**2)
    peer.Q = 2e-7 * np.eye(2)
    for step, current, y in zip(example.track, example.amperes, example.run.readings, strict=True):
        peer.predict(20.0, current=current)
        peer.update(y, current=current)
        assert_agrees(step, peer)


def test_regression(example):
    """Each coefficient is a Gaussian process, so all can be conditioned at once."""
    kernel, x = 10 + 0.003 * np.minimum.outer(example.steps, example.steps), example.regressors
    total = kernel * (x @ x.T) + 0.09 * np.eye(len(x))
    for j in range(2):
        gain = np.linalg.solve(total, (kernel * x[:, j]).T).T
        close(example.track.means[:, j], gain @ example.values)
        close(example.track.covs[:, j, j], np.diagonal(kernel - gain @ (kernel * x[:, j]).T))


def test_dated_series(example):
    days, series, found = example.days, example.series, example.found
    elapsed = ((days - days[0]).total_seconds() / 86400).to_numpy()
    read = days.isin(series.index)
    kernel = 100 + found.parameters["daily"] * np.minimum.outer(elapsed, elapsed)
    total = kernel[np.ix_(read, read)] + found.parameters["noise"] * np.eye(len(series))
    gain = np.linalg.solve(total, kernel[read]).T
    assert example.frame.index.equals(days)
    close(example.frame.x0, 20 + gain @ (series.to_numpy() - 20))
    close(example.frame.x0_std**2, np.diagonal(kernel - gain @ kernel[read]))
    close(found.log_likelihood, multivariate_normal(cov=total).logpdf(series - 20), 1e-7)
