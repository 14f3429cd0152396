"""What tracking needs of any source of aiding."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import attrs
import numpy as np

from ssm import DynamicsModel, Gaussian, Track
from ssm.core.support.checks import Array
from ssm.logs._tracking.diagnostics import Diagnostic
from ssm.logs._tracking.epochs import Index

GAP, GAP_SAMPLES = 0.5, 5
"""A silence longer than these seconds, and these usual steps, is not bridged."""
SETTLED = 0.25
"""In radians: a heading this sure is known."""


class Level(NamedTuple):
    """A noise density: where its search starts, and the bounds beyond which it is no aid."""

    usual: float
    low: float
    high: float


@attrs.frozen(eq=False, kw_only=True)
class Aid(ABC):
    """Samples of a control, and the model that they move.

    Its state starts with a pair for each coordinate of the position, as the unaided one does.
    """

    LEVELS: ClassVar[dict[str, Level]]
    LONGEST: ClassVar[float]
    """The seconds over which its mean may stand for a control."""
    LAG_STEP: ClassVar[float]

    name: str
    times: Array
    totals: Array
    """The samples' integrals up to each time, a row for each."""
    axes: Array
    """Rows: the track's level directions, and then up if it has three."""
    doubtful_unit: float | None
    """What the rates would be multiplied by, if they were in the other unit."""
    levels: dict[str, float] = attrs.field()
    lag: float = 0.0
    """The seconds by which its stamps are late."""
    rate_factor: float = 1.0

    @levels.default
    def _usual(self) -> dict[str, float]:
        return {name: level.usual for name, level in self.LEVELS.items()}

    @property
    @abstractmethod
    def own(self) -> Index:
        """The components of its state of which an unaided track says nothing."""

    @abstractmethod
    def dynamics(self) -> DynamicsModel: ...

    @abstractmethod
    def starts(self, motion: Gaussian, time: float) -> list[Gaussian]:
        """Return priors that between them cover every heading, given the unaided `motion`."""

    @abstractmethod
    def heading_stds(self, track: Track) -> Array: ...

    @abstractmethod
    def velocities(self, track: Track) -> Array:
        """Return the antenna's."""

    @abstractmethod
    def attitudes(self, track: Track) -> Array:
        """Return quaternions, x, y, z and w, that turn the body's axes into the track's."""

    @abstractmethod
    def findings(self, track: Track) -> Iterator[str]:
        """Yield what was learned of the instrument, as phrases."""

    @abstractmethod
    def _gained(self, before: Array, after: Array) -> Array:
        """Return the control's integral between two rows of the `totals`."""

    def doubts(self, track: Track) -> Iterator[Diagnostic]:
        """Yield the findings that are too large to be an instrument's errors."""
        yield from ()

    def readings(self, unusual: bool) -> list[Self]:
        """Return the ways in which the file might be meant: the usual ones, or the others."""
        factors = [1.0] if self.doubtful_unit is None else [1.0, self.doubtful_unit]
        return [attrs.evolve(self, rate_factor=factor) for factor in factors]

    def loosened(self, to: str = "usual") -> Self:
        """Return it no more precise than is "usual", or than its "high" bounds."""
        levels = {k: max(value, getattr(self.LEVELS[k], to)) for k, value in self.levels.items()}
        return attrs.evolve(self, levels=levels)

    def mean(self, starts: Array, stops: Array) -> Array:
        """Return the control for each interval. Beyond the samples, the nearest one holds."""
        first, last = self.times[[0, -1]]
        stops = (stops + self.lag).clip(first + 1e-4, last)
        starts = (starts + self.lag).clip(first, stops - 1e-4)
        before, after = (
            np.column_stack([np.interp(moments, self.times, total) for total in self.totals])
            for moments in (starts, stops)
        )
        return np.asarray(self._gained(before, after) / (stops - starts)[:, None])

    def controls(self, times: Array) -> Array:
        """Return a row for the way to each time. Rows of one time share theirs."""
        return self.mean(times[(np.searchsorted(times, times) - 1).clip(0)], times)

    def around(self, times: Array) -> Array:
        return self.mean(times - self.LONGEST / 4, times + self.LONGEST / 4)

    def spans(self) -> list[tuple[float, float]]:
        """Return the stretches of time that the samples cover."""
        steps = np.diff(self.times)
        gap = max(GAP, GAP_SAMPLES * float(np.median(steps)))
        breaks = np.flatnonzero(steps > gap)
        firsts, lasts = self.times[np.r_[0, breaks + 1]], self.times[np.r_[breaks, -1]]
        return list(zip(firsts - gap / 2, lasts + gap / 2, strict=True))


def increments(times: Array, samples: Array) -> Array:
    """Return the integral over each step between samples, by the trapezoid rule."""
    return np.asarray(np.diff(times)[:, None] * (samples[1:] + samples[:-1]) / 2)


def summed(*parts: Array) -> Array:
    """Return the `totals` of increments."""
    return np.pad(np.hstack(parts).T.cumsum(axis=1), [(0, 0), (1, 0)])


def replaced(belief: Gaussian, components: Index, part: Gaussian) -> Gaussian:
    """The components must be independent of the rest."""
    mean, cov = belief.mean.copy(), belief.cov.copy()
    mean[components], cov[np.ix_(components, components)] = part.mean, part.cov
    return Gaussian(mean, cov)


def other_unit(guessed: str | None) -> float | None:
    return {None: None, "deg/s": math.degrees(1), "rad/s": math.radians(1)}[guessed]
