"""Running a plan's filter over the whole log, and making a `LogTrack` of the result."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm import SlowErrors, Track
from ssm.core.support.checks import Array
from ssm.logs._grid import Grid
from ssm.logs._limits import MAX_FAULT_CELLS
from ssm.logs._log import rows_of
from ssm.logs._progress import progress_bar
from ssm.logs._tracking.diagnostics import Diagnostic
from ssm.logs._tracking.doubts import doubts
from ssm.logs._tracking.plan import Plan, checked
from ssm.logs._tracking.problem import Options, Problem
from ssm.logs._tracking.record import record_of
from ssm.logs._tracking.result import LogTrack
from ssm.logs._tracking.stale import Stale
from ssm.logs._tracking.steps import without_steps
from ssm.logs._wording import option
from ssm.sensors import residuals

PIECE_ROWS = 100_000
"""A filter's own track is four times as large as the result, so it is made a piece at a time."""
_BY_EPOCH = ("positions", "velocities", "covs", "faults", "locked_out")
_BY_ROW = ("residuals", "outliers")


def biases_of(bias: float, bias_time: float) -> SlowErrors | None:
    given = checked(bias=bias, bias_time=bias_time)
    return SlowErrors(given["bias"] ** 2, given["bias_time"]) if given["bias"] else None


def grid_of(plan: Plan, step: int | None) -> Grid | None:
    return Grid.among(plan.epochs.times, plan.log.clock, step) if step else None


def tracks_of(
    plan: Plan,
    options: Options,
    grid: Grid | None = None,
    *,
    smooth: bool = False,
    progress: bool = False,
    whole: bool = False,
) -> Iterator[Track]:
    """Yield the rows of the epochs and the grid: in pieces, unless smoothed or `whole`."""
    tracker, prior = plan.problem.assemble(plan.prior, options)
    readings, times = plan.problem.readings(options), grid.times if grid else plan.epochs.times
    if options.biases and len(times) * len(prior.mean) ** 2 > MAX_FAULT_CELLS:
        raise ValueError("bias would take over 4 GB with so many anchors and epochs; split the log")
    readings, steps = grid.padded(readings) if grid else readings, PIECE_ROWS // plan.epochs.width
    with progress_bar("Tracking", "epochs", progress, None if smooth else len(times)) as bar:
        how: dict[str, Any] = {"times": times, "progress": bar.update}
        if smooth or whole:
            yield (tracker.smooth if smooth else tracker.run)(prior, readings, **how)
        else:
            yield from tracker.run_in_pieces(prior, readings, steps=steps + 1, **how)


def follow(
    plan: Plan,
    options: Options = Options(),  # noqa: B008
    *,
    smooth: bool = False,
    step: int | None = None,
    progress: bool = False,
) -> LogTrack:
    """Return the track, with a row for each epoch, or for each `step` of nanoseconds."""
    grid = grid_of(plan, step)
    try:
        tracks = tracks_of(plan, options, grid, smooth=smooth, progress=progress)
        return finished(plan, options, tracks, grid)[0]
    except MemoryError:
        if grid is None or len(grid.times) < 2 * len(plan.epochs.times):
            raise
    raise ValueError(
        f"the track's {grid.regular.sum():,} rows do not fit in memory. "
        f"Give a longer {option('every', 'SECONDS')}, or split the log."
    )


def finished(
    plan: Plan, options: Options, tracks: Iterable[Track], grid: Grid | None
) -> tuple[LogTrack, list[Diagnostic]]:
    """Return the result of `tracks`, which have the epochs and any grid, and all that it says."""
    result, regular = results_of(plan, tracks, grid)
    said = [*plan.diagnostics, *doubts(result, plan, options)]
    for name in plan.suspects:  # They fit the track only because they were moved.
        column = result.faults[:, plan.log.names.index(name)]
        column[~np.isnan(column)] = 1.0
    return attrs.evolve(regular(result), notes=tuple(map(str, said))), said


def results_of(
    plan: Plan, tracks: Iterable[Track], grid: Grid | None
) -> tuple[LogTrack, Callable[[LogTrack], LogTrack]]:
    """Return the result at the epochs, and a function that moves it to any grid."""
    lengths = dict.fromkeys(_BY_EPOCH, len(plan.epochs.times))
    lengths |= dict.fromkeys(_BY_ROW, len(plan.log.times))
    arrays: dict[str, Any] = {}
    between: list[dict[str, Any]] = []
    done = first = 0
    for track in tracks:
        if grid:
            regular, done = grid.regular[done : done + len(track)], done + len(track)
            rows, track = track[regular], track[~regular]
            between.append(_motion(plan.problem, rows) | {"locked_out": rows.locked_out})
        epochs, first = slice(first, first + len(track)), first + len(track)
        part, own = _part(plan, epochs)
        for name, piece in _columns(part, track).items() if len(track) else ():
            if name not in arrays:
                arrays[name] = np.empty((lengths[name], *piece.shape[1:]), piece.dtype)
            arrays[name][own if name in _BY_ROW else epochs] = piece
    noise = plan.problem.noise
    result = LogTrack(
        log=plan.log,
        times=plan.epochs.times,
        **arrays,
        epoch=plan.epoch,
        sigma=float(f"{noise.deviation:.12g}"),
        accel=noise.accel,
        notes=(),
        on_earth=plan.problem.record.in_orbit,
        slow=math.hypot(noise.slow, noise.shared),
        calibration=plan.problem.calibration(),
        suspects=plan.suspects,
    )

    def on_grid(result: LogTrack) -> LogTrack:
        if grid is None:
            return result
        moved: dict[str, Any] = {
            k: np.concatenate([each[k] for each in between]) for k in between[0]
        }
        moved["locked_out"] |= grid.means(result.locked_out * 1.0) > 0
        faults = grid.means(result.faults)
        return attrs.evolve(result, times=grid.times[grid.regular], faults=faults, **moved)

    return result, on_grid


def _part(plan: Plan, epochs: slice) -> tuple[Plan, slice]:
    """Return the plan of these epochs alone, and their rows of the log."""
    whole, problem = plan.epochs, plan.problem
    ends = np.array([epochs.start, epochs.stop], whole.epoch.dtype)
    rows = slice(*np.searchsorted(whole.epoch, ends))
    if epochs == slice(0, len(whole.times)):
        return plan, rows
    part = plan._replace(
        log=rows_of(plan.log, rows),
        epochs=whole._replace(
            times=whole.times[epochs],
            epoch=whole.epoch[rows] - epochs.start,
            slot=whole.slot[rows],
            channel=whole.channel[rows],
        ),
        stale=Stale(plan.stale.unused[rows], plan.stale.broken[rows], []),
        clock_steps=plan.clock_steps[epochs],
        problem=problem.on(problem.record.rows(epochs)),
    )
    return part, rows


def _motion(problem: Problem, track: Track) -> dict[str, Array]:
    """Return a `LogTrack`'s positions, velocities and covs. A height that the user gave is z."""
    end, height, mirror = 2 * problem.record.dims, problem.record.height, problem.area.mirror
    positions, covs = track.means[:, 0:end:2], track.covs[:, 0:end:2, 0:end:2]
    if mirror:
        positions, covs = mirror.folded(positions, covs)
    known = (0, int(height is not None))
    return {
        "positions": np.pad(positions, [(0, 0), known], constant_values=height or 0),
        "velocities": np.pad(track.means[:, 1:end:2], [(0, 0), known]),
        "covs": np.pad(covs, [(0, 0), known, known]),
    }


def _anchor_faults(plan: Plan, track: Track, outliers: Array) -> NDArray[np.float32]:
    log, used = plan.log, np.flatnonzero(~plan.stale.unused | plan.stale.broken)
    epoch, outliers = plan.epochs.epoch[used], outliers[used]
    faults = np.full((len(track), len(log.names)), np.nan, np.float32)
    for anchor in (end[used] for end in (log.anchor, log.reference) if end is not None):
        beliefs = outliers
        if track.faults.size:
            # A row that was set aside whole never reached the update's sources.
            aside = (outliers == 1) & (track.faults[epoch, anchor] == 0)
            beliefs = np.where(aside, 1.0, track.faults[epoch, anchor])
        np.fmin.at(faults, (epoch, anchor), beliefs.astype(np.float32))
    return faults


def _columns(plan: Plan, track: Track) -> dict[str, NDArray[Any]]:
    """Return the arrays of a `LogTrack`, from a track with a row for each of the plan's epochs."""
    log, epochs, problem = plan.log, plan.epochs, plan.problem
    rows, every = (epochs.epoch, epochs.slot), problem.record.readings
    outliers = np.where(plan.stale.broken, 1.0, track.outliers[rows])
    if plan.stale.unused.any():
        whole = record_of(log, epochs, np.zeros(len(log.times), bool), None)
        every = without_steps(whole, plan.clock_steps, plan.offset_step).readings
    return _motion(problem, track) | {
        "faults": _anchor_faults(plan, track, outliers),
        "locked_out": track.locked_out,
        "residuals": residuals(problem.sensor(), every, track.means)[rows],
        "outliers": outliers,
    }
