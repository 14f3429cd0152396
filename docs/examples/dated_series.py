"""A level that is read on working days, with a gap: fitted, smoothed and forecast by date."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ssm import Filter, Gaussian
from ssm.filters import StandardUpdate
from ssm.models import RandomWalk
from ssm.sensors import LinearSensor
from ssm.study import fit

rng, days = np.random.default_rng(0), pd.date_range("2025-01-01", "2025-08-31", tz="Europe/Berlin")
truth = pd.Series(20 + rng.normal(0, 0.5, len(days)).cumsum(), days)
series = truth + rng.normal(0, 1, len(days))
series = series[(days.day_of_week < 5) & ~days.month.isin([4, 8])]


def level(daily, noise):
    return Filter(RandomWalk(1, daily / 86400), LinearSensor(1, noise), update=StandardUpdate())


prior = Gaussian(20, 100)
found = fit(level, {"daily": 1, "noise": 1}, prior, series)
for name, value in found.parameters.items():
    print(f"{name} variance {value:.2f} ± {found.standard_errors[name]:.2f}")

frame = found.filter.smooth(prior, series.reindex(days)).to_frame()  # A row for every day.
print(f"RMSE {np.sqrt(((frame.x0 - truth) ** 2).mean()):.2f}")

figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
mean, band = frame.x0, 2 * frame.x0_std
ax.fill_between(days, mean - band, mean + band, alpha=0.25, label="±2σ")
ax.plot(mean, label="Smoothed")
ax.plot(series, "k.", markersize=3, label="Readings")
ax.set(ylabel="Level")
ax.tick_params(axis="x", labelsize=8)
figure.legend(loc="outside right")
figure.savefig("dated_series.png")
