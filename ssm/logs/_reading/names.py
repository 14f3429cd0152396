"""Numbering the names in a log, and matching them to those of the anchors file."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import LogError
from ssm.logs._cells.ids import exact, natural, tidy, unformatted, ways
from ssm.logs._cells.numbers import MISSING
from ssm.logs._cells.table import NAME_COLUMNS, Table
from ssm.logs._reading.anchors import Survey
from ssm.logs._reading.rows import Arrays
from ssm.logs._wording import listed, option, shown

NO_NAME, TOO_MANY = -1, -2


class Names:
    """Numbers names as they appear, up to a limit."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.known: Collection[str] = ()
        """Names that are to be taken as they are, even "NA" and "3.0"."""
        self.codes: dict[str, int] = {}

    def parse(self, cells: Sequence[str]) -> NDArray[np.int16]:
        """Return a column's codes: NO_NAME where missing, and TOO_MANY beyond the limit."""
        codes = dict.fromkeys(cells, TOO_MANY)
        for cell in codes:
            if (name := tidy(cell)) not in self.known:
                missing = name.lower() in (MISSING if self.known else ("", "nan"))
                name = "" if missing else unformatted(name)
            if name and name not in self.codes and len(self.codes) >= self.limit:
                break
            codes[cell] = self.codes.setdefault(name, len(self.codes)) if name else NO_NAME
        return np.fromiter(map(codes.__getitem__, cells), np.int16, len(cells))


def matched(
    table: Table, names: Sequence[str], doubtful: Collection[str], survey: Survey
) -> dict[str, str]:
    """Return the survey's name for those of `names` that have one.

    Unless a name is spelt the same, one way of spelling must fit all the names that are not
    `doubtful`. If none does, the result lacks some.
    """
    found = {name: same for name in names if (same := exact(name, survey.lines))}
    rest = [name for name in names if name not in found]
    needed = {name for name in rest if name not in doubtful}
    best: dict[str, str] = {}
    # Among names that match as they are, a stranger is no number in another base.
    mixed = not found or any(name[:2].lower() == "0x" for name in [*names, *survey.lines])
    for rank in ways(names, survey.lines, mixed=mixed) if rest else ():
        # A way that changes the meaning of a name that is spelt the same is not the way.
        sound = [w for w in rank if all(w.get(name, same) == same for name, same in found.items())]
        fitting = [way for way in sound if needed <= set(way) and set(way) & set(rest)]
        for name in sorted(needed):
            if len(rivals := sorted({way[name] for way in fitting})) > 1:
                cause = f"anchor {shown(name)} could be any of {listed(rivals)} in {survey.source}"
                raise table.error(None, cause, "Spell the names the same in both files")
        if fitting:
            way = max(fitting, key=len)
            first = min(needed or set(way) & set(rest), key=natural)
            table.notes.append(
                f"Anchor {shown(first)} was taken for {shown(way[first])} of {survey.source}, "
                "and the others likewise."
            )
            return way | found
        best = max([best, *sound], key=len)
    return best | found


def unknown(table: Table, name: str, line: int, survey: Survey) -> LogError:
    """Word the refusal of a name that the survey lacks."""
    names = sorted(survey.lines, key=natural)
    remedy = "Add it there, or spell it the same in both files"
    if not "".join([name, *names]).isascii():
        remedy += f"; if letters look wrong, name the code page: {option('encoding', 'cp1251')}"
    cause = f"unknown anchor {shown(name)}; {survey.source} has {listed(names)}"
    return table.error(line, cause, remedy)


def renumber(rows: Arrays, names: Sequence[str]) -> tuple[str, ...]:
    """Number the names in use in their natural order, and return them. Equal names are one."""
    columns = [name for name in NAME_COLUMNS if name in rows]
    counts = np.sum([np.bincount(rows[name], minlength=len(names)) for name in columns], axis=0)
    used = sorted({names[code] for code in np.flatnonzero(counts).tolist()}, key=natural)
    places = {name: place for place, name in enumerate(used)}
    ranks = np.array([places.get(name, 0) for name in names], dtype=np.intp)
    for name in columns:
        rows[name] = ranks[rows[name]]
    return tuple(used)
