"""The names of anchors, and the ways in which two files may spell one name."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from itertools import product

_PREFIXED = re.compile(r"(.*\D)?(\d{1,20})", re.ASCII)
_NOUN = re.compile(r"(?:a|an|anc|anchor|b|beacon|node|station|receiver|bs|uwb)[ _#-]*(?=\d+$)")


def natural(name: str) -> tuple[list[tuple[int, str]], str]:
    """Return a sort key that puts A2 before A10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    parts[1::2] = [part.lstrip("0") for part in parts[1::2]]
    return [(len(part) if i % 2 else 0, part) for i, part in enumerate(parts)], name


def tidy(cell: str) -> str:
    """Return a name without stray spaces, in one Unicode form."""
    return " ".join(unicodedata.normalize("NFC", cell).split())


def unformatted(name: str) -> str:
    """Undo what spreadsheets do to names: 3 saved as 3.0, and the apostrophe that marks text."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", name.removeprefix("'"))


def _integer(base: int) -> Callable[[str], int | None]:
    def read(name: str) -> int | None:
        text = unformatted(name).lower().replace(":", "")
        if re.fullmatch(r"0x[0-9a-f]{1,32}", text):
            return int(text, 16)
        digits = "[0-9a-f]" if base == 16 else "[0-9]"
        return int(text, base) if re.fullmatch(digits + "{1,32}", text) else None

    return read


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", unformatted(name).casefold())


def _suffix(name: str) -> int | None:
    return int(match[2]) if (match := _PREFIXED.fullmatch(unformatted(name))) else None


def _after_noun(name: str) -> int | None:
    return _suffix(name) if _NOUN.match(name.casefold()) else None


_Key = Callable[[str], object]
_DECIMAL, _HEX = _integer(10), _integer(16)
# Each way is a key for the log's names and one for the survey's. An earlier rank wins.
_RANKS: list[list[tuple[_Key, _Key]]] = [
    [(_plain, _plain)],
    list(product((_DECIMAL, _HEX), (_DECIMAL, _HEX))),
    [(_suffix, _DECIMAL), (_DECIMAL, _suffix), (_after_noun, _after_noun)],
]


def exact(name: str, known: Collection[str]) -> str | None:
    """Return the one of `known` that is `name`, a spreadsheet's formatting aside."""
    if name in known:
        return name
    alike = [other for other in known if unformatted(other) == unformatted(name)]
    return alike[0] if len(alike) == 1 else None


def ways(
    names: Collection[str], known: Collection[str], *, mixed: bool = True
) -> Iterator[list[dict[str, str]]]:
    """Yield, rank by rank, what each way of spelling makes of those `names` that it can match.

    If `mixed`, one file may be in decimal and the other in hexadecimal.
    """
    for rank in _RANKS:
        found = []
        for ours, theirs in rank:
            if not mixed and {ours, theirs} == {_DECIMAL, _HEX}:
                continue
            index: dict[object, list[str]] = {}
            for other in known:
                index.setdefault(theirs(other), []).append(other)
            index.pop(None, None)
            matches = {name: index.get(ours(name), []) for name in names}
            found.append({name: alike[0] for name, alike in matches.items() if len(alike) == 1})
        yield found


def resembles(name: str, known: Collection[str]) -> bool:
    """Say whether a header could be the name of one of `known`: "A1" could, and "x1" could not."""
    plain, numbers, prefixed = (any(rank) for rank in ways([name], known))
    return plain or numbers or (prefixed and (name.isdigit() or _after_noun(name) is not None))


def named_in(text: str, known: Collection[str]) -> str | None:
    """Return the anchor that a file or a topic is named after, if it is plainly one."""
    tokens = re.findall(r"[^\W_]+", text)[::-1]
    numbers = [re.sub(r"^\D{3,}(?=\d+$)", "", token) for token in tokens]
    if found := [name for name in known if not name.isalnum() and text.endswith(name)]:
        return max(found, key=len)
    names = {number for number in numbers if resembles(number, known)}
    return names.pop() if len(names) == 1 else None
