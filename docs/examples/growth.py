"""The univariate growth model: dynamics that depend on the time, and a sensor blind to the sign."""

import matplotlib.pyplot as plt
import numpy as np

from ssm import DynamicsModel, Filter, Gaussian, SensorModel
from ssm.filters import StandardUpdate
from ssm.study import Scenario, rmse, simulate


class Growth(DynamicsModel):
    def propagate(self, states, dt, time):
        return states / 2 + 25 * states / (1 + states**2) + 8 * np.cos(1.2 * time)

    def process_noise(self, dt):
        return [[1.0]]


class Square(SensorModel):
    def measure(self, states):
        return states**2 / 20

    def covariance(self):
        return [[1.0]]


run = simulate(Scenario(Growth(), Square(), Gaussian(0.1, 1), times=np.arange(1, 51), start=0))
tracker = Filter(Growth(), Square(), update=StandardUpdate())
track = tracker.run(run.prior, run.readings, times=run.times, start=0)
print(f"RMSE {rmse(track, run.states):.2f}")

figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
mean, band = track.means[:, 0], 2 * track.stds[:, 0]
ax.fill_between(run.times, mean - band, mean + band, alpha=0.25, label="±2σ")
ax.plot(run.times, mean, label="Estimate")
ax.plot(run.times, run.states, "k.", label="Truth")
ax.set(xlabel="Step", ylabel="x")
figure.legend(loc="outside right")
figure.savefig("growth.png")
