"""Where the images lie in the three kinds of bag file: ROS 1, MCAP and SQLite.

The readers of rosbags play messages in order from a closed bag. A job needs any one by its offset, and needs to know
how many a bag holds that was cut off, so the records are walked here.
"""

import functools
import io
import os
import shutil
import sqlite3
import struct
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from mcstream.errors import InputError
from mcstream.storage.files import File

_ZSTANDARD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_CODECS = {"bz2": "bz2", "lz4": "lz4.frame", "zstd": _ZSTANDARD}  # their modules, which rosbags brings
_PLAIN = -1  # in place of the number of a codec
_ZSTD = b"\x28\xb5\x2f\xfd"
_LONGEST_TEXT = 2**24  # bytes of a record that is not a message
_LONGEST_MESSAGE = 2**31
_unpacking = threading.Lock()


@dataclass
class Contents:
    """The images of a file by topic. Each is its time of recording, its stamp, and then the arguments of `message`."""

    title: str
    is_cut: bool = True
    images: dict[str, list[tuple[int, ...]]] = field(default_factory=dict)
    other_types: set[str] = field(default_factory=set)
    topics: dict[int, str] = field(default_factory=dict)  # of images, by the number of their connection
    schemas: dict[int, str] = field(default_factory=dict)  # the names of MCAP's types

    def connect(self, number: int, topic: str, kind: str) -> None:
        if kind.replace("/msg/", "/") == "sensor_msgs/Image":
            self.topics[number] = topic
        else:
            self.other_types.add(kind)

    def add(self, number: int, time: int, stream: Any, place: tuple[int, int, int, int]) -> None:
        """Note the image at which `stream` stands. Its stamp follows a sequence number, or the four bytes of CDR."""
        head = _take(stream, 12)
        if head.startswith(_ZSTD) and self.title != "ROS 1 bag":
            decompressor, left = import_module(_ZSTANDARD).ZstdDecompressor(), place[-1] - 12
            head = decompressor.decompress(head, 12)
            while len(head) < 12:
                head += decompressor.decompress(_take(stream, min(left, 2**14) or 1), 12 - len(head))
                left -= min(left, 2**14)
        is_big = self.title != "ROS 1 bag" and not head[1] & 1
        seconds, nanoseconds = struct.unpack(">4xII" if is_big else "<4xII", head)
        self.images.setdefault(self.topics[number], []).append((time % 2**63, seconds * 10**9 + nanoseconds, *place))


def contents(file: File) -> Contents:
    """Return the whole images in a bag file."""
    with _plain(file) as plain:
        head = plain.read(0, 16)
        if head.startswith(b"SQLite"):
            return _sqlite_contents(plain)
        if not head.startswith((b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n")):
            raise InputError(f"{file.name} is not a ROS bag: it is none of ROS 1 version 2.0, MCAP and SQLite")
        is_ros1 = head.startswith(b"#")
        found = Contents("ROS 1 bag" if is_ros1 else "ROS 2 bag (MCAP)")
        with plain.open() as stream, suppress(EOFError):
            stream.seek(13 if is_ros1 else 8)
            (_walk_ros1 if is_ros1 else _walk_mcap)(found, stream, plain.size, (_PLAIN, 0))
        return found


def message(file: File, codec: int, chunk: int, offset: int, size: int) -> tuple[bytes, bool]:
    """Return the bytes of a message, and whether they are of ROS 1. In SQLite, `offset` is the message's row."""
    with _plain(file) as plain, plain.open() as stream:
        head = stream.read(6)
        if head == b"SQLite":
            with _database(plain) as database, database.blobopen("messages", "data", offset, readonly=True) as blob:
                data = blob.read()
        else:
            stream.seek(chunk)
            inner = stream if codec == _PLAIN else import_module([*_CODECS.values()][codec]).open(stream)
            inner.seek(offset)
            data = inner.read(size) if codec == _PLAIN else _take(inner, size)
    if data.startswith(_ZSTD) and head != b"#ROSBA":
        data = import_module(_ZSTANDARD).ZstdDecompressor().decompress(data, _LONGEST_MESSAGE)
    return data, head == b"#ROSBA"


def _take(stream: Any, count: int, most: int = _LONGEST_MESSAGE) -> bytes:
    """Return the next `count` bytes. They are read in steps, so that a false count takes no memory."""
    parts, left = [], count
    while 0 < left <= most and (part := stream.read(min(left, 2**24))):
        parts.append(part)
        left -= len(part)
    if left:
        raise EOFError("a record is cut short")
    return b"".join(parts)


def _sized(stream: Any) -> bytes:
    return _take(stream, int.from_bytes(_take(stream, 4), "little"), _LONGEST_TEXT)


def _ros1_fields(header: bytes) -> dict[bytes, bytes]:
    stream, fields = io.BytesIO(header), {}
    while stream.tell() < len(header):
        name, _, value = _sized(stream).partition(b"=")
        fields[name] = value
    return fields


def _enter(walk: Callable[..., None], found: Contents, stream: Any, codec: str, size: int) -> None:
    """Walk a compressed chunk. A large image ends its chunk, so little more than its stamp is decompressed."""
    if codec not in _CODECS:
        raise ValueError(f"a chunk has the unknown compression {codec[:16]!r}")
    walk(found, import_module(_CODECS[codec]).open(stream), size, ([*_CODECS].index(codec), stream.tell()))


def _walk_ros1(found: Contents, stream: Any, end: int, chunk: tuple[int, int]) -> None:
    """Note the records up to `end`. Each is a header of named fields, and data."""
    position, index_at = stream.tell(), -1
    while position < end and position != index_at:
        stream.seek(position)
        fields = _ros1_fields(_sized(stream))
        size = int.from_bytes(_take(stream, 4), "little")
        start, kind, number = stream.tell(), fields.get(b"op"), int.from_bytes(fields.get(b"conn", b""), "little")
        position = start + size
        if kind == b"\x05" and fields[b"compression"] == b"none":
            position = start  # its records follow, even where the recorder never filled in their size
        elif position > end or kind is None or (kind == b"\x05" and not size):
            raise EOFError
        elif kind == b"\x05" and chunk[0] == _PLAIN:
            _enter(
                _walk_ros1, found, stream, fields[b"compression"].decode(), int.from_bytes(fields[b"size"], "little")
            )
        elif kind == b"\x03":
            if fields.get(b"encryptor"):
                raise ValueError("it is encrypted, which `rosbag decrypt` undoes")
            index_at = int.from_bytes(fields[b"index_pos"], "little")
        elif kind == b"\x07":
            details = _ros1_fields(_take(stream, size, _LONGEST_TEXT))
            found.connect(number, fields[b"topic"].decode(), details[b"type"].decode())
        elif kind == b"\x02" and number in found.topics:
            seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
            found.add(number, seconds * 10**9 + nanoseconds, stream, (*chunk, start, size))
    found.is_cut = position != index_at


def _walk_mcap(found: Contents, stream: Any, end: int, chunk: tuple[int, int]) -> None:
    """Note the records up to `end`. Each is an opcode, a size and a content."""
    position = stream.tell()
    while position < end and found.is_cut:
        stream.seek(position)
        kind, size = struct.unpack("<BQ", _take(stream, 9))
        position += 9 + size
        if kind == 6 and chunk[0] == _PLAIN:
            (whole,), codec = struct.unpack("<16xQ4x", _take(stream, 28)), _sized(stream).decode()
            _take(stream, 8)
            if not codec:
                position = stream.tell()
            elif position <= end:
                _enter(_walk_mcap, found, stream, codec, whole)
        elif position > end or not kind:
            raise EOFError
        elif kind == 3:
            number = int.from_bytes(_take(stream, 2), "little")
            found.schemas[number] = _sized(stream).decode()
        elif kind == 4:
            number, schema = struct.unpack("<HH", _take(stream, 4))
            topic, encoding = _sized(stream).decode(), _sized(stream).decode()
            name = found.schemas.get(schema, "messages with no schema")
            found.connect(number, topic, name if encoding == "cdr" else f"{name} in {encoding}")
        elif kind == 5:
            number, time = struct.unpack("<H4xQ8x", _take(stream, 22))
            if number in found.topics and size > 22:
                found.add(number, time, stream, (*chunk, stream.tell(), size - 22))
        elif kind in (2, 15):  # the footer, or the end of the data
            found.is_cut = False


def _sqlite_contents(file: File) -> Contents:
    page, pages = struct.unpack(">H10xI", file.read(16, 16))
    page = 2**16 if page == 1 else page
    found = Contents("ROS 2 bag (SQLite)", is_cut=page * pages > file.size)
    with _database(file) as database:
        for number, topic, kind in database.execute("SELECT id, name, type FROM topics"):
            found.connect(number, topic, kind)
        row, step = -1, "SELECT id, topic_id, timestamp FROM messages WHERE id > ? ORDER BY id LIMIT 1"
        try:
            # One row at a time, as a cursor that reads ahead would fail before it gave the last whole one.
            while fields := database.execute(step, (row,)).fetchone():
                row, number, time = fields
                if number in found.topics:
                    with database.blobopen("messages", "data", row, readonly=True) as blob:
                        # SQLite fills a page that is cut with zeros, and says nothing.
                        if (
                            found.is_cut
                            and blob.read().endswith(b"\0")
                            and file.size % page
                            and _is_last(database, row)
                        ):
                            break
                        blob.seek(0)
                        found.add(number, time, blob, (_PLAIN, 0, row, len(blob)))
        except sqlite3.DatabaseError:
            found.is_cut = True
    return found


def _is_last(database: sqlite3.Connection, row: int) -> bool:
    """Tell whether no whole message follows this one."""
    with suppress(sqlite3.DatabaseError):
        return not database.execute("SELECT data FROM messages WHERE id > ? ORDER BY id LIMIT 1", (row,)).fetchone()
    return True


@contextmanager
def _database(file: File) -> Iterator[sqlite3.Connection]:
    if file.is_remote:
        raise InputError(f"{file.name} is an SQLite database, which is read only from a disk; download the bag")
    # A recorder that was killed may leave its last messages in a log. Otherwise nothing is locked or written.
    has_log = os.path.exists(log := f"{file.location}-wal") and os.path.getsize(log)
    address = f"{Path(file.location).as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
    with closing(sqlite3.connect(address, uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # which lets it open a file that is shorter than it claims
        yield database


@contextmanager
def _plain(file: File) -> Iterator[File]:
    """Give the file, or a temporary copy of one that is compressed as a whole, in which nothing can be sought."""
    if not file.name.endswith(".zstd"):
        yield file
        return
    with _unpacking:
        folder = _unpacked(file)
    yield File.at(os.path.join(folder.name, "bag"))


@functools.lru_cache(maxsize=2)
def _unpacked(file: File) -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory(prefix="mcstream-")
    with file.open() as stream, open(os.path.join(folder.name, "bag"), "wb") as copy:
        shutil.copyfileobj(import_module(_ZSTANDARD).open(stream), copy)
    return folder
