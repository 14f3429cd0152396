"""Where compiled kernels are kept on disk. Nothing that goes wrong here may stop a run.

A kernel is one file, named by its fingerprint, so versions and checkouts share what they have in
common and never overwrite one another. A file appears whole or not at all, and has a checksum,
since damaged machine code would crash the process that loads it.
"""

import hashlib
import os
import re
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

DAY = 86400
KEPT_DAYS = 30
"""A kernel that nothing has used for this long is deleted."""
KEPT_BYTES = 200_000_000
"""Beyond this the longest unused go sooner, though none that was used in the last day."""
_OURS = re.compile(r"[0-9a-f]{32}(\.\w+)?\.kernel")


def read(key: str) -> bytes | None:
    """Return what was written under `key`, if it is intact."""
    for folder in _folders():
        path = folder / f"{key}.kernel"
        with suppress(OSError):
            data = path.read_bytes()
            if data[:32] == _checksum(key, data[32:]):
                _mark_used(path)
                return data[32:]
        if _writable(folder):
            break
    return None


def write(key: str, data: bytes) -> None:
    """Keep `data` in the first folder that can be written, if there is one."""
    folder = next(filter(_writable, _folders()), None)
    if folder is None:
        return
    # Not by `tempfile`, whose files only their owner can read.
    partial = folder / f"{key}.{os.urandom(4).hex()}.kernel"
    try:
        with suppress(OSError):
            partial.write_bytes(_checksum(key, data) + data)
            partial.replace(folder / f"{key}.kernel")
    finally:
        with suppress(OSError):
            partial.unlink()
    _prune(folder)


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "robust-ssm")
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    home = Path(os.environ.get(variable) or os.path.expanduser("~/.cache"))
    if home.is_absolute():
        yield home / "robust-ssm"
    if sys.platform != "win32":
        # For accounts with no home. Its files are run as code, so it must be ours alone.
        with suppress(OSError):
            folder = Path(tempfile.gettempdir(), f"robust-ssm-{os.getuid()}")
            folder.mkdir(0o700, exist_ok=True)
            found = folder.lstat()
            if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
                yield folder


def _writable(folder: Path) -> bool:
    """Only a write tells: the disk may be full, and Windows has no useful `os.access`."""
    probe = folder / f"{os.urandom(16).hex()}.probe.kernel"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"\0")
    except OSError:
        return False
    finally:
        with suppress(OSError):
            probe.unlink()
    return True


def _mark_used(path: Path) -> None:
    with suppress(OSError):
        if path.stat().st_mtime < time.time() - DAY:
            os.utime(path)


def _prune(folder: Path) -> None:
    files = []
    with suppress(OSError):
        for path in folder.iterdir():
            with suppress(OSError):  # Another process may be pruning too.
                if _OURS.fullmatch(path.name):
                    found = path.stat()
                    files.append(((time.time() - found.st_mtime) / DAY, found.st_size, path))
    total = 0
    for days, size, path in sorted(files):
        total += size
        if days > (KEPT_DAYS if total <= KEPT_BYTES else 2):
            with suppress(OSError):
                path.unlink()
