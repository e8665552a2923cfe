"""Receipts: what each finished part has stored. They tell what is done, and whether it is still intact."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from mcstream.storage.disk import STAGED
from mcstream.storage.folder import Folder
from mcstream.writers.zarr.claim import Claim
from mcstream.writers.zarr.level import checksum

UNREADABLE = "unreadable"  # the name of the note that a run leaves when it ends on a damaged input

Part = tuple[int, int]  # the stage, and the number within it
Sums = dict[str, list[int]]  # size and checksum, by key


class Receipt(NamedTuple):
    """What a finished part has stored, and what it read."""

    stored: Sums
    input: int  # a checksum of the samples that it read; 0 after the first stage


def sums_of(buffers: Sequence[bytes]) -> list[int]:
    """Return the size and the checksum of a key's value."""
    return [sum(map(len, buffers)), checksum(buffers)]


def write(claim: Claim, part: Part, receipt: Receipt) -> None:
    """Note that a part is finished."""
    claim.write(_key(claim, part), [_line(part, receipt)])


def read(claim: Claim, parts: Sequence[Part] | None = None) -> dict[Part, Receipt]:
    """Return the receipts of all finished parts, or of those among `parts`."""
    keys = _single_keys(claim) if parts is None else [_key(claim, part) for part in parts]
    single = claim.folder.read_all(keys)  # first: by the time that one is deleted, it is among the gathered ones
    gathered = claim.folder.read(_gathered_key(claim)) or b""
    found = dict(_parsed([*gathered.splitlines(), *filter(None, single)]))
    return found if parts is None else {part: found[part] for part in parts if part in found}


def revoke(claim: Claim, parts: Collection[Part]) -> None:
    """Make these parts unfinished again."""
    claim.folder.delete([_key(claim, part) for part in parts])
    if gathered := claim.folder.read(_gathered_key(claim)):
        _write_all(claim, {part: receipt for part, receipt in _parsed(gathered.splitlines()) if part not in parts})


def gather(claim: Claim, receipts: Mapping[Part, Receipt], is_alone: bool) -> None:
    """Put all receipts in one file, and delete the single ones. A run that `is_alone` deletes unfinished writes too."""
    _write_all(claim, receipts)
    names = claim.folder.names(claim.own)
    spent = (name for name in names if _is_single(name) or name == UNREADABLE or (is_alone and name.startswith(STAGED)))
    claim.folder.delete([f"{claim.own}/{name}" for name in spent])


def faults(folder: Folder, stored: Sums, quickly: bool = False) -> dict[str, str]:
    """Return the keys that are "missing" or "damaged", by their checksums or, `quickly`, by their sizes alone."""
    found: Iterable[list[int] | None]
    if quickly:
        found = (None if size is None else [size] for size in folder.sizes(list(stored)))
    else:
        found = (None if data is None else sums_of([data]) for data in map(folder.read, stored))
    pairs = zip(stored.items(), found, strict=True)
    return {key: "damaged" if now else "missing" for (key, then), now in pairs if not now or now != then[: len(now)]}


def _key(claim: Claim, part: Part) -> str:
    return f"{claim.own}/{part[0]}-{part[1]}.json"


def _gathered_key(claim: Claim) -> str:
    return f"{claim.own}/receipts.jsonl"


def _single_keys(claim: Claim) -> list[str]:
    return [f"{claim.own}/{name}" for name in claim.folder.names(claim.own) if _is_single(name)]


def _is_single(name: str) -> bool:
    return name.endswith(".json") and name[0].isdigit()


def _write_all(claim: Claim, receipts: Mapping[Part, Receipt]) -> None:
    claim.write(_gathered_key(claim), [_line(part, receipts[part]) for part in sorted(receipts)], sync=True)


def _line(part: Part, receipt: Receipt) -> bytes:
    entry = {"part": part, "keys": receipt.stored, "input": receipt.input}
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


def _parsed(lines: list[bytes]) -> Iterator[tuple[Part, Receipt]]:
    """Yield the receipt on each line. One that a power cut has torn counts for none."""
    for line in lines:
        try:
            entry = json.loads(line)
            (stage, number), receipt = entry["part"], Receipt(dict(entry["keys"]), entry["input"])
        except (ValueError, TypeError, KeyError):
            continue
        yield (stage, number), receipt
