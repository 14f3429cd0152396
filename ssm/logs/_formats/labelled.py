"""Lines of labelled numbers, as home-made firmware prints them: "anchor=3 dist=4.51 m"."""

import re
from typing import Any

from ssm.logs._cells.columns import METRES
from ssm.logs._layouts.serial import LineForm

_UNITS = "|".join(sorted({*METRES, "ms", "us", "s"} - {"in"}))
_PAIR = re.compile(
    r"(?<![\w.])(?P<label>\w[\w.]{0,47}(?: [^\W\d]\w{0,15}){0,2}(?: \w{1,16})?"
    r"(?: ?[(\[][^()\[\]]{1,16}[)\]])?) ?[:=][ \t]*"
    rf"(?:(?P<number>[-+]?\d+(?:\.\d+)?) ?(?P<unit>{_UNITS})\b|(?P<text>[\w.+/°²^-]+))"
    r"(?=$|[\s,;|)])(?: dBm?\b)?"
)


def _read(line: str) -> dict[str, Any] | None:
    pairs = [
        (
            found["label"] + (f" ({found['unit']})" if found["unit"] else ""),
            found["number"] or found["text"],
        )
        for found in _PAIR.finditer(line)
    ]
    if not pairs or line.startswith("#"):
        return None
    labels = [label for label, _ in pairs]
    if len(set(labels)) == len(labels):
        return dict(pairs)
    # Labels that repeat make a list: "t=5 id=1 range=2.5 id=2 range=3.1".
    record: dict[str, Any] = {label: text for label, text in pairs if labels.count(label) == 1}
    items: list[dict[str, str]] = []
    for label, text in pairs:
        if label not in record:
            if not items or label in items[-1]:
                items.append({})
            items[-1][label] = text
    return record | {"item": items}


LABELLED = LineForm(name="labelled text", read=_read)
