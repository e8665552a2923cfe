from typing import Any

import click

from mcstream.cli import flags
from mcstream.cli.interrupts import stoppable
from mcstream.cli.show import Show, reported
from mcstream.options import WorkerOptions


@click.command("part", short_help="Run one part of a planned job.")
@click.argument("output")
@click.argument("k", type=int)
@flags.of(WorkerOptions)
@reported
def command(show: Show, output: str, k: int, **options: Any) -> None:
    """Run part K, from 0, of the job that `mcstream plan` has stored in OUTPUT.

    Parts may run at the same time, in any order, and twice.
    """
    with stoppable():
        from mcstream.engine.job_array import part

        with show.progress(f"part {k}") as progress:
            report = part(output, k, progress, **flags.given(options))
    work = f"{report.pixels_done / 1e6:,.1f} MP in {report.seconds:.1f} s" if report.pixels_done else "nothing was left"
    facts = {"output": report.output, "part": k, "pixels_done": report.pixels_done, "seconds": report.seconds}
    show.result(facts, f"{report.output}: part {k} is done, {work}")
