"""A pendulum as a differential equation, read at long and uneven intervals."""

import matplotlib.pyplot as plt
import numpy as np

from ssm import ContinuousDynamics, Filter, Gaussian
from ssm.filters import StandardUpdate
from ssm.sensors import LinearSensor
from ssm.study import Scenario, rmse, simulate


class Pendulum(ContinuousDynamics):
    names, angles = ("angle", "rate"), (0,)

    def __init__(self, length):
        self.length = length

    def derivative(self, states):
        return np.column_stack((states[:, 1], -9.81 / self.length * np.sin(states[:, 0])))

    def noise_density(self):
        return np.diag([0.0, 0.01])


pendulum, encoder = Pendulum(length=1.0), LinearSensor([[1, 0]], 0.1**2)
times = 0.05 * np.arange(200)
run = simulate(Scenario(pendulum, encoder, Gaussian([2.5, 0], [0.01, 0.01]), times=times))
read = np.random.default_rng(0).random(200) < 0.12
readings = np.where(read, run.readings[:, 0], np.nan)

tracker = Filter(pendulum, encoder, update=StandardUpdate())
track = tracker.run(run.prior, readings[read], times=times[read], start=0)
smoothed = tracker.smooth(run.prior, readings, times=times)  # Rows of NaN fill in the curve.
print(f"RMSE {rmse(track, run.states[read]):.3f}, smoothed {rmse(smoothed, run.states):.3f}")

figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
ax.plot(times, smoothed.means[:, 0], label="Smoothed")
ax.plot(times, run.states[:, 0], "k:", label="Truth")
ax.plot(times, readings, "o", markersize=4, label="Readings")
ax.set(xlabel="Time (s)", ylabel="Angle (rad)")
figure.legend(loc="outside right")
figure.savefig("pendulum.png")
