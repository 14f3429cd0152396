"""Mending a gross mistake in how a log and its anchors go together, and saying so."""

import attrs
import numpy as np

from ssm import SparseReadings
from ssm.logs._log import Log
from ssm.logs._tracking.diagnostics import Code, Diagnostic
from ssm.logs._tracking.epochs import Index
from ssm.logs._tracking.record import Record
from ssm.logs._wording import option, point, shown
from ssm.sensors import Mistake, check_survey

SNAPSHOTS, MOST_ANCHORS = 120, 24
"""The survey is checked on this many epochs, and for this many of the anchors most heard."""
_UNITS = {"mm": 1000.0, "cm": 100.0, "ft": 1 / 0.3048, "in": 1 / 0.0254}


def find_mistake(record: Record, sigma: float) -> tuple[Mistake, Index] | None:
    """Return the mistake, if there is one, and which of the record's anchors its sensor has."""
    if record.kind == "pseudorange":
        return None
    heard = record.heard()
    used = np.sort(np.argsort(-heard, kind="stable")[: min(np.count_nonzero(heard), MOST_ANCHORS)])
    part = record.among(used)
    if np.isnan(part.readings.values).all():
        return None
    mistake = check_survey(part.sensor(sigma), _snapshots(part))
    return (mistake, used) if mistake else None


def _snapshots(record: Record) -> SparseReadings:
    """Return readings from all along the record, with each channel brought to the row's time."""
    rows = np.unique(np.linspace(0, len(record.times) - 1, SNAPSHOTS).astype(int))
    if record.kind == "toa":
        return record.readings[rows]
    row, slot = record.by_channel()
    times, values = record.times[row], record.readings.values[row, slot]
    channels = record.readings.channels[row, slot]
    moments, heard = record.times[rows], np.unique(channels)
    table = np.full((len(rows), max(len(heard), 1)), np.nan)
    for column, channel in enumerate(heard):
        own, read = times[channels == channel], values[channels == channel]
        after = np.searchsorted(own, moments).clip(0, len(own) - 1)
        gap = own[after] - own[(after - 1).clip(0)]
        close = (own[after] == moments) | (
            (own[after] > moments) & (after > 0) & (gap <= 2.5 * np.median(gap))
        )
        table[close, column] = np.interp(moments[close], own, read)
    slots = np.argsort(np.isnan(table), axis=1, kind="stable")[:, : 2 * MOST_ANCHORS]
    return SparseReadings(np.take_along_axis(table, slots, 1), np.append(heard, 0)[slots])


def repaired(record: Record, mistake: Mistake, used: Index) -> Record:
    anchors, sensor = record.anchors.copy(), mistake.sensor
    anchors[used] = sensor.anchors
    return attrs.evolve(
        record, anchors=anchors, offset=float(sensor.offsets[0]), scale=sensor.scale
    )


def suspects(log: Log, mistake: Mistake, used: Index) -> tuple[str, ...]:
    return tuple(dict.fromkeys(log.names[used[j]] for group in mistake.anchors for j in group))


def warning(log: Log, mistake: Mistake, used: Index, mended: bool) -> Diagnostic:
    """Name the mistake, what to do about it, and what the track assumes."""
    assert log.positions is not None
    sensor, groups = mistake.sensor, [[log.names[used[j]] for j in g] for g in mistake.anchors]
    if mistake.kind == "sign":
        cause = "the differences fit only with the opposite sign (ours are anchor minus reference)"
        remedy = "Exchange the two columns with --column anchor=HEADER --column reference=HEADER"
    elif mistake.kind == "unit":
        cause = (
            f"the readings are {sensor.scale:.3g} times the distances between the anchors' places"
        )
        remedy = f"Check the unit of each file{_unit_flag(sensor.scale)}"
        if log.kind != "range" and sensor.scale < 0.02:
            remedy += f". If the readings are times, give the signal's {option('speed', 'M/S')}"
    elif mistake.kind == "offset":
        cause = f"every range has an offset of {sensor.offsets[0]:+.3g} m"
        remedy = f"Check the antenna delay; if the offset changes, give {option('kind', 'toa')}"
    elif mistake.kind == "swapped":
        pairs = ", or equally of ".join(" and ".join(map(shown, pair)) for pair in groups)
        cause = f"the ids of anchors {pairs} seem to be swapped"
        remedy = "Correct the file of --anchors"
    else:
        anchor = mistake.anchors[0][0]
        said, seen = log.positions[used[anchor]], sensor.anchors[anchor]
        cause = (
            f"anchor {shown(groups[0][0])} seems to be at {point(seen)}, "
            f"{np.linalg.norm(seen - said):.2f} m from its surveyed {point(said)}"
        )
        remedy = "Measure it again, and correct the file of --anchors"
    code = Code.ANCHOR_MOVED if mistake.kind == "misplaced" else Code.MISTAKE_MENDED
    return (code if mended else Code.MISTAKE)(mistake.kind, cause=cause, remedy=remedy)


def _unit_flag(scale: float) -> str:
    for flag, factor in (("unit", scale), ("anchors-unit", 1 / scale)):
        for unit, size in _UNITS.items():
            if abs(factor / size - 1) < 0.1:
                return f"; --{flag} {unit} would fit"
    return ", and give --unit or --anchors-unit"
