"""A regression whose coefficients drift. Each reading's regressors are its context."""

import matplotlib.pyplot as plt
import numpy as np

from ssm import Filter, Gaussian, SensorModel
from ssm.filters import StandardUpdate
from ssm.models import RandomWalk


class Regression(SensorModel):
    def measure(self, states, context):
        return states @ context[:, None]

    def covariance(self):
        return [[0.3**2]]


rng, steps = np.random.default_rng(0), np.arange(200)
truth = np.column_stack((1 + np.sin(steps / 30), np.where(steps < 120, -1.0, -0.3)))
regressors = np.column_stack((np.ones(200), rng.normal(size=200)))
values = (regressors * truth).sum(axis=1) + rng.normal(0, 0.3, 200)

tracker = Filter(RandomWalk(2, density=0.003), Regression(), update=StandardUpdate())
track = tracker.smooth(Gaussian([0, 0], [10, 10]), values, contexts=regressors)
print(f"RMSE {np.sqrt(np.mean((track.means - truth) ** 2)):.3f}")

figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
for name, mean, std in zip(("Intercept", "Slope"), track.means.T, track.stds.T, strict=True):
    ax.fill_between(steps, mean - 2 * std, mean + 2 * std, alpha=0.25)
    ax.plot(steps, mean, label=name)
ax.plot(steps, truth, "k:", label=["Truth", None])
ax.set(xlabel="Step", ylabel="Coefficient")
figure.legend(loc="outside right")
figure.savefig("regression.png")
