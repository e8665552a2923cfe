"""What may be replaced by a new store, and where the new one is made until then."""

import json
from contextlib import suppress

from mcstream.errors import OutputError
from mcstream.storage.folder import ZARR_MARKS, Folder
from mcstream.storage.urls import is_url
from mcstream.writers.output import exists, foreign
from mcstream.writers.zarr import collection, lease, plan_file
from mcstream.writers.zarr.claim import HOMES, plan_key
from mcstream.writers.zarr.store import Store

PLANS = [plan_key(home) for home in (*HOMES, collection.HOME)]


def check(folder: Folder, overwrite: bool) -> None:
    """Raise unless a new store may begin in the folder: it is empty, or `overwrite` meets a Zarr store at rest."""
    if folder.is_empty():
        return
    if not _has_any(folder, [*ZARR_MARKS, *PLANS]):
        kind = "prefix" if is_url(folder.name) else "file or folder"
        raise OutputError(f"{folder.name} is a {kind} but no Zarr store, and is never replaced: choose another output")
    with suppress(plan_file.UnreadablePlan):  # which is no reason to keep it
        images, found = collection.Collection.open(folder), plan_file.find(folder)
        if (claim := images.claim if images else found and found[0]) and (process := lease.holder(claim)):
            raise OutputError(
                f"{process} is writing {folder.name}: stop it first. A run that has died elsewhere is forgotten after "
                f"{lease.EXPIRE_SECONDS} s"
            )
    if not overwrite:
        if not is_result(folder):
            raise foreign(folder.name)
        stored = collection.Collection.open(folder) or Store.open(folder)
        raise exists(folder.name, bool(stored and stored.unpublished()))


def is_result(folder: Folder) -> bool:
    """Return whether mcstream has made the store in a folder, even if a copy has lost its bookkeeping."""
    for data in folder.read_all(["zarr.json", ".zattrs"]):
        with suppress(ValueError, AttributeError, TypeError):
            document = json.loads(data or b"")
            if "mcstream" in document.get("attributes", document):
                return True
    return _has_any(folder, PLANS)


def begin(store: Store, keep_old: bool) -> Store:
    """Begin a store in place of what its folder holds or, to `keep_old` for now, in the folder's successor."""
    folder, successor = store.folder, store.folder.successor()
    check(folder, overwrite=True)
    if not successor.is_empty():
        check(successor, overwrite=True)
        with suppress(plan_file.UnreadablePlan):
            if (left := Store.open(successor)) and left.is_finished():  # what it was made from may be gone by now
                raise OutputError(
                    f"{successor.name} is a whole result that was about to replace {folder.name}: go on with that "
                    "run by --overwrite --resume, or move it away"
                )
        successor.remove(last=store.claim.plan_key)
    if keep_old:
        store = store.at(successor)
    else:
        folder.remove(last=store.claim.plan_key)
    store.begin()
    return store


def complete(store: Store, folder: Folder) -> Store:
    """Move a finished store from a folder's successor into the folder."""
    check(folder, overwrite=True)
    folder.replace_by_successor(store.claim.plan_key)
    return store.at(folder)


def _has_any(folder: Folder, keys: list[str]) -> bool:
    return any(folder.read(key, 1) is not None for key in keys)
