import os
import sys
from typing import Any, BinaryIO

import click

from mcstream.cli import flags
from mcstream.cli.interrupts import stoppable
from mcstream.cli.show import Show, reported
from mcstream.errors import UsageError
from mcstream.options import RunOptions

OWN = ("out_dir", "to", "root", "report", "default_pattern", "dry_run")


@click.command("batch", short_help="Demosaic many inputs into a folder.")
@click.argument("inputs", metavar="INPUT...", nargs=-1)
@click.option("--out-dir", required=True, metavar="DIR", help="The folder or URL in which the tree is mirrored.")
@click.option("--to", metavar="FORMAT", help="zarr (default), ome.zarr, tif, ome.tif, fits, png or npy.")
@click.option("--files-from", type=click.File("rb"), metavar="FILE", help="A list of inputs, one a line; - is stdin.")
@click.option(
    "--root", metavar="DIR", help="The folder that --out-dir mirrors. Default: the one that holds all inputs."
)
@click.option("--report", metavar="FILE", help="Default: mcstream-report.jsonl in --out-dir.")
@click.option("--default-pattern", metavar="PATTERN", help="For the inputs that state none; the others keep their own.")
@flags.of(RunOptions)
@flags.dry_run
@reported
def command(show: Show, inputs: tuple[str, ...], files_from: BinaryIO | None, **options: Any) -> None:
    """Demosaic each mosaic in the INPUTs: files, quoted globs, folders, URLs such as s3://bucket/prefix, and zip or
    tar archives.

    A bad file is named, the rest go on, and the exit code is 1. Run it again to do only what is new, changed or
    unfinished.
    """
    names = [*inputs, *(_listed(files_from.read()) if files_from else ())]
    if not names or not all(names):
        raise UsageError("give inputs, as arguments or with --files-from" if not names else "an input's name is empty")
    if "-" in names:
        raise UsageError("to take a list of inputs from stdin, give --files-from -")
    options = flags.given(options)
    with stoppable():
        from mcstream.batches import batch
        from mcstream.batches.request import Request

        request = Request(**{name: options.pop(name) for name in OWN if name in options})
        try:
            with show.progress("checking" if request.dry_run else "demosaicking") as progress:
                summary = batch(names, request, progress, **options)
        except KeyboardInterrupt as interrupt:
            way = "with --resume added" if options.get("overwrite") and not options.get("resume") else "as it is"
            interrupt.add_note(f"Finished work is kept: run the command again, {way}, to go on")
            raise
    show.result(summary.as_dict(), str(summary))
    if summary.failures:
        sys.exit(1)


def _listed(data: bytes) -> list[str]:
    """Names on lines, or between NULs as `find -print0` gives them."""
    data = data.removeprefix(b"\xef\xbb\xbf")
    return [os.fsdecode(name) for name in (data.split(b"\0") if b"\0" in data else data.splitlines()) if name.strip()]
