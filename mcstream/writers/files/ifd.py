"""TIFF's directories. tifffile writes tiles only in order, and ours come in any; so they go first, and these last."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction

import numpy as np


class Tag(IntEnum):
    NewSubfileType = 254
    ImageWidth = 256
    ImageLength = 257
    BitsPerSample = 258
    Compression = 259
    Photometric = 262
    ImageDescription = 270
    SamplesPerPixel = 277
    XResolution = 282
    YResolution = 283
    PlanarConfiguration = 284
    ResolutionUnit = 296
    Software = 305
    Predictor = 317
    TileWidth = 322
    TileLength = 323
    TileOffsets = 324
    TileByteCounts = 325
    SubIFDs = 330
    SampleFormat = 339


Value = str | Fraction | np.ndarray  # an array of uint16, uint32 or uint64

ASCII, RATIONAL = 2, 5
UNSIGNED = {2: 3, 4: 4, 8: 16}  # bytes -> TIFF's code for the type


def shorts(*values: int) -> np.ndarray:
    return np.array(values, "<u2")


def longs(*values: int) -> np.ndarray:
    return np.array(values, "<u4")


@dataclass(frozen=True)
class Flavour:
    """Classic TIFF, or BigTIFF with its 8-byte offsets; little-endian both."""

    big: bool

    def header(self, first: int) -> bytes:
        return struct.pack("<2sHHHQ", b"II", 43, 8, 0, first) if self.big else struct.pack("<2sHI", b"II", 42, first)

    def offsets(self, values: object) -> np.ndarray:
        return np.asarray(values).astype("<u8" if self.big else "<u4").ravel()

    def directory(self, tags: Mapping[Tag, Value], at: int, following: int = 0) -> bytes:
        """The bytes of a directory that is to lie at `at`: its entries, then the values too long for them."""
        counter, word = ("<Q", "Q") if self.big else ("<H", "I")
        width = struct.calcsize("<" + word)
        entries, values = struct.pack(counter, len(tags)), b""
        values_at = at + len(entries) + len(tags) * (4 + 2 * width) + width
        for tag, value in sorted(tags.items()):
            kind, count, data = _packed(value)
            if len(data) > width:
                place = struct.pack("<" + word, values_at + len(values))
                data, values = place, values + data + b"\0" * (len(data) % 2)
            entries += struct.pack(f"<HH{word}{width}s", tag, kind, count, data)
        return entries + struct.pack("<" + word, following) + values


def _packed(value: Value) -> tuple[int, int, bytes]:
    if isinstance(value, str):
        text = value.encode() + b"\0"
        return ASCII, len(text), text
    if isinstance(value, Fraction):
        return RATIONAL, 1, struct.pack("<II", value.numerator, value.denominator)
    return UNSIGNED[value.itemsize], value.size, value.tobytes()
