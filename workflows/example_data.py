"""Write a small observing run into a folder, for the workflows to try: lights/, dark.tif, flat.tif and mosaic.zarr."""

import sys
from pathlib import Path

import numpy as np
import tifffile
import zarr


def mosaic(height: int, width: int, phase: float) -> np.ndarray:
    """Coloured rings behind an RGGB filter, in 12-bit counts."""
    y, x = np.ogrid[:height, :width]
    channel = y % 2 + x % 2
    radius = np.hypot(y - height / 2, x - width / 2)
    return 1500 + 600 * np.sin(radius / 9 + phase) + 600 * np.sin(radius / 60 + 2 * channel + phase)


def main(folder: Path) -> None:
    height, width = 480, 640
    y, x = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    vignette = 1 - 0.25 * (y**2 + x**2)
    dark = np.random.default_rng(0).integers(90, 130, (height, width))
    (folder / "lights").mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(folder / "dark.tif", dark.astype(np.uint16))
    tifffile.imwrite(folder / "flat.tif", (3000 * vignette).astype(np.float32))
    for number in (1, 2):
        light = mosaic(height, width, number) * vignette + dark
        tifffile.imwrite(folder / "lights" / f"field_{number}.tif", light.astype(np.uint16))
    large = mosaic(2048, 3072, 0).astype(np.uint16)
    attributes = {"bayer_pattern": "RGGB"}
    zarr.create_array(folder / "mosaic.zarr", data=large, chunks=(1024, 1024), attributes=attributes, overwrite=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example"))
