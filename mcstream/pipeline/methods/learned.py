"""The methods that end in a trained network, and their weights: see docs/model-card.md."""

import hashlib
import io
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mcstream.kernels import chroma, green, network, network_cells
from mcstream.kernels.scale import Scale
from mcstream.pipeline.methods.method import Levels
from mcstream.pipeline.methods.toned import Toned


class Start(NamedTuple):
    """The parameters of `MC` for the picture that a network corrects. Its weights were trained on just these."""

    delta: float
    local_slope: float
    local_unit: float = 1.5
    taps: green.Taps = (0.4, 0.3, 0.15, 0.1, 0.05)


PLAIN_START = Start(delta=1.0, local_slope=0.0)

# Raise this with each new set of sensor weights, and list the old hashes in `fixes.REPLACED_WEIGHTS`.
SENSOR_WEIGHTS_REVISION = 1


class Weights(NamedTuple):
    """A trained network, as it is stored and as its kernel takes it."""

    layers: list[np.ndarray]  # each (output, input, 3, 3)
    packed: network.Network
    sha256: str  # of the file


@cache
def weights(name: str) -> Weights:
    """Return the network that the package ships under this name."""
    data = (resources.files("mcstream") / "weights" / f"{name}.npz").read_bytes()
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        layers = list(file.values())
    return Weights(layers, network.pack(layers), hashlib.sha256(data).hexdigest())


@dataclass(frozen=True)
class _Learned(Toned):
    """A method whose network corrects the result of `MC` without its variational stage."""

    display_start: ClassVar[Start] = PLAIN_START

    @property
    def start(self) -> Start:
        return PLAIN_START if self.tone == "sensor" else self.display_start

    @property
    def weights(self) -> Weights:
        return weights(f"{self.name}-sensor" if self.tone == "sensor" else self.name)

    @property
    def halo(self) -> int:
        return self.tone_reach + network_cells.halo(len(self.weights.layers))

    @property
    def revision(self) -> int:
        if self.tone == "sensor":
            return super().revision + SENSOR_WEIGHTS_REVISION
        return super().revision

    def record(self) -> dict[str, Any]:
        return {**super().record(), "weights_sha256": self.weights.sha256}

    def fill(self, rgb: np.ndarray, mosaic: np.ndarray, corner: tuple[int, int], pattern: str, levels: Levels) -> None:
        packed = self.weights.packed
        depth = len(self.weights.layers)
        halo = network_cells.halo(depth)
        core = network_cells.core(depth)
        block, tone = self.tiled(rgb, mosaic, corner, pattern, levels, halo, network.ring_bytes(packed), core)
        scale = Scale(fixed=0.0, local=self.start.local_unit)
        refinement = chroma.Refinement(self.start.delta, self.start.local_slope)
        network_cells.learned(block, tone, packed, self.start.taps, scale, refinement)


@dataclass(frozen=True)
class MCPlus(_Learned):
    """The learned method with the small network."""

    name: ClassVar[str] = "mc-plus"
    display_start: ClassVar[Start] = Start(delta=0.0, local_slope=0.5)


@dataclass(frozen=True)
class MCMax(_Learned):
    """The learned method with the large network."""

    name: ClassVar[str] = "mc-max"
