"""The schema of aiding: which columns hold it, and in what units."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np

from ssm.logs._aiding.kinds import FORCE, Kind, Quantity
from ssm.logs._aiding.units import size_of
from ssm.logs._cells.columns import NANOSECONDS, NONE, folded, key, matching, unit_in
from ssm.logs._layouts.layout import Cells, Layout, complete_times, split_seconds
from ssm.logs._layouts.sample import Sample
from ssm.logs._layouts.schema import Context, Schema
from ssm.logs._layouts.words import Column, claims, dissect, times_among
from ssm.logs._wording import column_option, listed, shown

SECOND_TIME = "t of the rates"
"""The column of times that the second instrument has, if it has its own."""
_BRACKETED = re.compile(r"(.*?)\s*[(\[](?!\s*[\dxyz]\s*[)\]])([^()\[\]]*)[)\]]\s*", re.I | re.S)
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_FILLERS = {"axis", "in", "raw", "meas", "measured", "body", "calibrated", "value", "field"}
_OTHER = re.compile(
    r"bias|cov|covariance|std|sigma|var|err|error|offset|noise|cmd|command|commanded|setpoint|"
    r"target|desired|left|right|l|r|orientation|quat|quaternion|q|pose|position|mag|gravity|"
    r"ang|angular|max|min|wind|motor|engine|vertical|lateral"
)
"""Before a name, these make it that of something else."""
_ROS = re.compile(
    r"(?:linear_acceleration|angular_velocity|(?:twist|field)[./](?:linear|angular))[./][xyz]$"
)
_INDICES = {"0": "x", "1": "y", "2": "z"}
_SPINS = {"rollrate": "ratex", "pitchrate": "ratey", "yawrate": "ratez"}
_SPINS |= {"p": "ratex", "q": "ratey", "r": "ratez"}
_NOT_OUR_TIME = re.compile(r"^T$|(?i:tdoa|toa|twr|uwb|range|dist)")
"""A temperature, or the time of the readings in a file that has them too."""


def without_unit(header: str) -> tuple[str, str]:
    """Split "acc_x (g)" into a name and a unit, which may be ""."""
    found = _BRACKETED.fullmatch(header[:200])
    return (found[1], found[2].strip()) if found else (header[:200], "")


@lru_cache(maxsize=4096)
def _words(header: str) -> tuple[str, ...]:
    name = folded(_CAMEL.sub(" ", without_unit(header)[0].replace("°", " deg ")))
    return tuple(word for word in re.findall(r"[^\W_]+", name) if word not in _FILLERS)


def _readings(header: str, quantity: Quantity) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield each way to part a header into the words of a name, and a unit."""
    words, unit = _words(header), without_unit(header)[1]
    index: tuple[str, ...] = ()
    if len(quantity.columns) > 1 and words and words[-1] in (*_INDICES, *"xyz"):
        words, index = words[:-1], (_INDICES.get(words[-1], words[-1]),)
    yield words + index, unit
    for cut in range(1, len(words)):
        if not unit and size_of(suffix := " ".join(words[cut:]), quantity):
            yield words[:cut] + index, suffix


def _claim(header: str, quantity: Quantity, name: str) -> tuple[tuple[int, ...], str] | None:
    """Return how weak a header's claim to be the column `name` is, and its unit."""
    found = []
    for words, unit in _readings(header, quantity):
        for start in range(len(words)):
            stem = "".join(words[start:])
            stem = _SPINS.get(stem, stem) if len(quantity.columns) > 1 else stem
            if start and (_OTHER.fullmatch(words[start - 1]) or len(stem) == 1):
                break
            found += [
                ((bool(unit) and not size_of(unit, quantity), start > 0, rank), unit)
                for rank, pattern in enumerate(quantity.words)
                if re.fullmatch(pattern.replace("@", name[-1]), stem)
            ]
    return min(found, default=None)


def _named(
    wanted: Sequence[str], headers: Sequence[str], quantity: Quantity
) -> tuple[list[int], str]:
    """Return where the header that the user named is, and any unit that they put after it."""
    for each in wanted:
        name, unit = without_unit(each)
        bare = [without_unit(header)[0] for header in headers]
        if places := matching([each], headers) or matching([name], bare):
            return places, unit if size_of(unit, quantity) or each not in headers else ""
    return [], ""


def _unit_in(header: str, quantity: Quantity) -> str:
    return next((unit for _, unit in _readings(header, quantity) if unit), "")


def given_units(
    kind: Kind, headers: Sequence[str], mapping: dict[str, list[str]]
) -> dict[str, str]:
    """Return the units in a mapping such as {"gx": "gyro_x (deg/s)"}, by column."""
    units = {
        name: _named(mapping.get(name, ()), headers, quantity)[1]
        for quantity in kind.quantities
        for name in quantity.columns
    }
    return {name: unit for name, unit in units.items() if unit}


def _layout_of(kind: Kind, headers: Sequence[str], mapping: dict[str, list[str]]) -> Layout:
    """Return the layout of a table, with those of the columns of `kind` that it has."""
    layout = Layout(form=kind.name, headers=headers, slots=[{}])
    slot = layout.slots[0]
    for quantity in kind.quantities:
        for name in quantity.columns:
            if wanted := mapping.get(name):
                places = [] if wanted == [NONE] else _named(wanted, headers, quantity)[0]
                units = {place: _unit_in(headers[place], quantity) for place in places}
            else:
                found = {i: c for i, h in enumerate(headers) if (c := _claim(h, quantity, name))}
                best = min((rank for rank, _ in found.values()), default=None)
                units = {place: unit for place, (rank, unit) in found.items() if rank == best}
            if units:
                layout.doubt_between(name, [headers[place] for place in units])
                slot[name], layout.units[name] = next(iter(units.items()))
    if slot:
        _add_times(kind, layout, mapping)
        _add_ros_units(kind, layout)
        _add_absences(kind, layout)
    if "speed" in slot and not (layout.device or "speed" in mapping):
        title = headers[layout.places("speed")[0]]
        if "x" in title and title.replace("x", "y") in headers:
            layout.note = (
                f"{shown(title)} was taken for the forward speed, so its axes must be the "
                f"vehicle's. If they are the world's, name another with {column_option('speed')}."
            )
    return complete_times(layout)


class Aiding(Schema):
    def __init__(self, kind: Kind, prefix: str) -> None:
        self.kind, self.name, self.prefix = kind, kind.name, prefix
        self.numeric, self.types = kind.columns, kind.types
        self.example = ",".join(["t", *kind.columns])

    def arrange(
        self, headers: Sequence[str], rows: Sequence[Sequence[str]], context: Context
    ) -> Layout | None:
        layout = _layout_of(self.kind, headers, context.options.columns)
        return layout if set(self.kind.columns) <= set(layout.names) else None

    def in_record(self, fields: Sequence[str], context: Context) -> Layout | None:
        """Each instrument may have records of its own."""
        layout = _layout_of(self.kind, fields, context.options.columns)
        return (
            layout
            if any(set(q.columns) <= set(layout.names) for q in self.kind.quantities)
            else None
        )

    def lack(self, headers: Sequence[str], context: Context) -> tuple[str, str]:
        found = _layout_of(self.kind, headers, context.options.columns).names
        missing = [name for name in self.kind.columns if name not in found] or ["t"]
        cause = f"no column for {listed(missing)} among {listed(headers)}"
        return cause, f"Say which it is with {column_option(missing[0])}"

    def guess(self, sample: Sample, context: Context) -> list[str]:
        time, names = sample.time(), self.kind.columns
        places = [place for place in sample.numbers if place != time][: len(names)]
        sizes = [np.median(np.abs(sample.numbers[place])) for place in places]
        if self.kind.quantities[0] is FORCE and sum(sizes[:3]) < sum(sizes[3:]):  # Gravity.
            names = names[3:] + names[:3]
        chosen = dict(zip(places, names, strict=False))
        return ["t" if place == time else chosen.get(place, "_") for place in range(sample.width)]

    def unit_in(self, cell: str) -> str:
        return unit_in(cell) if unit_in(cell) in NANOSECONDS else cell.strip("()[] -")

    def is_unit(self, unit: str) -> bool:
        return any(size_of(unit, quantity) for quantity in self.kind.quantities)

    def parts(self, cells: Mapping[str, str]) -> set[Hashable]:
        return {each.name for each in self.kind.quantities if cells.get(each.columns[0])}


def _add_absences(kind: Kind, layout: Layout) -> None:
    """A ROS Imu marks an instrument that it lacks by -1 at the start of that one's covariance."""
    flags, places = {}, {key(header): place for place, header in enumerate(layout.headers)}
    for quantity in kind.quantities:
        for place in layout.places(quantity.columns[0]):
            if (flag := places.get(key(layout.headers[place])[:-1] + "covariance0")) is not None:
                layout.slots[0][quantity.name], flags[quantity.name] = flag, quantity.columns

    def blank(cells: Cells) -> None:
        for flag, names in flags.items():
            if any(absent := [cell.startswith("-1") for cell in cells.pop(flag)]):
                for name in names:
                    cells[name] = [c * (not a) for c, a in zip(cells[name], absent, strict=True)]

    layout.helpers, layout.derive = list(flags), blank


def _add_ros_units(kind: Kind, layout: Layout) -> None:
    """Fields of ROS messages are in SI, and `rostopic echo -p` prints nanoseconds."""
    titles = {name: layout.headers[layout.places(name)[0]].strip() for name in layout.names}
    for quantity in kind.quantities:
        for name in quantity.columns:
            if _ROS.search(titles.get(name, "")):
                layout.units[name], layout.device = layout.units[name] or quantity.si, True
    printed = any(title.startswith("field.") for title in titles.values())
    if printed and re.fullmatch(r"%?time|field\.header\.stamp", titles.get("t", "")):
        layout.units["t"] = "ns"


def _add_times(kind: Kind, layout: Layout, mapping: dict[str, list[str]]) -> None:
    slot = layout.slots[0]
    taken = {*slot.values(), *split_seconds(layout.headers).values()}
    free = [dissect(i, header, ()) for i, header in enumerate(layout.headers) if i not in taken]
    others = [column for column in free if not _NOT_OUR_TIME.search(column.header)]
    if claims(others, ["t"], mapping) or times_among(others, None):
        free = others
    found = claims(free, ["t", "tag"], mapping)
    if "tag" in found:
        slot["tag"] = found["tag"][0].place
    seconds = [column for column in free if column.place in split_seconds(layout.headers)]
    times = found.get("t") or seconds or times_among(free, None)
    if len(times) > 1:
        # Of tables side by side, each instrument's time is the one that shares its name.
        places = [layout.places(quantity.columns[0]) for quantity in kind.quantities]
        own = [_sharing(times, layout.headers[each[0]]) if each else [] for each in places]
        if len(own[0]) == len(own[1]) == 1 and own[0] != own[1]:
            slot[SECOND_TIME], layout.units[SECOND_TIME] = own[1][0].place, own[1][0].unit
        times = own[0] or [c for c in times if {"imu", "odom", "odometry"} & set(c.words)] or times
    if times:
        layout.doubt_between("t", [column.header for column in times])
        slot["t"], layout.units["t"] = times[0].place, times[0].unit


def _sharing(times: Sequence[Column], header: str) -> list[Column]:
    words = {word for word in _words(header) if len(word) > 2}
    shared = [len(words & set(_words(column.header))) for column in times]
    return [c for c, count in zip(times, shared, strict=True) if count == max(shared) > 0]
