"""Not even `--overwrite` may touch what a job reads."""

import os
from collections.abc import Iterable
from pathlib import Path

from mcstream.errors import UsageError
from mcstream.storage.urls import is_url, redact


def protect(inputs: Iterable[str], output: str, replaced: Iterable[Path]) -> None:
    """`replaced` are the existing files or folders that the local `output` would replace."""
    if is_url(output):
        name = _plain(output)
        for input in inputs:
            if f"{_plain(input)}/".startswith(f"{name}/"):
                raise _refusal(redact(output), "is or holds", input)
            if name.startswith(f"{_plain(input)}/"):
                raise _refusal(redact(output), "lies within", input)
        return
    doomed = {_identity(path) for path in replaced} - {None}
    around = {_identity(folder): folder for folder in _lineage(output)[1:]}
    for input in (input for input in inputs if not is_url(input)):
        if doomed and any(_identity(path) in doomed for path in _lineage(input)):
            raise _refusal(output, "is or holds", input)
        if (folder := around.get(_identity(input) or ())) and _is_zarr(folder):
            raise _refusal(output, "lies within", input)


def _refusal(output: str, relation: str, input: str) -> UsageError:
    return UsageError(f"{output} {relation} {input}, which this job reads: choose another output")


def _plain(url: str) -> str:
    return redact(url).rpartition("::")[2].replace("s3a://", "s3://").rstrip("/")


def _lineage(path: str) -> list[Path]:
    """The path and the folders above it, both as written and with links followed."""
    written, real = Path(path), Path(os.path.realpath(path))
    return [written, *written.parents, *real.parents]


def _identity(path: str | Path) -> tuple[int, ...] | None:
    """The same for all names of a file, whatever their links and letter case."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
