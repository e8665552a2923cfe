"""What an input says of itself, in the one model that readers fill and writers store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Axis:
    """The meaning of an axis. Index i lies at `origin + i * scale`, which for y and x is a pixel's centre."""

    type: str | None = None  # "space", "time" or "channel"
    unit: str | None = None  # as OME-Zarr spells it, such as "micrometer" or "second"
    scale: float | None = None
    origin: float | None = None
    coordinates: Sequence[Any] | None = None  # one for each index: numbers, names, or a datetime64 array

    def cut(self, side: slice) -> "Axis":
        """Return the axis of these indices. With no scale, the origin counts them."""
        origin = self.origin
        if side.start:
            origin = (origin or 0.0) + side.start * (self.scale or 1.0)
        return replace(self, origin=origin, coordinates=None if self.coordinates is None else self.coordinates[side])


@dataclass(frozen=True)
class MapPlace:
    """Where a picture lies on the map, as GeoTIFF states it."""

    transform: tuple[float, ...]  # in GDAL's order: x0, dx per column, dx per row, y0, dy per column, dy per row
    tags: Mapping[int, Any]  # the GeoKey directory and its parameters, by TIFF tag


@dataclass(frozen=True)
class Metadata:
    """All that travels from a reader to a writer without deciding a pixel."""

    axes: Mapping[str, Axis] = field(default_factory=dict)  # by the names in `Source.axes`; any may be left out
    name: str | None = None  # of the image or the stage position
    position: Mapping[str, Axis] = field(default_factory=dict)  # on axes that the array lacks, such as a plane's z
    attributes: Mapping[str, Any] = field(default_factory=dict)  # of a Zarr, HDF5 or xarray input, as JSON
    place: MapPlace | None = None
    orientation: int = 1  # as in TIFF and EXIF
    frame_headers: Sequence[Mapping[str, Any]] | None = None  # like `Source.header`, for each index of the first axis
