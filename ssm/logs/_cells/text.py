"""From a path or a stream to blocks of lines: gzip, encodings, line ends and line length."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from typing import IO, Any

from ssm.core.errors import LogError, refusal
from ssm.core.support.files import Source, name_of
from ssm.logs._limits import MAX_LINE_BYTES
from ssm.logs._wording import option

BLOCK = 1 << 18
_UNDECODED = re.compile("[\udc80-\udcff]")
_FOREIGN = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\xfd7zXZ", b"BZh9", b"\x28\xb5\x2f\xfd", b"PAR1")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def line_blocks(
    source: Source, encoding: str | None, notes: list[str]
) -> Generator[list[str], None, None]:
    """Yield the lines of `source`, without their ends, a bounded block at a time."""
    name = name_of(source)
    _check_encoding(encoding)
    ends = io.IncrementalNewlineDecoder(None, translate=True)
    count, rest = 0, ""
    try:
        with ExitStack() as stack:
            for text in _decoded(_opened(source, stack), name):
                text = rest + (ends.decode(text) if text else "\n")
                lines = text.replace("\ufeff", "").replace("\0", "").split("\n")
                # The unfinished line keeps its NULs, so that an endless run of them is refused.
                lines[-1] = text[text.rfind("\n") + 1 :]
                _check_length(lines, name, count)
                rest = lines.pop()
                if not text.isascii() and _UNDECODED.search(text):
                    lines = list(_recoded(lines, encoding, name, count, notes))
                count += len(lines)
                yield lines
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        cause = f"the gzip data is cut short or damaged ({error})"
        raise refusal(name, count + 1, cause, "Copy or compress the file again") from None
    except UnicodeError as error:
        cause = f"the text from here on is damaged or in another encoding ({error})"
        raise refusal(name, count + 1, cause, "Save the file as UTF-8") from None
    except OSError as error:
        cause = f"cannot be read ({error.strerror or error})"
        raise refusal(name, None, cause, "Check the path and its permissions") from None


def _check_encoding(encoding: str | None) -> None:
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        example = option("encoding", "cp1251")
        raise LogError(f"Unknown encoding {encoding!r}. Name one as in {example}.") from None


def _check_length(lines: list[str], name: str, before: int) -> None:
    if max(map(len, lines)) * 4 <= MAX_LINE_BYTES:
        return
    for number, line in enumerate(lines, before + 1):
        if len(line.encode(errors="replace")) > MAX_LINE_BYTES:
            cause = f"the line is longer than the limit of {MAX_LINE_BYTES // 1024} KiB"
            raise refusal(name, number, cause, "Give a CSV file with one row a line")


def _opened(source: Source, stack: ExitStack) -> IO[Any]:
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            raise TypeError(f"expected a path, '-' or an open file, not {type(source).__name__}")
        return source
    if source != "-":
        return stack.enter_context(open(source, "rb"))
    if sys.stdin is None:
        raise OSError("it is closed")
    return getattr(sys.stdin, "buffer", sys.stdin)


class _Rewound(io.BytesIO):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, stream: IO[bytes]) -> None:
        super().__init__(head)
        self._stream = stream

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size) or self._stream.read(-1 if size is None else size)


def _decoded(stream: Any, name: str) -> Iterator[str]:
    """Yield text, then "" at the end. Bytes that are not UTF-8 come as lone surrogates."""
    block = stream.read(BLOCK)
    if isinstance(block, str):
        while block:
            yield block
            block = stream.read(BLOCK)
    else:
        if block.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=_Rewound(block, stream), mode="rb")
            block = stream.read(BLOCK)
        if block.startswith(_FOREIGN):
            cause = "this is a workbook, an archive or another binary format"
            raise refusal(name, 1, cause, "Save the table as CSV, plain or gzipped")
        wide = _wide_encoding(block)
        decoder = codecs.getincrementaldecoder(wide or "utf-8")(
            "strict" if wide else "surrogateescape"
        )
        while block:
            yield from filter(None, [decoder.decode(block)])
            block = stream.read(BLOCK)
        yield from filter(None, [decoder.decode(b"", final=True)])
    yield ""


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
    if abs(even - odd) > len(head[:4096]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _recoded(
    lines: list[str], encoding: str | None, name: str, before: int, notes: list[str]
) -> Iterator[str]:
    """Read lines that are not UTF-8 in a code page: a wrong one changes only how names look."""
    remedy = f"Name its code page, as in {option('encoding', 'cp1251')}"
    note = f"{name} is not UTF-8 and was read as Windows-1252. If names look wrong: {remedy}."
    if encoding is None and note not in notes:
        notes.append(note)
    for number, line in enumerate(lines, before + 1):
        if encoding is None and not _UNDECODED.search(line):
            yield line
            continue
        try:
            raw = line.encode(errors="surrogateescape")
            yield raw.decode(encoding) if encoding else raw.decode("cp1252", "backslashreplace")
        except UnicodeError:
            raise refusal(name, number, f"the text is not {encoding}", remedy) from None
