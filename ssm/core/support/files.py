"""Naming files, and writing one so that nobody ever finds half of it."""

import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeAlias

Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str]


def path_of(source: Source) -> str | None:
    """Return the path that `source` is, or None for a stream or standard input."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) and source != "-" else None


def name_of(source: Source) -> str:
    """Return what to call `source` in a message."""
    if source == "-":
        return "standard input"
    name = path_of(source) or getattr(source, "name", None)
    return name if isinstance(name, str) else "<stream>"


def anchors_beside(source: Source) -> str | None:
    """Return the survey that is used for this log when none is given, if there is one."""
    if (log := path_of(source)) is None:
        return None
    names = (f"anchors.{suffix}" for suffix in ("csv", "yaml", "yml", "json", "xlsx"))
    paths = (os.path.join(os.path.dirname(log.rstrip(os.sep)), name) for name in names)
    return next(filter(os.path.isfile, paths), None)


_unfinished: set[Path] = set()


def _clean_up_and_die(number: int, frame: object) -> None:
    for scratch in list(_unfinished):
        with suppress(OSError):
            scratch.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # A container's first process ignores the signal.


@contextmanager
def _removed_if_killed(scratch: Path) -> Iterator[None]:
    """Catch the signals that skip `finally`, unless the program handles them itself.

    Only while a file is written: at other times a handler would have to wait for compiled code.
    """
    fatal = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    allowed = threading.current_thread() is threading.main_thread()
    caught = [number for number in fatal if allowed and signal.getsignal(number) == signal.SIG_DFL]
    _unfinished.add(scratch)
    try:
        for number in caught:
            signal.signal(number, _clean_up_and_die)
        yield
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)
        _unfinished.discard(scratch)


@contextmanager
def scratch_file(beside: Path) -> Iterator[Path]:
    """Yield an unused path, with the same folder and suffix, that is removed whatever happens."""
    scratch = beside.with_name(f".{uuid.uuid4().hex[:12]}{beside.suffix}")
    with _removed_if_killed(scratch):
        try:
            yield scratch
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that takes the place of `path` on success."""
    if Path(path).exists() and not Path(path).is_file():
        yield Path(path)  # A pipe or a device cannot be replaced.
        return
    target = Path(path).resolve()
    with scratch_file(target) as scratch:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
