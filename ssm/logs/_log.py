"""Reading a log together with its anchors."""

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import LogError
from ssm.core.support.files import Source, anchors_beside
from ssm.core.support.values import Value
from ssm.logs._cells.clock import LogClock
from ssm.logs._progress import progress_bar
from ssm.logs._reading.anchors import positions_of, read_survey
from ssm.logs._reading.columns import Columns, checked, matching
from ssm.logs._reading.marks import marked, told
from ssm.logs._reading.plausible import always_negative, check_scale, range_or_toa, span_of
from ssm.logs._reading.readings import SATELLITE, read_rows, renumber
from ssm.logs._reading.rows import without
from ssm.logs._reading.table import Table, open_table
from ssm.logs._wording import WARNING, column_option, listed, option, shown

# The columns that each kind needs, besides t, anchor and value.
KINDS = {"tdoa": ("reference",), "range": (), "toa": (), "pseudorange": SATELLITE}
TRUTH_COLUMNS = ("t", "x", "y", "z")


@attrs.frozen(slots=False, kw_only=True, eq=False)
class Log(Value):
    """The readings of one log, a row each, sorted by time, then anchor, then reference.

    Attributes
    ----------
    kind : {"tdoa", "range", "toa", "pseudorange"}
    times : ndarray, shape (rows,)
        Seconds since the origin of `clock`, which is 0 unless the stamps are dates or large.
    anchor, reference : ndarray of int, shape (rows,)
        Indices into `names`. `reference` is None unless the kind is "tdoa".
    values : ndarray, shape (rows,)
        Metres; for "tdoa", distance to the anchor minus distance to the reference. May be infinite.
    sigmas : ndarray, shape (rows,), or None
        Standard deviations in metres, if the file has them.
    transmitters : ndarray, shape (rows, 3), or None
        Satellite positions, for "pseudorange".
    names : tuple of str
        The anchors that the log uses, in natural order: A2 before A10.
    positions : ndarray, shape (len(names), 2 or 3), or None
        Where the anchors are, in metres; None for "pseudorange".
    skipped : int
        Rows left out because a cell was empty, NaN or a mark for "no reading".
    notes : tuple of str
        What was inferred or assumed.
    source : str
        The file's name, for messages.
    lines : ndarray of int, shape (rows,)
        The line of the file on which each row stands.
    clock
        ``clock.stamps(times)`` spells times as the file did.
    """

    kind: str
    times: NDArray[np.float64]
    anchor: NDArray[np.intp]
    reference: NDArray[np.intp] | None
    values: NDArray[np.float64]
    sigmas: NDArray[np.float64] | None
    transmitters: NDArray[np.float64] | None
    names: tuple[str, ...]
    positions: NDArray[np.float64] | None
    skipped: int
    notes: tuple[str, ...]
    source: str
    lines: NDArray[np.int64]
    clock: LogClock
    _headers: tuple[str, ...] = ()


def read_log(
    source: Source,
    anchors: Source | None = None,
    *,
    kind: str | None = None,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: bool = False,
) -> Log:
    """Read a log of readings, and the positions of its anchors.

    Parameters
    ----------
    source : path, "-" or open file
        A table with the columns ``t``, ``anchor`` and ``value``, and perhaps ``reference``,
        ``sigma``, or ``sat_x``, ``sat_y`` and ``sat_z``. "-" is standard input.
    anchors : path, "-" or open file, optional
        A table of ``id``, ``x``, ``y`` and perhaps ``z``. By default, anchors.csv beside the log.
    kind : {"tdoa", "range", "toa", "pseudorange"}, optional
        By default, inferred from the columns and the readings.
    columns : mapping, optional
        From our names to a header, or to several where files differ: ``{"t": "Zeit"}``.
    encoding : str, optional
        The code page of files that are not UTF-8 or UTF-16. By default Windows-1252, with a note.
    decimal : {".", ","}, optional
        The decimal mark of files whose numbers leave it open, as "1,234" does.
    progress : bool
        Show progress on standard error, if the work takes a while.

    Raises
    ------
    LogError
        If a file is unreadable, wrong, ambiguous or beyond the limits.
    """
    if kind is not None and kind not in KINDS:
        raise LogError(f"--kind (kind=) must be one of {listed(list(KINDS))}, not {kind!r}.")
    if source == "-" and anchors == "-":
        raise LogError("The log and the anchors cannot both be standard input. Give one a path.")
    mapping = checked(columns)
    notes: list[str] = []
    required = ["t", "anchor", "value", *KINDS.get(kind or "", ())]
    optional = ["sigma"] if kind else ["sigma", "reference", *SATELLITE]
    with open_table(source, required, optional, mapping, encoding, notes) as table:
        headers, survey = list(table.header.cells), None
        if not _has_satellites(table):
            anchors = _default_anchors(source, table) if anchors is None else anchors
            with open_table(anchors, ["id", "x", "y"], ["z"], mapping, encoding, notes) as other:
                survey = read_survey(other, decimal)
                headers += other.header.cells
        elif anchors is not None:
            notes.append("The anchors file was not used: each row gives its satellite's position.")
        check_mapping(table, mapping, headers, [n for n in mapping if n not in TRUTH_COLUMNS])
        may_be_empty = [name for name in optional if name not in SATELLITE]
        with progress_bar("Reading", "rows", progress) as bar:
            rows, names, clock, skipped = read_rows(
                table, may_be_empty, survey, decimal, bar.update
            )

    positions = None if survey is None else positions_of(survey, names)
    span = np.inf if positions is None else span_of(positions)
    marks = marked(rows, span, signed=True)
    if kind is None:
        if positions is None:
            kind, reason = "pseudorange", "it has satellite positions"
        elif "reference" in rows:
            kind, reason = "tdoa", "it has a reference column"
        else:
            kind, reason = range_or_toa(table, without(rows, marks), positions)
        notes.append(f"The log was read as {kind}: {reason}. --kind (kind=) overrides this.")
    if kind in ("range", "pseudorange"):
        marks |= marked(rows, span, signed=False)
    if marks.any():
        notes += told(table, rows, marks, names)
        rows, skipped = without(rows, marks), skipped + int(marks.sum())
        names = renumber(rows, list(names))
        positions = None if survey is None else positions_of(survey, names)
    if kind == "range" and len(broken := always_negative(rows)):
        notes.append(
            f"{WARNING}the ranges to {listed([names[i] for i in broken])} are nearly always "
            "negative, which no distance is. Check the antenna delay and the sign."
        )
    if positions is not None:
        check_scale(table, rows, positions)
    notes += [
        f"Neither the log nor its anchors have the column {shown(header)} given for {name!r}."
        for name in TRUTH_COLUMNS
        for header in mapping.get(name, ())
        if not matching([header], headers)
    ]
    return Log(
        kind=kind,
        times=clock.seconds(rows["t"]),
        anchor=rows["anchor"],
        reference=rows.get("reference"),
        values=rows["value"],
        sigmas=rows.get("sigma"),
        transmitters=np.column_stack([rows[n] for n in SATELLITE]) if survey is None else None,
        names=names,
        positions=positions,
        skipped=skipped,
        notes=tuple(notes),
        source=table.source,
        lines=rows["line"],
        clock=clock,
        headers=tuple(headers),
    )


def check_mapping(
    table: Table, mapping: dict[str, list[str]], headers: list[str], names: list[str]
) -> None:
    """Refuse a header, given for one of `names`, that none of the files has."""
    for name in names:
        for header in mapping.get(name, ()):
            if not matching([header], headers):
                cause = f"no file has the column {shown(header)}; they have {listed(headers)}"
                raise table.error(table.header.line, cause, f"Correct {column_option(name)}")


def _has_satellites(table: Table) -> bool:
    missing = [name for name in SATELLITE if name not in table.titles]
    if 0 < len(missing) < len(SATELLITE):
        cause = f"the satellite positions lack {listed(missing)}"
        remedy = f"Add the column, or name it with {column_option(missing[0])}"
        raise table.error(table.header.line, cause, remedy)
    if not missing and "reference" in table.titles:
        cause = "there are both satellite positions and a reference column"
        remedy = f"Choose {option('kind', 'pseudorange')} or {option('kind', 'tdoa')}"
        raise table.error(table.header.line, cause, remedy)
    return not missing


def _default_anchors(source: Source, table: Table) -> str:
    if (path := anchors_beside(source)) is None:
        cause = "the anchors' positions are needed, and there is no anchors.csv beside the log"
        raise table.error(None, cause, f"Give them with {option('anchors', 'FILE')}")
    table.notes.append(f"The anchors were read from {path}.")
    return path
