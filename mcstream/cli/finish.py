from typing import Any

import click

from mcstream.cli import flags
from mcstream.cli.interrupts import stoppable
from mcstream.cli.show import Show, printable, reported
from mcstream.options import WorkerOptions


@click.command("finish", short_help="Complete a job whose parts have run.")
@click.argument("output")
@flags.of(WorkerOptions)
@reported
def command(show: Show, output: str, **options: Any) -> None:
    """Complete OUTPUT, so that it opens; or list the parts that are missing, and exit with 1."""
    with stoppable():
        from mcstream.engine.job_array import MissingParts, finish

        try:
            store = finish(output, **flags.given(options))
        except MissingParts as error:
            if not show.as_json:
                raise
            show.result({"error": str(error), "finished": False, "missing": error.missing}, "")
            click.echo(f"error: {printable(str(error))}", err=True)
            raise click.exceptions.Exit(1) from None
    show.result({"output": store.name, "finished": True, "missing": []}, f"{store.name} is finished")
