"""Going on after a damaged input has been repaired.

A changed input is otherwise refused. Here the change was asked for, and each finished part is kept if the samples
that it read are still the same.
"""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mcstream.engine import records
from mcstream.engine.pools import Pool
from mcstream.engine.window import Demosaic
from mcstream.engine.zarr_parts import STRETCH
from mcstream.errors import InputError, OutputError
from mcstream.grid import Windows
from mcstream.writers.zarr.ledger import UNREADABLE
from mcstream.writers.zarr.store import Store

log = logging.getLogger(__name__)


def expect(store: Store, error: InputError) -> None:
    with suppress(OutputError):
        store.ledger.store(_note(store), [str(error).encode(errors="replace")])


def as_before(store: Store, record: Mapping[str, Any]) -> Mapping[str, Any]:
    """The record of a new run, with the stored fingerprint if a repair is expected."""
    if store.ledger.folder.read(_note(store), 1) is None:
        return record
    return {**record, "source": {**record["source"], "fingerprint": store.record["source"]["fingerprint"]}}


def adopt(store: Store, fresh: Store, demosaic: Demosaic, pool: Pool, workers: int) -> Store:
    """The store with the record of `fresh`, and without the parts that a repair has outdated."""
    if not records.same_kernels(store.record, fresh.record):
        return store  # all of which is made again
    receipts = store.ledger.receipts()
    numbers = sorted(number for stage, number in receipts if not stage)
    with pool.map(_Reread(demosaic, store.windows), numbers, workers, STRETCH) as results:
        same = {(0, number) for number, checksum in results if checksum == receipts[0, number].input}
    log.info("the input has been repaired: %d of %d finished parts are still right", len(same), len(numbers))
    store = store.reopened()
    store.ledger.revoke(receipts.keys() - same)
    store = store.revised(documents=fresh.documents)
    store.ledger.folder.delete([_note(store)])
    return store


def _note(store: Store) -> str:
    return f"{store.ledger.own}/{UNREADABLE}"


@dataclass(frozen=True)
class _Reread:
    demosaic: Demosaic
    windows: Windows

    def __call__(self, number: int) -> int:
        return sum(self.demosaic.checksums(self.windows[number]))
