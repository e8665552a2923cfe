"""Ctrl-C and SIGTERM end a command promptly, and say how to go on."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click

from mcstream.words import one_line

GRACE_SECONDS = 5  # for running blocks to end; one that waits on a dead server is left behind


@contextmanager
def stoppable() -> Iterator[None]:
    """Let a signal stop the command, with the exit code that shells expect: 128 plus the signal's number."""
    caught: list[int] = []
    deadline = threading.Timer(GRACE_SECONDS, lambda: _leave(caught[0]))
    deadline.daemon = True

    def stop(number: int, frame: object) -> None:
        caught.append(number)
        if len(caught) > 1:
            _leave(number)
        deadline.start()
        raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    except KeyboardInterrupt as interrupt:
        notes = getattr(interrupt, "__notes__", ["Run it again. Only Zarr keeps its finished parts, for --resume"])
        click.echo(one_line(". ".join(["stopped", *notes])), err=True)
        sys.exit(128 + (caught[0] if caught else signal.SIGINT))
    finally:
        deadline.cancel()
        for number, handler in before.items():
            signal.signal(number, handler)


def _leave(number: int) -> None:
    os.write(2, b"stopped. Run it again with --resume to go on\n")
    os._exit(128 + number)
