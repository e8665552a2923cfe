"""The job as people write it today: `python dask_opencv.py INPUT OUTPUT [lz4]`, the last for mcstream's codec."""

import sys

import cv2
import dask.array as da
import numpy as np
import zarr

DEPTH = 4


def demosaic(block: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(block, cv2.COLOR_BayerRGGB2RGB_EA)[DEPTH:-DEPTH, DEPTH:-DEPTH]


def main(input: str, output: str, codec: str = "") -> None:
    mosaic = da.from_zarr(input)
    rgb = da.overlap.overlap(mosaic, DEPTH, "reflect").map_blocks(
        demosaic, new_axis=2, chunks=(*mosaic.chunks, (3,)), dtype=mosaic.dtype
    )
    if not codec:
        rgb.to_zarr(output)
        return
    blosc = zarr.codecs.BloscCodec(cname=codec, clevel=5, shuffle="bitshuffle")
    array = zarr.create_array(output, shape=rgb.shape, dtype=rgb.dtype, chunks=rgb.chunksize, compressors=blosc)
    da.store(rgb, array.with_config({"write_empty_chunks": True}), lock=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
