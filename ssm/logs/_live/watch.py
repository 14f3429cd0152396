"""Noticing when an anchor goes bad or silent, and when it is back."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from ssm.logs._tracking.result import LogTrack
from ssm.logs._wording import WARNING, shown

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

    def hear(self, time: float, fault: float) -> str | None:
        elapsed, self.heard, self.count = time - self.heard, time, self.count + 1
        self.interval += (elapsed - self.interval) / min(self.count, MISSED)
        self.blame += (fault - self.blame) * min(-math.expm1(-elapsed / SECONDS), 1 / READINGS)
        if self.silent:
            self.silent = False
            return "is heard again"
        if self.blame < SOUND if self.bad else self.blame > BAD:
            self.bad = not self.bad
            return "has gone bad, and its readings are discounted" if self.bad else "is sound again"
        return None

    def miss(self, time: float) -> str | None:
        if self.silent or time - self.heard < max(SILENCE, MISSED * self.interval):
            return None
        self.silent = self.count > MISSED
        return "has fallen silent" if self.silent else None


class Watch:
    """The health of one tag's anchors."""

    def __init__(self) -> None:
        self._anchors: dict[int, _Anchor] = {}

    def changes(self, track: LogTrack) -> Iterator[str]:
        """Yield a sentence for each change in these next epochs."""
        log = track.log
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
                    start = f"{WARNING}at" if news.startswith("has") else "At"
                    stamp = log.clock.stamps(time)[0]
                    yield f"{start} t = {stamp}, anchor {shown(log.names[index])} {news}."
