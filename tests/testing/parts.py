"""Sound parts as users write them. The broken ones are these with one slip."""

import numpy as np
from scipy.integrate import solve_ivp

from ssm import Correction, Gaussian, IndicatorNoise, Moments, RobustUpdate
from ssm.core.support.values import trusted


def variant(base, name="Broken", **members):
    return type(name, (base,), members)()


def wrap(angle, half=np.pi):
    return (angle + half) % (2 * half) - half


def transition(dt):
    return np.array([[1, dt], [0, 1.0]])


def white(dt):
    return np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


class Coasting:
    def propagate(self, states, dt):
        return states @ transition(dt).T

    def process_noise(self, dt):
        return white(dt)


class Unicycle:
    angles = (2,)
    to_radians, half_turn = 1.0, np.pi

    def propagate(self, states, dt, control=(1.0, 0.3)):
        x, y, heading = states.T
        along = dt * control[0] * np.exp(1j * self.to_radians * heading)
        turned = heading + dt * control[1]
        if self.half_turn:
            turned = wrap(turned, self.half_turn)
        return np.column_stack([x + along.real, y + along.imag, turned])

    def process_noise(self, dt):
        return dt * np.diag([0.1, 0.1, 0.01])


class Solved:
    """The solver picks its steps for the whole batch, so a row depends a little on the others."""

    def propagate(self, states, dt):
        def rates(_, flat):
            angle, rate = flat.reshape(2, -1)
            return np.r_[rate, -9.81 * np.sin(angle)]

        solved = solve_ivp(rates, (0, dt), states.T.ravel(), rtol=1e-6, atol=1e-9)
        return solved.y[:, -1].reshape(2, -1).T

    def process_noise(self, dt):
        return white(dt)


class Radar:
    angles = (1,)

    def bearing(self, east, north):
        return np.arctan2(north, east)

    def measure(self, states):
        east, north = (states[:, :2] - [3.0, -2.0]).T
        return np.column_stack([np.hypot(east, north), self.bearing(east, north)])

    def covariance(self):
        return np.diag([1.0, 1e-4])


class SecondOrder:
    """The extended Kalman filter of second order, by differences along the axes of P."""

    half = 0.5

    def axes(self, cov):
        values, vectors = np.linalg.eigh(cov)
        return (vectors * np.sqrt(values.clip(0))).T

    def curved(self, cov):
        return self.axes(cov)

    def moments(self, function, gaussian):
        mean, axes, curved = gaussian.mean, self.axes(gaussian.cov), self.curved(gaussian.cov)
        centre, slopes = (
            function(mean[None])[0],
            (function(mean + axes) - function(mean - axes)) / 2,
        )
        bends = function(mean + curved) + function(mean - curved) - 2 * centre
        cov = slopes.T @ slopes + bends.T @ bends / 2
        return Moments(centre + self.half * bends.sum(axis=0), cov, axes.T @ slopes)


class Wide(IndicatorNoise):
    """An outlier has a hundred times the nominal deviation."""

    inlier_probability = 0.8

    def evidence(self, ratios, rate):
        return (np.log(1e-4) - 1e-4 * ratios) / 2

    def weight(self, ratios, rate):
        return np.full(len(ratios), 1e-4)

    def root(self, covariance):
        return np.linalg.cholesky(covariance)

    def marks(self, uniform):
        return uniform > self.inlier_probability

    def sample(self, sensor, steps, rng):
        root = self.root(sensor.covariance())
        outliers = self.marks(rng.random((steps, len(root))))
        return rng.normal(size=outliers.shape) @ root.T * np.where(outliers, 100, 1), outliers


class ByHand(RobustUpdate):
    """The Kalman update, written out."""

    def noise(self, seen):
        return seen.noise

    def gain(self, seen):
        return np.linalg.solve(seen.cov + self.noise(seen), seen.cross.T).T

    def step(self, seen):
        return self.gain(seen) @ seen.residual

    def cov(self, seen):
        return seen.prior.cov - self.gain(seen) @ seen.cross.T

    def extras(self, seen):
        return {}

    def correct(self, innovation):
        mean, cov = innovation.prior.mean + self.step(innovation), self.cov(innovation)
        return Correction(
            trusted(Gaussian, mean=mean, cov=(cov + cov.T) / 2), **self.extras(innovation)
        )


def surprises(seen):
    return seen.residual**2 / np.diag(seen.cov + seen.noise)


def log_likelihood(seen):
    spread = seen.cov + seen.noise
    nis = seen.residual @ np.linalg.solve(spread, seen.residual)
    return -(nis + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2


def updating(correct, name="Broken"):
    return variant(RobustUpdate, name, correct=staticmethod(correct))
