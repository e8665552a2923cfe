"""Numbered frames, such as `out/frame_%05d.tif`: a file for each, in any single-file format."""

import glob
import itertools
import math
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mcstream.errors import UsageError
from mcstream.storage.disk import sync_paths
from mcstream.storage.partial import PartialFile, writing
from mcstream.writers.files.format import Format
from mcstream.writers.files.output import FileOutput
from mcstream.writers.output import PartWriter, Result, Writing

NUMBER = re.compile(r"%(?:0\d{1,2})?d")


class NumberedOutput(FileOutput):
    """Files that gather in a hidden folder and move into place at the end, so that old and new ones never mix."""

    def path_of(self, number: int) -> Path:
        return self.path.with_name(NUMBER.sub(lambda field: field[0] % number, self.path.name))

    def replaced(self) -> Sequence[str]:
        """Return the files that fit the name, in the order of their numbers."""
        before, after = NUMBER.split(self.path.name, maxsplit=1)
        found = {}
        for path in self.path.parent.glob(f"{glob.escape(before)}*{glob.escape(after)}"):
            digits = path.name.removeprefix(before).removesuffix(after)
            if digits.isdecimal() and self.path_of(int(digits)).name == path.name:
                found[int(digits)] = str(path)
        return [found[number] for number in sorted(found)]

    def accept(self, result: Result, resume: bool) -> Writing:
        if len(NUMBER.findall(self.path.name)) > 1:
            raise UsageError(f"{self.name} has more than one number field: keep one, such as %05d")
        self.leading = result.shape[:-3]
        return super().accept(result, resume)

    @contextmanager
    def begin(self, share: int | None = None) -> Iterator[Callable[[int], PartWriter]]:
        with super().begin(share) as open_writer:
            self._folder = self._lock.temporary.with_suffix(".frames")
            shutil.rmtree(self._folder, ignore_errors=True)  # what a killed run left
            try:
                yield open_writer
            finally:
                shutil.rmtree(self._folder, ignore_errors=True)

    def _stored_record(self) -> Any:
        """Return the first frame's record, if none of the others is gone."""
        record = self.format.read_record(self.path_of(0))
        count = record.pop("numbered")["count"]
        if record.get("following"):  # it is stored again only at the end, so the files tell how far it has come
            count = next(number for number in itertools.count() if not self.path_of(number).exists())
            record["shape"][0] = record["source"]["shape"][0] = count // math.prod(record["shape"][1:-3])
        return record if all(self.path_of(number).exists() for number in range(count)) else None

    def _file(self, number: int) -> Format:
        return self.format(self.path_of(number), frame_of(self.result, number, has_lists=not number), self.options)

    def _partial(self, number: int) -> PartialFile:
        return PartialFile(self._folder / self.path_of(number).name)

    def _completed(self, file: PartialFile) -> None:
        file.publish(sync=False)

    def _publish(self) -> None:
        paths = [self.path_of(number) for number in range(self._whole)]
        with writing(self.path):
            sync_paths([self._folder / path.name for path in paths])
            for old in self.replaced():
                os.unlink(old)
            for path in reversed(paths):  # the first frame is the mark of a finished run
                os.replace(self._folder / path.name, path)


def frame_of(result: Result, number: int, has_lists: bool) -> Result:
    """Return one frame of a result, with its own time, header and place. If it `has_lists`, they are of all frames."""
    source, leading = result.source, result.shape[:-3]
    count, axes, headers = math.prod(leading), source.metadata.axes, source.metadata.frame_headers
    index = dict(zip(source.axes, map(int, np.unravel_index(number, leading)), strict=False))
    position = {name: axes[name].cut(slice(i, i + 1)) for name, i in index.items() if name in axes}
    metadata = replace(source.metadata, position={**source.metadata.position, **position}, frame_headers=None)
    times = source.times[number : number + 1] if source.times and len(source.times) == count else None
    header = headers[index.get(source.axes[0], 0)] if headers else source.header
    source = replace(source, axes=source.axes[-2:], times=times, header=header, metadata=metadata)
    record = result.record if has_lists else _own_record(result.record, index, times)
    record = {**record, "numbered": {"index": number, "count": count}}
    return replace(result, shape=result.shape[-3:], source=source, record=record)


def _own_record(record: Mapping[str, Any], index: Mapping[str, int], times: Any) -> Mapping[str, Any]:
    """Return the record without its lists of all the frames, with which the output would grow as their square."""
    own = {key: value for key, value in record.items() if key != "times"} | ({"times": times} if times else {})
    if axes := record.get("metadata", {}).get("axes"):
        listed = {name: axis for name, axis in axes.items() if name in index and axis.get("coordinates")}
        cut = {name: {**axis, "coordinates": [axis["coordinates"][index[name]]]} for name, axis in listed.items()}
        own["metadata"] = {**record["metadata"], "axes": axes | cut}
    return own
