"""The options that need more parsing than click's own types give."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])
PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def _check_picture(context: Any, option: Any, path: str | None) -> str | None:
    if path is not None and Path(path).suffix.lower() not in PICTURES:
        raise click.BadParameter(f"the name must end in one of {', '.join(PICTURES)}.")
    if path is not None and importlib.util.find_spec("matplotlib") is None:
        raise click.BadParameter("drawing needs matplotlib: pip install matplotlib")
    return path


plot_option = click.option(
    "--plot", metavar="FILE", callback=_check_picture, help="Draw a report: PNG, SVG or PDF."
)


def parse_point(context: Any, option: Any, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a point; write it as 1.5,2 or 1.5,2,0."
        ) from None


def parse_columns(context: Any, option: Any, pairs: tuple[str, ...]) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for pair in pairs:
        name, _, header = pair.partition("=")
        if not header:
            raise click.BadParameter(f"{pair!r} is not NAME=HEADER; write it as t=Zeit.")
        columns.setdefault(name.strip().lower(), []).append(header)
    return columns


_READING = [
    click.option(
        "--anchors",
        metavar="FILE",
        help="Their names and positions: CSV, YAML, JSON or a workbook. "
        "Default: those in the log, or anchors.csv beside it.",
    ),
    click.option(
        "--kind",
        type=click.Choice(["tdoa", "range", "toa", "pseudorange"], case_sensitive=False),
        help="What the values are. Default: inferred.",
    ),
    click.option(
        "--column",
        "columns",
        metavar="NAME=HEADER",
        multiple=True,
        callback=parse_columns,
        help="Say which header holds a column, or with - that none does. Repeatable.",
    ),
    click.option("--header", metavar="A,B,...", help="Name the columns of a table with no header."),
    click.option("--rate", type=float, metavar="HZ", help="Lines a second, if there are no times."),
    click.option("--unit", metavar="UNIT", help="Of the readings, as in mm. Default: m."),
    click.option("--anchors-unit", metavar="UNIT", help="Of the anchors. Default: m."),
    click.option("--anchors-header", metavar="A,B,...", help="As --header, for the anchors."),
    click.option("--time-unit", metavar="UNIT", help="Of the times, as in ms. Default: s."),
    click.option(
        "--day-first/--month-first", default=None, help="How to read 01/03/2024, if in doubt."
    ),
    click.option(
        "--speed", type=float, metavar="M/S", help="The signal's speed, if the readings are times."
    ),
    click.option(
        "--satellite-frame",
        type=click.Choice(["transmission", "reception"], case_sensitive=False),
        help="Give reception if satellites' positions were already turned with the Earth.",
    ),
    click.option("--tag", metavar="NAME", help="Read only this tag. Default: each in turn."),
    click.option("--topic", metavar="NAME", multiple=True, help="A bag's topic. Repeatable."),
    click.option("--sheet", metavar="NAME", help="A workbook's sheet, if several hold readings."),
    click.option("--encoding", metavar="NAME", help="The code page of files that are not Unicode."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt."),
]
_KEYWORDS = (
    "kind columns header rate unit anchors_unit time_unit day_first speed tag topic sheet "
    "encoding decimal anchors_header satellite_frame"
)
SIDES = ("truth", "imu", "odometry")
_OF_A_SIDE: dict[str, dict[str, Any]] = {
    "header": {"metavar": "A,B,...", "help": "Name its columns, with any units."},
    "time_unit": {"metavar": "UNIT", "help": "Of its times."},
    "rate": {"type": float, "metavar": "HZ", "help": "Its rows a second, if it has no times."},
    "offset": {"type": float, "metavar": "SECONDS", "help": "Add this to its times."},
    "unit": {"metavar": "UNIT", "help": "Of its positions."},
}
_SIDE_FLAGS = [(side, n) for side in SIDES for n in _OF_A_SIDE if n != "unit" or side == "truth"]


def side_options(command: Command) -> Command:
    """Add the flags that each file beside the log has for itself, such as --truth-offset."""
    for side, name in reversed(_SIDE_FLAGS):
        command = click.option(f"--{side}-{name}".replace("_", "-"), **_OF_A_SIDE[name])(command)
    return command


def take_sides(settings: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Move those flags out of `settings`, as keywords of each file's reader."""
    sides: dict[str, dict[str, Any]] = {side: {} for side in SIDES}
    for side, name in _SIDE_FLAGS:
        sides[side][name] = value = settings.pop(f"{side}_{name}")
        if value is not None and settings[side] is None:
            raise click.UsageError(f"--{side}-{name.replace('_', '-')} needs a file from --{side}.")
    return sides


def reading_options(command: Command) -> Command:
    """Add the flags that say how to read a log."""
    for option in reversed(_READING):
        command = option(command)
    return command


def take_reading(settings: dict[str, Any]) -> dict[str, Any]:
    """Move those flags, but for the anchors, out of `settings`, as keywords of `read_log`."""
    return {name: settings.pop(name) for name in _KEYWORDS.split()}
