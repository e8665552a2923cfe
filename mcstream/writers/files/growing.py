"""Numbered files that gain frames. Each notes a checksum of its input, and the first has the record of them all."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from mcstream.errors import OutputError
from mcstream.storage import disk, partial
from mcstream.writers.files.format import Format
from mcstream.writers.files.numbered import NumberedOutput, frame_of
from mcstream.writers.growing import Growing
from mcstream.writers.output import PartWriter, Result, Writing


class GrowingFiles(NumberedOutput, Growing):
    """The files of a job move into place in the order of their numbers, beside those of the jobs before."""

    def __init__(self, output: NumberedOutput) -> None:
        super().__init__(output.format, output.path, output.options.replace(resume=None))
        self.each = math.prod(output.leading[1:])  # files for an index of the first axis

    @contextmanager
    def held(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"The finished frames of {self.name} are kept: run it again with --resume")
            raise

    def made_from(self, count: int) -> Iterator[tuple[int, int | None, list[str]]]:
        """Yield each finished frame, the checksum of its input if it has one, and its files."""
        for frame in range(count):
            numbers = range(frame * self.each, (frame + 1) * self.each)
            paths = [str(self.path_of(number)) for number in numbers]
            yield frame, self._numbering(numbers[0]).get("input"), paths

    def replaced(self) -> Sequence[str]:
        return []

    def accept(self, result: Result, resume: bool) -> Writing:
        self._checksums: list[int] = []
        writing = super().accept(result, resume=True)  # the first job has given the warnings
        self.resumes = self.is_finished = False
        return writing

    @contextmanager
    def begin(self, share: int | None = None) -> Iterator[Callable[[int], PartWriter]]:
        self._checksums = self.checksums()
        self._first = self._file(0)
        with super().begin(share) as open_writer:
            yield open_writer

    def _numbering(self, number: int) -> dict[str, Any]:
        with suppress(Exception):  # another program's file can fail in any way
            return dict(self.format.read_record(self.path_of(number))["numbered"])
        raise OutputError(f"{self.path_of(number)} is not a frame of this output: move it away, or give --overwrite")

    def _file(self, number: int) -> Format:
        index, whole = self.start * self.each + number, self.whole
        frame = frame_of(self.result, number, has_lists=False)
        record = {**frame.record, **{key: whole.record[key] for key in ("source", "shape")}} if index else whole.record
        is_total = not index and not whole.record.get("following")
        numbered = {"index": index, "count": math.prod(whole.shape[:-3]) if is_total else index + 1}
        if self._checksums:
            numbered["input"] = self._checksums[number // self.each]
        return self.format(self.path_of(index), replace(frame, record={**record, "numbered": numbered}), self.options)

    def _publish(self) -> None:
        staged = [self._folder / self.path_of(number).name for number in range(self._whole)]
        with partial.writing(self.path):
            disk.sync_paths(staged)
            for index, path in enumerate(staged, self.start * self.each):
                if os.path.lexists(self.path_of(index)):
                    self._numbering(index)
                disk.replace(path, self.path_of(index))
