"""A battery's charge. The current drains it, and also drops the voltage that is read."""

import matplotlib.pyplot as plt
import numpy as np

from ssm import DynamicsModel, Filter, Gaussian, SensorModel
from ssm.filters import StandardUpdate
from ssm.study import Scenario, rmse, simulate


class Cell(DynamicsModel):
    """2 Ah, with a polarisation of 15 mΩ that settles in 40 s."""

    names = ("charge", "polarisation")

    def propagate(self, states, dt, control):
        kept = np.exp(-dt / 40)
        return states * [1, kept] + control * [-dt / 7200, 0.015 * (1 - kept)]

    def process_noise(self, dt):
        return dt * np.diag([1e-8, 1e-8])


class Terminals(SensorModel):
    def measure(self, states, control):
        charge, polarisation = states[:, :1], states[:, 1:]
        at_rest = 3.5 + 0.3 * charge + 0.4 * charge**3 - 0.5 * np.exp(-15 * charge)
        return at_rest - polarisation - 0.05 * control

    def covariance(self):
        return [[0.02**2]]


times = 20.0 * np.arange(1, 181)
amperes = np.where(times % 600 < 300, 2.5, 0.2)
given = {"times": times, "start": 0, "controls": amperes}
run = simulate(Scenario(Cell(), Terminals(), Gaussian([0.9, 0], [0, 0]), **given))

guess = Gaussian([0.7, 0], [0.15**2, 0.01**2])
track = Filter(Cell(), Terminals(), update=StandardUpdate()).run(guess, run.readings, **given)
print(f"RMSE {rmse(track, run.states, position=[0]):.1%} of a full charge")

figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
minutes, mean, band = times / 60, 100 * track.means[:, 0], 200 * track.stds[:, 0]
ax.fill_between(minutes, mean - band, mean + band, alpha=0.25, label="±2σ")
ax.plot(minutes, mean, label="Estimate")
ax.plot(minutes, 100 * run.states[:, 0], "k:", label="Truth")
ax.plot(minutes, 70 - 100 * np.cumsum(20 * amperes) / 7200, "--", label="Current alone")
ax.set(xlabel="Time (min)", ylabel="Charge (%)")
figure.legend(loc="outside right")
figure.savefig("battery.png")
