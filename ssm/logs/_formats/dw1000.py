"""The ranging examples of the arduino-dw1000 library."""

import re

from ssm.logs._layouts.records import Reading
from ssm.logs._layouts.serial import DAMAGED, LineForm

_LINE = re.compile(r"from: ?([0-9A-Fa-f]{1,5})\s+Range: ?(\S+) m\b")


def _read(line: str) -> list[Reading] | None:
    """Read "from: 1782  Range: 2.41 m  RX power: -69.12 dBm"."""
    if found := _LINE.findall(line):
        return [{"anchor": anchor, "value": value} for anchor, value in found]
    return DAMAGED if "from: " in line and "Range" in line else None


RANGING = LineForm(name="arduino-dw1000 ranging", read=_read, units={"value": "m"}, kind="range")
