"""Faults, residuals and errors against time."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ssm.core.support.checks import Array
from ssm.logs import LogTrack
from ssm.plot._view import Known, Result, axes_for, elapsed, names_of, path_of, thinned

COLUMNS = 1200
NAMED_ROWS = 24
FLAGGED = "#D55E00"


def _faults_of(result: Result) -> tuple[Array, list[str], str]:
    if isinstance(result, LogTrack):
        kind = "Satellite" if result.log.positions is None else "Anchor"
        return np.asarray(result.faults), names_of(result), kind
    values, kind = result.faults, "Source"
    if not values.size:
        values, kind = np.where(result.missing, np.nan, result.outliers), "Channel"
    return values, [str(index) for index in range(values.shape[1])], kind


def plot_faults(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw each anchor's fault probability over time, in grey where it was not heard.

    For a `Track` the rows are its fault sources, or its channels if the update has no sources.
    """
    times, label = elapsed(result)
    values, names, kind = _faults_of(result)
    # Wide enough columns that an anchor which is heard in its turn has no gaps, unless none has.
    count = int(np.clip(np.median(np.isfinite(values).sum(axis=0)) / 1.5, 1, COLUMNS))
    span, steps = max(times[-1] - times[0], 1e-3), np.diff(times)
    if 1 < len(times) <= COLUMNS and np.isfinite(values).all() and np.ptp(steps) < 0.1 * steps[0]:
        count = len(times)
    edges = np.linspace(times[0], times[0] + span, count + 1)
    column = (np.searchsorted(edges, times, "right") - 1).clip(0, count - 1)
    image = np.full((len(names), count), np.nan)
    for row, series in zip(image, values.T, strict=True):
        heard = np.isfinite(series)
        totals = np.bincount(column[heard], minlength=count)
        np.divide(np.bincount(column[heard], series[heard], count), totals, row, where=totals > 0)
    ax = axes_for(ax)
    drawn = ax.imshow(
        image,
        cmap=colormaps["Oranges"].with_extremes(bad="0.85"),
        vmin=0,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
        extent=(edges[0], edges[-1], len(names) - 0.5, -0.5),
    )
    stride = -(-len(names) // NAMED_ROWS)
    size = "small" if len(names) <= 12 else "xx-small"
    ax.set_yticks(range(0, len(names), stride), names[::stride], parse_math=False, fontsize=size)
    ax.set(xlabel=label, ylabel=kind)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.01, 0, 0.02, 1)), label="Fault probability")
    return ax


def plot_residuals(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw every reading's residual, or for a `Track` its innovation, with the flagged ones marked.

    The scale is linear across the usual residuals and logarithmic beyond.
    """
    times, label = elapsed(result)
    if isinstance(result, LogTrack):
        times, values, title = (
            elapsed(result, result.log.times)[0],
            result.residuals,
            "Residual (m)",
        )
    else:
        values, title = result.innovations.ravel(), "Innovation"
        times = times.repeat(result.innovations.shape[1])
    # At random, since a regular stride could land on the same anchor every time.
    share = 1 / thinned(len(values)).step
    shown = np.isfinite(values) & (np.random.default_rng(0).random(len(values)) < share)
    times, values, flagged = times[shown], values[shown], result.outliers.ravel()[shown] > 0.5
    usual = np.quantile(np.abs(values[~flagged]), 0.99) if not flagged.all() else 0.0
    usual = 10.0 ** np.ceil(np.log10(usual)) if usual > 0 else 1.0
    ax, values = axes_for(ax), values.clip(-1e6 * usual, 1e6 * usual)
    dot = 2 if len(values) > 5000 else 4
    for rows, color, name in ((~flagged, "0.55", "Kept"), (flagged, FLAGGED, "Flagged")):
        ax.plot(times[rows], values[rows], ".", ms=dot, mew=0, c=color, label=name, rasterized=True)
    if np.abs(values).max(initial=0.0) > 3 * usual:
        ax.set_yscale("symlog", linthresh=usual, linscale=1.5)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=label, ylabel=title)
    _legend_above(ax, markerscale=8 / dot)
    return ax


def plot_error(
    result: Result,
    truth: Known,
    *,
    ax: Axes | None = None,
    label: str = "Error",
    color: str | None = None,
    uncertainty: bool = True,
) -> Axes:
    """Draw the distance from the truth, over a band of twice the RMS error that the track claims.

    The arguments are those of `plot_track`.
    """
    (times, title), path = elapsed(result), path_of(result, truth)
    if path.truth is None:
        raise ValueError("truth is needed to draw the error")
    ax, dims, shown = axes_for(ax), path.truth.shape[1], thinned(len(times))
    distances = np.linalg.norm(path.positions[:, :dims] - path.truth, axis=1)
    (line,) = ax.plot(times[shown], distances[shown], label=label, color=color, linewidth=0.8)
    if uncertainty:
        claimed = 2 * np.sqrt(np.trace(path.covs[shown, :dims, :dims], axis1=1, axis2=2))
        top = max(ax.dataLim.ymax, 1.5 * np.median(claimed))  # A wide start must not set the scale.
        band = ax.fill_between(times[shown], np.minimum(claimed, top), label="Claimed, 2σ")
        band.set(color=line.get_color(), alpha=0.25, linewidth=0, rasterized=True)
    unit = " (m)" if isinstance(result, LogTrack) else ""
    ax.set(xlabel=title, ylabel=f"{f'{dims}-D error' if dims > 1 else 'Error'}{unit}")
    ax.set_ylim(0, 1.05 * ax.dataLim.ymax or 1.0)
    _legend_above(ax)
    return ax


def _legend_above(ax: Axes, markerscale: float = 1.0) -> None:
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        frameon=False,
        borderaxespad=0,
        fontsize="small",
        markerscale=markerscale,
    )
