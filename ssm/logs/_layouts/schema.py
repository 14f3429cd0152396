"""What a kind of file must hold. The forms and containers that hold it are the same for all."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence

import attrs

from ssm.core.errors import LogError
from ssm.logs._cells.columns import METRES, NANOSECONDS, unit_in
from ssm.logs._cells.source import Input
from ssm.logs._cells.table import Table
from ssm.logs._cells.text import Text
from ssm.logs._layouts.header import Header
from ssm.logs._layouts.layout import Layout
from ssm.logs._layouts.options import Options
from ssm.logs._layouts.sample import Sample
from ssm.logs._wording import option


class Schema(ABC):
    """The columns of readings, anchors, truth, an IMU or odometry, and how to know them."""

    name: str
    """What the file holds, as messages call it."""
    prefix: str
    """Of its own flags, as in --truth-header. The log's have none."""
    example: str
    """A header of the usual names."""
    numeric: Sequence[str]
    """Columns with numbers beneath them, which tell a header from other text."""
    types: Sequence[str] = ()
    """Patterns for the standard ROS messages that hold it, in falling rank."""

    @abstractmethod
    def arrange(
        self, headers: Sequence[str], rows: Sequence[Sequence[str]], context: "Context"
    ) -> Layout | None:
        """Return the layout of a table with these headers and first rows, if it is of this kind."""

    @abstractmethod
    def lack(self, headers: Sequence[str], context: "Context") -> tuple[str, str]:
        """Return the cause and the remedy for headers, or fields, that have no layout."""

    @abstractmethod
    def guess(self, sample: Sample, context: "Context") -> list[str]:
        """Return the likely name of each column, from its cells alone; "_" for one of no use."""

    def hopeless(self, sample: Sample) -> str:
        """Return the remedy for a table of which `guess` makes nothing."""
        return f"Give {self.name} in a table such as {self.example}"

    def named(
        self, names: Sequence[str], rows: Sequence[Sequence[str]], context: "Context"
    ) -> Layout | None:
        """Return the layout of a table under names that the user gave."""
        return self.arrange(names, rows, context)

    def in_record(self, fields: Sequence[str], context: "Context") -> Layout | None:
        """Return the layout of records with these fields."""
        return self.arrange(fields, [], context)

    def usual(self, text: Text, context: "Context") -> Header | LogError | None:
        """Find a header of the usual names, which outranks every other form."""
        return None

    def standard(self, sample: Sample) -> list[str] | None:
        """Return the columns of a table with no header, if it can be read in only one way."""
        return None

    def document(self, file: Input) -> Text | None:
        """Restate, as a table, a file of a form that only this kind has."""
        return None

    def unit_in(self, cell: str) -> str:
        """Return what a cell beneath the header would say, if it were a unit."""
        return unit_in(cell)

    def is_unit(self, unit: str) -> bool:
        return unit in METRES or unit in NANOSECONDS

    def merit(self, table: Table) -> int:
        """Of several sheets that would do, the one with the most is taken."""
        return "t" in table.titles

    def parts(self, cells: Mapping[str, str]) -> set[Hashable]:
        """Return what a row tells of. Topics that tell of different things are read together."""
        return {self.name}

    def header_option(self, names: Sequence[str]) -> str:
        return option("header", ",".join(names), self.prefix)

    def part_option(self, file: str, kind: str, name: str) -> str:
        """Spell how to choose a "topic" or a "sheet"."""
        return f"{shlex.quote(f'{file}[{name}]')} ({kind}={name!r})"


@attrs.define
class Context:
    """What a format is told while it reads."""

    schema: Schema
    options: Options
    notes: list[str] = attrs.Factory(list)
    known: Callable[[], Collection[str]] = tuple
    """The names in the anchors file, if there is one. Asking reads that file."""
    inside: list[Text] = attrs.Factory(list)
    """A format adds here any tables in the log's file that may list the anchors."""
    several: bool = False
    """There are several files, so the name of each may be that of its anchor."""
    own: str | None = None
    """The anchor of rows that name none."""
    bare: bool = False
    """A field that is only called "data" is a reading."""
    untimed: bool = False
    """No header with a time was found, so one without will do."""
    live: bool = False

    def given(self, **options: object) -> "Context":
        """Return it with other options."""
        return attrs.evolve(self, options=attrs.evolve(self.options, **options))  # type: ignore[arg-type]
