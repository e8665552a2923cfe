"""Pairs of what the network sees and what it should add, packed by Bayer cell."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch

from mcstream.pipeline.blocks import demosaic_block
from mcstream.pipeline.methods import MC
from mcstream.quality.scenes import Picture

FEATURES, CORRECTIONS = 16, 8
RIM = 4  # Pixels dropped from each side of a patch, where the start leans on mirrored ones.
POOL, USES = 8192, 4  # Making an example costs a good part of learning from it, so each serves a few times.

SITES = (0, 0), (0, 1), (1, 0), (1, 1)
MEASURED = 0, 1, 1, 2


def examples(pictures: np.ndarray, method: MC) -> torch.Tensor:
    """Turn (n, y, x, 3) into (cells down, cells across, n, 24): the features, then the errors of the start."""
    mosaics = pictures[..., 1].copy()
    mosaics[:, ::2, ::2] = pictures[:, ::2, ::2, 0]
    mosaics[:, 1::2, 1::2] = pictures[:, 1::2, 1::2, 2]
    start = demosaic_block(mosaics, "RGGB", method, channel_axis=0)
    errors = np.moveaxis(pictures, -1, 0) - start
    missing = [_at(errors[c], *site) for site, own in zip(SITES, MEASURED, strict=True) for c in range(3) if c != own]
    return torch.from_numpy(np.stack([*_features(start), *missing], axis=-1)).permute(1, 2, 0, 3)


def batches(rng: np.random.Generator, patches: Iterator[Picture], start: MC, size: int) -> Iterator[torch.Tensor]:
    """Yield random batches from a pool whose oldest examples keep giving way to new ones."""

    def fresh() -> torch.Tensor:
        return examples(np.array(list(islice(patches, 16)), np.float32), start).permute(2, 0, 1, 3).half().contiguous()

    pool = torch.cat([fresh() for _ in range(POOL // 16)])
    while True:
        for oldest in pool.split(16):
            for _ in range(16 * USES // size):
                yield pool[rng.integers(POOL, size=size)].permute(1, 2, 0, 3).float()
            oldest[:] = fresh()


def _features(start: np.ndarray) -> list[np.ndarray]:
    """What mcstream/kernels/network_cells.py computes."""
    red, green, blue = start
    planes = np.stack([green, red - green, blue - green])
    level = sum(_at(planes, y, x) for y in range(-1, 3) for x in range(-1, 3)) / 16
    detail = np.stack([_at(planes, *site) - level for site in SITES], axis=1)
    busy = abs(detail).sum(axis=1)
    busy_green, busy_chroma = busy[0] / 4, (busy[1] + busy[2]) / 8
    activity = busy_green + busy_chroma
    hue = level[1:] * (activity / (4 * activity + abs(level[1:]).sum(axis=0) / 2 + 1e-30))
    return [*detail[0], *detail[1], *detail[2], *hue, busy_green, busy_chroma]


def _at(planes: np.ndarray, y: int, x: int) -> np.ndarray:
    """The pixel at (y, x) from each cell's red site."""
    return planes[..., RIM + y : y - RIM : 2, RIM + x : x - RIM : 2]
