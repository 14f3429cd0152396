"""A pandas DataFrame, restated as the lines of a table."""

import re
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from ssm.logs._cells.text import Text

NAME = "<DataFrame>"
_ROWS = 20_000
_SPECIAL = re.compile(r'[",\r\n]')


def csv_line(cells: Iterable[str]) -> str:
    """Join cells into one line, whatever they hold."""
    return ",".join(
        '"' + " ".join(cell.replace('"', '""').splitlines()) + '"'
        if _SPECIAL.search(cell)
        else cell
        for cell in cells
    )


def is_frame(source: object) -> bool:
    """Say whether `source` is a DataFrame, without loading pandas to find out."""
    return "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame)


def frame_text(frame: Any) -> Text:
    """Return a frame's text. Its index is a column if it has a name, or holds times."""
    timed = frame.index.dtype.kind in "mM"
    if timed or any(frame.index.names):
        names = [name or ("time" if timed else "") for name in frame.index.names]
        if not set(names) & set(frame.columns):
            frame = frame.rename_axis(names).reset_index(allow_duplicates=True)

    def lines() -> Iterator[str]:
        paths = (name if isinstance(name, tuple) else [name] for name in frame.columns)
        yield csv_line(".".join(filter(None, map(str, path))) for path in paths)
        for start in range(0, len(frame), _ROWS):
            columns = [_cells(column) for _, column in frame.iloc[start : start + _ROWS].items()]
            yield from map(csv_line, zip(*columns, strict=True))

    return Text.of(NAME, lines())


def _cells(column: Any) -> list[str]:
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    pairs = zip(column.astype(str).tolist(), column.isna().tolist(), strict=True)
    return ["" if missing else cell for cell, missing in pairs]
