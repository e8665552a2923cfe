"""Go on lazily from `demosaic()`: a binned luminance image and each colour's mean, with no RGB image ever stored."""

import argparse
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr

import mcstream

LUMINANCE = np.float32([0.2126, 0.7152, 0.0722])  # Rec. 709
BIN = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", nargs="?", help="default: a generated mosaic")
    parser.add_argument("output", nargs="?", default="luminance.zarr")
    parser.add_argument("--pattern", help="default: the input's own")
    given = parser.parse_args()
    if Path(given.output).exists():
        sys.exit(f"error: {given.output} exists: remove it, or choose another output")
    if given.input is None:
        given.input = "example/mosaic.zarr"
        if not Path(given.input).exists():
            subprocess.run([sys.executable, Path(__file__).parent / "../example_data.py", "example"], check=True)

    source = mcstream.open(given.input, pattern=given.pattern)
    rgb = mcstream.demosaic(source.mosaic, source.pattern, dtype="float32")
    luminance = (rgb * LUMINANCE).sum(axis=-1)
    binned = da.coarsen(np.mean, luminance, {luminance.ndim - 2: BIN, luminance.ndim - 1: BIN}, trim_excess=True)
    means = rgb.mean(axis=tuple(range(rgb.ndim - 1)), dtype="float64")

    # Two tasks must never write to one stored chunk, so the array gets the store's own grid.
    binned = binned.rechunk(binned.chunksize)
    target = zarr.create_array(given.output, shape=binned.shape, chunks=binned.chunksize, dtype=binned.dtype)
    stored = da.store(binned, target, lock=False, compute=False)

    # Only now is the mosaic demosaicked, and once for both results.
    _, (red, green, blue) = dask.compute(stored, means, optimize_graph=False)
    print(f"wrote {given.output}: {binned.shape}; mean red {red:.1f}, green {green:.1f}, blue {blue:.1f}")


if __name__ == "__main__":
    try:
        main()
    except mcstream.Error as error:
        sys.exit(f"error: {error}")
