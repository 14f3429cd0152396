"""A log's files, opened and recognised, with what reading them whole and following them share."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from ssm.core.errors import LogError
from ssm.core.support.files import path_of
from ssm.logs._cells.columns import AIDING_COLUMNS, NONE, key, matching
from ssm.logs._cells.table import Table
from ssm.logs._formats.frame import is_frame
from ssm.logs._layouts.options import Options
from ssm.logs._layouts.schema import Context
from ssm.logs._layouts.words import dissect
from ssm.logs._limits import MAX_TAGS
from ssm.logs._reading.anchors import Anchors, Survey
from ssm.logs._reading.names import Names
from ssm.logs._reading.points import axes_among
from ssm.logs._reading.readings import Reader, has_satellites, spellings
from ssm.logs._reading.recognise import tables_of
from ssm.logs._reading.schema import READINGS
from ssm.logs._wording import column_option, listed, option, shown

TRUTH_COLUMNS = ("t", "x", "y", "z", "latitude", "longitude", "depth", "tag")


def check_mapping(
    table: Table, mapping: dict[str, list[str]], headers: Sequence[str], names: Sequence[str]
) -> None:
    """Refuse a header, given for one of `names`, that none of the files has."""
    for name in names:
        for header in mapping.get(name, ()):
            if not _found(header, headers):
                cause = f"no file has the column {shown(header)}; they have {listed(headers)}"
                raise table.error(table.line, cause, f"Correct {column_option(name)}")


def _found(header: str, headers: Sequence[str]) -> bool:
    families = [stem for i, each in enumerate(headers) for stem in dissect(i, each, ()).stems]
    return header == NONE or bool(matching([header], headers)) or key(header) in families


class Opened:
    """Opens each file in turn, and finds out where the anchors' positions will come from."""

    def __init__(self, source: Any, anchors: Any, options: Options, *, live: bool = False) -> None:
        self.sources = list(source) if isinstance(source, list | tuple) else [source]
        if not self.sources:
            raise LogError("source is an empty list. Give at least one log.")
        given = [each for each in (*self.sources, anchors) if not is_frame(each)]
        if sum(isinstance(each, str) and each == "-" for each in given) > 1:
            raise LogError(
                "The log and the anchors cannot both be standard input. Give one a path."
            )
        self.files = tuple(filter(None, map(path_of, given)))
        self.options, self.context = (
            options,
            Context(READINGS, options, several=len(self.sources) > 1, live=live),
        )
        self._anchors = Anchors(
            anchors, [each for each in self.sources if not is_frame(each)], self.context
        )
        self.context.known = self._anchors.names
        self.survey: Survey | None = None
        """None with satellites, and if the positions are in the rows."""
        self.names, self.tags = Names(spellings(False)), Names(MAX_TAGS)
        self.readers: list[Reader] = []

    def open(self, source: Any, stack: ExitStack) -> list[Reader]:
        """Return a reader for each table of one of the sources."""
        tables = tables_of(source, self.context, stack)
        readers = [self._reader(table) for table in tables]
        self.readers += readers
        return readers

    def _reader(self, table: Table) -> Reader:
        anchors, placed = self._anchors, False
        if has_satellites(table, self.options.kind):
            note = "The anchors file was not used: each row gives its satellite's position."
            table.notes += [note] if anchors.given is not None and not self.readers else []
        elif self.readers:
            placed = bool(self.readers[0].axes)
        else:
            # A device that prints its anchors' positions knows better than a file that lies about.
            inside = bool(axes_among(table.titles))
            placed = (
                inside
                and anchors.given is None
                and (bool(table.device and table.kind) or not anchors.survey)
            )
            self.survey = None if placed else anchors.survey
            if not (placed or self.survey):
                cause = (
                    "the anchors' positions are needed, and there is no anchors.csv beside the log"
                )
                raise table.error(None, cause, f"Give them with {option('anchors', 'FILE')}")
            if self.survey:
                self.names.known, self.names.limit = self.survey.lines, spellings(True)
        if not self.readers:
            self._check_mapping(table)
        return Reader(table, self.options, self.names, self.tags, placed=placed)

    def _check_mapping(self, table: Table) -> None:
        mapping = self.options.columns
        headers = [*table.headers, *(self.survey.headers if self.survey else ())]
        elsewhere = (*TRUTH_COLUMNS[:-1], *AIDING_COLUMNS)
        check_mapping(table, mapping, headers, [n for n in mapping if n not in elsewhere])
        table.notes += [
            f"Neither the log nor its anchors have the column {shown(header)} given for {name!r}."
            for name in TRUTH_COLUMNS
            for header in mapping.get(name, ())
            if not _found(header, headers)
        ]
        for flag, meant in (("topic", "message"), ("sheet", "row")):
            if getattr(self.options, flag) and table.place != meant:
                table.notes.append(f"--{flag} ({flag}=) was not used: {table.source} has none.")
