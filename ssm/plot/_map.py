"""The track from above."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from numpy.typing import ArrayLike

from ssm.core.gaussian import COVERS_95
from ssm.core.support.checks import Array
from ssm.plot._view import Known, Path, Result, anchors_of, axes_for, path_of, thinned

ELLIPSES = 60
NAMED_ANCHORS = 40


def plot_track(
    result: Result,
    *,
    ax: Axes | None = None,
    truth: Known | None = None,
    anchors: ArrayLike | None = None,
    label: str = "Track",
    color: str | None = None,
    uncertainty: bool = True,
) -> Axes:
    """Draw the track from above, among its anchors, with 95% ellipses.

    Parameters
    ----------
    result : Track or LogTrack
        A `Track`'s position is its components named x and y, or else its first two.
    ax : matplotlib.axes.Axes, optional
        By default the current one.
    truth : optional
        For a `LogTrack`, from `read_truth`. For a `Track`, the true states or positions.
    anchors : (k, 2 or 3) array_like, optional
        A `LogTrack` brings its own.
    label, color : str
        Of the line.
    uncertainty : bool
        Whether to draw the ellipses.
    """
    path, (places, names) = path_of(result, truth), anchors_of(result, anchors)
    if len(path.labels) < 2:
        raise ValueError("result has a position in one dimension, and a map needs two")
    ax, shown = axes_for(ax), thinned(len(path.positions))
    (line,) = ax.plot(*path.positions[shown, :2].T, label=label, color=color, linewidth=1.1)
    if uncertainty:
        _draw_ellipses(ax, path, line.get_color())
    if path.truth is not None:
        ax.plot(*path.truth[shown, :2].T, "--", color="black", linewidth=0.8, label="Truth")
    if names and "Anchors" not in ax.get_legend_handles_labels()[1]:
        ax.plot(*places[:, :2].T, "^", color="0.25", label="Anchors", zorder=3)
        _name_anchors(ax, places, names if len(names) <= NAMED_ANCHORS else [])
    ax.set(xlabel=path.labels[0], ylabel=path.labels[1])
    ax.set_aspect("equal", adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def _draw_ellipses(ax: Axes, path: Path, color: object) -> None:
    steps = np.unique(np.linspace(0, len(path.positions) - 1, ELLIPSES).astype(int))
    variances, directions = np.linalg.eigh(path.covs[steps, :2, :2])
    sizes = 2 * np.sqrt(COVERS_95 * variances.clip(0))
    angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
    for step, (width, height), angle in zip(steps, sizes, angles, strict=True):
        ellipse = Ellipse(tuple(path.positions[step, :2]), width, height, angle=angle)
        ellipse.set(color=color, alpha=0.3, linewidth=0, zorder=2, in_layout=False)
        if step == 0 and "95% region" not in ax.get_legend_handles_labels()[1]:
            ellipse.set_label("95% region")
        ax.add_artist(ellipse)  # Unlike add_patch, this does not let a wide start set the scale.


def _name_anchors(ax: Axes, places: Array, names: list[str]) -> None:
    """Anchors that coincide at this scale, such as two on one pole, share a label."""
    reach, labelled = 0.05 * max(ax.dataLim.size), np.zeros(len(names), bool)
    for index in range(len(names)):
        near = ~labelled & (np.linalg.norm(places[:, :2] - places[index, :2], axis=1) <= reach)
        if not labelled[index]:
            text = ", ".join(names[other] for other in np.flatnonzero(near))
            name = ax.annotate(text, tuple(places[index, :2]), (0, 6), textcoords="offset points")
            name.set(ha="center", fontsize="small", parse_math=False)
            labelled |= near
    ax.margins(0.1)
