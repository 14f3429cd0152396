"""A robot with noisy odometry, which sights one landmark at a time."""

import matplotlib.pyplot as plt
import numpy as np

from ssm import DynamicsModel, Filter, Gaussian, SensorModel
from ssm.filters import StandardUpdate
from ssm.study import Scenario, rmse, simulate


class Unicycle(DynamicsModel):
    names, angles = ("x", "y", "heading"), (2,)

    def propagate(self, states, dt, control):
        (speed, turn), heading = control, states[:, 2]
        rates = speed * np.cos(heading), speed * np.sin(heading), np.full(len(states), turn)
        return states + dt * np.column_stack(rates)

    def process_noise(self, dt):
        return 1e-4 * dt * np.eye(3)

    def control_noise(self, dt):
        return np.diag([0.1**2, 0.05**2])


class Sighting(SensorModel):
    """The range and bearing of the landmark whose place is the context."""

    angles = (1,)

    def measure(self, states, context):
        east, north = (context - states[:, :2]).T
        return np.column_stack((np.hypot(east, north), np.arctan2(north, east) - states[:, 2]))

    def covariance(self):
        return np.diag([0.1**2, 0.03**2])


landmarks, times = np.array([[-9.0, -2], [0, 5], [10, 12]]), 0.5 * np.arange(1, 81)
odometry = np.column_stack((np.ones(80), 0.18 + 0.1 * np.sin(times / 3)))
seen = landmarks[np.arange(80) % 3]
given = {"times": times, "start": 0, "controls": odometry, "contexts": seen}
run = simulate(Scenario(Unicycle(), Sighting(), Gaussian([0, 0, 0], [0.01] * 3), **given))

tracker = Filter(Unicycle(), Sighting(), update=StandardUpdate())
track = tracker.run(run.prior, run.readings, **given)
blind = tracker.run(run.prior, np.full((80, 2), np.nan), **given)
errors = [rmse(each, run.states, position=[0, 1]) for each in (track, blind)]
print("RMSE {:.2f} m, and {:.2f} m by odometry alone".format(*errors))

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(*run.states[:, :2].T, "k.", markersize=3, label="Truth")
ax.plot(*track.means[:, :2].T, label="Estimate")
ax.plot(*blind.means[:, :2].T, "--", label="Odometry alone")
ax.plot(*landmarks.T, "^", label="Landmarks")
ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
figure.legend(loc="outside right")
figure.savefig("robot.png")
