"""Finding the readings among any headers: a long table, a wide one, or slots of id and range."""

import re
from collections.abc import Collection, Sequence

from ssm.logs._cells.columns import METRES, NONE, key
from ssm.logs._cells.ids import resembles
from ssm.logs._layouts.layout import Layout, Slot, complete_times, split_seconds
from ssm.logs._layouts.options import SATELLITE
from ssm.logs._layouts.schema import Context
from ssm.logs._layouts.words import ITEM, NOUNS, Column, claims, dissect, times_among
from ssm.logs._wording import column_option, listed, shown

LONG, WIDE = "a table with a reading a row", "a table with a column for each anchor"
SLOTS = "a table with several anchors and their readings in a row"
PLACES = ("x", "y", "z", "latitude", "longitude")
_ROLES = (
    "t",
    "tag",
    "reference",
    "anchor",
    "own id",
    "sigma",
    "value",
    "valid",
    "least",
    "most",
    "sequence",
    *SATELLITE,
    *PLACES,
)
_DIFFERENCES = {"tdoa", "tdoas", "difference"}
Group = dict[str, list[Column]]


def arrange(headers: Sequence[str], context: Context) -> Layout | None:
    """Return how rows under these headers hold readings, or None if they hold none."""
    own, bare = context.own, context.bare
    known, mapping = context.known(), context.options.columns
    names, pairs = {name.casefold() for name in known}, split_seconds(headers)
    members: dict[tuple[str, ...], list[Column]] = {(): []}
    for place, header in enumerate(headers):
        if place not in pairs.values():
            column = dissect(place, header, names)
            given = any(header.strip() in wanted for n, wanted in mapping.items() if n != "value")
            members.setdefault(() if given else column.label, []).append(column)
    groups: dict[tuple[str, ...], Group] = {}
    for label, every in members.items():
        columns = [column for column in every if not column.header.endswith(ITEM)]
        groups[label] = claims(columns, _ROLES, mapping)
        _claim_the_rest(groups[label], columns, bare or bool(label), bare)
    root = groups[()]
    labels = [label for label, group in groups.items() if label and "value" in group]
    if "value" in root and (not labels or "anchor" in root):
        labels = [()]
    elif not labels:
        labels = _claim_bare_names(groups, members, known)
    if not labels:
        return None

    layout = Layout(form=LONG if labels == [()] else WIDE, headers=headers, slots=[])
    for label in labels:
        scopes = [label[:n] for n in range(len(label), -1, -1) if label[:n] in groups]
        chosen: Group = {}
        for scope in scopes:
            for name, columns in groups[scope].items():
                if scope == label or name in ("t", "tag", "reference", "valid", "sequence"):
                    chosen.setdefault(name, columns)
        if "t" not in chosen and mapping.get("t") != [NONE]:
            near = [column for scope in scopes for column in members[scope]]
            seconds = [column for column in near if column.place in pairs]
            if timed := seconds or times_among(near, chosen["value"][0]):
                chosen["t"] = timed
        outer = [groups[scope] for scope in scopes[1:]]
        texts = _name_the_anchor(label, chosen, outer, members[label], layout, own, context)
        if texts is not None and mapping.get("tag") == [NONE]:
            texts.pop("tag", None), chosen.pop("tag", None)
        if texts is not None:
            layout.slots.append(_slot(chosen, layout) | texts)
    # The Crazyflie's own event, whose card logs "timestamp" in milliseconds.
    titles = [key(headers[place]) for name in ("t", "value") for place in layout.places(name)]
    if titles == ["timestamp", "distancediff"]:
        layout.units["t"], layout.device = "ms", True
    if layout.form == WIDE and layout.places("anchor"):
        layout.form = SLOTS
    return complete_times(layout) if layout.slots else None


def _claim_the_rest(group: Group, columns: list[Column], short: bool, bare: bool) -> None:
    """Give a meaning to the headers that have one only in some company."""
    by_stem = {column.stems[2]: [column] for column in columns}
    ring = "ida" in by_stem and "idb" in by_stem
    for stem, allowed in (("d", short), ("r", short), ("data", bare or ring)):
        if allowed and stem in by_stem:
            group.setdefault("value", by_stem[stem])
    if "rtt" in by_stem and by_stem["rtt"][0].unit in METRES:  # A time would be of both ways.
        group.setdefault("value", by_stem["rtt"])
    if ring and "distancediff" in by_stem:
        group.setdefault("value", by_stem["distancediff"])
    if "r" in by_stem and "a" in by_stem and group.get("value") == by_stem["r"]:
        group.setdefault("anchor", by_stem["a"])  # As Makerfabs names them.
    if ring and "value" in group and {*_DIFFERENCES, "data", "diff"} & set(group["value"][0].words):
        # Bitcraze's Loco system: the distance to B less the distance to A.
        group.setdefault("anchor", by_stem["idb"])
        group.setdefault("reference", by_stem["ida"])


def _claim_bare_names(
    groups: dict[tuple[str, ...], Group],
    members: dict[tuple[str, ...], list[Column]],
    known: Collection[str],
) -> list[tuple[str, ...]]:
    """Take for readings the columns that only name an anchor, as "A1" and "beacon_1" do."""

    def shape(column: Column) -> str:
        return re.sub(r"\d+", "0", column.header)

    named = [
        column
        for label, columns in members.items()
        for column in columns
        if label and label[-1] != ITEM and set(column.words) <= NOUNS | {"field"}
    ]
    sure = [
        column
        for column in named
        if column.words
        or resembles(column.label[-1], known)
        or (not known and re.fullmatch(r"[Aa]\d+", column.header))
    ]
    # A column like the others is an anchor too, though the anchors file may lack it.
    shapes = set(map(shape, sure))
    for column in named:
        if shape(column) in shapes:
            group = groups[column.label]
            group.pop("anchor", None)
            group.setdefault("value", []).append(column)
    return [label for label, group in groups.items() if label and "value" in group]


def _name_the_anchor(
    label: tuple[str, ...],
    chosen: Group,
    outer: list[Group],
    columns: list[Column],
    layout: Layout,
    own: str | None,
    context: Context,
) -> dict[str, str] | None:
    """Settle which ids are the anchor's and the tag's. Return the names that the header gives."""
    ids = [group["own id"] for group in (chosen, *outer) if "own id" in group]
    inner = chosen.pop("own id", None)
    texts: dict[str, str] = {}
    listing = label[-1:] == (ITEM,)
    named = [group["anchor"] for group in outer if "anchor" in group]
    if "anchor" in chosen:
        pass
    elif listing and named:
        chosen["anchor"] = named[0]
    elif inner or (listing and ids and "tag" in chosen):
        chosen["anchor"] = ids.pop(0)
    elif listing:
        chosen["anchor"] = [column for column in columns if column.header.endswith(ITEM)]
    elif not label:
        frames = [column for column in columns if column.stems[2] == "frameid"]
        if own is None and not frames:
            return None
        texts |= {} if own is None else {"anchor": own}
        chosen |= {"anchor": frames} if own is None else {}
    else:
        *before, texts["anchor"] = (part for part in label if part != ITEM)
        value = chosen["value"][0]
        paired = _DIFFERENCES & set(value.words) or context.options.kind == "tdoa"
        if before and (paired or (not value.words and resembles(before[-1], context.known()))):
            texts = {"anchor": before[-1], "reference": texts["anchor"]}
            layout.note = layout.note or (
                f"{shown(value.header)} was read as the distance to {shown(before[-1])} less "
                f"the distance to {shown(texts['reference'])}, and so on."
            )
        elif before and "tag" not in chosen and not ids:
            texts["tag"] = "_".join(before)
    if ids and "tag" not in chosen:
        chosen["tag"], layout.maybe_tag = ids[0][:1], True
    return texts if chosen.get("anchor") or "anchor" in texts else None


def _slot(chosen: Group, layout: Layout) -> Slot:
    slot: Slot = {}
    for name, columns in chosen.items():
        if name in (*PLACES, "valid", "least", "most", "sequence") and len(columns) > 1:
            continue
        layout.doubt_between(name, [column.header for column in columns])
        slot[name] = columns[0].place
        if layout.units.setdefault(name, columns[0].unit) != columns[0].unit and name == "value":
            titles = [layout.headers[layout.places(name)[0]], columns[0].header]
            remedy = f"Give all one unit, or choose some with {column_option(name)}"
            layout.doubt = layout.doubt or (f"{listed(titles)} have different units", remedy)
    return slot
