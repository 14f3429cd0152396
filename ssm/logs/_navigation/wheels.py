"""Odometry as an aid."""

from collections.abc import Iterator
from typing import ClassVar, Self

import attrs
import numpy as np
from scipy.spatial.transform import Rotation

from ssm import Gaussian, Track
from ssm.core.support.checks import Array
from ssm.logs._aiding.read import Odometry
from ssm.logs._navigation.aid import Aid, Level, increments, other_unit, summed
from ssm.logs._tracking.diagnostics import Code, Diagnostic
from ssm.logs._tracking.epochs import Index
from ssm.models import Unicycle

MISREAD = 1.25
"""A scale beyond this, either way, is more than worn tyres."""


@attrs.frozen(eq=False, kw_only=True)
class Wheels(Aid):
    LEVELS: ClassVar = {
        "slip": Level(1e-3, 1e-5, 0.3),
        "heading_density": Level(1e-5, 1e-7, 0.03),
        "skid": Level(1e-4, 1e-5, 0.1),
        "slope_density": Level(1e-6, 1e-8, 1e-3),
    }
    LONGEST, LAG_STEP = 0.3, 0.1

    @classmethod
    def of(cls, odometry: Odometry, axes: Array) -> Self:
        samples = np.column_stack([odometry.speeds, odometry.turn_rates])
        return cls(
            name="odometry",
            times=odometry.times,
            totals=summed(increments(odometry.times, samples)),
            axes=axes,
            doubtful_unit=other_unit(odometry.guessed_unit),
        )

    def _gained(self, before: Array, after: Array) -> Array:
        return np.asarray((after - before) * [1.0, self.rate_factor])

    def readings(self, unusual: bool) -> list[Self]:
        """With z down, or with a compass's habits, turns count clockwise."""
        ways = [] if unusual else super().readings(unusual)
        return ways + [attrs.evolve(way, rate_factor=-way.rate_factor) for way in ways]

    @property
    def own(self) -> Index:
        return np.delete(np.arange(len(self.dynamics().names)), self.dynamics().position)

    def dynamics(self) -> Unicycle:
        return Unicycle(len(self.axes), axes=self.axes, **self.levels)

    def starts(self, motion: Gaussian, time: float) -> list[Gaussian]:
        return [self.dynamics().prior(Gaussian(motion.mean[::2], motion.cov[::2, ::2]))]

    @property
    def _forward(self) -> slice:
        return slice(1, 2 * len(self.axes), 2)

    def _level(self, track: Track) -> Array:
        """Return the forward vector in the level plane, as complex numbers."""
        return np.asarray(track.means[:, self._forward] @ self.axes[:2].T @ [1, 1j])

    def heading_stds(self, track: Track) -> Array:
        covs = self.axes[:2] @ track.covs[:, self._forward, self._forward] @ self.axes[:2].T
        spreads: Array = np.sqrt(np.trace(covs, axis1=1, axis2=2))
        return np.arctan2(spreads, np.abs(self._level(track)))

    def velocities(self, track: Track) -> Array:
        bias, scale, ahead, left = track.means[:, 2 * len(self.axes) :].T[:4]
        speed, rate = self.around(track.times).T
        swing = 1j * (scale * rate - bias) * (ahead + 1j * left) * self._level(track)
        straight = speed[:, None] * track.means[:, self._forward]
        return np.asarray(straight + np.column_stack([swing.real, swing.imag]) @ self.axes[:2])

    def attitudes(self, track: Track) -> Array:
        frame = Rotation.from_matrix(self.axes.T if len(self.axes) == 3 else np.eye(3))
        turns = Rotation.from_rotvec(np.outer(np.angle(self._level(track)), [0, 0, 1]))
        return np.asarray((frame * turns).as_quat())

    def _scale(self, track: Track) -> float:
        return float(np.median(np.abs(self._level(track))))

    def doubts(self, track: Track) -> Iterator[Diagnostic]:
        if not 1 / MISREAD < (scale := self._scale(track)) < MISREAD:
            yield Code.AID_SCALE(scale=scale)

    def findings(self, track: Track) -> Iterator[str]:
        yield f"true speeds are {self._scale(track):.3f} times its own"
        yield f"its turn rate has a bias of {track.means[-1, 2 * len(self.axes)]:+.4f} rad/s"
