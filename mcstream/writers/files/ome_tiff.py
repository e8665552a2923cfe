"""OME-TIFF: a tiled BigTIFF whose pages each carry a pyramid in SubIFDs, as slide viewers expect."""

import json
import math
import os
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mcstream import __version__
from mcstream.errors import UsageError
from mcstream.options import Options
from mcstream.storage.spill import Spill
from mcstream.writers.files.ifd import Flavour
from mcstream.writers.files.single import INTEGERS
from mcstream.writers.files.tiff import TiffSink, axis_letter, description_of
from mcstream.writers.files.tiles import Tiles, Tiling
from mcstream.writers.sink import Result

TILE = 512
WAITING_BYTES = 2**25  # of quarter tiles kept in memory until their siblings come
SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
TYPES = {"float32": "float", "float64": "double"}


class OmeTiffSink(TiffSink):
    title = "OME-TIFF"
    dtypes = (*INTEGERS, "float32", "float64")

    def __init__(self, path: str | os.PathLike[str], result: Result, options: Options) -> None:
        super().__init__(path, result, options)
        axes = [(name, size) for name, size in zip(result.source.axes[:-2], result.shape, strict=False) if size > 1]
        if len(axes) > 3:
            raise UsageError(f"{path}: OME-TIFF holds 3 axes beside y and x, not {len(axes)}. Write .tif or .zarr")
        self._sizes = dict(zip(_ome_letters([name for name, _ in axes]), (size for _, size in axes), strict=True))
        self.memory += min(WAITING_BYTES, math.prod(result.shape) * result.dtype.itemsize) + 4 * self._tile_bytes

    def start(self) -> None:
        super().start()
        self._waiting = Spill(WAITING_BYTES, self.path.parent)

    def store(self, payload: Tiles) -> None:
        super().store(payload)
        for place, quarter in payload.quarters.items():
            for parent, data in self.encoder.climb(place, quarter, self._waiting):
                self._store_tile(parent, data)

    @staticmethod
    def read_record(path: Path) -> Any:
        text = ElementTree.fromstring(description_of(path)).findtext("{*}Image/{*}Description", "")
        return json.loads(text)["mcstream"]

    def _tiling(self, side: int | None) -> Tiling:
        """Halved until one tile holds the picture."""
        shape = self.result.shape[:-1]
        longest = max(shape[-2:])
        side = min(side or TILE, longest + -longest % 16)
        return Tiling(shape, (side, side), 1 + ((longest - 1) // side).bit_length(), self.compression)

    def _flavour_for(self, most_bytes: float) -> Flavour:
        return Flavour(big=True)

    def _description(self) -> str:
        source = self.result.source
        ome = ElementTree.Element("OME", xmlns=SCHEMA, Creator=f"mcstream {__version__}")
        name = "".join(filter(str.isprintable, source.name.rstrip("/").rpartition("/")[2]))
        image = _child(ome, "Image", ID="Image:0", Name=name)
        if source.times:
            _child(image, "AcquisitionDate").text = source.times[0]
        _child(image, "Description").text = json.dumps({"mcstream": self.result.record})
        self._add_pixels(image)
        xml = ElementTree.tostring(ome, "us-ascii").decode()  # TIFF's text is ASCII
        return '<?xml version="1.0" encoding="UTF-8"?>' + xml

    def _add_pixels(self, image: ElementTree.Element) -> None:
        result, source = self.result, self.result.source
        sizes = {letter: self._sizes.get(letter, 1) for letter in dict.fromkeys([*reversed(self._sizes), *"CZT"])}
        pixels = _child(
            image,
            "Pixels",
            ID="Pixels:0",
            DimensionOrder="XY" + "".join(sizes),  # fastest first
            Type=TYPES.get(result.dtype.name, result.dtype.name),
            SizeX=result.shape[-2],
            SizeY=result.shape[-3],
            SizeC=3 * sizes["C"],
            SizeZ=sizes["Z"],
            SizeT=sizes["T"],
            Interleaved="true",
            BigEndian="false",
            **dict(zip(("PhysicalSizeY", "PhysicalSizeX"), source.pixel_size or (), strict=False)),  # in micrometres
        )
        for channel in range(sizes["C"]):
            _child(pixels, "Channel", ID=f"Channel:0:{channel}", SamplesPerPixel=3)
        _child(pixels, "TiffData", IFD=0, PlaneCount=self._pages)
        if source.times and len(source.times) == self._pages:
            moments = [datetime.fromisoformat(time) for time in source.times]
            for page, moment in enumerate(moments):
                position = {}
                for letter, size in sizes.items():
                    page, position[f"The{letter}"] = divmod(page, size)
                _child(pixels, "Plane", **position, DeltaT=(moment - moments[0]).total_seconds())


def _ome_letters(names: list[str]) -> list[str]:
    """OME knows only T, Z and C, so any other axis takes the first of them that is free."""
    letters = [axis_letter(name) for name in names]
    free = [letter for letter in "TZC" if letter not in letters]
    return [free.pop(0) if letter == "Q" or letter in letters[:i] else letter for i, letter in enumerate(letters)]


def _child(parent: ElementTree.Element, tag: str, **attributes: object) -> ElementTree.Element:
    return ElementTree.SubElement(parent, tag, {name: str(value) for name, value in attributes.items()})
