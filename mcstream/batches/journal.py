"""The report: a JSON line for each input that a run has worked on. The next run skips by it; docs/batch.md has its
fields. It only saves time, since every output holds its own record."""

import json
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from mcstream.errors import OutputError
from mcstream.storage.folder import open_folder
from mcstream.storage.urls import is_url, redact

FORMAT = 1
NAME = "mcstream-report.jsonl"
UPLOAD_SECONDS = 30  # an object cannot be appended to, so it is written anew now and then


class Entry(NamedTuple):
    """How things stood when an output was last worked on."""

    finished: bool
    input: str
    output: str | None
    settings: str
    storage: str
    others: Mapping[str, str] | None  # the marks of further files that the input is read from


class Journal:
    def __init__(self, location: str) -> None:
        self.location, self.name = location, redact(location) if is_url(location) else location
        self.entries: dict[str, Entry] = {}  # by output
        self._text, self._uploaded, self._unsaved = bytearray(), time.monotonic(), False
        self._descriptor: int | None = None
        self._torn = False
        if is_url(location):
            prefix, _, self._key = location.rpartition("/")
            self._remote = open_folder(prefix)
            self._text += self._remote.read(self._key) or b""
            self._load(self._text.splitlines(keepends=True))
        else:
            with self._doing("read"), suppress(FileNotFoundError), open(location, "rb") as lines:
                self._load(lines)

    def begin(self) -> None:
        """Find out now if it cannot be written."""
        if is_url(self.location):
            return self._upload()
        with self._doing("write"):
            os.makedirs(os.path.dirname(self.location), exist_ok=True)
            self._descriptor = os.open(self.location, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)

    def add(self, facts: Mapping[str, Any], entry: Entry | None) -> None:
        stamps = {"stamps": entry._asdict()} if entry else {}
        line = {"format": FORMAT, "time": datetime.now(UTC).isoformat(timespec="seconds"), **facts, **stamps}
        data, self._torn = b"\n" * self._torn + json.dumps(line).encode() + b"\n", False
        if self._descriptor is not None:
            with self._doing("write"):
                os.write(self._descriptor, data)  # in one call, so that batches side by side do not mix their lines
            return
        self._text += data
        self._unsaved = True
        if time.monotonic() - self._uploaded > UPLOAD_SECONDS:
            self._upload()

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        elif self._unsaved:
            self._upload()

    def _load(self, lines: Iterable[bytes | bytearray]) -> None:
        """A later failure does not hide that an output was once finished."""
        for number, line in enumerate(lines):
            if number == 0 and not (self.name.endswith(NAME) or line.startswith(b'{"format": '[: len(line)])):
                raise OutputError(f"{self.name} is no report of mcstream: give another --report")
            self._torn = not line.endswith(b"\n")
            with suppress(ValueError, TypeError, KeyError):
                facts = json.loads(line)
                entry, earlier = Entry(**facts["stamps"]), self.entries.get(facts["output"])
                if facts["format"] == FORMAT and (entry.finished or not (earlier and earlier.finished)):
                    self.entries[facts["output"]] = entry

    def _upload(self) -> None:
        self._remote.write(self._key, [bytes(self._text)], "")
        self._uploaded, self._unsaved = time.monotonic(), False

    @contextmanager
    def _doing(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(f"cannot {verb} {self.name}: {error.strerror or error}") from error
