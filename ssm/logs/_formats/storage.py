"""The containers of ROS messages: ROS 1 bags, and the SQLite and MCAP files of ROS 2."""

import bz2
import dataclasses
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ssm.logs._limits import MAX_UNPACKED_BYTES

ZSTD = b"\x28\xb5\x2f\xfd"


class Topic(NamedTuple):
    """What a container says of a topic's messages."""

    name: str
    type: str
    encoding: str
    """One of "ros1", "cdr" and "json", if it can be read."""
    definition: str


Message = tuple[Topic, int, bytes]
"""With the nanoseconds at which it was recorded."""
Wanted = Callable[[Topic], bool]


def unpacked(data: bytes, method: str) -> bytes:
    """Decompress a chunk, but never beyond the limit: its stated size is not to be trusted."""
    import lz4.frame
    import zstandard

    if method == "zstd":
        data = zstandard.ZstdDecompressor().stream_reader(data).read(MAX_UNPACKED_BYTES + 1)
    elif method in ("bz2", "lz4"):
        decoder = bz2.BZ2Decompressor() if method == "bz2" else lz4.frame.LZ4FrameDecompressor()
        data = decoder.decompress(data, max_length=MAX_UNPACKED_BYTES + 1)
    elif method:
        raise ValueError(f"its compression, {method!r}, is unknown")
    if len(data) > MAX_UNPACKED_BYTES:
        raise ValueError(f"a chunk unpacks beyond the limit of {MAX_UNPACKED_BYTES // 2**20} MiB")
    return data


def ros1(path: Path, wanted: Wanted) -> Iterator[Message]:
    """Yield the messages of a ROS 1 bag."""
    from rosbags.rosbag1 import Reader
    from rosbags.rosbag1.reader import decompressors

    methods = {function: name.replace("none", "") for name, function in decompressors.items()}
    bounded = {
        old: lambda data, method=name: unpacked(data, method) for old, name in methods.items()
    }
    with Reader(path) as bag:
        for place, chunk in bag.chunks.items():
            bag.chunks[place] = chunk._replace(decompressor=bounded[chunk.decompressor])
        topics = {c.id: Topic(c.topic, c.msgtype, "ros1", c.msgdef.data) for c in bag.connections}
        if chosen := [each for each in bag.connections if wanted(topics[each.id])]:
            for connection, time, data in bag.messages(chosen):
                yield topics[connection.id], time, data


@contextmanager
def _database(path: Path) -> Iterator[sqlite3.Connection]:
    """Open it and change nothing. A recorder that was killed leaves its last messages in a
    write-ahead log, which SQLite can only read by writing, so then it gets a copy."""
    with ExitStack() as stack:
        address, log = f"{path.resolve().as_uri()}?immutable=1", Path(f"{path}-wal")
        if log.is_file() and log.stat().st_size:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            copy, _ = (shutil.copyfile(each, Path(folder, each.name)) for each in (path, log))
            address = copy.resolve().as_uri()
        yield stack.enter_context(closing(sqlite3.connect(address, uri=True)))


def sqlite(path: Path, wanted: Wanted) -> Iterator[Message]:
    """Yield the messages of a .db3 file. Before ROS 2 Iron, it has no definitions."""
    with _database(path) as base:
        tables = {
            name for (name,) in base.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        }
        if not {"topics", "messages"} <= tables:
            raise ValueError("it is an SQLite database with no topics and messages")
        definitions = {}
        if "message_definitions" in tables:
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            definitions = dict(base.execute(query))
        rows = base.execute("SELECT id, name, type, serialization_format FROM topics").fetchall()
        topics = {
            row[0]: Topic(row[1], row[2], row[3], definitions.get(row[2], "")) for row in rows
        }
        ids = [number for number, topic in topics.items() if wanted(topic)]
        marks = ",".join("?" * len(ids))
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({marks})"
        for number, time, data in base.execute(query, ids):
            yield topics[number], time, data


def mcap(path: Path, wanted: Wanted) -> Iterator[Message]:
    """Yield the messages of an MCAP file in the order of writing, which needs no index."""
    from mcap import records
    from mcap.stream_reader import StreamReader, breakup_chunk

    schemas: dict[int, Any] = {}
    topics: dict[int, Topic | None] = {}
    with path.open("rb") as file:
        for outer in StreamReader(
            file, emit_chunks=True, record_size_limit=MAX_UNPACKED_BYTES
        ).records:
            inner: list[Any] = [outer]
            if isinstance(outer, records.Chunk):
                data = unpacked(outer.data, outer.compression)
                inner = breakup_chunk(dataclasses.replace(outer, data=data, compression=""), True)
            for record in inner:
                if isinstance(record, records.Schema):
                    schemas[record.id] = record
                elif isinstance(record, records.Channel):
                    schema = schemas.get(record.schema_id)
                    name, text = (
                        (schema.name, schema.data.decode(errors="replace")) if schema else ("", "")
                    )
                    topic = Topic(record.topic, name, record.message_encoding, text)
                    topics[record.id] = topic if wanted(topic) else None
                elif isinstance(record, records.Message) and (known := topics[record.channel_id]):
                    yield known, record.log_time, record.data


READERS = {b"#ROSBAG V": ros1, b"SQLite format 3\0": sqlite, b"\x89MCAP": mcap}
"""By the bytes with which each container starts."""
