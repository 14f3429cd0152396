"""What a finished track says about how far to trust it. None of this changes the track."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ssm.core.support.checks import Array
from ssm.logs._earth import to_degrees
from ssm.logs._reading.plausible import sampled, span_of
from ssm.logs._tracking.diagnostics import Code, Diagnostic
from ssm.logs._tracking.geometry import thin
from ssm.logs._tracking.plan import Plan
from ssm.logs._tracking.problem import Options
from ssm.logs._tracking.result import LogTrack
from ssm.logs._wording import listed, shown

OFTEN, ALWAYS = 0.25, 0.8
"""An anchor at fault for these shares of the time is more than blocked now and then."""
STRETCH = 50
"""Rows among which enough anchors should be heard, even if they take turns."""
MISFIT = 0.02
"""As a share of the array's span. The recordings' slow errors and offsets reach about 0.015."""
FAR, SHORT_MISS, LONG_MISS = 0.1, 4, 40
"""A reading misses by far beyond this share of the array's span. Then come the numbers of rows
among which most must do so: if the filter believed them, and otherwise."""
DEEPEST, WORST_SATELLITE = -1000.0, 300.0
"""In metres: no receiver of satellites is lower, and no city's reflections are longer."""
PARTS, STEADILY = 8, 3.0
"""A log is cut into this many parts to see a drift, which must be this many times their scatter."""
_LOCAL = "anchors' positions wrong or swapped (--anchors); a wrong unit (--unit); "
_CAUSES = {
    "tdoa": _LOCAL + "values of the opposite sign (ours are anchor minus reference)",
    "range": _LOCAL + "an offset that changes (try --kind toa)",
    "toa": _LOCAL + "times that need a --speed; receivers' clocks out of step",
    "pseudorange": "pseudoranges without their satellite clock corrections; satellites' positions "
    "from the wrong time",
}


def doubts(track: LogTrack, plan: Plan, options: Options) -> Iterator[Diagnostic]:
    """Yield notes on a weak geometry and on bad anchors, and a warning if nothing fits."""
    log = track.log
    yield from _geometry(track, plan)
    always = [name for name, share in track.fault_shares.items() if share > ALWAYS]
    signs = _signs_in_orbit(track) if plan.problem.record.in_orbit else _signs(track, plan, always)
    if diverged := divergence(track, evidence_of(track), options):
        yield diverged
    if log.kind in ("toa", "tdoa"):
        yield from _drifting_clocks(track, plan)
    if found := "; ".join(signs):
        yield Code.FAR_OFF(signs=found, causes=_CAUSES[log.kind])
    elif log.positions is not None:
        if always:
            yield Code.ALWAYS_AT_FAULT(listed(always))
        else:
            spare = _heard(track) - plan.problem.record.dims - (log.kind != "range")
            yield from _large_offset(track, MISFIT * span_of(log.positions), spare)


def _heard(track: LogTrack) -> int:
    """A live log names every surveyed anchor, heard or not."""
    return int(np.isfinite(track.faults).any(axis=0).sum())


def evidence_of(track: LogTrack) -> Array:
    """Return, for each row of the log: its time, residual and outlier belief, and the share of the
    anchors that were then blamed."""
    log, faults = track.log, track.faults
    blamed = (faults > 0.5).sum(axis=1) / np.isfinite(faults).sum(axis=1).clip(1)
    epochs = np.searchsorted(track.times, log.times).clip(max=len(blamed) - 1)
    return np.stack([log.times, track.residuals, track.outliers, blamed[epochs]], 1)


def divergence(track: LogTrack, evidence: Array, options: Options) -> Diagnostic | None:
    """A track has run off if most readings miss it by far: for long, or though it believed them.

    The default update believes none such. A fault in a shared reference makes every row miss, so
    that update must also blame most of the anchors.
    """
    log, (times, residuals, outliers, blamed) = track.log, evidence.T
    far = WORST_SATELLITE if log.positions is None else FAR * span_of(log.positions)
    missed = np.abs(residuals) > max(far, 10 * track.sigma)
    lost = np.zeros(len(missed), bool)
    signs = [(missed & (outliers < 0.5), SHORT_MISS), (missed, LONG_MISS)]
    for rows, window in signs if options.update else [(missed & (blamed > 0.5), LONG_MISS)]:
        totals = np.cumsum(np.r_[0, rows], dtype=np.int32)
        lost[window - 1 :] |= rows[window - 1 :] & (
            4 * (totals[window:] - totals[:-window]) >= 3 * window
        )
    if not lost.any():
        return None
    first, last = log.clock.stamps(times[lost][[0, -1]])
    remedy = " The default, --update mixture, may hold it." * bool(options.update)
    size = float(np.quantile(np.abs(residuals[lost]).clip(max=1e15), 0.9))
    return Code.DIVERGED(first=first, last=last, misfit=size, remedy=remedy)


def _drifting_clocks(track: LogTrack, plan: Plan) -> Iterator[Diagnostic]:
    """Receivers' clocks drift if the residuals climb steadily, far beyond their noise.

    A channel's climb is that of a line through the parts of the log, but no more than the median
    one from part to part. So a blockage, which comes in one step, has none.
    """
    log, channels = track.log, plan.epochs.channel
    rows = np.flatnonzero(np.isfinite(track.residuals) & ~plan.stale.unused)
    rows = rows[np.argsort(channels[rows], kind="stable")]
    found = []
    for own in np.split(rows, np.flatnonzero(np.diff(channels[rows])) + 1):
        parts, values = np.array_split(own, PARTS), track.residuals[own]
        if len(np.unique(log.times[own])) < 3 * PARTS:
            continue
        times = np.array([log.times[part].mean() for part in parts])
        middles = np.array([np.median(track.residuals[part]) for part in parts])
        rates = (
            np.polyfit(times, middles, 1)[0],
            np.median(np.diff(middles) / np.diff(times).clip(1e-9)),
        )
        noise, wobble = np.median(np.abs(np.diff(values))), np.std(middles - rates[0] * times)
        rate = np.median([*rates, 0.0])
        found.append((rate * np.ptp(log.times[own]), max(noise, wobble), log.anchor[own[0]]))
    if found:
        climbs, scatter, anchors = np.array(found).T
        if np.linalg.norm(climbs) > STEADILY * np.linalg.norm(scatter):
            worst = np.abs(climbs).argmax()
            yield Code.CLOCKS_DRIFT(name=shown(log.names[int(anchors[worst])]), size=climbs[worst])


def _large_offset(track: LogTrack, limit: float, spare: int) -> Iterator[Diagnostic]:
    """An offset can hide an anchor's wrong position, which then bends the track."""
    if (found := track.calibration) is not None:
        offsets = found.offsets - np.median(found.offsets)
        worst, size = int(np.abs(offsets).argmax()), max(abs(found.common), np.ptp(offsets))
        loose = 2 * track.slow**2 > track.sigma**2  # The slow errors exceed the white ones.
        if abs(offsets[worst]) > max(limit, 5 * track.sigma):
            yield Code.LARGE_OFFSET(shown(track.log.names[worst]), offset=offsets[worst])
        elif spare <= 1 and loose and size > limit:
            yield Code.LOOSE_OFFSETS(size=size)


def _often_lost(track: LogTrack) -> Iterator[str]:
    if track.locked_out.sum() >= max(5, 0.01 * len(track.times)):
        yield "the target was often lost"


def _signs_in_orbit(track: LogTrack) -> Iterator[str]:
    """In a city most satellites are late most of the time, so their faults are no sign."""
    yield from _often_lost(track)
    if (height := to_degrees(np.median(track.positions, axis=0)[None], None)[0, 2]) < DEEPEST:
        yield f"it lies {-height / 1000:,.1f} km under the ground"
    if (misfit := np.nanquantile(np.abs(track.residuals), 0.75)) > WORST_SATELLITE:
        yield f"a quarter of the readings miss it by over {misfit:,.0f} m"


def _signs(track: LogTrack, plan: Plan, always: list[str]) -> Iterator[str]:
    """Yield the evidence that the readings and the anchors do not describe one target."""
    log = track.log
    blame = np.nansum(track.faults, dtype=np.float64) / max(np.isfinite(track.faults).sum(), 1)
    if len(always) >= max(2, (count := _heard(track)) / 4):
        yield f"{len(always)} of the {count} anchors are nearly always at fault"
    # The faults of a shared reference flag every row, and do no harm.
    elif blame > 0.4 or (blame > 1 / 3 and (track.outliers > 0.5).mean() > 0.5):
        yield f"the anchors were at fault {blame:.0%} of the time"
    yield from _often_lost(track)
    rows = np.flatnonzero(sampled(len(log.times)) & (track.outliers < 0.5) & ~plan.stale.unused)
    rows = rows[np.isfinite(track.residuals[rows])]
    rows = rows[np.argsort(plan.epochs.channel[rows], kind="stable")]
    if log.positions is None or len(rows) < STRETCH:
        return
    # An inferred sigma grows to cover any misfit, so judge by the array and by the fast noise.
    residuals, record = track.residuals[rows] / abs(plan.problem.record.scale), plan.problem.record
    if weighting := plan.problem.noise.weighting:  # Far readings may be known to be poor.
        residuals /= weighting.factors(record)[
            plan.epochs.epoch[rows], plan.epochs.slot[rows]
        ].clip(1)
    misfit, span = np.quantile(np.abs(residuals), 0.75), span_of(log.positions)
    noise = np.quantile(np.abs(np.diff(residuals)), 0.75) / np.sqrt(2)
    if misfit > 0.1 * span or misfit > max(MISFIT * span, 3 * noise):
        yield f"a quarter of the readings kept miss it by over {misfit:.2g} m"


def _thin_share(anchors: Array, heard: NDArray[np.bool_]) -> float:
    """Return the share of stretches that hear only a few anchors, in a thin band."""
    sample = heard[:: len(heard) // 200 + 1]
    few = sample[2 * sample.sum(axis=1) < len(anchors)]
    return int(thin(anchors[:, :2], few).sum()) / max(len(sample), 1)


def _geometry(track: LogTrack, plan: Plan) -> Iterator[Diagnostic]:
    log, record = track.log, plan.problem.record
    needed, count = record.dims + (log.kind != "range"), _heard(track)
    if count <= needed:
        yield Code.NONE_TO_SPARE(count=count)
    worst, share = next(iter(track.fault_shares.items()))
    if count == needed + 1 and share > OFTEN and not plan.stale.broken.any():
        yield Code.ONE_TO_SPARE(shown(worst), share=share)
    heard = np.zeros((len(log.times) // STRETCH, len(log.names)), bool)
    for anchor in (log.anchor, log.reference):
        if anchor is not None:
            stretches = anchor[: len(heard) * STRETCH].reshape(-1, STRETCH)
            np.put_along_axis(heard, stretches, True, axis=1)
    if len(starved := STRETCH * np.flatnonzero(heard.sum(axis=1) < needed)):
        first, last = log.clock.stamps(log.times[[starved[0], starved[-1] + STRETCH - 1]])
        yield Code.TOO_FEW(first=first, last=last, needed=needed)
    if log.positions is not None and (share := _thin_share(record.anchors, heard)) > OFTEN:
        yield Code.IN_A_LINE(share=share)
    if (spread := np.median(track.stds[:, :2].max(axis=1))) > 30 * track.sigma / abs(record.scale):
        yield Code.DILUTED(spread=spread)
