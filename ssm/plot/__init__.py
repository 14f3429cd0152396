"""Pictures of a `Track`, or of the `LogTrack` of a log. Each draws on an `ax` and returns it."""

import importlib.util as _util

if _util.find_spec("matplotlib") is None:
    raise ModuleNotFoundError(
        "ssm.plot needs matplotlib; install it with: pip install matplotlib", name="matplotlib"
    )

from ssm.core.support.publishing import publish as _publish
from ssm.plot._map import plot_track
from ssm.plot._report import report
from ssm.plot._series import plot_error, plot_faults, plot_residuals

__all__ = ["plot_error", "plot_faults", "plot_residuals", "plot_track", "report"]

_publish(__name__)
