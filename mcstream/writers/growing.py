"""What following asks of an output: a job for some new frames writes them into what is there."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager

from mcstream.writers.output import Output, Result


class Growing(Output):
    """An output that is open to readers, and to which `finish` adds the frames of each job, whole and in order."""

    step = 1  # a job starts at a multiple of so many frames

    def aim(self, start: int, whole: Result, checksums: Callable[[], list[int]] = list) -> None:
        """Say that the next job makes the frames from `start` on, after which the output is `whole`.

        `checksums` gives one for each of those frames' input.
        """
        self.start, self.whole, self.checksums = start, whole, checksums

    @abstractmethod
    def held(self) -> AbstractContextManager[None]:
        """Return the context of all the jobs."""
