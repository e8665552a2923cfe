"""`master()`: a stack of darks, biases or flats as one frame."""

import os
from collections.abc import Callable
from typing import Any, Unpack

from mcstream.api.keywords import MasterKeywords, takes
from mcstream.engine.combining import make_master
from mcstream.engine.report import Report
from mcstream.options import MasterOptions, Options, check_names, table


@takes(MasterKeywords)
def master(
    input: Any,
    output: str | os.PathLike[str],
    *,
    dry_run: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[MasterKeywords],
) -> Report:
    """Combine a stack of darks, biases or flats of any size into one master, in bounded memory.

    Parameters
    ----------
    input
        The frames, as anything that `mcstream.open` takes. They need no pattern.
    output
        A path or a URL, as for `run`. The master is a float32 mosaic, which `dark=`, `bias=` and `flat=` take.
    dry_run, progress
        As for `run`.
    **options
        `kind` is "dark", "bias" or "flat"; by default what the frames' headers say, or else "dark".
        `combine` is "sigma-clip" (the default), "median" or "mean".
        Flats lose their `flat_dark` or `bias`, and each is scaled to a mean of 1 before they are combined.
        `write_bad_pixels` names a text file for the hot pixels of a dark. The others are those of `run`.

    Returns
    -------
    Report
        As from `run`. Its record describes the stack under the key "master".

    Raises
    ------
    UsageError, InputError, OutputError, JobError
        As `run` does.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> darks = np.full((5, 6, 8), 100, np.uint16)
    >>> darks[2, 3, 3] = 9000  # a cosmic ray
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report = master(darks, f"{folder}/dark.npy")
    ...     print(np.load(report.output).max())
    100.0
    """
    check_names(options, table(MasterOptions), "master()")
    return make_master(input, output, Options(**options), dry_run, progress)
