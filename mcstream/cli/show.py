"""How a command speaks: results on stdout; progress, notices and errors on stderr."""

import atexit
import functools
import gc
import json
import logging
import math
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import click

from mcstream.cli import flags
from mcstream.errors import Error, UsageError

PLAIN_PROGRESS_SECONDS = 10


@dataclass(frozen=True)
class Show:
    as_json: bool
    quiet: bool
    verbose: bool

    def result(self, data: Mapping[str, Any], text: str) -> None:
        if self.as_json:
            click.echo(json.dumps(_finite(data), default=str))
        elif not self.quiet:
            click.echo(printable(text))

    @contextmanager
    def progress(self, label: str, measure: str = "MP") -> Iterator[Callable[..., None]]:
        """Give a callback `(done, total)` that draws a bar, or without a terminal prints a line now and then.

        With "MP" or "MB", it is given pixels or bytes. A third argument `(done, total)` is a count of inputs.
        """
        if self.quiet:
            yield lambda *_: None
            return
        with (_bar if sys.stderr.isatty() else _plain_lines)(printable(label)) as draw:
            yield _Meter(draw, measure)


def reported(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command `--json`, `-q` and `-v` as its first argument, and turn its errors into a line and a code."""

    @functools.wraps(function)
    def command(as_json: bool, quiet: bool, verbose: bool, **arguments: Any) -> None:
        gc.set_threshold(50_000)  # the imports make many objects and no garbage
        atexit.register(gc.freeze)  # taking Numba's objects apart would be a quarter of a small job's time
        log, notices = logging.getLogger("mcstream"), _Notices()
        level = log.level
        log.setLevel(logging.DEBUG if verbose else logging.ERROR if quiet else logging.INFO)
        log.addHandler(notices)
        try:
            function(Show(as_json, quiet, verbose), **arguments)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if verbose:
                traceback.print_exc()
            expected = isinstance(error, Error | OSError)
            message = str(error) if expected else f"{type(error).__name__}: {error} (-v shows where)"
            click.echo(f"error: {printable(message)}", err=True)
            if as_json:
                click.echo(json.dumps({"error": message}))
            sys.exit(2 if isinstance(error, UsageError) else 1)
        finally:
            log.removeHandler(notices)
            log.setLevel(level)

    return flags.showing(command)


def printable(text: str) -> str:
    """File names and metadata may hold control codes, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def table(rows: Iterable[Sequence[object]]) -> str:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


@dataclass
class _Meter:
    """Turns a job's progress into its count, its rate and the time left."""

    draw: Callable[[float, str], None]
    measure: str
    start: tuple[float, int] | None = None  # the time of the first call, and what earlier runs had done

    def __call__(self, done: int, total: int, inputs: tuple[int, int] | None = None) -> None:
        now = time.monotonic()
        self.start = then, earlier = self.start or (now, done)
        scale, digits = (1e6, 1) if self.measure in ("MP", "MB") else (1, 0)
        count = f"{done / scale:,.{digits}f} of {total / scale:,.{digits}f} {self.measure}"
        facts = [f"{inputs[0]:,} of {inputs[1]:,} inputs" if inputs else count]
        if done > earlier and now > then:
            rate = (done - earlier) / (now - then)
            facts += [
                f"{rate / scale:,.1f} {self.measure}/s",
                f"{timedelta(seconds=round((total - done) / rate))} left",
            ]
        self.draw(done / total if total else 0, ", ".join(facts))


@contextmanager
def _bar(label: str) -> Iterator[Callable[[float, str], None]]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[facts]}", markup=False),
    )
    console = Console(stderr=True, soft_wrap=True)  # a notice above the bar keeps its paths on one line
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None, facts="")
        yield lambda share, facts: bar.update(task, completed=share, total=1, facts=facts)


@contextmanager
def _plain_lines(label: str) -> Iterator[Callable[[float, str], None]]:
    last = time.monotonic()

    def draw(share: float, facts: str) -> None:
        nonlocal last
        if time.monotonic() - last >= PLAIN_PROGRESS_SECONDS:
            last = time.monotonic()
            click.echo(f"{label}: {share:.0%}, {facts}", err=True)

    yield draw
