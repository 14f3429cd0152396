"""Mending a gross mistake in how a log and its anchors go together, and saying so."""

import attrs
import numpy as np

from ssm.logs._log import Log
from ssm.logs._tracking.epochs import Index
from ssm.logs._tracking.excerpts import snapshots
from ssm.logs._tracking.record import Record
from ssm.logs._wording import WARNING, option, shown
from ssm.sensors import Mistake, check_survey

_UNITS = {"mm": 1000.0, "cm": 100.0, "ft": 1 / 0.3048, "in": 1 / 0.0254}


def find_mistake(part: Record, sigma: float) -> Mistake | None:
    if part.kind == "pseudorange":
        return None
    return check_survey(part.sensor(sigma), snapshots(part))


def repaired(record: Record, mistake: Mistake, used: Index) -> Record:
    """`used` says which of the record's anchors the mistake's sensor has."""
    anchors, sensor = record.anchors.copy(), mistake.sensor
    anchors[used] = sensor.anchors
    return attrs.evolve(
        record, anchors=anchors, offset=float(sensor.offsets[0]), scale=sensor.scale
    )


def suspects(log: Log, mistake: Mistake, used: Index) -> tuple[str, ...]:
    return tuple(dict.fromkeys(log.names[used[j]] for group in mistake.anchors for j in group))


def warning(log: Log, mistake: Mistake, used: Index, mended: bool) -> str:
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
            f"anchor {shown(groups[0][0])} seems to be at {_point(seen)}, "
            f"{np.linalg.norm(seen - said):.2f} m from its surveyed {_point(said)}"
        )
        remedy = "Measure it again, and correct the file of --anchors"
    if mended and mistake.kind == "misplaced":
        return f"{WARNING}{cause}. The track takes it to be there. {remedy}."
    guess = ". That was corrected for, but only as a guess" * mended
    return f"{WARNING}this track may be far off: {cause}{guess}. {remedy}."


def _point(point: np.ndarray) -> str:
    return f"({', '.join(f'{value + 0.0:.2f}' for value in point.round(2))})"


def _unit_flag(scale: float) -> str:
    for flag, factor in (("unit", scale), ("anchors-unit", 1 / scale)):
        for unit, size in _UNITS.items():
            if abs(factor / size - 1) < 0.1:
                return f"; --{flag} {unit} would fit"
    return ", and give --unit or --anchors-unit"
