"""What the commands print about a track: first whether to trust it, then how it was made."""

import math
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ssm.logs import LogTrack, Truth

WORST = 4
WARNING = "Warning:"
Lines = Iterator[tuple[str, str]]


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _metres(length: float) -> str:
    return f"{length:,.0f} m" if length >= 100 else f"{length:.2g} m"


def _trust(warnings: int) -> str:
    if warnings:
        return (
            f"Doubtful. Read the warning{'s' * (warnings > 1)} at the end before using this track."
        )
    return "No warnings: the readings fit one track."


def _accuracy(track: "LogTrack", truth: "Truth | None") -> Lines:
    radii = sorted(track.radii.tolist())
    usual, poor = radii[len(radii) // 2], radii[int(0.99 * (len(radii) - 1))]
    text = f"typically within {_metres(usual)} horizontally, with 95% confidence"
    yield "Accuracy", text + f"; at times only {_metres(poor)}" * (poor > 2 * usual)
    if truth is not None:
        score = track.score(truth)
        error = f"RMSE {score['rmse']:.3f} m"
        if score["rmse"] != score["horizontal_rmse"]:
            error += f"; horizontal RMSE {score['horizontal_rmse']:.3f} m"
        inside = f"the truth is in the 95% region {track.coverage(truth):.0%} of the time"
        yield "Error", f"{error}, median {score['horizontal_median']:.3f} m; {inside}"


def _anchors(track: "LogTrack") -> Lines:
    if track.suspects:
        yield "Go and check", ", ".join(map(_printable, track.suspects))
    worst = [item for item in list(track.fault_shares.items())[:WORST] if item[1] >= 0.02]
    shares = ", ".join(f"{_printable(name)} ({share:.0%})" for name, share in worst)
    yield "Worst anchors", f"{shares}, by time at fault" if worst else "none was found at fault"
    if locked := int(track.locked_out.sum()):
        first = track.log.clock.stamps(track.times[track.locked_out][:1])[0]
        yield "Locked out", f"the target was lost in {locked:,} of the epochs, first at t = {first}"
    if track.calibration is not None:
        yield "Calibration", "; ".join(_corrections(track)) or "no correction stands out"


def _corrections(track: "LogTrack") -> Iterator[str]:
    """Yield the parts of the calibration that exceed their own standard deviation."""
    found = track.calibration
    assert found is not None
    if abs(found.common) > found.common_std:
        yield f"common offset {found.common:+.3f} +/- {found.common_std:.3f} m"
    if abs(found.scale - 1) > found.scale_std:
        yield f"scale {found.scale - 1:+.1%} +/- {found.scale_std:.1%}"
    if found.height > 10 * track.sigma:
        yield f"the anchors stand about {_metres(found.height)} above or below the target"
    each = zip(track.log.names, found.offsets, found.offset_stds, strict=True)
    for name, offset, std in sorted(each, key=lambda item: -abs(item[1]))[:WORST]:
        if abs(offset) > std:
            yield f"offset of {_printable(name)} {offset:+.3f} +/- {std:.3f} m"


def _reading(track: "LogTrack") -> Lines:
    log, rows, flagged = track.log, len(track.outliers), int((track.outliers > 0.5).sum())
    anchors = f"{len(log.names)} {'satellites' if log.positions is None else 'anchors'}"
    span = f"{len(track.times):,} epochs over {track.times[-1] - track.times[0]:,.1f} s"
    yield "Log", f"{log.kind}, {anchors}, {span if len(track.times) > 1 else '1 epoch'}"
    for label, _, text in (line.partition(": ") for line in log.account.splitlines()):
        yield label, text
    skipped = f", {log.skipped:,} skipped" if log.skipped else ""
    yield "Rows", f"{rows:,} used, {flagged:,} flagged as outliers ({flagged / rows:.1%}){skipped}"


def _settings(track: "LogTrack", given: Collection[str]) -> Lines:
    def flag(name: str) -> str:
        return f"--{name} {getattr(track, name):.4g} ({'given' if name in given else 'inferred'})"

    noise = f"a sound reading is off by about {_metres(track.sigma)}"
    if track.slow:
        noise += f", of which {_metres(track.slow)} lasts for seconds"
    weighted = "sigma" not in given and track.log.sigmas is not None
    yield (
        "Noise",
        f"{noise}; {'rows are weighted by the sigma column' if weighted else flag('sigma')}",
    )
    change = f"{math.sqrt(track.accel):.2g} m/s"
    yield "Motion", f"the velocity changes by about {change} in a second; {flag('accel')}"
    steps = f"readings within {track.epoch:.4g} s" if track.epoch else "readings of one time stamp"
    yield "Steps", f"{steps} are taken together; {flag('epoch')}"


def summary(track: "LogTrack", truth: "Truth | None", given: Collection[str] = ()) -> str:
    """`given` names the settings that came from flags."""
    notes = [*track.log.notes, *track.notes, *(truth.notes if truth else ())]
    if truth and truth.skipped:
        notes.append(f"{truth.skipped:,} rows of the truth were skipped for an empty cell.")

    def shown(*parts: Lines) -> list[str]:
        return [f"{label + ':':15}{text}" for part in parts for label, text in part]

    warnings = [note for note in notes if note.startswith(WARNING)]
    return "\n".join(
        [
            f"{'Trust:':15}{_trust(len(track.warnings))}",
            *shown(_accuracy(track, truth), _anchors(track)),
            "",
            *shown(_reading(track), _settings(track, given)),
            *(f"Note: {note}" for note in notes if note not in warnings),
            *warnings,
        ]
    )
