"""Tables of points, as the anchors and the truth are: in lengths, or in degrees."""

from collections.abc import Collection, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import LogError, refusal
from ssm.logs._cells.columns import candidates
from ssm.logs._cells.numbers import Numbers
from ssm.logs._cells.source import Input
from ssm.logs._cells.table import Chunk, Table
from ssm.logs._cells.text import Text
from ssm.logs._formats import survey
from ssm.logs._layouts.header import NUMERAL, Header, usual_header
from ssm.logs._layouts.layout import Layout, complete_times, split_seconds
from ssm.logs._layouts.sample import Sample
from ssm.logs._layouts.schema import Context, Schema
from ssm.logs._layouts.words import ITEM, claims, dissect, times_among
from ssm.logs._reading.rows import Arrays
from ssm.logs._wording import column_option, listed

DEGREES = ("latitude", "longitude")
_TUM = ["t", "x", "y", "z", "qx", "qy", "qz", "qw"]


def axes_among(names: Collection[str]) -> list[str]:
    """Return which of a table's columns make a point."""
    if "x" in names and "y" in names:
        return [axis for axis in "xyz" if axis in names]
    if not set(DEGREES) <= set(names):
        return []
    return [*DEGREES, *[axis for axis in ("z", "depth") if axis in names][:1]]


def parse_axes(numbers: Numbers, chunk: Chunk, axes: Sequence[str]) -> Arrays:
    """Return the coordinates of a chunk's rows, in metres or degrees."""
    return {a: (numbers.degrees if a in DEGREES else numbers.metres)(chunk, a) for a in axes}


def stacked(rows: Arrays, axes: Sequence[str]) -> NDArray[np.float64]:
    """Return the points of these rows, with a depth as a height."""
    return np.column_stack([-rows[a] if a == "depth" else rows[a] for a in axes if a in rows])


@attrs.frozen
class Points(Schema):
    """A point for each "id", or for each "t"."""

    key: str
    name: str
    prefix: str
    example: str
    types: Sequence[str] = ()
    numeric = ("x", "latitude")

    def usual(self, text: Text, context: Context) -> Header | LogError:
        mapping = context.options.columns
        header = usual_header(text, [self.key, "x", "y"], ["z"], mapping)
        if isinstance(header, Header):
            slot = header.layout.slots[0]
            free = ["" if i in slot.values() else h for i, h in enumerate(header.layout.headers)]
            if self.key == "t" and (tags := candidates(free, ["tag"], mapping).get("tag")):
                slot["tag"] = tags[0]
        return header

    def arrange(
        self, headers: Sequence[str], rows: Sequence[Sequence[str]], context: Context
    ) -> Layout | None:
        key, fractions = self.key, split_seconds(headers).values()
        columns = [dissect(i, h, ()) for i, h in enumerate(headers) if i not in fractions]
        columns = [column for column in columns if not set(column.label) - {ITEM}]
        tags, mapping = ["tag"] if key == "t" else [], context.options.columns
        found = claims(columns, [key, *tags, "x", "y", "z", *DEGREES, "depth"], mapping)
        if key not in found and key == "t":
            seconds = [column for column in columns if column.place in split_seconds(headers)]
            found[key] = seconds or times_among(columns, None)
        elif key not in found and not headers[0].strip():  # A DataFrame's index.
            found[key] = columns[:1]
        if not (axes := axes_among(found)):
            return None
        names = [name for name in (key, *axes, *tags) if found.get(name)]
        # With no ids, anchors go by their rows, unless another column may be meant for them.
        if key == "id" and key not in names and len(list(filter(str.strip, headers))) > len(axes):
            return None
        layout = Layout(form="", headers=headers, slots=[{n: found[n][0].place for n in names}])
        for name in names:
            layout.doubt_between(name, [column.header for column in found[name]])
            layout.units[name] = found[name][0].unit
        return complete_times(layout)

    def lack(self, headers: Sequence[str], context: Context) -> tuple[str, str]:
        needed = [self.key, "x", "y"]
        found = candidates(headers, needed, context.options.columns)
        missing = [name for name in needed if name not in found] or needed
        cause = f"no column for {listed(missing)} among {listed(headers)}"
        return cause, f"Say which it is with {' and '.join(map(column_option, missing))}"

    def guess(self, sample: Sample, context: Context) -> list[str]:
        if self.key == "t":
            key = sample.time()
        else:
            distinct = (
                p for p in range(sample.width) if len(set(sample.cells(p))) == len(sample.rows)
            )
            key = next(
                (p for p in distinct if not (sample.numbers.get(p, np.zeros(1)) % 1).any()), None
            )
            key = None if len(sample.numbers) == sample.width == 2 else key
        names = dict(zip((p for p in sample.numbers if p != key), "xyz", strict=False))
        return [self.key if p == key else names.get(p, "_") for p in range(sample.width)]

    def standard(self, sample: Sample) -> list[str] | None:
        """Truth may be TUM, and anchors "A1,0,0" or "1,0,0,2.5". "1,0,0" could be x, y and z."""
        numbers, firsts = sample.numbers, sample.cells(0)
        if self.key == "t":
            if not len(numbers) == sample.width == 8 or len(set(map(len, numbers.values()))) > 1:
                return None
            sizes = np.linalg.norm([numbers[place] for place in range(4, 8)], axis=0)
            return _TUM if np.median(np.minimum(np.abs(sizes - 1), sizes)) < 0.01 else None
        counted = all(map(str.isdigit, firsts)) and sample.width == 4
        named = counted or not any(map(NUMERAL.fullmatch, firsts))
        fits = (
            sample.whole and sample.width in (3, 4) and set(numbers) >= set(range(1, sample.width))
        )
        return ["id", *"xyz"][: sample.width] if fits and named else None

    def document(self, file: Input) -> Text | None:
        if self.key == "t" or not survey.is_document(file):
            return None
        if not (lines := survey.survey_lines(survey.load(file))):
            cause = "this YAML or JSON has no list or mapping of points"
            raise refusal(file.name, None, cause, "Write each anchor as in A1: [0.0, 2.5, 1.2]")
        return Text.of(file.name, lines)

    def merit(self, table: Table) -> int:
        """Readings may have an id and a position too, and a sheet's name may say what it holds."""
        if self.key == "t":
            return 2 * ("t" in table.titles) + ("truth" in table.source.lower().rpartition("[")[2])
        alone = not candidates(table.headers, ["t", "value"], {})
        return 4 * alone + 2 * ("[anchor" in table.source.lower()) + ("id" in table.titles)


ANCHORS = Points("id", "anchors", "anchors-", "id,x,y,z")
TRUTH = Points(
    "t",
    "truth",
    "truth-",
    "t,x,y,z",
    (
        "geometry_msgs/(?:Pose(?:WithCovariance)?|Point|Transform)(?:Stamped)?",
        "sensor_msgs/NavSatFix",
        "nav_msgs/Odometry",
    ),
)
