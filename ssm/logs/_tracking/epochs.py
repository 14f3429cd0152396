"""Grouping a log's rows into epochs: the readings that one filter step takes together."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import refusal
from ssm.core.support.checks import Array
from ssm.logs._limits import MAX_EPOCH_ROWS, MAX_FAULT_CELLS
from ssm.logs._log import Log
from ssm.logs._wording import option

Index = NDArray[np.signedinteger[Any]]
INSTANT = 0.05
"""Seconds within which a round of readings is taken to see the target in one place."""


class Epochs(NamedTuple):
    """Row r of the log is slot `slot[r]` of epoch `epoch[r]`, and reads channel `channel[r]`.

    A log may have millions of rows, so these three have the smallest types that hold them.
    """

    times: Array
    width: int
    epoch: Index
    slot: Index
    channel: Index
    pairs: Index | None
    """For differences: each channel's anchor and reference."""
    cycle: float
    """The usual seconds between two readings of an anchor."""

    def spread(self, values: NDArray[Any], empty: float) -> NDArray[Any]:
        """Lay out one value, or vector, for each row as (epochs, slots), flattening vectors."""
        table = np.full((len(self.times), self.width, *values.shape[1:]), empty, values.dtype)
        table[self.epoch, self.slot] = values
        return table.reshape(len(self.times), -1)


def _channels(log: Log) -> tuple[Index, Index | None]:
    if log.reference is None:
        return log.anchor.astype(np.int16), None
    count = len(log.names)
    codes = log.anchor.astype(np.int64) * count + log.reference
    used = np.bincount(codes) > 0
    channel = (np.cumsum(used) - 1).astype(np.int16)[codes]
    return channel, np.column_stack(np.divmod(np.flatnonzero(used), count))


def _next_of_channel(channel: Index) -> Index:
    """For each row, the next one of the same channel; the number of rows if there is none."""
    order = np.argsort(channel, kind="stable")
    following = np.full(len(channel), len(channel))
    same = channel[order[1:]] == channel[order[:-1]]
    following[order[:-1][same]] = order[1:][same]
    return following


def infer_epoch(log: Log) -> float:
    """Return one round of the anchors if its readings come close together, and otherwise 0."""
    following = _next_of_channel(_channels(log)[0])
    rows = np.flatnonzero(following < len(following))
    if not len(rows):
        return 0.0
    cycle = float(np.median(log.times[following[rows]] - log.times[rows]))
    span = np.median(np.diff(log.times)) * (np.median(following[rows] - rows) - 1)
    if span == 0 or (span > max(INSTANT, cycle / 4) and log.kind != "toa"):
        return 0.0
    return float(f"{cycle:.3g}")


def group(log: Log, length: float) -> Epochs:
    """Start a new epoch after `length` seconds, a pause of half that, or when a channel repeats."""
    times, count = log.times, len(log.times)
    channel, pairs = _channels(log)
    ends = _next_of_channel(channel)
    again = _next_of_channel(log.anchor[:100_000])
    waits = (times[again.clip(max=len(again) - 1)] - times[: len(again)])[again < len(again)]
    cycle = float(np.median(waits[waits > 0])) if waits.any() else 1.0
    pauses = np.flatnonzero(np.diff(times) > length / 2)
    ends[pauses] = pauses + 1
    ends = np.minimum.accumulate(ends[::-1])[::-1]
    ends = np.minimum(ends, np.searchsorted(times, times + length * (1 - 1e-6), "right"))
    starts = _follow(ends)
    sizes = np.diff(starts, append=count)
    if sizes.max() > MAX_EPOCH_ROWS:
        cause = (
            f"an epoch of {length:g} s holds {sizes.max()} rows, over the limit of {MAX_EPOCH_ROWS}"
        )
        line = log.lines[starts[sizes.argmax()]]
        raise refusal(log.source, line, cause, f"Give a shorter {option('epoch', 'SECONDS')}")
    # Every epoch takes the room of the largest, so a rare large one is split.
    if sizes.max() > (room := max(16, 4 * count // len(starts))):
        starts = _follow(np.minimum(ends, np.arange(count) + room))
        sizes = np.diff(starts, append=count)
    sources = len(log.names) + (0 if pairs is None else len(pairs))
    if len(starts) * sources > MAX_FAULT_CELLS:
        cause = f"{len(starts):,} epochs by {sources} anchors and pairs exceed {MAX_FAULT_CELLS:,}"
        raise refusal(log.source, None, cause, "Split the log in time")
    epoch, slot = np.arange(len(starts), dtype=np.int32).repeat(sizes), np.empty(count, np.int16)
    order = np.argsort(epoch * (np.int64(channel.max()) + 1) + channel, kind="stable")
    slot[order] = np.arange(count) - starts[epoch]
    # The middle row's own stamp, so that the output spells a time the log has.
    return Epochs(times[starts + sizes // 2], int(sizes.max()), epoch, slot, channel, pairs, cycle)


def _follow(ends: Index) -> Index:
    starts, row = np.zeros(len(ends), bool), 0
    while row < len(ends):
        starts[row], row = True, ends.item(row)
    return np.flatnonzero(starts)
