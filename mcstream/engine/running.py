"""The one engine. A job is prepared and planned, then its parts run in a pool: threads, or a cluster."""

import os
from collections.abc import Callable
from typing import Any

from mcstream.engine.prepare import prepare
from mcstream.engine.report import Report
from mcstream.engine.scheduler import open_pool
from mcstream.options import Options


def run(
    input: Any,
    output: str | os.PathLike[str],
    *,
    dry_run: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Report:
    """Demosaic a mosaic of any size into a file or a Zarr store, in bounded memory.

    Parameters
    ----------
    input
        Anything that `mcstream.open` takes: a path, a URL, an array or a Zarr store.
    output
        A path or, for Zarr, a URL. Its ending picks the format: `.zarr`, `.ome.zarr`, `.tif`, `.ome.tif`, `.fits`,
        `.png` or `.npy`.
    dry_run
        Make every check and the plan, and write nothing.
    progress
        Called in the caller's thread with the pixels that are done and their total.
    **options
        The flags of `mcstream run`, with `_` for `-`, such as `pattern="RGGB"`, `max_memory="2GiB"` or `resume=True`.
        `method` may be an object such as `MC(...)`, and `scheduler` a `distributed.Client`; with no scheduler an
        active client is used, else threads. `storage_options` go to fsspec, for the input and the output.

    Returns
    -------
    Report
        Its `output`, `shape`, `dtype`, `record` (how the output is made), `plan`, `parts`, `parts_done` (by this
        call) and `seconds`. `as_dict()` is what `--json` prints, and `str()` is the summary or the plan.

    Raises
    ------
    UsageError, InputError, OutputError, JobError
        Whatever can be checked is checked before anything is written. A Zarr output keeps its finished parts.
    """
    settings = Options(**options)
    with open_pool(settings, input) as pool:
        job = prepare(input, output, settings, pool.capacity)
        return job.report() if dry_run else job.execute(pool, progress)
