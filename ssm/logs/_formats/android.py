"""Android's GNSS measurements with Google's derived columns, as in its Decimeter Challenge.

The corrected pseudorange is the raw one plus the satellite's clock bias, less the inter-signal
bias and the delays of the ionosphere and the troposphere.
"""

from ssm.logs._cells.columns import NONE, key
from ssm.logs._cells.ids import unformatted
from ssm.logs._layouts.context import Context
from ssm.logs._layouts.layout import Cells, Layout, Slot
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
    "bias": ("IsrbMeters", "isrbM"),
    "ionosphere": ("IonosphericDelayMeters", "ionoDelayM"),
    "troposphere": ("TroposphericDelayMeters", "tropoDelayM"),
}
_SIGNS = {"clock": 1, "bias": -1, "ionosphere": -1, "troposphere": -1}


def _name_signals(cells: Cells) -> None:
    """A satellite's number repeats across constellations, and each of its signals is a reading."""
    signals = cells.get("signal") or cells["system"]
    pairs = zip(signals, cells["anchor"], strict=True)
    cells["anchor"] = [
        f"{unformatted(signal.strip())}_{unformatted(svid.strip())}" if signal and svid else ""
        for signal, svid in pairs
    ]


def layout(headers: list[str], rows: list[list[str]], context: Context) -> Layout | None:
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
        derive=_name_signals,
    )
    missing = [spellings[0] for name, spellings in _NEEDED.items() if name not in slot]
    missing += [] if {"signal", "system"} & set(slot) else ["SignalType"]
    if missing:
        found.doubt = f"this Android GNSS file lacks {listed(missing)}", "Export all its columns"
    if absent := [_OPTIONAL[name][0] for name in _SIGNS if name not in slot and name in _OPTIONAL]:
        found.note = f"The pseudoranges were not corrected for {listed(absent)}: no such column."
    elif key("rawPrM") in places:
        found.note = (
            "Derived files of 2021 stamp each epoch with the time of the next one. "
            "The stamps were left as they are."
        )
    return found
