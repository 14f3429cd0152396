"""Android's GNSS measurements with Google's derived columns, as in its Decimeter Challenge.

The corrected pseudorange is the raw one plus the satellite's clock bias, less the inter-signal
bias and the delays of the ionosphere and the troposphere.
"""

from collections.abc import Sequence

from ssm.logs._cells.columns import NONE, key
from ssm.logs._cells.ids import unformatted
from ssm.logs._layouts.layout import Cells, Layout, Slot
from ssm.logs._layouts.schema import Context
from ssm.logs._wording import listed

# The header in device_gnss.csv (2022 and later), and in *_derived.csv (2021).
_NEEDED = {
    "t": ("utcTimeMillis", "millisSinceGpsEpoch"),
    "anchor": ("Svid", "svid"),
    "value": ("RawPseudorangeMeters", "rawPrM"),
    **{f"sat_{a}": (f"SvPosition{a.upper()}EcefMeters", f"{a}SatPosM") for a in "xyz"},
    "clock": ("SvClockBiasMeters", "satClkBiasM"),
}
_OPTIONAL = {
    "signal": ("SignalType", "signalType"),
    "system": ("ConstellationType", "constellationType"),
    "sigma": ("RawPseudorangeUncertaintyMeters", "rawPrUncM"),
    "tag": ("phoneName", "phoneName"),
    "sent": ("receivedSvTimeInGpsNanos", "receivedSvTimeInGpsNanos"),
    "bias": ("IsrbMeters", "isrbM"),
    "ionosphere": ("IonosphericDelayMeters", "ionoDelayM"),
    "troposphere": ("TroposphericDelayMeters", "tropoDelayM"),
}
_SIGNS = {"clock": 1, "bias": -1, "ionosphere": -1, "troposphere": -1}
_LIGHT_MS = 299_792.458


def _name_signals(cells: Cells) -> None:
    """A satellite's number repeats across constellations, and each of its signals is a reading."""
    signals = cells.get("signal") or cells["system"]
    pairs = zip(signals, cells["anchor"], strict=True)
    cells["anchor"] = [
        f"{unformatted(signal.strip())}_{unformatted(svid.strip())}" if signal and svid else ""
        for signal, svid in pairs
    ]


def _own_time(stamp: str, sent: str, pseudorange: str) -> str:
    """Return when a row was received: when it was sent, plus its flight. Phones read at 1 Hz."""
    try:
        late = float(stamp) - float(sent or "nan") / 1e6 - float(pseudorange) / _LIGHT_MS
        # Whole tenths of a second, so that the rows of an epoch keep one stamp.
        return str(round(float(stamp)) - (100 * round(late / 100) if -50 < late < 1e6 else 1000))
    except (ValueError, OverflowError):
        return stamp


def _of_2021(cells: Cells) -> None:
    """These files stamp each epoch with the time of the next, as their publishers later said."""
    sent = cells.pop("sent", None) or [""] * len(cells["t"])
    cells["t"] = list(map(_own_time, cells["t"], sent, cells["value"]))
    _name_signals(cells)


def layout(headers: Sequence[str], context: Context) -> Layout | None:
    """Return the layout, if these are the columns of such a file."""
    places = {key(header): place for place, header in enumerate(headers)}
    slot: Slot = {
        name: places[key(header)]
        for name, spellings in (_NEEDED | _OPTIONAL).items()
        for header in spellings[::-1]
        if key(header) in places and context.options.columns.get(name) != [NONE]
    }
    if not {"value", "anchor", "sat_x"} <= set(slot):
        return None
    found = Layout(
        form="Android GNSS, with derived columns",
        headers=headers,
        slots=[slot],
        units=dict.fromkeys(slot, "m") | {"t": "ms"},
        device=True,
        kind="pseudorange",
        terms={name: sign for name, sign in _SIGNS.items() if name in slot},
        derive=_of_2021 if (late := key("rawPrM") in places) else _name_signals,
        helpers=["sent"],
    )
    missing = [spellings[0] for name, spellings in _NEEDED.items() if name not in slot]
    missing += [] if {"signal", "system"} & set(slot) else ["SignalType"]
    if missing:
        found.doubt = f"this Android GNSS file lacks {listed(missing)}", "Export all its columns"
    notes = ["Each epoch was moved back to its own time: files of 2021 give the next's."] * late
    if absent := [_OPTIONAL[name][0] for name in _SIGNS if name not in slot and name in _OPTIONAL]:
        notes.append(f"The pseudoranges were not corrected for {listed(absent)}: no such column.")
    found.note = " ".join(notes)
    return found
