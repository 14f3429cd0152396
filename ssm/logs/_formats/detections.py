"""Acoustic detections, as Innovasea's VUE exports them: each row's stamp is its reading."""

from collections.abc import Sequence

from ssm.logs._cells.ids import resembles, tidy
from ssm.logs._layouts.layout import Layout, complete_times
from ssm.logs._layouts.schema import Context
from ssm.logs._layouts.words import claims, dissect, times_among
from ssm.logs._wording import option

_RECEIVERS = {
    "receiver", "receiversn", "receiverserial", "receiverserialnumber", "receivername",
    "serial", "serialnumber", "stationname", "station", "hydro", "hydrophone",
}  # fmt: skip
_TRANSMITTERS = {"fullid", "codespaceid", "tagcode"}


def layout(
    headers: Sequence[str], rows: Sequence[Sequence[str]], context: Context
) -> Layout | None:
    """Return the layout of a table of times and receivers, with a transmitter or a given speed."""
    columns, mapping = [dissect(*each, ()) for each in enumerate(headers)], context.options.columns
    found = claims(columns, ["t", "tag", "anchor", "latitude", "longitude", "x", "y", "z"], mapping)
    found["t"] = found.get("t") or times_among(columns, None)
    found["tag"] = found.get("tag") or [c for c in columns if c.stems[0] in _TRANSMITTERS]
    receivers = found.get("anchor", [])
    if "anchor" not in mapping:
        receivers += [c for c in columns if c.stems[0] in _RECEIVERS and c not in receivers]
    acoustic = found["tag"] and any(column.stems[0] in _RECEIVERS for column in receivers)
    if not (found["t"] and receivers and (acoustic or context.options.speed)):
        return None

    def surveyed(place: int) -> int:
        names = {tidy(row[place]) for row in rows if place < len(row)} - {""}
        return sum(
            resembles(name, context.known()) or name.split("-")[-1] in context.known()
            for name in names
        )

    # The anchors file may go by serial numbers or by the names of stations.
    found["anchor"] = [max(receivers, key=lambda column: surveyed(column.place))]
    slot = {name: named[0].place for name, named in found.items() if named}
    result = Layout(form="acoustic detections", headers=headers, slots=[{**slot}], kind="toa")
    for name in ("t", "tag"):
        result.doubt_between(name, [column.header for column in found[name]])
    if context.options.speed is None:
        result.doubt = (
            "these are acoustic detections, whose stamps are the readings",
            f"Give the speed of sound, as in {option('speed', 1500)}",
        )
    return complete_times(result)
