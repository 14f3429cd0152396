"""The attitude of a tumbling body, from a gyro and the directions of gravity and the field."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

from ssm import DynamicsModel, Filter, Gaussian, SensorModel
from ssm.filters import StandardUpdate
from ssm.study import Scenario, rmse, simulate

DIRECTIONS = np.array([[0, 0, 1], [0.8, 0, -0.6]])


class Gyro(DynamicsModel):
    rotations = (0,)

    def propagate(self, states, dt, control):
        return (Rotation.from_rotvec(states) * Rotation.from_rotvec(dt * control)).as_rotvec()

    def process_noise(self, dt):
        return 0.01**2 * dt * np.eye(3)


class TwoVectors(SensorModel):
    def measure(self, states):
        to_body = Rotation.from_rotvec(states).inv()
        return np.hstack([to_body.apply(direction) for direction in DIRECTIONS])

    def covariance(self):
        return 0.05**2 * np.eye(6)


times = 0.1 * np.arange(1, 201)
rates = np.column_stack((np.sin(times / 2), np.full(200, 1.5), np.cos(times / 3)))
given = {"times": times, "start": 0, "controls": rates}
run = simulate(Scenario(Gyro(), TwoVectors(), Gaussian([0, 0, 0], [0.1] * 3), **given))

track = Filter(Gyro(), TwoVectors(), update=StandardUpdate()).run(run.prior, run.readings, **given)
print(f"RMSE {np.degrees(rmse(track, run.states)):.2f}° about each axis")

truth = Rotation.from_rotvec(run.states.copy())
alone = [Rotation.align_vectors(DIRECTIONS, row.reshape(2, 3).copy())[0] for row in run.readings]
figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
for found, style, label in (
    (Rotation.concatenate(alone), "C1.", "Vectors alone"),
    (Rotation.from_rotvec(track.means), "C0-", "With the gyro"),
):
    ax.plot(times, np.degrees((found.inv() * truth).magnitude()), style, label=label)
ax.set(xlabel="Time (s)", ylabel="Error (°)", ylim=0)
figure.legend(loc="outside right")
figure.savefig("attitude.png")
