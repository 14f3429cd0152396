"""Anchors in YAML or JSON, restated as the lines of a table."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from ssm.core.errors import refusal
from ssm.logs._cells.columns import candidates
from ssm.logs._cells.source import Input
from ssm.logs._cells.text import start_of, whole_text
from ssm.logs._formats.frame import csv_line
from ssm.logs._limits import MAX_SURVEY_BYTES

Row = dict[str, str]
_ENTRY = re.compile(r"""(?:---|%YAML|[{\[]\s*(?:["'{\[]|$)|- |["']?[\w /.-]+["']?:(?:\s|$))""")
_AXES = ("x", "y", "z", "latitude", "longitude")
_POINT = re.compile(r"(?i)pos|position|coords?|coordinates?|location|loc|xyz|point|p")
_ID = re.compile(
    r"(?i)(?:(?:anchor|beacon|network|device)_?)?(?:ids?|names?|addr|address|label|uid)"
)
_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
# Two whole numbers around a bare comma may be one number.
_IN_TEXT = re.compile(rf"(?!-?\d+,\d+$)[(\[]? *{_NUMBER}(?:(?:[,;] *| +){_NUMBER}){{1,2}} *[)\]]?")
_VISITS = 50_000  # YAML's aliases let a small file stand for an endless one.


def is_document(file: Input) -> bool:
    """Say whether an anchors file is YAML or JSON, and not a table."""
    lines = [line.strip() for line in start_of(file).splitlines()[:200]]
    lines = [line for line in lines if line and not line.startswith("#")]
    named = file.name.lower().removesuffix(".gz").endswith((".yaml", ".yml", ".json", ".geojson"))
    entries = sum(bool(_ENTRY.match(line)) for line in lines)
    return bool(entries) and (named or lines[0][0] in "{[" or entries > 0.6 * len(lines))


def load(file: Input) -> Any:
    """Parse a document, leaving every scalar as it was written: 0x10 and 007 are names."""
    text = whole_text(file, MAX_SURVEY_BYTES, "Give a file that lists only the anchors")
    decoder = json.JSONDecoder(
        parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_unique
    )
    with suppress(ValueError, RecursionError):
        return decoder.decode(text)
    with suppress(ValueError, RecursionError):
        return [decoder.decode(line) for line in text.splitlines() if line.strip()]
    try:
        return parsed_yaml(text.replace("%YAML:", "#"))  # OpenCV's first line is not YAML.
    except ValueError as error:
        mark = getattr(error.__cause__, "problem_mark", None)
        cause = f"this is not sound YAML or JSON ({error})"
        raise refusal(file.name, mark and mark.line + 1, cause, "Mend it there") from None


def parsed_yaml(text: str) -> Any:
    """Return only text, lists and dictionaries, whatever the tags; or raise a ValueError."""
    import yaml

    class Loader(yaml.BaseLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            own = _unique(self.construct_pairs(node, True))
            merged = own.pop("<<", [])  # A mapping's own keys win, and then the earlier ones.
            for base in merged if isinstance(merged, list) else [merged]:
                own = base | own
            return own

    try:
        if re.search(r"[\[{]{100}", "".join(text.split())):
            raise RecursionError("it is nested too deeply")
        documents = [each for each in yaml.load_all(text, Loader) if each]
        return documents[0] if len(documents) == 1 else documents
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        raise ValueError(getattr(error, "problem", None) or error) from error


def _unique(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    found: dict[Any, Any] = {}
    for key, value in pairs:
        if key in found and (not isinstance(value, str) or found[key] != value):
            raise ValueError(f"{key!r} is listed twice")
        found[key] = value
    return found


def _scalars(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(part, str) for part in node)


def _point(node: Any) -> Row | None:
    if isinstance(node, str) and _IN_TEXT.fullmatch(node):
        node = re.split(r"[,; ]+", node.strip("()[] "))
    if _scalars(node) and len(node) in (2, 3):
        numeric = all(re.fullmatch(r"[-+.\deE]+", part) for part in node)
        if numeric:
            return dict(zip("xyz", node, strict=False))
    if _scalars(node) and len(node) in (3, 4) and re.search(r"[^-+.\deE]", node[0]):
        return _point(node[1:])
    if not isinstance(node, dict):
        return None
    shape = node.get("geometry")
    if (
        isinstance(shape, dict)
        and shape.get("type") == "Point"
        and _scalars(shape.get("coordinates"))
    ):
        return dict(zip(("longitude", "latitude", "z"), shape["coordinates"], strict=False))
    fields = {key: part for key, part in node.items() if isinstance(part, str)}
    found = candidates(list(fields), _AXES, {})
    if {"x", "y"} <= set(found) or {"latitude", "longitude"} <= set(found):
        return fields
    inner = (part for key, part in node.items() if _POINT.fullmatch(key))
    return next((point for part in inner if (point := _point(part))), None)


def _name(node: Any, default: str) -> str:
    if isinstance(node, dict):
        fields = node | (node["properties"] if isinstance(node.get("properties"), dict) else {})
        fields = {key: part for key, part in fields.items() if isinstance(part, str)}
        keys = list(fields)
        places = candidates(keys, ["id"], {}).get("id", [])
        if named := [keys[i] for i in places] or list(filter(_ID.fullmatch, keys)):
            return str(fields[named[0]])
    if _scalars(node) and re.search(r"[^-+.\deE]", node[0]):
        return str(node[0])
    return re.sub(r"(?i)_(?:pos|position|p)$", "", default)


def _gathered(node: dict[str, Any]) -> dict[str, Any]:
    """Undo the flattening that ROS parameters need: "a1_x: 0", or one list of all coordinates."""
    counts = [len(part) for key, part in node.items() if _scalars(part) and _ID.fullmatch(key)]
    gathered: dict[str, Any] = {}
    for key, part in node.items():
        axis = re.fullmatch(r"(.*\d)[_.]([xyz])", key)
        if axis and isinstance(part, str) and axis[1] not in node:
            gathered.setdefault(axis[1], {})[axis[2]] = part
        elif counts and counts[0] and _scalars(part) and len(part) / counts[0] in (2, 3):
            size = len(part) // counts[0]
            gathered[key] = [part[i : i + size] for i in range(0, len(part), size)]
        else:
            gathered[key] = part
    return gathered


def _collections(
    node: Any, unit: str, hinted: bool, depth: int
) -> Iterator[tuple[bool, list[Row]]]:
    """Yield the points in each list or mapping, and whether its key speaks of anchors."""
    if not isinstance(node, dict | list) or depth > 12:
        return
    if isinstance(node, dict):
        stated = node.get("unit", node.get("units"))
        unit = stated if isinstance(stated, str) else unit
        node = _gathered(node)
        lists = {key: part for key, part in node.items() if isinstance(part, list) and part}
        if len(set(map(len, lists.values()))) == 1 and any(map(_ID.fullmatch, lists)):
            rows = zip(*lists.values(), strict=True)
            keys = [key.removesuffix("s") if key != "pos" else key for key in lists]
            keys = [re.sub(r"(?i)^anchors?_", "", key) for key in keys]
            node = [dict(zip(keys, row, strict=True)) for row in rows]
    parts = list(node.items() if isinstance(node, dict) else enumerate(node))
    points = []
    for key, part in parts:
        yield False, []
        if point := _point(part):
            axes = {f"{k} ({unit})" if unit and k in _AXES[:3] else k: v for k, v in point.items()}
            points.append(
                {k: v for k, v in axes.items() if k != "id"} | {"id": _name(part, str(key))}
            )
        else:
            speaks = bool(re.search(r"(?i)anchor|beacon|receiver|station", str(key)))
            if isinstance(part, dict) and len(part) == 1 and isinstance(key, int):  # "- A1: [0, 0]"
                points += [row for _, rows in _collections(part, unit, False, 12) for row in rows]
            else:
                yield from _collections(part, unit, hinted or speaks, depth + 1)
    yield hinted, points


def survey_lines(document: Any) -> list[str]:
    """Return a table of the anchors in a document: its longest collection of points."""
    found = islice(_collections(document, "", False, 0), _VISITS)
    _, rows = max(
        found, key=lambda each: (each[0] and len(each[1]) > 1, len(each[1])), default=(0, [])
    )
    headers = list(dict.fromkeys(key for row in rows for key in row))[:64]
    cells = ([row.get(header, "") for header in headers] for row in rows)
    return list(map(csv_line, [headers, *cells])) if rows else []
