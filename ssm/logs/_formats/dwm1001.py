"""The shell of Qorvo's DWM1001: `les` and `lec`, as in its Firmware API Guide."""

import re

from ssm.logs._layouts.records import Reading
from ssm.logs._layouts.serial import DAMAGED, LineForm

# The shell always prints two decimals, so a number with fewer was cut short.
_ID, _NUMBER, _RANGE = r"([0-9A-Fa-f]{4})", r"(-?\d+(?:\.\d+)?)", r"(-?\d+\.\d\d+)"
_LES = re.compile(rf"(?<!\w){_ID}\[{_NUMBER}, ?{_NUMBER}, ?{_NUMBER}\]={_RANGE}(?![\w.\[])")
_LEC = re.compile(rf"AN\d+,{_ID},{_NUMBER},{_NUMBER},{_NUMBER},{_RANGE}(?![\w.])")
_COLUMNS = ("anchor", "x", "y", "z", "value")


def _readings(found: list[tuple[str, ...]]) -> list[Reading]:
    return [dict(zip(_COLUMNS, cells, strict=True)) for cells in found]


def _les(line: str) -> list[Reading] | None:
    """Read "1151[5.00,8.00,2.25]=6.48 ... le_us=2576 est[2.57,1.98,1.68,100]"."""
    found = _LES.findall(line)
    # A logger's "[name]:" may stand before them.
    if len(found) != len(re.findall(r"(?<!est)\[(?![A-Za-z_/])", line)):
        return DAMAGED if found or re.search(rf"{_ID}\[", line) else None
    return _readings(found) or None


def _lec(line: str) -> list[Reading] | None:
    """Read "DIST,4,AN0,1151,5.00,8.00,2.25,6.44,AN1,...", where 1151 is in the slot AN0."""
    line = line.replace(", ", ",")
    if not (count := re.search(r"DIST,(\d{1,2})\b", line)):
        return None
    found = _LEC.findall(line)
    return _readings(found) if len(found) == int(count[1]) else DAMAGED


_UNITS = dict.fromkeys(("value", "x", "y", "z"), "m")
LES = LineForm(name="DWM1001 shell, les", read=_les, units=_UNITS, kind="range")
LEC = LineForm(name="DWM1001 shell, lec", read=_lec, units=_UNITS, kind="range")
