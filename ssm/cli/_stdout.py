"""Standard output on which a failed write is an error, whoever wrote and whenever it is flushed."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click


class _Descriptor(io.RawIOBase):
    """Fails once, in words, and then discards what is left in the buffers above it."""

    def __init__(self, number: int | None) -> None:
        self._number, self._failed = number, False

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        if self._number is None:
            raise io.UnsupportedOperation("it is closed")
        return self._number

    def write(self, data: Any) -> int:
        if self._failed:
            return len(data)
        try:
            return os.write(self.fileno(), data)
        except OSError as error:
            self._failed = True
            if isinstance(error, BrokenPipeError):
                raise  # The reader has had enough, as `head` does: click exits quietly with 1.
            raise click.ClickException(
                f"standard output: cannot be written ({error.strerror or error}). "
                "Check where it leads, and the free space there."
            ) from None


@contextmanager
def checked_stdout() -> Iterator[None]:
    """Stand in for the process's own standard output, unless that is a terminal."""
    own = sys.stdout
    if own is not sys.__stdout__ or (own is not None and own.isatty()):
        yield
        return
    if own is not None:
        own.flush()
    # Always buffered: Python's unbuffered text stream overlooks a write that was cut short.
    buffer = io.BufferedWriter(_Descriptor(None if own is None else own.fileno()))
    sys.stdout = checked = io.TextIOWrapper(buffer, "utf-8")
    try:
        yield
    finally:
        sys.stdout = own
        # A command that succeeded has flushed already, and any other has its own error to tell.
        with suppress(OSError, click.ClickException):
            checked.flush()
