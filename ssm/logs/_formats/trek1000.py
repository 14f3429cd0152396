"""The "mc" reports of Decawave's TREK1000 and of the kits that copy it."""

import re

from ssm.logs._layouts.records import Reading
from ssm.logs._layouts.serial import DAMAGED, LineForm

_REPORT = re.compile(
    r"\bmc (?P<mask>[0-9a-f]{2})(?P<ranges>(?: +[0-9a-f]{8}){4,8}) +[0-9a-f]{4} "
    r"(?P<seq>[0-9a-f]{2}) (?P<time>[0-9a-f]{1,8}) [at](?P<tag>\d+):\d+"
)


def _read(line: str) -> list[Reading] | None:
    """Read "mc 0f 00000663 000005a3 00000512 000004cb 095f c1 00024c24 a0:0", in hexadecimal.

    The mask says which anchors answered. "mr" lines hold the same ranges before their correction,
    and "ma" lines those between anchors.
    """
    if not (report := _REPORT.search(line)):
        return DAMAGED if re.search(r"\bmc [0-9a-f]{2} ", line) else None
    common = {"tag": report["tag"], "sequence": str(int(report["seq"], 16))}
    if len(report["time"]) == 8:  # Kits with no clock write a single 0.
        common["t"] = str(int(report["time"], 16))
    return [
        common | {"anchor": str(anchor), "value": str(int(value, 16))}
        for anchor, value in enumerate(report["ranges"].split())
        if int(report["mask"], 16) >> anchor & 1
    ]


REPORT = LineForm(name="TREK1000, mc", read=_read, units={"value": "mm", "t": "ms"}, kind="range")
