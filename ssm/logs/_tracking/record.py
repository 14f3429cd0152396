"""A log as a filter takes it: a row for each epoch."""

import functools
import math
import unicodedata
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm import SparseReadings
from ssm.core.support.checks import Array
from ssm.logs._log import Log
from ssm.logs._tracking.epochs import Epochs, Index
from ssm.sensors import TDOA, TOA, Pseudorange, Range

Sensor = Range | TDOA | Pseudorange
CHANNEL_SHARE = 0.25
"""A difference's own variance, as a share of one arrival's. It keeps a ring's R invertible."""
MOST_SYSTEMS = 12
ORBIT = 6.5e6
"""Metres from the origin beyond which transmitters are satellites, in the turning Earth's frame."""


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Record:
    """With a `height`, anchors in 3-D track a target in 2-D."""

    kind: str
    times: Array
    readings: SparseReadings
    """Its variances, if any, are those for a sigma of 1."""
    anchors: Array
    """All zero where each reading brings its own."""
    pairs: Index | None
    in_orbit: bool
    cycle: float
    """The usual seconds between two readings of an anchor."""
    systems: tuple[str, ...]
    """Each satellite's constellation. Empty strings for anchors."""
    typical_sigma: float | None
    """Of the log's own sigma column, if that weighs the rows."""
    present: Index
    """The anchors that the log has rows of. A live log names others too."""
    cn0: Array | None
    """By slot."""
    turned: bool = False
    """Whether the satellites' positions already allow for the Earth's turn during the flight."""
    height: float | None = None
    offset: float = 0.0
    scale: float = 1.0
    """These two mend a gross mistake. A calibration comes on top."""

    @property
    def dims(self) -> int:
        return int(self.anchors.shape[1]) - (self.height is not None)

    @functools.cached_property
    def places(self) -> Array:
        """The anchors that are heard, or some of the transmitters, on the axes that are tracked."""
        moving = self.readings.anchors
        if moving is not None:
            return moving[:1000][~np.isnan(self.readings.values[:1000])][:, : self.dims]
        return self.anchors[self.present, : self.dims]

    @functools.cached_property
    def constellations(self) -> Index:
        """The `systems`, numbered as they first appear."""
        numbers: dict[str, int] = {}
        return np.array([numbers.setdefault(system, len(numbers)) for system in self.systems])

    @functools.cached_property
    def determined(self) -> bool:
        """Whether an epoch usually has more readings than the position has coordinates."""
        return bool((~np.isnan(self.readings.values[:1000])).sum(axis=1).mean() >= self.dims + 1)

    @property
    def radius(self) -> float:
        return math.sqrt(self.places.var(axis=0).sum()) or 1.0

    def sensor(
        self,
        sigma: float,
        *,
        common: float = 0.0,
        scale: float = 1.0,
        offsets: ArrayLike = 0.0,
        systems: ArrayLike = 0.0,
        squared_height: float | None = None,
    ) -> Sensor:
        """The keywords are its constants. Anchors and systems beyond those given have none."""
        anchors, height, count = self.anchors, self.height, len(self.anchors)
        if squared_height is not None:
            anchors, height = np.pad(anchors, [(0, 0), (0, 1)]), math.sqrt(max(squared_height, 0))
        offsets, systems = (np.r_[each, np.zeros(count)] for each in (offsets, systems))
        shared: dict[str, Any] = {
            "height": height,
            "offsets": self.offset + common + offsets[:count] + systems[self.constellations],
            "scale": self.scale * scale,
        }
        if self.kind == "pseudorange":
            return Pseudorange(
                anchors, sigma**2, earth_rotation=self.in_orbit and not self.turned, **shared
            )
        if self.pairs is None:
            return (TOA if self.kind == "toa" else Range)(anchors, sigma**2, **shared)
        shared |= {"pairs": self.pairs, "channel_variance": CHANNEL_SHARE * sigma**2}
        return TDOA(anchors, sigma**2, **shared)

    def rows(self, rows: slice | NDArray[Any]) -> Self:
        cn0 = None if self.cn0 is None else self.cn0[rows]
        return attrs.evolve(self, times=self.times[rows], readings=self.readings[rows], cn0=cn0)

    def ends(self) -> list[Index]:
        """Return the anchor of each slot, and for differences the reference of each too."""
        channels = self.readings.channels
        return [channels] if self.pairs is None else [end[channels] for end in self.pairs.T]

    def heard(self) -> Index:
        """Return how many readings each anchor has a part in."""
        present = ~np.isnan(self.readings.values)
        anchors = np.concatenate([end[present] for end in self.ends()])
        return np.bincount(anchors, minlength=len(self.anchors))

    def by_channel(self) -> tuple[Index, Index]:
        """Return the rows and slots of all readings, sorted by channel and then time."""
        row, slot = np.nonzero(np.abs(self.readings.values) < 1e100)
        order = np.argsort(self.readings.channels[row, slot], kind="stable")
        return row[order], slot[order]

    def among(self, anchors: Index) -> Self:
        """Return the readings of these anchors alone, which are numbered anew, in that order."""
        numbers = np.full(len(self.anchors), -1)
        numbers[anchors] = np.arange(len(anchors))
        kept = np.all([numbers[end] >= 0 for end in self.ends()], axis=0)
        kept &= ~np.isnan(self.readings.values)
        channels, pairs = numbers, None
        if self.pairs is not None:
            used = np.bincount(self.readings.channels[kept], minlength=len(self.pairs)) > 0
            channels, pairs = np.cumsum(used) - 1, numbers[self.pairs[used]]
        values = np.where(kept, self.readings.values, np.nan)
        readings = attrs.evolve(
            self.readings, values=values, channels=channels[self.readings.channels]
        )
        own: dict[str, Any] = {
            "anchors": self.anchors[anchors],
            "present": np.arange(len(anchors)),
            "systems": tuple(self.systems[j] for j in anchors),
        }
        return attrs.evolve(self, readings=readings, pairs=pairs, **own)

    def without_idle_pairs(self) -> Self:
        """A fix costs as much for a pair that these rows lack as for one that they have."""
        if self.pairs is None or np.isnan(self.readings.values).all():
            return self
        return attrs.evolve(self.among(np.arange(len(self.anchors))), present=self.present)


def evenly(count: int, share: float) -> NDArray[np.bool_]:
    """Choose a share of some rows. The golden ratio falls in step with no round of the anchors."""
    return np.arange(count) * (5**0.5 - 1) / 2 % 1 < share


def row_factor(kind: str) -> float:
    """Return the deviation of one row, for a sigma of 1."""
    return math.sqrt(2 + CHANNEL_SHARE) if kind == "tdoa" else 1.0


def systems_of(log: Log) -> tuple[str, ...]:
    """Return each name's constellation: as a column gives it, or as RINEX does, by its letter."""
    labels = [name.rstrip("0123456789") * (log.kind == "pseudorange") for name in log.names]
    if log.systems is not None:
        for anchor, row in zip(*np.unique(log.anchor, return_index=True), strict=True):
            spelled = unicodedata.normalize("NFKC", str(log.systems[row])).upper()
            labels[anchor] = "".join(filter(str.isalnum, spelled)) or labels[anchor]
    # Names that are each a word of their own say nothing of it.
    return tuple(labels) if len(set(labels)) <= MOST_SYSTEMS else ("",) * len(labels)


def record_of(log: Log, epochs: Epochs, unused: NDArray[np.bool_], typical: float | None) -> Record:
    """Lay out the log without its `unused` rows; and with its own sigmas, if one is `typical`."""
    places, shape = log.transmitters, (len(epochs.times), epochs.width, -1)
    variances = None
    if typical and log.sigmas is not None:
        variances = epochs.spread((log.sigmas * row_factor(log.kind) / typical) ** 2, 1.0)
    readings = SparseReadings(
        epochs.spread(np.where(unused, np.nan, log.values), np.nan),
        epochs.spread(epochs.channel, 0),
        variances=variances,
        anchors=None if places is None else epochs.spread(places, np.nan).reshape(shape),
    )
    return Record(
        kind=log.kind,
        times=epochs.times,
        readings=readings,
        anchors=np.zeros((len(log.names), 3)) if log.positions is None else log.positions,
        pairs=epochs.pairs,
        cycle=epochs.cycle,
        systems=systems_of(log),
        typical_sigma=typical,
        present=np.flatnonzero(
            np.bincount(log.anchor if epochs.pairs is None else epochs.pairs.ravel())
        ),
        cn0=None if log.cn0 is None else epochs.spread(log.cn0, np.nan),
        turned=log.satellite_frame == "reception",
        in_orbit=places is not None
        and bool(np.median(np.linalg.norm(places[:100], axis=1)) > ORBIT),
    )
