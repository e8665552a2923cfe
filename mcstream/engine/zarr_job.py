"""A job whose output is a Zarr store: workers write it, and a later run can go on with it."""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from mcstream import writers
from mcstream.engine import mending, records, zarr_parts
from mcstream.engine.job import Job, Tally, Work
from mcstream.engine.memory import Capacity, MiB
from mcstream.engine.plan import Writing
from mcstream.engine.pools import Pool
from mcstream.engine.window import Demosaic
from mcstream.errors import Error, InputError, OutputError
from mcstream.grid import counts, extent
from mcstream.options import Options
from mcstream.storage.folder import Folder
from mcstream.storage.urls import is_url
from mcstream.writers.zarr import lease
from mcstream.writers.zarr.layout import Layout
from mcstream.writers.zarr.ledger import Part, plan_key
from mcstream.writers.zarr.store import Store, refuse_to_replace

MOST_FILES = 20_000  # an output that would have more chunks is sharded
REMOTE_CLIENT = 120 * MiB  # s3fs or the like, with its connections

log = logging.getLogger(__name__)


class ZarrJob(Job):
    """`earlier` is the store that it goes on with, if any."""

    def __init__(self, folder: Folder, earlier: Store | None, work: Work, options: Options, capacity: Capacity) -> None:
        self.name, self.work, self.capacity, self.earlier = folder.name, work, capacity, earlier
        if earlier:
            layout = earlier.layout
            self.plan = work.plan(self.name, self._writing(layout), capacity, earlier.windows)
        else:
            layout = self._choose(options)
        self.fresh = Store.new(folder, layout, self.plan.windows, work.result)
        self.finished = earlier is not None and earlier.is_finished()
        self.replaces = earlier is None and not folder.is_empty()
        if self.replaces:
            refuse_to_replace(folder)
            if not options.overwrite:
                raise OutputError(records.exists(self.name, _is_unfinished(folder)))

    @property
    def parts(self) -> int:
        return sum(map(len, self.fresh.stages))

    def store(self) -> Store:
        """The earlier store if its parts can be kept, else a new one, with its plan and no pixels."""
        if self.earlier and records.same_kernels(self.earlier.record, self.work.result.record):
            return self.earlier
        if self.earlier:
            log.warning("%s was begun with other kernels, so its finished parts are made again", self.name)
        ledger = self.fresh.ledger
        if self.replaces or self.earlier:
            refuse_to_replace(ledger.folder)
            ledger.folder.remove(last=plan_key(ledger.home))
        self.fresh.begin()
        return self.fresh

    def demosaic(self) -> Demosaic:
        layout = self.fresh.layout
        return self.work.demosaic(self.plan, layout.base.unit if layout.per_shard else None, layout.ome)

    def start(self, pool: Pool) -> None:
        self._start(pool, *_nearest_folder(self.name))

    def catch_up(self, pool: Pool) -> None:
        """With an input that has been repaired since the earlier run."""
        if self.earlier and not records.same_input(self.earlier.record, self.work.source):
            self.start(pool)
            self.earlier = mending.adopt(self.earlier, self.fresh, self.demosaic(), pool, self.plan.workers)
            self.finished = False

    def _execute(self, pool: Pool, tally: Tally) -> None:
        self.catch_up(pool)
        done = self._done(pool)
        if self.finished and len(done) == self.parts:
            tally.begin(self.pixels)
            return
        self.start(pool)
        store = self.store()
        store, done = (store.reopened(), done) if store is self.earlier else (store, set())
        todo = zarr_parts.outstanding(store, done)
        tally.begin(sum(math.prod(extent(store.windows[number])) for stage, number in done if not stage))
        with writing(store):
            zarr_parts.write(store, todo, self.demosaic(), pool, self.plan.workers, tally)
            store.finish()

    def _done(self, pool: Pool) -> set[Part]:
        if not (self.earlier and (receipts := self.earlier.ledger.receipts())):
            return set()
        self.start(pool)
        return zarr_parts.sound(self.earlier, receipts, pool, self.plan.workers)

    def _choose(self, options: Options) -> Layout:
        """The layout, and with it the plan, since the shards of a huge output are its windows."""
        layout = Layout.choose(self.name, self.work.result, options, writers.is_ome_zarr(self.name))
        huge = layout.files > MOST_FILES and not layout.per_shard
        if huge and layout.zarr_format == 2:
            log.warning("%s will be %s files, since Zarr format 2 has no shards", self.name, f"{layout.files:,}")
        sharded = huge and layout.zarr_format == 3
        self.plan = self.work.plan(self.name, replace(self._writing(layout), shard_by_window=sharded), self.capacity)
        if not sharded:
            return layout
        return replace(layout, per_shard=counts(map(min, self.plan.windows.step, layout.shape), layout.chunk))

    def _writing(self, layout: Layout) -> Writing:
        remote, pyramid = is_url(self.name), layout.levels > 1
        return Writing(
            layout.shape,
            3 * self.work.result.dtype.itemsize,
            layout.chunk,
            layout.per_shard,
            shard_copies=(3 if remote else 1) * (2.4 if pyramid else 1.1),
            block_copies=(10 if pyramid else 4) + 2 * remote,  # a later stage reads four chunks for each of its own
            process_bytes=REMOTE_CLIENT * (remote or is_url(self.work.source.name)),
            caller_bytes=600 * min(layout.files, 10 * MOST_FILES),  # the receipts
        )

    def _storage(self) -> dict[str, Any]:
        layout = self.fresh.layout
        base = layout.base
        return {
            "chunks": tuple(base.stored(base.chunk, 3)),
            "shards": base.per_shard and tuple(base.stored(base.unit, 3)),
            "levels": layout.levels,
            "files": layout.files,
            "output_bytes": layout.bytes,
        }


@contextmanager
def writing(store: Store, way: str = "run it again with --resume") -> Iterator[None]:
    """Hold a lease. Add to an error, or to an interruption, that no work is lost."""
    try:
        with lease.held(store.ledger):
            yield
    except (Error, KeyboardInterrupt) as error:
        if isinstance(error, InputError):
            mending.expect(store, error)
            way = f"repair the input and {way}"
        hint = f"The finished parts of {store.name} are kept: {way}"
        if isinstance(error, Error):
            error.args = (f"{str(error).rstrip('.')}. {hint}",)
        else:
            error.add_note(hint)
        raise


def _is_unfinished(folder: Folder) -> bool:
    store = Store.open(folder)
    return store is not None and not store.is_finished()


def _nearest_folder(path: str) -> list[str]:
    """Workers that cannot see it cannot write there."""
    while not is_url(path) and not os.path.isdir(path) and path != os.path.dirname(path):
        path = os.path.dirname(path)
    return [] if is_url(path) else [path]
