"""The wording that messages about files share."""

from collections.abc import Iterable, Sequence

WARNING = "Warning: "
"""Starts a note that puts the track in doubt."""


def shown(text: str) -> str:
    """Quote a file's text, short and with control characters escaped."""
    return repr(text if len(text) <= 48 else text[:45] + "...")


def listed(texts: Sequence[str]) -> str:
    """Quote the first few of `texts`."""
    return ", ".join(map(shown, texts[:12])) + (", ..." if len(texts) > 12 else "")


def point(coordinates: Iterable[float]) -> str:
    """Spell a position, to the centimetre."""
    return f"({', '.join(f'{round(value, 2) + 0.0:.2f}' for value in coordinates)})"


def option(name: str, value: str | float) -> str:
    """Spell an option for the command and for Python."""
    return f"--{name.replace('_', '-')} {value} ({name}={value!r})"


def column_option(name: str) -> str:
    """Spell the option that says which header holds the column `name`."""
    return f"--column {name}=HEADER (columns={{{name!r}: 'HEADER'}})"
