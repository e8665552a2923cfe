"""The methods that end in a trained network, and their weights: see docs/model-card.md."""

import hashlib
import io
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mcstream import bayer
from mcstream.kernels import chroma, green, network, network_cells, tiles
from mcstream.kernels.scale import Scale
from mcstream.pipeline.blocks import Method


class Start(NamedTuple):
    """The parameters of `MC` for the picture that a network corrects. Its weights were trained on just these."""

    delta: float
    local_slope: float
    local_unit: float = 1.5
    taps: green.Taps = (0.4, 0.3, 0.15, 0.1, 0.05)


class Weights(NamedTuple):
    layers: list[np.ndarray]  # each (output, input, 3, 3)
    packed: network.Network
    sha256: str  # of the file


@cache
def weights(name: str) -> Weights:
    data = (resources.files("mcstream") / "weights" / f"{name}.npz").read_bytes()
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        layers = list(file.values())
    return Weights(layers, network.pack(layers), hashlib.sha256(data).hexdigest())


@dataclass(frozen=True)
class _Learned(Method):
    start: ClassVar[Start]

    @property
    def halo(self) -> int:
        return network_cells.halo(len(weights(self.name).layers))

    def record(self) -> dict[str, Any]:
        return {**super().record(), "weights_sha256": weights(self.name).sha256}

    def fill(self, rgb: np.ndarray, mosaic: np.ndarray, corner: tuple[int, int], pattern: str, white: float) -> None:
        layers, packed, _ = weights(self.name)
        extra, core = network.ring_bytes(packed), network_cells.core(len(layers))
        block = tiles.block(mosaic, rgb, corner, bayer.red_site(pattern), self.halo, extra, core)
        delta, slope, unit, taps = self.start
        network_cells.learned(block, packed, taps, Scale(0.0, unit), chroma.Refinement(delta, slope))


@dataclass(frozen=True)
class MCPlus(_Learned):
    name: ClassVar[str] = "mc-plus"
    start: ClassVar[Start] = Start(delta=0.0, local_slope=0.5)


@dataclass(frozen=True)
class MCMax(_Learned):
    name: ClassVar[str] = "mc-max"
    start: ClassVar[Start] = Start(delta=1.0, local_slope=0.0)
