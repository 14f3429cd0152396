"""Rows that say nothing new: a device repeating its last value, or giving one that cannot be."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.support.checks import Array
from ssm.logs._log import Log
from ssm.logs._tracking.diagnostics import Code, Diagnostic
from ssm.logs._tracking.epochs import Index
from ssm.logs._wording import listed

FINE = 3.0
"""Readings that usually change by this many steps of their resolution repeat by chance at most an
eighth of the time, if the changes are normal."""
HELD_SHARE, FROZEN_RUN = 0.2, 20
"""What chance then cannot explain: such a share of repeats in a channel, or so many running."""


class Stale(NamedTuple):
    unused: NDArray[np.bool_]
    broken: NDArray[np.bool_]
    """The unused rows that count as faults."""
    diagnostics: list[Diagnostic]


def stale_rows(log: Log, channel: Index) -> Stale:
    order = np.argsort(channel.astype(np.int16), kind="stable")
    held, frozen = np.zeros((2, len(order)), bool)
    if log.kind != "toa":  # Arrival times may count from the first, whose 0 then repeats.
        held[order], frozen[order] = _repeats(log.values[order], channel[order])
    notes = []
    if (held & ~frozen).any():
        notes.append(Code.REPEATS(share=(held & ~frozen).mean()))
    if frozen.any():
        notes.append(_frozen_warning(log, frozen))
    broken = frozen
    if log.kind == "range":  # The reader has warned of these.
        negative = np.bincount(log.anchor, log.values < 0) > 0.9 * np.bincount(log.anchor)
        broken = frozen | (negative[log.anchor] & (2 * negative.sum() < len(negative)))
    return Stale(held | broken, broken, notes)


def _repeats(values: Array, channel: Index) -> tuple[NDArray[np.bool_], ...]:
    """Return which rows, sorted by channel, are held; and which in a run far beyond the usual."""
    repeats, steps = _changes(values, channel)
    if not repeats.any() or len(steps) < FROZEN_RUN or np.median(steps) < 0.99 * FINE * steps.min():
        return (np.zeros(len(values), bool),) * 2
    lengths = np.diff(np.flatnonzero(np.append(~repeats, True)))
    frozen = repeats & np.repeat(lengths > FROZEN_RUN * np.quantile(lengths, 0.75), lengths)
    counts = np.bincount(channel)
    shares = np.bincount(channel[repeats & ~frozen], minlength=len(counts)) / counts.clip(1)
    return frozen | (repeats & (shares > HELD_SHARE)[channel]), frozen


def _changes(values: Array, channel: Index) -> tuple[NDArray[np.bool_], Array]:
    """Return which rows repeat their channel's last value, and how far some of the others go."""
    same = channel[1:] == channel[:-1]
    with np.errstate(invalid="ignore", over="ignore"):
        changes = np.diff(values)
    moved = np.flatnonzero(same & (changes != 0) & ~np.isnan(changes))[:200_000]
    return np.append(False, same & (changes == 0)), np.abs(changes[moved])


def _frozen_warning(log: Log, frozen: NDArray[np.bool_]) -> Diagnostic:
    ends = [end for end in (log.anchor, log.reference) if end is not None]
    anchors = np.concatenate(ends)
    shares = np.bincount(anchors, np.tile(frozen, len(ends))) / np.bincount(anchors).clip(1)
    # A frozen anchor stops all its differences, and only some of each partner's.
    names = [log.names[j] for j in np.flatnonzero(shares > np.max(shares) * 0.75 * (len(ends) - 1))]
    first, last = log.clock.stamps(log.times[np.flatnonzero(frozen)[[0, -1]]])
    return Code.FROZEN(listed(names), first=first, last=last, rows=frozen.sum())
