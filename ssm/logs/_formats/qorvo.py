"""Qorvo's DWM3001CDK: the command line of its SDK, and what its UCI tools print."""

import re

from ssm.logs._layouts.records import Reading
from ssm.logs._layouts.serial import DAMAGED, LineForm

_NOTIFICATION, _DATA = "SESSION_INFO_NTF", "# Ranging Data:"
_CLI = re.compile(r'mac_address=(0x\w+)\]?, status="(\w+)"(?:, distance\[cm\]=(-?\d+)(?=[,\]}]))?')
_UCI = re.compile(
    r"status: +(\w+).*\s+mac address: +([\w:]+) hex\n(?:(?!.*status:).*\n)*?\s*distance: +(\S+) cm"
)
_JSON = re.compile(r'"Addr": ?"(\w+)", ?"Status": ?"(\w+)"(?:, ?"D_cm": ?(-?\d+)(?=[,}]))?')


def _readings(found: list[tuple[str, str, str]], number: re.Match[str] | None) -> list[Reading]:
    """A round that failed gives an empty cell: UCI prints 65535 for it, and the others nothing."""
    sequence = number[1] if number else ""
    return [
        {"sequence": sequence, "anchor": anchor, "value": value * (status in ("SUCCESS", "Ok"))}
        for anchor, status, value in found
    ]


def _notification(text: str) -> list[Reading] | None:
    """Read 'SESSION_INFO_NTF: {..., block_index=7, n_measurements=2', and for each anchor
    '[mac_address=0x0001, status="SUCCESS", distance[cm]=245]'."""
    if _NOTIFICATION not in text:
        return None
    return _readings(_CLI.findall(text), re.search(r"block_index=(\d+)", text)) or DAMAGED


def _ranging_data(text: str) -> list[Reading] | None:
    """Read "# Ranging Data:", and for each anchor "status:", "mac address:" and "distance:"."""
    if _DATA not in text:
        return None
    found = [("0x" + mac.replace(":", ""), status, cm) for status, mac, cm in _UCI.findall(text)]
    return _readings(found, re.search(r"sequence n: +(\d+)", text)) or DAMAGED


def _has_all(lines: list[str]) -> bool:
    """The lines after the last distance say nothing that is needed, but belong to the record."""
    if "rssi:" not in lines[-1]:
        return False
    count = re.search(r"n of measurement: +(\d+)", text := "\n".join(lines))
    return count is not None and text.count("rssi:") >= int(count[1])


def _block(line: str) -> list[Reading] | None:
    """Read {"Block":7, "results":[{"Addr":"0x0001","Status":"Ok","D_cm":245}]}, of older SDKs."""
    if not (block := re.search(r'\{"Block": ?(\d+), ?"results"', line)):
        return None
    return _readings(_JSON.findall(line), block) or DAMAGED


_CM = {"value": "cm"}
CLI = LineForm(
    name="DWM3001CDK command line",
    read=_notification,
    units=_CM,
    kind="range",
    opens=_NOTIFICATION,
    closed=lambda lines: lines[-1].endswith("}"),
)
UCI = LineForm(
    name="Qorvo UCI tools",
    read=_ranging_data,
    units=_CM,
    kind="range",
    opens=_DATA,
    closed=_has_all,
)
BLOCKS = LineForm(name="DWM3001CDK, JSON", read=_block, units=_CM, kind="range")
