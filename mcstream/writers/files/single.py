"""What the one-file formats share: the checks, the draft and the count of pixels."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from mcstream.errors import OutputError, UsageError
from mcstream.options import Options
from mcstream.storage.draft import Draft, reporting
from mcstream.writers.sink import Result

Encoder = Callable[[tuple[int, ...], np.ndarray], Any]

INTEGERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32")


class SingleFile(ABC):
    """A `FileSink`. A format supplies `encoder`, `start`, `store`, `complete` and `read_record`."""

    title: ClassVar[str]
    dtypes: ClassVar[tuple[str, ...]] = (*INTEGERS, "uint64", "int64", "float16", "float32", "float64")
    compressions: ClassVar[tuple[str, ...]] = ("none",)  # the default comes first

    grain = (1, 1)
    memory = 0
    encoder: Encoder
    draft: Draft

    def __init__(self, path: str | os.PathLike[str], result: Result, options: Options) -> None:
        self.path, self.result = local_path(path), result
        self.compression = (options.compression or self.compressions[0]).lower()
        self.missing = math.prod(result.shape)  # samples
        if options.shards is not None or options.zarr_format is not None:
            raise UsageError(f"{path}: --shards and --zarr-format apply only to Zarr outputs")
        if self.compression not in self.compressions:
            choices = ", ".join(self.compressions)
            raise UsageError(f"{path}: {self.title} has no compression {options.compression!r}; it has: {choices}")
        if result.dtype.name not in self.dtypes:
            scales = result.record.get("color") == "raw" and "float32" not in self.dtypes
            raise UsageError(
                f"{path}: {self.title} cannot hold {result.dtype}. Give --dtype {'|'.join(self.dtypes)}"
                f"{' (with --color linear or srgb to scale the values)' * scales}, or write .tif or .zarr"
            )
        if os.path.isdir(self.path):
            raise OutputError(f"{path} is a folder: choose another name for the output")
        if file := next(filter(os.path.isfile, self.path.parents), None):
            raise OutputError(f"cannot write {path}: {file} is a file, not a folder")

    @property
    def encode(self) -> Encoder:
        return _Counted(self.encoder)

    @property
    def notes(self) -> dict[str, Any]:
        """The JSON that a description holds: the record, and a mosaic's pattern."""
        pattern = self.result.source.pattern if self.result.shape[-1] == 1 else None
        return {**({"bayer_pattern": pattern} if pattern else {}), "mcstream": self.result.record}

    def begin(self) -> None:
        self.draft = Draft(self.path)
        self.start()

    def put(self, encoded: tuple[int, Any]) -> None:
        samples, payload = encoded
        with reporting(self.path):
            self.store(payload)
        self.missing -= samples

    def finish(self) -> None:
        if self.missing:
            raise OutputError(
                f"{self.path} is not complete: {self.missing // self.result.shape[-1]} pixels never arrived"
            )
        self.complete()
        self.draft.publish()

    def abort(self) -> None:
        if hasattr(self, "draft"):
            self.draft.discard()

    @abstractmethod
    def start(self) -> None:
        """Write what comes before the pixels."""

    @abstractmethod
    def store(self, payload: Any) -> None:
        """Write what `encoder` made of a block."""

    @abstractmethod
    def complete(self) -> None:
        """Write what comes after the pixels."""

    @staticmethod
    @abstractmethod
    def read_record(path: Path) -> Any:
        """What a finished file says of how it was made. It may raise anything on a file from elsewhere."""


def local_path(path: str | os.PathLike[str]) -> Path:
    scheme, is_url, rest = os.fspath(path).partition("://")
    if is_url and scheme != "file":
        raise UsageError(
            f"only .zarr and .ome.zarr can be written to {scheme}:// - write this file locally and copy it"
        )
    return Path(rest if is_url else path).absolute()


def frames_of(block: np.ndarray, origin: tuple[int, ...], leading: tuple[int, ...]) -> Iterator[tuple[int, np.ndarray]]:
    """The block's share of each frame, with that frame's number among all those of the `leading` axes."""
    for frame in np.ndindex(block.shape[:-3]):
        number = 0
        for first, step, size in zip(origin, frame, leading, strict=False):
            number = number * size + first + step
        yield number, block[frame]


@dataclass(frozen=True)
class _Counted:
    encoder: Encoder

    def __call__(self, origin: tuple[int, ...], block: np.ndarray) -> tuple[int, Any]:
        return block.size, self.encoder(origin, block)
