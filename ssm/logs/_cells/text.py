"""From bytes to blocks of lines: encodings, line ends and line length."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ssm.core.errors import LogError, refusal
from ssm.logs._cells.source import Input
from ssm.logs._limits import MAX_HEADER_LINE, MAX_LINE_BYTES
from ssm.logs._wording import option

_UNDECODED = re.compile("[\udc80-\udcff]")
STRAY = "(damaged)"
"""Stands for a line of a live log that cannot be read. Every form counts it as a stray."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Unfinished(list[str]):
    """The last block of a file that does not end its last line, which may have been cut short."""


class Text:
    """Lines without their ends, of which the first can be looked at before all are read."""

    def __init__(self, name: str, blocks: Iterator[list[str]]) -> None:
        self.name, self._blocks = name, blocks
        self._seen: list[list[str]] = []
        self.head: list[str] = []
        """The first lines. Those that `forget` has dropped are blank."""
        self._size = 0

    @classmethod
    def of(cls, name: str, lines: Iterable[str]) -> "Text":
        """Return the text of lines that were not read from a text file."""
        rest = iter(lines)
        return cls(name, iter(lambda: list(islice(rest, 4096)), [])).filled()

    def more(self) -> bool:
        """Add a block to `head`, unless it is full or the file has ended."""
        full = len(self.head) > MAX_HEADER_LINE or self._size > 4 * MAX_LINE_BYTES
        if full or (block := next(self._blocks, None)) is None:
            return False
        self._seen.append(block)
        for line in block[: 2 * MAX_HEADER_LINE]:
            if self._size <= 4 * MAX_LINE_BYTES:
                self.head.append(line)
                self._size += len(line)
        return True

    def filled(self) -> "Text":
        """Read all of `head`."""
        while self.more():
            pass
        return self

    def forget(self, keep: int) -> None:
        """Blank all but the first and last lines of `head`, so that they are not searched again."""
        self.head[keep:-keep] = [""] * len(self.head[keep:-keep])

    def blocks(self) -> Iterator[list[str]]:
        """Yield all the lines, once."""
        return chain(self._seen, self._blocks)


def text_of(file: Input, encoding: str | None, notes: list[str]) -> Text:
    """Start to read lines. What had to be assumed is added to `notes`."""
    return Text(file.name, _line_blocks(file, encoding, notes))


def start_of(file: Input) -> str:
    """Return the text with which a file starts, to recognise it by."""
    return file.head.decode(_wide_encoding(file.head) or "utf-8", "replace").lstrip("\ufeff")


def whole_text(file: Input, limit: int, remedy: str) -> str:
    """Return a document that must be parsed in one piece."""
    pieces, size = [], 0
    for piece in _decoded(file):
        pieces.append(piece)
        if (size := size + len(piece)) > limit:
            cause = f"the document is longer than the limit of {limit // 2**20} MiB"
            raise refusal(file.name, None, cause, remedy)
    text = "".join(pieces).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii() and _UNDECODED.search(text):
        return text.encode(errors="surrogateescape").decode("cp1252", "replace")
    return text


def _line_blocks(file: Input, encoding: str | None, notes: list[str]) -> Iterator[list[str]]:
    count, rest, after_return = 0, "", False
    for piece in chain(_decoded(file), [None]):
        # A carriage return ends its line at once: on a pipe, the next byte may be long in coming.
        text = "\n" if piece is None else piece.removeprefix("\n" if after_return else "")
        after_return = bool(piece and piece.endswith("\r"))
        if "\r" in text:
            text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
        text = rest + text
        lines = text.replace("\ufeff", "").replace("\0", "").split("\n")
        # The unfinished line keeps its NULs, so that an endless run of them is refused.
        lines[-1] = text[text.rfind("\n") + 1 :]
        if file.live:  # The rest of an overlong line is added to the mark, and goes with it.
            lines = [STRAY if len(n) > MAX_LINE_BYTES or n.startswith(STRAY) else n for n in lines]
        else:
            _check_length(lines, file.name, count)
        rest = lines.pop()
        if not text.isascii() and _UNDECODED.search(text):
            lines = list(_recoded(lines, encoding, file, count, notes))
        count += len(lines)
        if lines:
            yield Unfinished(lines) if piece is None else lines


def check_encoding(encoding: str | None) -> None:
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
            raise refusal(name, number, cause, "Give a file with one row or record a line")


def _decoded(file: Input) -> Iterator[str]:
    """Yield text. Bytes that are not UTF-8 come as lone surrogates."""
    wide, count = _wide_encoding(file.head), 1
    decoder = codecs.getincrementaldecoder(wide or "utf-8")("strict" if wide else "surrogateescape")
    try:
        for block in chain(file.blocks(), [b""]):
            if text := decoder.decode(block, final=not block):
                count += text.count("\n") if wide else 0
                yield text
    except UnicodeError as error:
        cause = f"the text from here on is damaged or in another encoding ({error})"
        raise refusal(file.name, count, cause, "Save the file as UTF-8") from None


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
    if abs(even - odd) > max(len(head[:4096]) / 4, 4):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _recoded(
    lines: list[str], encoding: str | None, file: Input, before: int, notes: list[str]
) -> Iterator[str]:
    """Read lines that are not UTF-8 in a code page: a wrong one changes only how names look."""
    remedy = f"Name its code page, as in {option('encoding', 'cp1251')}"
    note = f"{file.name} is not UTF-8 and was read as Windows-1252. If names look wrong: {remedy}."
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
            if not file.live:
                raise refusal(file.name, number, f"the text is not {encoding}", remedy) from None
            yield STRAY
