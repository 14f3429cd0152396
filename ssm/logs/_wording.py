"""The wording that messages about files share."""

import shlex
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


def option(name: str, value: str | float, prefix: str = "") -> str:
    """Spell an option for the command and for Python. Flags for a side file have its `prefix`."""
    return f"--{prefix}{name.replace('_', '-')} {shlex.quote(str(value))} ({name}={value!r})"


def column_option(name: str, header: str = "HEADER") -> str:
    """Spell the option that says which header holds the column `name`."""
    return f"--column {shlex.quote(f'{name}={header}')} (columns={{{name!r}: {header!r}}})"
