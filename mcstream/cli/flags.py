"""Flags that several commands share. Each becomes the keyword of the same name in the library."""

from collections.abc import Callable
from typing import Any

import click
from click import option

Decorator = Callable[[Any], Any]


def _group(*options: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for add in reversed(options):
            function = add(function)
        return function

    return decorate


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were typed, so that defaults stand in the library alone."""
    return {name: value for name, value in flags.items() if value is not None and value is not False}


parameters = _group(
    option("--iterations", type=int, help="Iterations of the variational stage; with --tol, the most."),
    option("--tol", type=float, help="Choose the iteration count from this stop rule, on samples of the input."),
    option("--lam", type=float, help="The paper's constant lambda."),
    option("--delta", type=float, help="Share of red and blue that the refinement leaves alone, 0 to 1."),
)

method = _group(
    option("--method", metavar="NAME", help="mc (default), mc-plus, mc-max, mc-paper, gbtf or bilinear."),
    parameters,
)

source = _group(
    option("--pattern", help="RGGB, GRBG, GBRG or BGGR, or a name such as SRGGB10P. Default: the file's own."),
    option("--dataset", metavar="NAME", help="The array in a Zarr group or HDF5 file, or the TIFF series."),
    option("--axes", metavar="NAMES", help="Names of the input's axes, such as TZYX."),
    option("--black-level", metavar="N[,N,N,N]", help="Black, for all sites or for each of the 2x2 cell."),
    option("--white-level", type=float, metavar="N", help="White. Default: the file's, else the dtype's."),
    option("--frames", metavar="START:STOP", help="Take these frames of the first axis."),
    option("--region", metavar="Y0:Y1,X0:X1", help="Take these rows and columns."),
    option("--width", type=int, help="Headerless input: samples in a row."),
    option("--height", type=int, help="Headerless input: rows in a frame."),
    option("--bits", type=int, help="Headerless input: bits in a sample."),
    option("--packing", metavar="mipi|pfnc|gige|tiff", help="Headerless input: how samples share bytes."),
    option("--stride", type=int, help="Headerless input: bytes from one row to the next."),
    option("--offset", type=int, help="Headerless input: bytes before the first frame."),
    option("--byte-order", metavar="little|big", help="Headerless input: of 16-bit samples. Default: little."),
)

correction = _group(
    option("--dark", metavar="FILE", help="Subtract this dark frame; a stack is averaged."),
    option("--flat", metavar="FILE", help="Divide by this flat field; a stack is averaged."),
    option("--fix-defects", is_flag=True, help="Replace hot, dead and NaN pixels."),
    option("--white-balance", metavar="camera|auto|R,G,B", help="Balance the colours before demosaicking."),
    option("--color", metavar="raw|linear|srgb", help="Sensor counts (default), linear light, or sRGB."),
)

output = _group(
    option("--dtype", help="Of the output, such as uint16 or float32. Default: the input's."),
    option("--chunks", type=int, metavar="N", help="Side of a chunk or tile, in pixels."),
    option("--shards", type=int, metavar="N", help="Side of a Zarr shard, in pixels."),
    option("--compression", metavar="NAME", help="Such as lz4, zstd or none; the choices depend on the format."),
    option("--zarr-format", type=int, metavar="2|3", help="Default: 3."),
    option("--overwrite", is_flag=True, help="Replace an existing output."),
    option("--resume", is_flag=True, help="Do only what an earlier run left undone."),
)

job = _group(method, source, correction, output)

pool = _group(
    option("--workers", type=int, help="Threads or processes. Default: one for each core."),
    option("--scheduler", metavar="threads|processes|ADDRESS|FILE", help="Where the work runs. Default: threads."),
)

running = _group(
    pool,
    option("--max-memory", metavar="SIZE", help="Such as 2GiB. Default: a share of this machine's."),
    option("--dry-run", is_flag=True, help="Print the plan and write nothing."),
)

showing = _group(
    option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else, on stdout."),
    option("-q", "--quiet", is_flag=True, help="Print errors only."),
    option("-v", "--verbose", is_flag=True, help="Print details, and a traceback for an error."),
    click.version_option(package_name="mcstream", prog_name="mcstream"),
)
