"""Noticing when an anchor goes bad or silent, and when it is back."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from ssm.logs._tracking.diagnostics import Code, Diagnostic
from ssm.logs._tracking.doubts import LONG_MISS, divergence, evidence_of
from ssm.logs._tracking.problem import Options
from ssm.logs._tracking.result import LogTrack
from ssm.logs._wording import shown

SECONDS, READINGS = 1.0, 4
"""An anchor's fault probability is averaged over this long, or this many readings if that is more,
so that a lone outlier is no news."""
BAD, SOUND = 0.6, 0.2
"""Far apart, so that an anchor on the edge is not reported over and over."""
SILENCE, MISSED = 5.0, 20
"""An anchor is silent after these seconds, and this many of its usual intervals."""


@attrs.define
class _Anchor:
    heard: float
    interval: float = 0.0
    count: int = 0
    blame: float = 0.0
    bad: bool = False
    silent: bool = False

    def hear(self, time: float, fault: float) -> Code | None:
        elapsed, self.heard, self.count = time - self.heard, time, self.count + 1
        self.interval += (elapsed - self.interval) / min(self.count, MISSED)
        self.blame += (fault - self.blame) * min(-math.expm1(-elapsed / SECONDS), 1 / READINGS)
        if self.silent:
            self.silent = False
            return Code.HEARD_AGAIN
        if self.blame < SOUND if self.bad else self.blame > BAD:
            self.bad = not self.bad
            return Code.GONE_BAD if self.bad else Code.SOUND_AGAIN
        return None

    def miss(self, time: float) -> Code | None:
        if self.silent or time - self.heard < max(SILENCE, MISSED * self.interval):
            return None
        self.silent = self.count > MISSED
        return Code.SILENT if self.silent else None


class Silence:
    """Notices, by the machine's clock, when no reading comes at all."""

    def __init__(self) -> None:
        self._heard: float | None = None
        self._longest, self._told = 0.0, False

    def change(self, now: float, heard: bool) -> Diagnostic | None:
        """A pause as long as an earlier one is no news: hydrophones wait for each ping."""
        since, self._heard = self._heard or now, now if heard else self._heard or now
        told, self._told = self._told, not heard and now - since > max(SILENCE, 2 * self._longest)
        if heard:
            self._longest = max(
                min(now - since, 2 * max(self._longest, SILENCE)), 0.9 * self._longest
            )
        if told == self._told:
            return None
        return Code.NOTHING_HEARD(seconds=now - since) if self._told else Code.READINGS_AGAIN()


class Watch:
    """The health of one tag's anchors, and of its track."""

    def __init__(self) -> None:
        self._anchors: dict[int, _Anchor] = {}
        self._recent, self._diverged = np.empty((0, 4)), False

    def changes(self, track: LogTrack, options: Options) -> Iterator[Diagnostic]:
        """Yield each change in these next epochs."""
        log = track.log
        rows = np.vstack([self._recent, evidence_of(track)])
        found, self._recent = divergence(track, rows, options), rows[-LONG_MISS:]
        if found and not self._diverged:
            yield found
        self._diverged = found is not None
        for time, faults in zip(track.times.tolist(), track.faults, strict=True):
            for index in np.flatnonzero(~np.isnan(faults)).tolist():
                if index not in self._anchors:
                    self._anchors[index] = _Anchor(time)
            for index, anchor in self._anchors.items():
                fault = float(faults[index])
                if math.isnan(fault):  # Satellites set.
                    news = None if log.positions is None else anchor.miss(time)
                else:
                    news = anchor.hear(time, fault)
                if news:
                    yield news(shown(log.names[index]), time=log.clock.stamps(time)[0])
