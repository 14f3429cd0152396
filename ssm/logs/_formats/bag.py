"""ROS bags: choosing the topics that hold what is wanted, and decoding their messages."""

import dataclasses
import importlib.util
import json
import re
import tempfile
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ssm.core.errors import LogError, refusal
from ssm.core.support.files import scratch_file
from ssm.logs._cells.ids import named_in, natural
from ssm.logs._cells.source import BLOCK, Input
from ssm.logs._cells.table import Table
from ssm.logs._formats.rostopic import RECEIVED, by_arrival
from ssm.logs._formats.storage import READERS, ZSTD, Message, Topic, Wanted, unpacked
from ssm.logs._layouts.layout import Layout
from ssm.logs._layouts.records import Entry, Records, Row, chunks_of
from ssm.logs._layouts.schema import Context
from ssm.logs._layouts.words import ITEM
from ssm.logs._limits import MAX_FIELDS, MAX_LINE_BYTES, MAX_SPOOLED_BYTES
from ssm.logs._wording import listed

# These hold only what a schema lists them for: a laser scan has "ranges" too.
_STANDARD = re.compile(
    r"(?:geometry|nav|tf2?|rosgraph|visualization|diagnostic|rcl)(?:_msgs|_interfaces)?/"
    r"|sensor_msgs/"
)
_SUGGESTIVE = re.compile(r"(?i)range|ranging|dist|uwb|tdoa|twr|anchor|beacon")
_COMMANDS = re.compile(r"cmd|command|setpoint|teleop")
_PROBED, _SELDOM = 200, 50
"""A tag may hear nothing at first, so after the first of these numbers of messages a silent topic
is still tried once in the second."""


def is_bag(file: Input) -> bool:
    """Say whether a file is a container of ROS messages."""
    zipped = file.head.startswith(ZSTD) and bool(re.search(r"\.(db3|mcap)\.zstd?$", file.name))
    return zipped or file.head.startswith(tuple(READERS))


def files_in(folder: str) -> list[str]:
    """Return the files of a ROS 2 bag."""
    paths = [str(p) for p in Path(folder).glob("*") if re.search(r"\.(db3|mcap)(\.zstd)?$", p.name)]
    if not paths:
        cause = "this is a folder, and not a ROS 2 bag: it has no .db3 or .mcap file"
        raise refusal(folder, None, cause, "Name the files in it that are the log")
    return sorted(
        (path for path in paths if path.removesuffix(".zstd") not in set(paths) - {path}),
        key=natural,
    )


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except LogError:
        raise
    except Exception as error:  # Damaged bytes raise all kinds of error in these libraries.
        cause = f"this bag cannot be read ({str(error)[:200].rstrip('.') or type(error).__name__})"
        remedy = "If its recording was cut short, mend it with rosbag reindex or mcap recover"
        raise refusal(name, None, cause, remedy) from None


def _on_disk(file: Input, stack: ExitStack) -> Path:
    """Return a path to the container, since its reader needs to seek."""
    blocks: Iterable[bytes] = file.blocks()
    if file.path and file.head.startswith(ZSTD):
        import zstandard

        packed = stack.enter_context(Path(file.path).open("rb"))  # noqa: SIM115
        stream = zstandard.ZstdDecompressor().stream_reader(packed)
        blocks = iter(lambda: stream.read(BLOCK), b"")
    elif file.path:
        return Path(file.path)
    path = stack.enter_context(scratch_file(Path(tempfile.gettempdir()) / "bag"))
    path.touch(0o600, exist_ok=False)
    with path.open("wb") as copy:
        for block in blocks:
            if copy.tell() + copy.write(block) > MAX_SPOOLED_BYTES:
                cause = f"the bag unpacks beyond the limit of {MAX_SPOOLED_BYTES // 2**30} GiB"
                raise refusal(file.name, None, cause, "Unpack it yourself, and give its path")
    return path


def _decoder(topic: Topic, folder: Path | None) -> Callable[[bytes], Any] | None:
    """Return what turns a topic's bytes into a record, or None if its type is not defined."""
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    if topic.encoding == "json":
        return lambda data: json.loads(data, parse_float=str, parse_int=str)
    name = topic.type if "/msg/" in topic.type else topic.type.replace("/", "/msg/")
    own: dict[str, Any] = {}
    if re.search(r"\bmodule \w+\s*\{", topic.definition):
        for part in re.split(r"={80}\nIDL: .*\n", topic.definition):
            own |= get_types_from_idl(part) if part.strip() else {}
    elif topic.definition and topic.encoding in ("ros1", "cdr"):
        own |= get_types_from_msg(topic.definition, name)
    elif folder:
        places = (each / inner for each in (folder, folder.parent) for inner in (".", "msg"))
        for path in (path for place in places for path in place.glob("*.msg")):
            if path.stem == name.rpartition("/")[2] or not _STANDARD.match(name):
                text, package = path.read_text("utf-8"), name.split("/")[0]
                own |= get_types_from_msg(text, f"{package}/msg/{path.stem}")

    @cache
    def decoder(release: Stores) -> Callable[[bytes, str], Any] | None:
        if name not in (types := get_typestore(release).fielddefs | own):
            return None
        store = get_typestore(Stores.EMPTY)
        store.register(types)
        return store.deserialize_ros1 if topic.encoding == "ros1" else store.deserialize_cdr

    # Standard messages have changed: Range gained its variance after Humble.
    releases = {"ros1": [Stores.ROS1_NOETIC], "cdr": [Stores.LATEST, Stores.ROS2_HUMBLE]}
    if not (untried := releases.get(topic.encoding)) or not decoder(untried[0]):
        return None

    def decode(data: bytes) -> Any:
        while untried[1:]:
            with suppress(Exception):  # Whatever the library raises for bytes that do not fit.
                return decoder(untried[0])(data, name)  # type: ignore[misc]
            untried.pop(0)
        return decoder(untried[0])(data, name)  # type: ignore[misc]

    return decode


def _seconds(nanoseconds: int) -> str:
    return f"{nanoseconds // 10**9}.{nanoseconds % 10**9:09}"


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        # Only a message's constants, and its type, have defaults.
        own = (f.name for f in dataclasses.fields(value) if f.default is dataclasses.MISSING)
        fields = {name: getattr(value, name) for name in own}
        if set(fields) == {"sec", "nanosec"}:
            return _seconds(fields["sec"] * 10**9 + fields["nanosec"])
        return {name: _plain(part) for name, part in fields.items()}
    if isinstance(value, np.ndarray | list):
        return [_plain(part) for part in value] if len(value) <= MAX_FIELDS else []
    # The shortest digits that give this float32: 65.535, and not 65.53500366210938.
    with np.errstate(over="ignore"):
        single = isinstance(value, float) and float(np.float32(value)) == value
    return str(np.float32(value)) if single and abs(value) < 1e5 else value


@attrs.define
class Bag:
    """The files of one bag, on disk."""

    name: str
    paths: list[Path]
    context: Context
    decoder: Callable[[Topic], Callable[[bytes], Any] | None]

    def messages(self, wanted: Wanted) -> Iterator[Message]:
        """Yield the messages of the topics that are `wanted`."""
        with _explained(self.name):
            for path in self.paths:
                with path.open("rb") as file:
                    head = file.read(16)
                readers = [read for start, read in READERS.items() if head.startswith(start)]
                yield from readers[0](path, wanted)

    def decoded(self, message: Message) -> Any:
        """Return a message's fields, or None if its type is not defined or it is too long."""
        topic, _, data = message
        with _explained(f"{self.name}[{topic.name}]"):
            data = unpacked(data, "zstd") if data.startswith(ZSTD) else data
            decode = self.decoder(topic)
            return decode(data) if decode and len(data) <= MAX_LINE_BYTES else None


class _Topic:
    """The table of one topic, and those of its messages that may have rows."""

    def __init__(self, bag: Bag, topic: Topic) -> None:
        context, self._bag, self.type = bag.context, bag, topic.type
        self.table = Table(source=f"{bag.name}[{topic.name}]", form="", notes=[], place="message")
        self.table.form, self.table.device = f"a ROS bag, of {topic.type}", True
        bare = bool(context.options.topic or _SUGGESTIVE.search(topic.name))
        own = named_in(topic.name, context.known())
        self.records = Records(self.table, attrs.evolve(context, own=own, bare=bare), "s")
        self.parts: set[Hashable] = set()
        self._kept, self._count = deque[Message](), 0
        self._quick: Callable[[Message], list[Row]] | None = None

    def add(self, message: Message) -> None:
        self._count += 1
        self._kept.append(message)
        if self._count <= _PROBED or not (self.parts or self._count % _SELDOM):
            for reading in (each for row in self._rows(message) for each in row.readings()):
                self.parts |= self._bag.context.schema.parts(reading)
        if not self.parts and len(self._kept) > _SELDOM:
            self._kept.popleft()

    def _rows(self, message: Message) -> list[Row]:
        if self._quick:
            return self._quick(message)
        with _explained(self.table.source):
            fields = _plain(self._bag.decoded(message))
        rows = self.records.rows({RECEIVED: _seconds(message[1]), "field": fields})
        if len(rows) == 1 and message[0].encoding != "json" and self._bag.context.schema.prefix:
            self._quick = self._taking(rows[0].layout)
        return rows

    def _taking(self, layout: Layout) -> Callable[[Message], list[Row]] | None:
        """An IMU sends thousands of messages of one shape, so take only the fields in use."""
        places = {place for name in layout.names for place in layout.places(name)} - {0}
        paths = {place: layout.headers[place].split(".")[1:] for place in places}
        if any(ITEM in path for path in paths.values()):
            return None

        def rows(message: Message) -> list[Row]:
            fields, cells = self._bag.decoded(message), [""] * len(layout.headers)
            for place, path in paths.items():
                value = fields
                try:
                    for step in path:
                        value = getattr(value, step) if step[0] > "9" else value[int(step)]
                except (LookupError, AttributeError):  # An array may be shorter.
                    continue
                cells[place] = _plain(value) if hasattr(value, "nanosec") else str(value)
            cells[0] = _seconds(message[1])
            return [Row(layout, cells)]

        return rows

    def read(self) -> Table:
        numbers = range(self._count - len(self._kept), self._count)
        entries = (Entry(i + 1, i, self._rows(self._kept.popleft())) for i in numbers)
        table, notes = self.table, self._bag.context.notes
        if _COMMANDS.search(table.source.rpartition("[")[2]):
            table.notes.append(f"{table.source} seems to hold commands, and not measurements.")
        if self._bag.context.options.columns["t"] != [RECEIVED] == [table.titles.get("t")]:
            table.notes.append(f"{table.source} is timed by when its messages were recorded.")
        notes += [note for note in table.notes if note not in notes]
        table.notes = notes
        table.chunks = chunks_of(table, iter(lambda: list(islice(entries, 4096)), []))
        return table


def read_bag(name: str, files: list[Input], context: Context, stack: ExitStack) -> list[Table]:
    """Return a table for each topic that the user chose, or else that fits the schema best."""
    if not all(map(importlib.util.find_spec, ("rosbags", "mcap"))):
        cause = "this is a ROS bag, and reading one needs rosbags and mcap"
        raise refusal(name, None, cause, "Install them with: pip install 'robust-ssm[ros]'")
    folder = Path(files[0].name).resolve().parent if Path(files[0].name).is_file() else None
    with _explained(name):
        paths = [_on_disk(file, stack) for file in files]
    bag = Bag(name, paths, by_arrival(context), cache(lambda topic: _decoder(topic, folder)))
    topics: dict[str, Topic] = {}
    started: dict[str, _Topic] = {}

    def wanted(topic: Topic) -> bool:
        topics[topic.name] = topic
        return _rank(topic, context) is not None

    for message in bag.messages(wanted):
        if (topic := message[0]).name not in started:
            started[topic.name] = _Topic(bag, topic)
        started[topic.name].add(message)
    ranks = {name: _rank(topics[name], context) or 0 for name in started if started[name].parts}
    chosen = {name: started[name] for name in ranks if ranks[name] == min(ranks.values())}
    _check_choice(bag, topics, started, chosen)
    return [chosen[name].read() for name in sorted(chosen, key=natural)]


def _rank(topic: Topic, context: Context) -> int | None:
    """Return how weak a topic's claim is, if it has one. Commands are a last resort."""
    if given := {name.lstrip("/") for name in context.options.topic}:
        return 0 if topic.name.lstrip("/") in given else None
    types, name = context.schema.types, topic.type.replace("/msg/", "/")
    for rank, pattern in enumerate(types):
        if re.fullmatch(pattern, name):
            return rank + len(types) * bool(_COMMANDS.search(topic.name))
    return None if _STANDARD.match(name) else 2 * len(types) * bool(context.schema.prefix)


def _check_choice(
    bag: Bag, topics: dict[str, Topic], started: dict[str, _Topic], chosen: dict[str, _Topic]
) -> None:
    schema, given = bag.context.schema, {name.lstrip("/") for name in bag.context.options.topic}
    choose = schema.part_option(bag.name, "topic", min(chosen or started or topics or ["NAME"]))
    had = {name.lstrip("/") for name in topics}
    if absent := [name for name in bag.context.options.topic if name.lstrip("/") not in had]:
        cause = f"there is no topic {listed(absent)}; the bag has {listed(sorted(topics))}"
        raise refusal(bag.name, None, cause, f"Correct it, as in {choose}")
    silent = [
        n for n in topics if n not in chosen and (n.lstrip("/") in given if given else not chosen)
    ]
    with _explained(bag.name):
        undefined = [topics[n].type for n in silent if n in started and not bag.decoder(topics[n])]
    if undefined:
        cause = f"the bag does not define {listed(undefined)}, or not as ROS or JSON messages"
        raise refusal(bag.name, None, cause, "Copy the .msg files of these types beside the bag")
    if len(silent) == 1 and silent[0] in started and started[silent[0]].records.fields:
        raise started[silent[0]].records.lack(None)
    if silent or not chosen:
        cause = f"none of the topics {listed(sorted(silent)) or '(none)'} holds {schema.name}"
        raise refusal(bag.name, None, cause, f"To see the fields of one, name it, as in {choose}")
    # A topic for each anchor, or each instrument, makes one table. Otherwise they are rivals.
    parts = [each.parts for each in chosen.values()]
    apart = sum(map(len, parts)) == len(set().union(*parts))
    if not given and not (apart and len({each.type for each in chosen.values()}) == 1):
        cause = f"several topics hold {schema.name}: {listed(sorted(chosen))}"
        raise refusal(bag.name, None, cause, f"Choose one, as in {choose}")
