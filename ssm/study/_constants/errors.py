"""The errors of keyframes: white noise, and in each fault source a slow error and perhaps a delay.

    S = white + D diag(v) Dᵀ

Each variance in v is that of the slow error, and more where the source seems late or wild.
"""

import numpy as np

from ssm.core.binding.sources import stray_channels
from ssm.core.sensor import SensorModel
from ssm.core.spec.sensor import fault_sources, nominal_covariance
from ssm.core.support.checks import Array
from ssm.models import DelayNoise
from ssm.study._constants.keyframes import Keyframes

SLIGHT = 3.0
"""In deviations. A shorter delay cannot be told from a slow error, and counts as one."""
PRIOR_COUNT = 10.0
"""The observations that the prior shares of delays count for."""
STRAY_SHARE = 0.25
"""The slow variance of a channel on a loop, as a share of a source's."""
OPENING = 4
"""The first reweightings hold the states on the rough path, whose filter knew the faults."""
SURE = 2.0
"""The standard errors that are taken off the slow variance, so that white noise shows none."""


def transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def applied(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


class KeyframeErrors:
    """Starts from the `gaps` that a rough path leaves, and grows from `reweigh`."""

    def __init__(self, sensor: SensorModel, frames: Keyframes, gaps: Array) -> None:
        covariance, channels = nominal_covariance(sensor), frames.readings.channels
        present, nominal = ~np.isnan(frames.readings.values), np.diagonal(covariance)[channels]
        # What a poor reading has beyond the usual noise is mostly delay, and does not average out.
        excess = (frames.variances - nominal).clip(0)
        roots = present * np.sqrt(((frames.variances - excess) / frames.counts + excess) / nominal)
        self._noise = covariance[channels[:, :, None], channels[:, None]]
        self._noise = self._noise * roots[:, :, None] * roots[:, None]
        self._noise += np.eye(channels.shape[1]) * np.where(present, 1e-9 * nominal, 1.0)[:, None]
        self._list_sources(fault_sources(sensor, len(covariance)), frames)
        squares = transposed(self._sources**2)
        total, shared = (
            squares.sum(axis=2) + 1e-300,
            squares[:, self._declared].sum(axis=1) + 1e-300,
        )

        def by_source(variances: Array) -> Array:
            return np.where(
                self._heard, applied(squares, present * variances / shared) / total, 1.0
            )

        self._unit = float(np.median((nominal / shared)[present]))
        # A reading that is known to be noisier has larger slow errors too.
        self._relative = np.where(self._heard, by_source(frames.variances) / self._unit, 1.0)
        self._lasting = self._relative * np.where(self._declared, 1.0, STRAY_SHARE)
        averaged = by_source(frames.variances / frames.counts) / self._relative
        self.white = float(np.median(averaged[self._heard]))
        """The usual variance of a source's white noise, once averaged over a keyframe."""
        shares, means, stds = map(np.ravel, DelayNoise(delay_probability=0.1).terms()[:3])
        kept = (means == 0) | (means > SLIGHT)
        self._usual = self._shares = shares[kept] / shares[kept].sum()
        self._means, self._spreads = means[kept], stds[kept] ** 2
        # At first a source is doubted by how far the path missed it.
        self.slow = min(float(np.quantile(gaps[present] ** 2, 0.7)) + self.white, 9 * self._unit)
        self._slow_std, self._corrections = 0.0, np.zeros(0)
        self._set((applied(transposed(self._sources), gaps) / total) ** 2 / 4)
        for _ in range(OPENING):
            self.reweigh(self.weights, gaps, grows=False)

    def _list_sources(self, every: Array, frames: Keyframes) -> None:
        """Cut D down to the sources that each keyframe hears."""
        channels, present = frames.readings.channels, ~np.isnan(frames.readings.values)
        sources, self.source_count = every[channels] * present[..., None], every.shape[1]
        heard = sources.any(axis=1)
        self._which = np.argsort(~heard, axis=1, kind="stable")[:, : heard.sum(axis=1).max()]
        self._sources = np.take_along_axis(sources, self._which[:, None], 2)
        # A channel on a loop can be wrong by itself, and so has a source that is never late.
        if (strays := np.isin(channels, stray_channels(every)) & present).any():
            self._sources = np.dstack([self._sources, np.eye(channels.shape[1]) * strays[:, None]])
        self._declared = np.arange(self._sources.shape[2]) < self._which.shape[1]
        self._heard = self._sources.any(axis=1)

    def _set(self, late: Array) -> None:
        self._late, self._variances = late, late + self.slow * self._lasting
        added = self._sources * self._variances[:, None] @ transposed(self._sources)
        self.weights: Array = np.linalg.inv(self._noise + added)
        """S⁻¹."""

    @property
    def sure_slow(self) -> float:
        return max(self.slow - SURE * self._slow_std, 0.0)

    def through_sources(self, loadings: Array) -> Array:
        """Return what each column of `loadings`, a row for each source, adds to each slot."""
        if len(loadings) != self.source_count:
            raise ValueError(
                f"loadings has {len(loadings)} rows, but the sensor has {self.source_count} fault "
                "sources; give a row for each"
            )
        return np.asarray(self._sources[..., self._declared] @ loadings[self._which])

    def reweigh(self, precision: Array, gaps: Array, grows: bool = True) -> None:
        """Judge each source by what the others say of its error: z, with the variance `cavity`.

        Its own variance becomes that which gives z the mean precision of the delays' terms. Their
        shares take a step of EM, and the slow variance one of Fisher scoring.
        """
        seen = precision @ self._sources
        spread = 1 / (seen * self._sources).sum(axis=1).clip(1e-30)
        z, slow = (seen * gaps[..., None]).sum(axis=1) * spread, self.slow * self._lasting
        cavity = (spread - self._variances).clip(1e-9 * spread) + slow
        unit = (self._unit + self.slow) * self._relative
        means = np.sqrt(unit)[..., None] * self._means
        totals = cavity[..., None] + unit[..., None] * self._spreads
        logs = np.log(self._shares) - ((z[..., None] - means) ** 2 / totals + np.log(totals)) / 2
        logs[:, ~self._declared] -= 1e3 * (self._means > 0)
        chances = np.exp(logs - (top := logs.max(axis=2, keepdims=True)))
        chances /= (mass := chances.sum(axis=2, keepdims=True))
        self._corrections = (top + np.log(mass))[..., 0] + (z**2 / spread + np.log(spread)) / 2

        clarity = self._heard * self._declared * unit / (unit + cavity)
        counts = np.tensordot(clarity, chances, 2) + PRIOR_COUNT * self._usual
        self._shares = counts / counts.sum()

        sound = chances[..., 0] * self._heard * self._lasting / cavity
        sway = np.sqrt(sound * self._lasting / cavity) * spread
        curvature = (sway * applied((transposed(self._sources) @ seen) ** 2, sway)).sum() + 1e-300
        better = self.slow + (sound * (z**2 / cavity - 1)).sum() / curvature
        # It grows no faster than delays are found, or it would take their place.
        self.slow = float(
            np.clip(better, self.slow / 3, self.slow + grows * (self.slow + self.white))
        )
        self._slow_std = float(np.sqrt(2 / curvature))

        wanted = (1 / (chances / (totals + means**2)).sum(axis=2) - cavity).clip(0)
        base = slow + self.white * self._relative
        # Halfway, since the sources all move at once.
        self._set((np.sqrt((self._late + base) * (wanted + base)) - base).clip(0))

    def log_likelihood(self, precision: Array, gaps: Array) -> float:
        """That of the Gaussian S, times each source's true density ÷ its Gaussian's, as in EP."""
        gaussian = np.linalg.slogdet(self.weights)[1] - (gaps * applied(precision, gaps)).sum(
            axis=1
        )
        return float(gaussian.sum() / 2 + (self._corrections * self._heard).sum())
