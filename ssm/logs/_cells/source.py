"""From a path or a stream to blocks of bytes, with gzip undone."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import attrs

from ssm.core.errors import refusal
from ssm.core.support.files import Source, name_of, path_of
from ssm.logs._cells.port import is_port

BLOCK = 1 << 18


@attrs.frozen
class Input:
    """An open file whose first bytes have been read, to recognise it by."""

    name: str
    path: str | None
    """Where these very bytes can be opened again: not a pipe, and not compressed."""
    head: bytes
    _read: Callable[[], bytes]
    live: bool = False

    def blocks(self) -> Iterator[bytes]:
        """Yield all the bytes, once."""
        return chain([self.head], iter(self._next, b"")) if self.head else iter(())

    def _next(self) -> bytes:
        with _explained(self.name):
            return self._read()


class _Rewound(io.BytesIO):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, read: Callable[[int], bytes]) -> None:
        super().__init__(head)
        self._read = read

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size) or self._read(-1 if size is None else size)


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        cause = f"the gzip data is cut short or damaged ({error})"
        raise refusal(name, None, cause, "Copy or compress the file again") from None
    except UnicodeError as error:
        cause = f"the text is damaged or in another encoding ({error})"
        raise refusal(name, None, cause, "Save the file as UTF-8") from None
    except OSError as error:
        cause = f"cannot be read ({error.strerror or error})"
        raise refusal(name, None, cause, "Check the path and its permissions") from None


def _stream(source: Source, stack: ExitStack) -> Any:
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            kind = type(source).__name__
            raise TypeError(f"expected a path, '-', an open file or a DataFrame, not {kind}")
        return source
    if source != "-":
        if is_port(source):
            cause = "this is a serial port, which never ends"
            raise refusal(os.fspath(source), None, cause, "Follow it with --live (follow_log)")
        return stack.enter_context(open(source, "rb"))
    if sys.stdin is None:
        raise OSError("it is closed")
    return getattr(sys.stdin, "buffer", sys.stdin)


def open_input(source: Source, stack: ExitStack, *, live: bool = False) -> Input:
    """Open `source` until `stack` closes. If `live`, a block is whatever has arrived."""
    name, path = name_of(source), path_of(source)
    with _explained(name):
        stream = _stream(source, stack)
        if live and isinstance(source, str | os.PathLike):
            # Python cannot exit while a thread waits in a buffered read of standard input.
            stream = getattr(stream, "raw", stream)
        if live and isinstance(stream, io.TextIOBase):
            fetch = stream.readline
        else:
            fetch = getattr(stream, "read1", stream.read) if live else stream.read

        def read(size: int) -> bytes:
            block: bytes | str = fetch(size)
            return block.encode(errors="surrogateescape") if isinstance(block, str) else block

        head = read(BLOCK)
        if head.startswith(b"\x1f\x8b"):
            unzipped = gzip.GzipFile(fileobj=_Rewound(head, read), mode="rb")
            return Input(name, None, unzipped.read(BLOCK), lambda: unzipped.read(BLOCK))
    return Input(
        name, path if path and os.path.isfile(path) else None, head, lambda: read(BLOCK), live
    )
