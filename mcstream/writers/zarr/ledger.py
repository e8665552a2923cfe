"""What an output knows of its own making. docs/zarr.md describes the files.

Safety rests on three rules. A plan has an identity, and a run writes only while the store bears its own. Every write
is whole and repeatable. The Zarr metadata is written last, so an unfinished output does not open.
"""

import base64
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcstream.errors import OutputError
from mcstream.storage.disk import STAGED
from mcstream.storage.folder import ZARR_METADATA, Folder
from mcstream.writers.zarr.level import checksum

FORMAT = 2
HOME = ".mcstream"
HOMES = (HOME, f"0/{HOME}")  # in an image it lies within the first array, since Zarr warns of strangers in a group
UNREADABLE = "unreadable"  # holds the error, if a run has ended on a damaged input

Part = tuple[int, int]  # the stage, and the number within it
Sums = dict[str, list[int]]  # size and checksum, by key


class Receipt(NamedTuple):
    """Of a finished part."""

    stored: Sums
    input: int  # a checksum of the samples that it read; 0 after the first stage


@dataclass(frozen=True)
class Ledger:
    """It pickles small, and any worker may use it."""

    folder: Folder
    home: str
    identity: str

    @property
    def own(self) -> str:
        """The folder of this plan's receipts and drafts. An overwritten store lacks it, which stops the old run."""
        return f"{self.home}/{self.identity}"

    def begin(self, plan: Mapping[str, Any]) -> None:
        self.folder.claim(plan_key(self.home), self._encoded(plan))
        self.check()
        self.folder.make(self.own)

    def revise(self, plan: Mapping[str, Any]) -> None:
        self.store(plan_key(self.home), [self._encoded(plan)], sync=True)

    def check(self) -> None:
        head = self.folder.read(plan_key(self.home), 100)
        if head is None:
            raise OutputError(
                f"{self.folder.name} is gone, or this worker cannot see it: use a path or URL that all workers share"
            )
        if self.identity.encode() not in head:
            raise OutputError(
                f"another run, with another plan, has taken over {self.folder.name}: choose another output"
            )

    def store(self, key: str, pieces: Sequence[bytes], sync: bool = False) -> list[int]:
        try:
            self.folder.write(key, pieces, self.own, self.check, sync)
        except OutputError:
            self.check()  # which may know better why
            raise
        return [sum(map(len, pieces)), checksum(pieces)]

    def sign(self, part: Part, receipt: Receipt) -> None:
        self.check()
        self.store(f"{self.own}/{_receipt_name(part)}", [_line(part, receipt)])

    def receipts(self, parts: Sequence[Part] | None = None) -> dict[Part, Receipt]:
        """Single receipts are read first: by the time that one is deleted, it is among the gathered ones."""
        names = filter(_is_receipt, self.folder.names(self.own)) if parts is None else map(_receipt_name, parts)
        single = self.folder.read_all([f"{self.own}/{name}" for name in names])
        gathered = self.folder.read(f"{self.own}/receipts.jsonl") or b""
        found = dict(_parsed([*gathered.splitlines(), *filter(None, single)]))
        return found if parts is None else {part: found[part] for part in parts if part in found}

    def revoke(self, parts: Collection[Part]) -> None:
        self.folder.delete([f"{self.own}/{_receipt_name(part)}" for part in parts])
        if gathered := self.folder.read(f"{self.own}/receipts.jsonl"):
            self._gather({part: receipt for part, receipt in _parsed(gathered.splitlines()) if part not in parts})

    def absences(self, receipt: Receipt) -> dict[str, str]:
        """Return the keys that are "missing", or "damaged" as far as their sizes show."""
        sizes = zip(receipt.stored.items(), self.folder.sizes(list(receipt.stored)), strict=True)
        return {key: "missing" if size is None else "damaged" for (key, (stored, _)), size in sizes if size != stored}

    def faults(self, receipt: Receipt) -> dict[str, str]:
        """The keys that are "missing" or "damaged"."""
        found = {}
        for key, signed in receipt.stored.items():
            data = self.folder.read(key)
            if data is None or [len(data), checksum([data])] != signed:
                found[key] = "missing" if data is None else "damaged"
        return found

    def publish(self, documents: Mapping[str, Any], receipts: Mapping[Part, Receipt]) -> None:
        self.check()
        stored = {key: entry for receipt in receipts.values() for key, entry in receipt.stored.items()}
        for key, fault in self.absences(Receipt(stored, 0)).items():
            raise OutputError(f"{self.folder.name}/{key} is {fault}, although it was written")
        self._gather(receipts)
        self.folder.sync([*stored, f"{self.own}/receipts.jsonl"])
        names = self.folder.names(self.own)
        spent = [name for name in names if _is_receipt(name) or name.startswith((STAGED, UNREADABLE))]
        self.folder.delete([f"{self.own}/{name}" for name in spent])
        self._delete_metadata(documents, keep=True)
        for key, document in documents.items():
            self.store(key, [encoded(document)], sync=True)
        self.folder.sync([])

    def withdraw(self, documents: Mapping[str, Any]) -> None:
        """Make the output unfinished again."""
        self._delete_metadata(documents, keep=False)
        self.folder.sync([])

    def _gather(self, receipts: Mapping[Part, Receipt]) -> None:
        self.store(f"{self.own}/receipts.jsonl", [_line(part, receipts[part]) for part in sorted(receipts)])

    def _delete_metadata(self, documents: Mapping[str, Any], keep: bool) -> None:
        """Also what `zarr.open` leaves when it finds nothing to open: an empty group, perhaps of the other format."""
        for prefix in dict.fromkeys(key.rpartition("/")[0] for key in reversed(list(documents))):
            keys = (f"{prefix}/{name}".lstrip("/") for name in self.folder.names(prefix) if name in ZARR_METADATA)
            self.folder.delete([key for key in keys if not (keep and key in documents)])

    def _encoded(self, plan: Mapping[str, Any]) -> bytes:
        return json.dumps({"format": FORMAT, "identity": self.identity, **plan}).encode()


def encoded(document: Mapping[str, Any] | str) -> bytes:
    """Return a document's bytes. A string holds, in Base64, a chunk of a small array such as a coordinate."""
    return base64.b64decode(document) if isinstance(document, str) else json.dumps(document, indent=2).encode()


def plan_key(home: str) -> str:
    return f"{home}/plan.json"


def find(folder: Folder) -> tuple[Ledger, dict[str, Any]] | None:
    """The ledger of a store that mcstream has begun, and its plan."""
    for home in HOMES:
        if (data := folder.read(plan_key(home))) is None:
            continue
        try:
            plan = json.loads(data)
            later, identity = plan.pop("format") > FORMAT, plan.pop("identity")
        except (ValueError, TypeError, KeyError, AttributeError):
            later, identity = False, None
        if later:
            raise OutputError(f"{folder.name} was made by a later version of mcstream: upgrade, or give --overwrite")
        if not (isinstance(identity, str) and identity.isalnum()):
            raise OutputError(f"{folder.name}/{plan_key(home)} is damaged: start again with --overwrite")
        return Ledger(folder, home, identity), plan
    return None


def _receipt_name(part: Part) -> str:
    return f"{part[0]}-{part[1]}.json"


def _is_receipt(name: str) -> bool:
    return name.endswith(".json") and name[0].isdigit()


def _line(part: Part, receipt: Receipt) -> bytes:
    entry = {"part": part, "keys": receipt.stored, "input": receipt.input}
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


def _parsed(lines: list[bytes]) -> Iterator[tuple[Part, Receipt]]:
    """A receipt that a power cut has torn counts for none."""
    for line in lines:
        try:
            entry = json.loads(line)
            (stage, number), receipt = entry["part"], Receipt(dict(entry["keys"]), entry["input"])
        except (ValueError, TypeError, KeyError):
            continue
        yield (stage, number), receipt
