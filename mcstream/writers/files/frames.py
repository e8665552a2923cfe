"""Numbered frames, such as `out/frame_%05d.tif`: a file for each, in any one-file format."""

import glob
import math
import os
import re
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mcstream.errors import OutputError, UsageError
from mcstream.options import Options
from mcstream.storage.draft import Draft, reporting
from mcstream.writers.files.single import Encoder, SingleFile, frames_of, local_path
from mcstream.writers.sink import Result

NUMBER = re.compile(r"%(?:0\d{1,2})?d")


@dataclass(frozen=True)
class Numbering:
    """The names that a path with a number field stands for."""

    path: Path

    def __getitem__(self, index: int) -> Path:
        return self.path.with_name(NUMBER.sub(lambda field: field[0] % index, self.path.name))

    def existing(self) -> list[Path]:
        """In the order of their numbers."""
        before, after = NUMBER.split(self.path.name, maxsplit=1)
        found = {}
        for path in self.path.parent.glob(f"{glob.escape(before)}*{glob.escape(after)}"):
            digits = path.name.removeprefix(before).removesuffix(after)
            if digits.isdecimal() and self[int(digits)].name == path.name:
                found[int(digits)] = path
        return [found[index] for index in sorted(found)]


class FramesSink:
    """The frames gather in a hidden folder and move into place at the end, so old and new ones never mix."""

    def __init__(
        self, format: type[SingleFile], path: str | os.PathLike[str], result: Result, options: Options
    ) -> None:
        self._format, self._result, self._options = format, result, options
        self._names = Numbering(local_path(path))
        self._count = math.prod(result.shape[:-3])
        self._check_names()
        first = format(self._names[0], self._frame(0), options)
        self.grain = first.grain
        self.memory = min(self._count, 4) * first.memory  # jobs go through the frames in order, a few at a time
        self.encode = _ByFrame(first.encode, result.shape[:-3])
        self._open: dict[int, SingleFile] = {}
        self._finished = 0

    def begin(self) -> None:
        self._lock = Draft(self._names.path)
        self._folder = self._lock.temporary.with_suffix(".frames")
        shutil.rmtree(self._folder, ignore_errors=True)  # what a killed run left

    def put(self, encoded: list[tuple[int, Any]]) -> None:
        for index, part in encoded:
            if index not in self._open:
                self._open[index] = self._format(self._staged(index), self._frame(index), self._options)
                self._open[index].begin()
            sink = self._open[index]
            sink.put(part)
            if not sink.missing:
                sink.finish()
                del self._open[index]
                self._finished += 1

    def finish(self) -> None:
        if self._finished != self._count:
            raise OutputError(f"{self._names.path} is not complete: {self._count - self._finished} frames are missing")
        with reporting(self._names.path):
            for old in self._names.existing():
                old.unlink()
            for index in reversed(range(self._count)):  # the first frame is the mark of a finished run
                os.replace(self._staged(index), self._names[index])
            self._folder.rmdir()
        self._lock.discard()

    def abort(self) -> None:
        for sink in self._open.values():
            sink.abort()
        if hasattr(self, "_lock"):
            shutil.rmtree(self._folder, ignore_errors=True)
            self._lock.discard()
            del self._lock

    def _check_names(self) -> None:
        path = self._names.path
        if len(NUMBER.findall(path.name)) > 1:
            raise UsageError(f"{path} has more than one number field: keep one, such as %05d")
        inputs = {Path(file).resolve() for file in self._result.source.files}
        for old in self._names.existing():
            if old.is_dir() or old.resolve() in inputs:
                what = "a folder" if old.is_dir() else "part of the input"
                raise OutputError(f"{path} would replace {old}, which is {what}: choose another name")

    def _staged(self, index: int) -> Path:
        return self._folder / self._names[index].name

    def _frame(self, index: int) -> Result:
        source = self._result.source
        times = source.times[index : index + 1] if source.times and len(source.times) == self._count else None
        place = dict(zip(source.axes, map(int, np.unravel_index(index, self._result.shape[:-3])), strict=False))
        axes, headers = source.metadata.axes, source.metadata.frame_headers
        position = {name: axes[name].cut(slice(i, i + 1)) for name, i in place.items() if name in axes}
        metadata = replace(source.metadata, position={**source.metadata.position, **position}, frame_headers=None)
        header = headers[place.get(source.axes[0], 0)] if headers else source.header
        return replace(
            self._result,
            shape=self._result.shape[-3:],
            source=replace(source, axes=source.axes[-2:], times=times, header=header, metadata=metadata),
            record={**self._result.record, "numbered": {"index": index, "count": self._count}},
        )


def record_of_frames(format: type[SingleFile], path: Path) -> Any:
    """The first frame's record, if none of the others is gone."""
    names = Numbering(path)
    record = format.read_record(names[0])
    count = record.pop("numbered")["count"]
    return record if all(names[index].exists() for index in range(count)) else None


@dataclass(frozen=True)
class _ByFrame:
    encode: Encoder
    leading: tuple[int, ...]

    def __call__(self, origin: tuple[int, ...], block: np.ndarray) -> list[tuple[int, Any]]:
        return [(index, self.encode(origin[-2:], frame)) for index, frame in frames_of(block, origin, self.leading)]
