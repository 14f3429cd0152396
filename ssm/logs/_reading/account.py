"""Saying how a log was read."""

from ssm.logs._cells.table import STAMP
from ssm.logs._layouts.options import Options
from ssm.logs._reading.anchors import Survey
from ssm.logs._reading.readings import READINGS, Reader

_SATELLITES = "satellites, in each row, in the Earth's frame at {} (--satellite-frame)"


def _printable(text: str) -> str:
    return text if text.isprintable() and len(text) < 100 else ascii(text[:96])


def _clock(reader: Reader, options: Options) -> str:
    table, stamps = reader.table, reader.stamps
    if "t" not in table.titles:
        rate = options.rate
        return f"counted from 0, at {rate:g} {table.place}s a second" if rate else "time of arrival"
    unit = table.unit_name("t")
    said = stamps.account or (f"numbers in {unit}" if unit else "numbers, taken as seconds")
    if stamps.of_day:
        said += ", in seconds since the first midnight"
    elif stamps.style == "date" and not stamps.zoned:
        said += ", taken as UTC"
    return said + (", before each line" if table.titles["t"] == STAMP else "")


def account(
    reader: Reader, options: Options, survey: Survey | None, skipped: str, frame: str
) -> str:
    """Return `Log.account`."""
    table = reader.table
    unused = {"x", "y", "z", "latitude", "longitude", "t" if table.titles.get("t") == STAMP else ""}
    unused -= set(reader.axes)
    unused |= {"sequence"} if "t" in table.titles else set()
    unused |= set() if reader.tagged else {"tag"}
    order = ["t", "tag", *READINGS, *table.titles]
    columns = [
        name if name == title else f"{name} = {_printable(title)}"
        for name, title in sorted(table.titles.items(), key=lambda item: order.index(item[0]))
        if name not in unused
    ]
    unit = table.unit_name("value")
    units = f"readings in {unit}" if unit else "readings taken as m"
    if options.speed and "value" not in table.titles:
        units = f"the stamps are the readings, at {options.speed:g} m/s"
    elif options.speed:
        units += f", at {options.speed:g} m/s" if unit.endswith("s") else " (--speed was not used)"
    if survey:
        units += f", anchors in {survey.unit}" if survey.unit else ", anchors taken as m"
    lines = {
        "Form": _printable(table.form),
        "Columns": ", ".join(columns),
        "Units": units,
        "Clock": _clock(reader, options),
        "Anchors": _printable(survey.source) if survey else _SATELLITES.format(frame),
        "Skipped": skipped,
    }
    return "\n".join(f"{label}: {text}" for label, text in lines.items())
