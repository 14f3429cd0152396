"""Writing the report of a track to a file."""

import os
import warnings

from matplotlib import rc_context
from matplotlib.figure import Figure

from ssm.core.errors import unwritable
from ssm.core.support.files import replacing


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure whole or not at all, with its text still text in an SVG."""
    try:
        with (
            replacing(path) as scratch,
            rc_context({"svg.fonttype": "none"}),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(scratch)
    except OSError as error:
        raise unwritable(os.fspath(path), error) from None
