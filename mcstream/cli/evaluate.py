from typing import Any

import click

from mcstream.cli import flags
from mcstream.cli.show import Show, reported, table
from mcstream.options import ParameterOptions


@click.command("evaluate", short_help="Score methods against full-colour pictures.")
@click.argument("images", nargs=-1, required=True)
@click.option("--method", "--methods", "names", multiple=True, metavar="NAME[,NAME]", help="Default: every method.")
@flags.of(ParameterOptions)
@click.option("--pattern", default="RGGB", show_default=True, help="The pattern of the mosaics that are made.")
@click.option("--border", type=click.IntRange(0), default=10, show_default=True, help="Pixels left out at each edge.")
@click.option("--white-level", type=float, metavar="N", help="The peak. Default: the dtype's, or 1 for floats.")
@click.option("--each", is_flag=True, help="Print a row for each picture too.")
@reported
def command(
    show: Show,
    images: tuple[str, ...],
    names: tuple[str, ...],
    pattern: str,
    border: int,
    white_level: float | None,
    each: bool,
    **parameters: Any,
) -> None:
    """Make a mosaic of each of IMAGES (files or folders), demosaic it, and compare the result with the original.

    CPSNR is in decibels, and more is better. S-CIELAB is a visible colour difference, and less is better.
    """
    from mcstream import bayer
    from mcstream.pipeline.blocks import warm_up
    from mcstream.pipeline.methods import METHODS, choose
    from mcstream.quality.evaluation import evaluate, find_pictures

    asked = [name for listed in names for name in listed.split(",") if name.strip()]
    default = ["mc"] if flags.given(parameters) else METHODS
    methods = {method.name: method for method in (choose(name, **parameters) for name in asked or default)}
    pattern, files = bayer.parse(pattern), find_pictures(images)
    for method in methods.values():
        warm_up(method)
    with show.progress("scoring", "pictures") as progress:
        scores = evaluate(files, methods, pattern, border, white_level, progress)

    rows = [("method", "CPSNR", "S-CIELAB", "pictures")]
    for name, mean in scores.items():
        lines = {**(mean["images"] if each else {}), f"mean of {len(files)}": mean}
        rows += [(name, f"{score['cpsnr']:.2f}", f"{score['scielab']:.3f}", file) for file, score in lines.items()]
    show.result({"pattern": pattern, "border": border, "methods": scores}, table(rows))
