"""How far an output has come, from its records alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mcstream.storage.folder import open_folder
from mcstream.writers import files, is_zarr
from mcstream.writers.zarr import lease, receipts
from mcstream.writers.zarr.store import Store


@dataclass(frozen=True)
class Status:
    """How far an output has come."""

    finished: bool
    record: Mapping[str, Any]  # how it is made
    shape: tuple[int, ...]  # (..., y, x, 3)
    parts: int = 1
    parts_done: int = 1
    writer: str | None = None  # the process that is at work on it


def status(location: str, storage_options: Mapping[str, Any] | None = None) -> Status | None:
    """Return the status of the output at an absolute path or a URL, or None if mcstream has not written there."""
    if not is_zarr(location) and files.format_of(location):
        record = files.read_record(location)
        return Status(True, record, _shape(record)) if record else None
    if not (store := Store.open(open_folder(location, storage_options))):
        return None
    parts, finished = len(store.parts()), store.is_finished()
    done = parts if finished else len(receipts.read(store.claim))
    return Status(finished, store.record, _shape(store.record), parts, done, lease.holder(store.claim))


def _shape(record: Mapping[str, Any]) -> tuple[int, ...]:
    if "shape" in record:  # from format 2
        return tuple(record["shape"])
    return (*record["source"]["shape"][:-2], *(stop - start for start, stop in record["region"]), 3)
