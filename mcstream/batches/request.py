"""What the caller asks of a batch, beyond the settings of its jobs."""

import os
from dataclasses import dataclass, replace

from mcstream import bayer, writers
from mcstream.engine.streams import check_early
from mcstream.errors import UsageError
from mcstream.options import Options
from mcstream.storage.urls import locate, redact
from mcstream.writers import files


@dataclass(frozen=True)
class Request:
    """One field per flag that `batch` has and `run` has not."""

    out_dir: str
    to: str = "zarr"
    root: str | None = None
    report: str | None = None
    default_pattern: str | None = None
    dry_run: bool = False

    @property
    def ending(self) -> str:
        return "." + self.to.strip().lower().removeprefix(".")


def checked(request: Request, settings: Options) -> Request:
    """What is wrong for every input is a wrong call, not thousands of failures."""
    check_early(settings)
    endings = [".zarr", ".ome.zarr", *files.FORMATS]
    if request.ending not in endings:
        raise UsageError(f"--to takes {', '.join(ending[1:] for ending in endings)}; not {request.to!r}")
    if not request.out_dir:
        raise UsageError("--out-dir is empty: give a folder, or . for this one")
    if writers.is_zarr(out_dir := locate(request.out_dir)) or os.path.isfile(out_dir):
        raise UsageError(f"--out-dir takes a folder for many outputs, which {redact(out_dir)} is not; see also --to")
    if format := files.FORMATS.get(request.ending):
        files.local_path(out_dir)
        writing = settings
        if writing.shards is not None or writing.zarr_format is not None:
            raise UsageError("--shards and --zarr-format apply only to Zarr outputs")
        if writing.compression and writing.compression.lower() not in format.compressions:
            raise UsageError(f"for {format.title}, --compression takes {', '.join(format.compressions)}")
    if request.default_pattern and settings.pattern:
        raise UsageError("--pattern applies to every input, so --default-pattern would apply to none: give one of them")
    pattern = request.default_pattern and bayer.parse(request.default_pattern)
    return replace(request, out_dir=out_dir, default_pattern=pattern)
