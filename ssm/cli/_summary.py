"""What the commands print about a track."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ssm.logs import LogTrack, Truth

WORST = 4
WARNING = "Warning:"


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _lines(
    track: "LogTrack", truth: "Truth | None", given: Collection[str]
) -> Iterator[tuple[str, str]]:
    log, rows, flagged = track.log, len(track.outliers), int((track.outliers > 0.5).sum())
    anchors = f"{len(log.names)} {'satellites' if log.positions is None else 'anchors'}"
    span = f"{len(track.times):,} epochs over {track.times[-1] - track.times[0]:,.1f} s"
    span = span if len(track.times) > 1 else "1 epoch"
    yield "Log", f"{log.kind}, {anchors}, {span}"
    for label, _, text in (line.partition(": ") for line in log.account.splitlines()):
        yield label, text
    skipped = f", {log.skipped:,} skipped" if log.skipped else ""
    yield "Rows", f"{rows:,} used, {flagged:,} flagged as outliers ({flagged / rows:.1%}){skipped}"
    for name, unit in (("epoch", "s"), ("sigma", "m"), ("accel", "m^2/s^3")):
        origin = "given" if name in given else "inferred"
        if name == "sigma" and name not in given and log.sigmas is not None:
            origin = "of a typical arrival, from the sigma column"
        yield name.capitalize(), f"{getattr(track, name):.4g} {unit} ({origin})"
    worst = [item for item in list(track.fault_shares.items())[:WORST] if item[1] >= 0.005]
    shares = ", ".join(f"{_printable(name)} ({share:.0%})" for name, share in worst)
    yield "Worst anchors", f"{shares}, by time at fault" if worst else "none was found at fault"
    if locked := int(track.locked_out.sum()):
        first = log.clock.stamps(track.times[track.locked_out][:1])[0]
        yield "Locked out", f"in {locked:,} of the epochs, first at t = {first}"
    if truth is not None:
        score = track.score(truth)
        error = f"RMSE {score['rmse']:.3f} m"
        if score["rmse"] != score["horizontal_rmse"]:
            error += f"; horizontal RMSE {score['horizontal_rmse']:.3f} m"
        yield "Error", f"{error}, median {score['horizontal_median']:.3f} m"


def summary(track: "LogTrack", truth: "Truth | None", given: Collection[str] = ()) -> str:
    """`given` names the settings that came from flags."""
    notes = [*track.log.notes, *track.notes, *(truth.notes if truth else ())]
    if truth and truth.skipped:
        notes.append(f"{truth.skipped:,} rows of the truth were skipped for an empty cell.")
    lines = [f"{label + ':':15}{text}" for label, text in _lines(track, truth, given)]
    lines += [f"Note: {note}" for note in notes if not note.startswith(WARNING)]
    return "\n".join([*lines, *(note for note in notes if note.startswith(WARNING))])
