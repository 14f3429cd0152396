"""What a finished track says about how far to trust it. None of this changes the track."""

from collections.abc import Iterator

import numpy as np

from ssm.logs._reading.plausible import sampled, span_of
from ssm.logs._tracking.plan import Plan
from ssm.logs._tracking.result import LogTrack
from ssm.logs._wording import WARNING, listed

ALWAYS = 0.8
"""An anchor at fault for this share of the time is more than blocked now and then."""
STRETCH = 50
"""Rows among which enough anchors should be heard, even if they take turns."""
_CAUSES = {
    "tdoa": "values of the opposite sign (ours are anchor minus reference)",
    "range": "an offset in every range (try --kind toa)",
    "toa": "receivers' clocks out of step",
    "pseudorange": "satellite clocks left uncorrected",
}


def doubts(track: LogTrack, plan: Plan) -> Iterator[str]:
    """Yield notes on a weak geometry and on bad anchors, and a warning if nothing fits."""
    log = track.log
    yield from _geometry(track, plan)
    always = [name for name, share in track.fault_shares.items() if share > ALWAYS]
    if signs := list(_signs(track, plan, len(always))):
        yield (
            f"{WARNING}this track may be far off: {'; '.join(signs)}. Likely causes: anchors' "
            f"positions wrong or swapped; a wrong unit; {_CAUSES[log.kind]}; several tags in "
            "one log; or too low a --sigma or --accel, if given."
        )
    elif always and log.positions is not None:
        yield (
            f"At fault nearly whenever heard: {listed(always)}. Check for a wrong position in the "
            "anchors file, a stuck reading, or a fixed obstacle."
        )


def _signs(track: LogTrack, plan: Plan, always: int) -> Iterator[str]:
    """Yield the evidence that the readings and the anchors do not describe one target."""
    log = track.log
    blame = np.nansum(track.faults, dtype=np.float64) / max(np.isfinite(track.faults).sum(), 1)
    if always >= max(2, len(log.names) / 4):
        yield f"{always} of the {len(log.names)} anchors are nearly always at fault"
    # The faults of a shared reference flag every row, and do no harm.
    elif blame > 0.4 or (blame > 1 / 3 and (track.outliers > 0.5).mean() > 0.5):
        yield f"the anchors were at fault {blame:.0%} of the time"
    if track.locked_out.sum() >= max(5, 0.01 * len(track.times)):
        yield "the target was often lost"
    rows = np.flatnonzero(sampled(len(log.times)) & (track.outliers < 0.5))
    rows = rows[np.isfinite(track.residuals[rows])]
    rows = rows[np.argsort(plan.epochs.channel[rows], kind="stable")]
    if log.positions is None or len(rows) < STRETCH:
        return
    # An inferred sigma grows to cover any misfit, so judge by the array and by the fast noise.
    misfit, span = np.quantile(np.abs(track.residuals[rows]), 0.75), span_of(log.positions)
    noise = np.quantile(np.abs(np.diff(track.residuals[rows])), 0.75) / np.sqrt(2)
    if misfit > 0.1 * span or misfit > max(0.01 * span, 3 * noise):
        yield f"a quarter of the readings kept miss it by over {misfit:.2g} m"


def _geometry(track: LogTrack, plan: Plan) -> Iterator[str]:
    log = track.log
    needed = plan.model.record.dims + (log.kind != "range")
    if len(log.names) <= needed:
        yield (
            f"It takes all {len(log.names)} anchors to fix a position, so a lasting fault in one "
            "moves the track and goes unseen."
        )
    stretch = np.arange(len(log.times) // STRETCH * STRETCH) // STRETCH
    heard = np.zeros((len(log.times) // STRETCH, len(log.names)), bool)
    for anchor in (log.anchor, log.reference):
        if anchor is not None:
            heard[stretch, anchor[: len(stretch)]] = True
    if len(starved := STRETCH * np.flatnonzero(heard.sum(axis=1) < needed)):
        first, last = log.clock.stamps(log.times[[starved[0], starved[-1] + STRETCH - 1]])
        yield (
            f"{WARNING}at times between t = {first} and {last}, fewer than {needed} anchors were "
            "heard. The track there is a guess, whatever its standard deviations say."
        )
    if (spread := np.median(track.stds[:, :2].max(axis=1))) > 30 * track.sigma:
        yield (
            f"The position is uncertain by {spread:,.2f} m, far more than a reading. The target "
            "may be far outside the anchors, where they fix it poorly."
        )
