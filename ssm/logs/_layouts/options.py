"""The user's options for reading a file."""

import math
from collections.abc import Collection, Sequence
from numbers import Real
from typing import TypedDict

import attrs

from ssm.core.errors import LogError
from ssm.logs._cells.columns import METRES, NANOSECONDS, Columns, checked, folded
from ssm.logs._cells.stamps import PACKED, UNIX
from ssm.logs._cells.text import check_encoding
from ssm.logs._wording import listed

SATELLITE = ("sat_x", "sat_y", "sat_z")
KINDS = {"tdoa": ("reference",), "range": (), "toa": (), "pseudorange": SATELLITE}
"""The columns that each kind needs, besides t, anchor and value."""
FRAMES = ("transmission", "reception")
"""The moments whose frame of the Earth may hold a satellite's position. The first is usual."""


class Keywords(TypedDict, total=False):
    """The options of `read_log`."""

    kind: str | None
    columns: Columns | None
    encoding: str | None
    decimal: str | None
    header: str | Sequence[str] | None
    rate: float | None
    unit: str | None
    anchors_unit: str | None
    time_unit: str | None
    day_first: bool | None
    speed: float | None
    tag: str | None
    topic: str | Sequence[str] | None
    sheet: str | None
    anchors_header: str | Sequence[str] | None
    satellite_frame: str | None


def _mapping(columns: Columns | None) -> dict[str, list[str]]:
    return checked(columns)


def _unit(unit: str | None) -> str | None:
    return None if unit is None else folded(str(unit))


def _several(names: str | Sequence[str] | None) -> tuple[str, ...]:
    parts = names.split(",") if isinstance(names, str) else () if names is None else names
    return tuple(str(part).strip() for part in parts)


def _name(name: object) -> str | None:
    return None if name is None else str(name).strip()


@attrs.frozen(kw_only=True)
class Options:
    """The options of `read_log`, checked."""

    kind: str | None = None
    columns: dict[str, list[str]] = attrs.field(default=None, converter=_mapping)
    encoding: str | None = None
    decimal: str | None = None
    header: tuple[str, ...] = attrs.field(default=None, converter=_several)
    rate: float | None = None
    unit: str | None = attrs.field(default=None, converter=_unit)
    anchors_unit: str | None = attrs.field(default=None, converter=_unit)
    time_unit: str | None = attrs.field(default=None, converter=_unit)
    day_first: bool | None = None
    speed: float | None = None
    tag: str | None = attrs.field(default=None, converter=_name)
    topic: tuple[str, ...] = attrs.field(default=None, converter=_several)
    sheet: str | None = None
    anchors_header: tuple[str, ...] = attrs.field(default=None, converter=_several)
    satellite_frame: str | None = None
    offset: float = 0.0
    """Seconds to add to the times of a file beside the log."""

    def __attrs_post_init__(self) -> None:
        check_encoding(self.encoding)
        lengths, times = "m, cm, mm, dm, km, ft, in or yd", "s, ms, us, ns, min, h, d"
        choices: dict[str, tuple[Collection[str], str]] = {
            "kind": (KINDS, f"one of {listed(list(KINDS))}"),
            "decimal": ((".", ","), "'.' or ','"),
            "unit": ({*METRES, *NANOSECONDS}, f"{lengths}, or with --speed {times}"),
            "anchors_unit": (METRES, lengths),
            "satellite_frame": (FRAMES, " or ".join(FRAMES)),
            "time_unit": ({*NANOSECONDS, PACKED}, f"{times} or {PACKED}"),
        }
        for name, (allowed, words) in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise self._wrong(name, words)
        for name, unit in (("rate", "Hz"), ("speed", "m/s")):
            value = getattr(self, name)
            number = float(value) if isinstance(value, Real) else math.nan
            if value is not None and not 1e-6 <= number <= 1e9:
                raise self._wrong(name, f"a positive number of {unit}, from 1e-6 to 1e9")
        if not (isinstance(self.offset, Real) and abs(float(self.offset)) < UNIX[1]):
            raise self._wrong("offset", "a number of seconds")
        if self.day_first not in (None, True, False):
            raise self._wrong("day_first", "True, False or None")

    def _wrong(self, name: str, allowed: str) -> LogError:
        flag = name.replace("_", "-")
        return LogError(f"--{flag} ({name}=) must be {allowed}, not {getattr(self, name)!r}.")

    @property
    def units(self) -> dict[str, str]:
        """The units given, by column."""
        given = {"t": self.time_unit, "value": self.unit, "sigma": self.unit}
        given |= dict.fromkeys(("x", "y", "z", "depth"), self.anchors_unit)
        return {name: unit for name, unit in given.items() if unit}
