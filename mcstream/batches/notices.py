"""What a job logs belongs to its input: it goes into the report, wherever the job ran, and is shown only so often."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

SHOWN = 3  # warnings from one line of code

Notice = tuple[str, str]  # where it was logged, and its text

log = logging.getLogger("mcstream")

_kept: ContextVar[list[Notice] | None] = ContextVar("kept", default=None)


class _Keeper(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if (kept := _kept.get()) is not None:
            kept.append((f"{record.module}:{record.lineno}", record.getMessage()))


_keeper = _Keeper(logging.WARNING)


@contextmanager
def kept() -> Iterator[list[Notice]]:
    """The warnings of this thread."""
    log.addHandler(_keeper)
    notices: list[Notice] = []
    token = _kept.set(notices)
    try:
        yield notices
    finally:
        _kept.reset(token)


class Digest:
    """While it is open, what jobs log is shown only through `show`, unless details are asked for."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._verbose = log.isEnabledFor(logging.DEBUG)
        self._handlers = [handler for handler in log.handlers if handler is not _keeper]
        for handler in self._handlers:
            handler.addFilter(self._passes)

    def show(self, notices: list[Notice]) -> None:
        for kind, text in notices:
            self._counts[kind] += 1
            if self._counts[kind] <= SHOWN or self._verbose:
                log.warning("%s", text)

    def close(self) -> None:
        for handler in self._handlers:
            handler.removeFilter(self._passes)
        if not self._verbose and (more := sum(max(0, count - SHOWN) for count in self._counts.values())):
            log.warning("%s more like those above; -v shows them all, and so does the report", f"{more:,}")

    def _passes(self, record: logging.LogRecord) -> bool:
        return _kept.get() is None or (self._verbose and record.levelno < logging.WARNING)
