"""Your own dynamics: a pendulum, first in plain NumPy and then compiled."""

import numpy as np

from ssm import DynamicsModel, Filter, Gaussian, compiled
from ssm.filters import EMORF2
from ssm.sensors import LinearSensor
from ssm.study import Outliers, Scenario, rmse, simulate
from ssm.testing import check_dynamics


class Pendulum(DynamicsModel):
    names = ("angle", "rate")
    angles = (0,)

    def __init__(self, length, torque_density):
        self.length, self.torque_density = length, torque_density

    def propagate(self, states, dt, control=None):
        rate = states[:, 1] - dt * 9.81 / self.length * np.sin(states[:, 0])
        return np.column_stack((states[:, 0] + dt * rate, rate))

    def process_noise(self, dt):
        return self.torque_density * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


pendulum, encoder = Pendulum(length=1.0, torque_density=0.01), LinearSensor([[1, 0]], 0.05**2)
check_dynamics(pendulum, dt=0.02, uneven=True)

released, times = Gaussian([2.5, 0], [0.01, 0.01]), 0.02 * np.arange(300)
run = simulate(Scenario(pendulum, encoder, released, times=times, noise=Outliers(0.1, size=1.0)))

tracker = Filter(pendulum, encoder, update=EMORF2())
track = tracker.run(run.prior, run.readings, times=times)
smoothed = tracker.smooth(run.prior, run.readings, times=times)
print(f"RMSE {rmse(track, run.states):.3f}, smoothed {rmse(smoothed, run.states):.3f}")
assert rmse(smoothed, run.states) < rmse(track, run.states) < 0.15

# The one step to compiled code; the same as writing @compiled above the class.
fast = compiled(Pendulum)(length=1.0, torque_density=0.01)
check_dynamics(fast, dt=0.02)  # This now compares the compiled methods with the plain ones, too.

live = Filter(fast, encoder, update=EMORF2()).stream(run.prior)
for time, reading in zip(times, run.readings, strict=True):
    live.step(time, reading)
assert np.allclose(live.state.mean, track.means[-1])
