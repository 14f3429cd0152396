"""All the pictures of one track, on one page."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ssm.plot._map import plot_track
from ssm.plot._series import plot_error, plot_faults, plot_residuals
from ssm.plot._view import Known, Result

# Colours that colour-blind readers can tell apart.
_OWN, _OTHERS = "#0072B2", ("#BBBBBB", "#E69F00", "#009E73", "#CC79A7")


def report(
    result: Result,
    *,
    truth: Known | None = None,
    anchors: ArrayLike | None = None,
    label: str = "Track",
    others: Mapping[str, Result] | None = None,
) -> Figure:
    """Return a figure of the track, the faults, the residuals and, with `truth`, the error.

    `others` are further tracks to draw for comparison, by their labels. The other arguments are
    those of `plot_track`. Write the figure with its `savefig`.
    """
    figure = Figure(figsize=(13, 6.5), dpi=110, layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=(1, 1.15))
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    above, series = left.subplots(), right.subplots(2 + (truth is not None), sharex=True)
    for index, (name, other) in enumerate((others or {}).items()):
        color = _OTHERS[index % len(_OTHERS)]
        plot_track(other, ax=above, label=name, color=color, uncertainty=False)
        if truth is not None:
            plot_error(other, truth, ax=series[2], label=name, color=color, uncertainty=False)
    plot_track(result, ax=above, truth=truth, anchors=anchors, label=label, color=_OWN)
    plot_faults(result, ax=series[0])
    span = series[0].get_xlim()
    plot_residuals(result, ax=series[1])
    if truth is not None:
        plot_error(result, truth, ax=series[2], label=label, color=_OWN)
    series[0].set_xlim(span)
    for ax in series[:-1]:
        ax.set_xlabel("")
    right.align_ylabels()
    return figure
