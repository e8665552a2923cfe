"""How far an output has come, from its records alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mcstream.storage.folder import open_folder
from mcstream.writers import files, is_zarr
from mcstream.writers.zarr import lease, receipts
from mcstream.writers.zarr.collection import Collection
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
    folder = open_folder(location, storage_options)
    if store := Store.open(folder):
        return _of_store(store)
    if not (images := Collection.open(folder)):
        return None
    begun = [_of_store(store) for store in images.stores(location, storage_options) if store]
    finished = not images.unpublished() and sum(image.finished for image in begun) == len(images.parts)
    parts = sum(images.parts), sum(image.parts_done for image in begun)
    return Status(finished, images.record, _shape(images.record), *parts, lease.holder(images.claim))


def _of_store(store: Store) -> Status:
    parts, finished = len(store.parts()), not store.unpublished(may_grow=bool(store.record.get("following")))
    done = parts if finished else len(receipts.read(store.claim))
    return Status(finished, store.record, _shape(store.record), parts, done, lease.holder(store.claim))


def _shape(record: Mapping[str, Any]) -> tuple[int, ...]:
    if "shape" in record:  # from format 2
        return tuple(record["shape"])
    return (*record["source"]["shape"][:-2], *(stop - start for start, stop in record["region"]), 3)
