"""A Zarr output as a whole: its fixed plan, and whether it is finished."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mcstream.errors import OutputError
from mcstream.grid import Windows
from mcstream.storage.folder import Folder
from mcstream.storage.urls import is_url
from mcstream.writers.output import Result
from mcstream.writers.zarr import lease, ome, xarray
from mcstream.writers.zarr.layout import Layout
from mcstream.writers.zarr.ledger import HOMES, Ledger, Part, encoded, find, plan_key

ESSENTIAL = ("node_type", "shape", "data_type", "dtype", "chunk_grid", "chunks")  # of the metadata


@dataclass(frozen=True)
class Store:
    """All but the pixels of the first stage can be made from this, without the input."""

    ledger: Ledger
    layout: Layout
    windows: Windows  # of the first stage
    documents: Mapping[str, Any]  # the Zarr metadata, by key
    split: Mapping[str, Any] | None = None  # what the parts of a job array need in order to start

    @classmethod
    def new(cls, folder: Folder, layout: Layout, windows: Windows, result: Result) -> "Store":
        if layout.ome:
            documents = ome.documents(layout.pyramid, result)
        elif layout.variable:
            documents = xarray.documents(layout.base, result)
        else:
            documents = layout.base.documents(ome.axis_names(layout.base, result), {"mcstream": result.record})
        if layout.channels == 1:
            _attributes(documents, layout.base.prefix)["bayer_pattern"] = result.source.pattern
            _attributes(documents, "")["bayer_pattern"] = result.source.pattern
        fixed = json.dumps([result.record, _stored_grid(layout, windows)], sort_keys=True)
        identity = hashlib.sha256(fixed.encode()).hexdigest()[:16]
        return cls(Ledger(folder, HOMES[layout.ome], identity), layout, windows, documents)

    @classmethod
    def open(cls, folder: Folder) -> "Store | None":
        """None unless mcstream has begun it."""
        if not (found := find(folder)):
            return None
        ledger, plan = found
        try:
            store = cls(ledger, *_grid(plan), plan["documents"], plan["split"])
            store.record["source"]
        except (TypeError, KeyError, AttributeError) as error:
            raise OutputError(
                f"{folder.name}/{plan_key(ledger.home)} is damaged: start again with --overwrite"
            ) from error
        return store

    @property
    def name(self) -> str:
        return self.ledger.folder.name

    @property
    def record(self) -> dict[str, Any]:
        return _attributes(self.documents, "")["mcstream"]

    @property
    def stages(self) -> list[Windows]:
        return stages(self.layout, self.windows)

    def parts(self) -> list[Part]:
        return [(stage, number) for stage, windows in enumerate(self.stages) for number in range(len(windows))]

    def is_finished(self) -> bool:
        """By its metadata alone."""
        return not self.unpublished()

    def unpublished(self) -> list[str]:
        """The metadata that is missing or no longer right."""
        return [key for key, document in self._published().items() if document is None]

    def begin(self) -> None:
        self.ledger.begin(self._plan())

    def revised(self, **changes: Any) -> "Store":
        store = replace(self, **changes)
        self.ledger.folder.make(self.ledger.own)
        self.ledger.revise(store._plan())
        return store

    def reopened(self) -> "Store":
        """Unfinished again. Attributes that the user has added come back when it is finished."""
        self.ledger.folder.make(self.ledger.own)  # a copy or a kill may have lost it while it was empty
        kept = {key: document or self.documents[key] for key, document in self._published().items()}
        store = self if kept == self.documents else self.revised(documents=kept)
        self.ledger.withdraw(kept)
        return store

    def finish(self) -> None:
        receipts = self.ledger.receipts()
        if missing := sum(part not in receipts for part in self.parts()):
            raise OutputError(f"{self.name} lacks the receipts of {missing} parts: do its workers all see one folder?")
        lease.delete_spent(self.ledger)
        self.ledger.publish(self.documents, receipts)

    def _plan(self) -> dict[str, Any]:
        return {**_stored_grid(self.layout, self.windows), "split": self.split, "documents": self.documents}

    def _published(self) -> dict[str, Any]:
        """Each document as it is stored, if it holds all that it should; else None."""
        stored = self.ledger.folder.read_all(list(self.documents))
        return {key: _holding(data, wanted) for (key, wanted), data in zip(self.documents.items(), stored, strict=True)}


def stages(layout: Layout, first: Windows) -> list[Windows]:
    """A later stage has a part for each unit of its first level."""
    return [first, *(Windows(level.shape, level.unit, (0,) * len(level.shape)) for level, *_ in layout.stages[1:])]


def refuse_to_replace(folder: Folder) -> None:
    """Raise unless the folder is a Zarr store that no job is writing."""
    keys = ["zarr.json", ".zarray", ".zgroup", *map(plan_key, HOMES)]
    if all(folder.read(key, 1) is None for key in keys):
        kind = "prefix" if is_url(folder.name) else "file or folder"
        raise OutputError(f"{folder.name} is a {kind} but no Zarr store, and is never replaced: choose another output")
    try:
        found = find(folder)
    except OutputError:  # a plan that cannot be read is no reason to keep it
        return
    if found and (who := lease.holder(found[0])):
        raise OutputError(
            f"{who} is writing {folder.name}: stop it first. A run that has died elsewhere is forgotten after "
            f"{lease.EXPIRE_SECONDS} s"
        )


def _holding(data: bytes | None, wanted: Mapping[str, Any] | str) -> Any:
    """Zarr rewrites a document in its own way when a user adds an attribute, so only what matters is compared."""
    if isinstance(wanted, str):
        return wanted if data == encoded(wanted) else None
    try:
        found = json.loads(data or b"")
        marks = [(*map(d.get, ESSENTIAL), "mcstream" in d.get("attributes", d)) for d in (found, wanted)]
    except (ValueError, AttributeError, TypeError):
        return None
    return found if marks[0] == marks[1] else None


def _attributes(documents: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the attributes of the array or group under a prefix, in either Zarr format."""
    key = f"{prefix}zarr.json"
    return documents[key]["attributes"] if key in documents else documents[f"{prefix}.zattrs"]


def _stored_grid(layout: Layout, windows: Windows) -> dict[str, Any]:
    """Return the layout and the windows under the keys that plan.json gives them."""
    return {
        "layout": {
            "shape": layout.shape,
            "chunk": layout.chunk,
            "per_shard": layout.per_shard,
            "order": layout.order,
            "dtype": layout.dtype,
            "compression": layout.compression,
            "zarr_format": layout.zarr_format,
            "ome": layout.ome,
            "levels": layout.levels,
            "depth": layout.depth,
            "channels": layout.channels,
            "variable": layout.variable,
        },
        "windows": {"shape": windows.shape, "step": windows.step, "shift": windows.shift, "across": windows.across},
    }


def _grid(plan: Mapping[str, Any]) -> tuple[Layout, Windows]:
    """Return the layout and the windows in a plan.json. Format 1 had neither `channels` nor `variable`."""
    stored, windows = plan["layout"], plan["windows"]
    layout = Layout(
        shape=tuple(stored["shape"]),
        chunk=tuple(stored["chunk"]),
        per_shard=stored["per_shard"] and tuple(stored["per_shard"]),
        order=tuple(stored["order"]),
        dtype=stored["dtype"],
        compression=stored["compression"],
        zarr_format=stored["zarr_format"],
        ome=stored["ome"],
        levels=stored["levels"],
        depth=stored["depth"],
        channels=stored.get("channels", 3),
        variable=stored.get("variable"),
    )
    return layout, Windows(tuple(windows["shape"]), tuple(windows["step"]), tuple(windows["shift"]), windows["across"])
