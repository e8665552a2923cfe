"""FITS images and cubes: plain, tile-compressed or gzipped. Astropy parses the headers and decodes the tiles."""

import errno
import functools
import gzip
import json
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from mcstream import bayer
from mcstream.errors import InputError, require
from mcstream.options import Options
from mcstream.readers.axes import SAMPLES, check_array
from mcstream.readers.filters import bayer_cell
from mcstream.readers.patterns import are_mosaics, is_smooth
from mcstream.readers.plain import WholePixels, plain_array
from mcstream.readers.select import choose_dataset, cut_short, whole_frames
from mcstream.readers.source import Pixels, Source
from mcstream.readers.units import in_micrometres
from mcstream.readers.views import Mapped, Reader, Region
from mcstream.storage.files import File, fill

log = logging.getLogger(__name__)

_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_NO_PATTERN = ("", "NONE", "INVALID", "VALID", "MONO", "UNKNOWN", "TRUE", "FALSE")


def read(file: File, options: Options) -> Source:
    with warnings.catch_warnings(action="ignore"), _opened(file) as units:  # few capture programs write legal cards
        number = _choose(file.name, units, options.dataset)
        unit = units[number]
        cards = {**_cards(units[0].header), **_cards(unit.header)}
        check_array(file.name, unit.shape, stored := np.dtype(_STORED[cards["BITPIX"]]))
        pixels, layout = _pixels(file, unit, number, stored, options)
        header = units[0].header.copy()
        for card in header.cards:
            card.verify("silentfix+ignore")
        if number:
            header.extend(unit.header, update=True)
        notes = {"fits": header.tostring()}
    if "MCSTREAM" in cards:
        notes["mcstream"] = json.loads(cards["MCSTREAM"])
    pixels, white = _true_values(pixels, cards)
    bottom_up = str(cards.get("ROWORDER")).strip().upper().startswith("BOTTOM")
    pattern = _pattern(file.name, cards, bottom_up and pixels.shape[-2] % 2 == 0)
    axes = [*[""] * (len(pixels.shape) - 2), "y", "x"]
    if options.axes is None and _has_colour_planes(pixels, cards, bool(pattern)):
        axes[-3] = SAMPLES
    return Source(
        file.name,
        "FITS",
        pixels,
        tuple(axes),
        white_level=white,
        pixel_size=in_micrometres((cards.get("YPIXSZ"), "um"), (cards.get("XPIXSZ"), "um")),
        times=_times(cards) if math.prod(pixels.shape[:-2]) == 1 else None,
        bottom_up=bottom_up,
        header=notes,
        layout=f"BITPIX {cards['BITPIX']}, {layout}",
        **pattern,
    )


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    """Astropy maps a table of tiles rather than load it all, and only for as long as the file is open."""
    fits = require("astropy.io.fits", "fits", f"reading {file.name}")
    try:
        with (
            file.open() if file.is_remote else nullcontext(file.location) as handle,
            fits.open(handle, do_not_scale_image_data=True, ignore_missing_end=True) as units,
        ):
            yield units
    except OSError as error:
        if error.errno != errno.EINVAL:  # which seeking to the end of an absurd image gives
            raise
        raise InputError(f"{file.name} is damaged: its header claims far more than its {file.size:,} bytes") from None


def _choose(name: str, units: Any, dataset: str | int | None) -> int:
    def is_image(unit: Any) -> bool:
        return unit.is_image and len(unit.shape) >= 2 and min(unit.shape) > 0

    if dataset is None and is_image(units[0]):
        return 0
    images = {number: unit for number, unit in enumerate(units) if is_image(unit)}
    if named := [number for number, unit in images.items() if dataset and unit.name.upper() == str(dataset).upper()]:
        return named[0]
    return int(choose_dataset(name, {str(n): f"{unit.name} {unit.shape}" for n, unit in images.items()}, dataset))


def _cards(header: Any) -> dict[str, Any]:
    """The values that can be made sense of; of repeated cards, the first."""
    values: dict[str, Any] = {}
    for card in header.cards:
        with suppress(Exception):
            card.verify("silentfix+ignore")
            if isinstance(card.value, str | int | float):
                values.setdefault(card.keyword.upper(), card.value)
    return values


def _number(cards: dict[str, Any], keyword: str, default: Any) -> Any:
    value = cards.get(keyword, default)
    return (float(value) if value.strip() else default) if isinstance(value, str) else value


def _pixels(file: File, unit: Any, number: int, stored: np.dtype, options: Options) -> tuple[Pixels, str]:
    shape, place = unit.shape, unit.fileinfo()
    start, zipped = place["datLoc"], file.read(0, 2) == b"\x1f\x8b"
    if hasattr(unit, "tile_shape"):
        if not zipped and (end := start + place["datSpan"]) - 2880 >= file.size:
            raise InputError(f"{file.name} {cut_short(end, file.size)}")
        tile = tuple(map(int, unit.tile_shape))
        layout = f"tiles of {'x'.join(map(str, tile))}, {unit.compression_type.lower()}"
        return _Tiles(file, number, shape, stored, shape if zipped else tile), layout
    size = math.prod(shape) * stored.itemsize
    if zipped:
        return WholePixels(
            file, functools.partial(_unzipped, start, size, stored), shape, stored
        ), "decoded whole, gzip"
    count = shape[0] if len(shape) > 2 else 1
    whole = (file.size - start) // (size // count)
    count = whole_frames(file.name, count, whole, options.frames, cut_short(start + size, file.size))
    return plain_array(file, start, (count, *shape[1:]) if len(shape) > 2 else shape, stored), "uncompressed"


def _unzipped(start: int, size: int, stored: np.dtype, file: File) -> np.ndarray:
    data = np.empty(size, np.uint8)
    with file.open() as stream, gzip.open(stream) as inner:
        for done in range(0, size, 2**22):
            fill(inner, start + done, data[done : done + 2**22])  # type: ignore[arg-type]
    return data.view(stored)


class _Tiles(Reader):
    def __init__(self, file: File, number: int, shape: tuple[int, ...], dtype: np.dtype, tile: tuple[int, ...]) -> None:
        super().__init__(shape, dtype, tile)
        self.file, self.number = file, number

    def read(self, region: Region) -> np.ndarray:
        with _opened(self.file) as units:
            return np.array(units[self.number].section[region], self.dtype)


@dataclass(frozen=True)
class _Scale:
    factor: float
    zero: float
    blank: int | None
    dtype: np.dtype

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        if self.dtype.kind != "f":  # adding half the range only flips the top bit
            return stored.view(self.dtype) ^ self.dtype.type(self.zero)
        values = stored.astype(self.dtype)
        values *= self.factor
        values += self.zero
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values


def _true_values(pixels: Pixels, cards: dict[str, Any]) -> tuple[Pixels, float | None]:
    """With BSCALE, BZERO and BLANK applied. Integers that become floats keep the top of their range as white."""
    stored, whole = pixels.dtype, pixels.dtype.kind != "f"
    factor, zero = _number(cards, "BSCALE", 1) or 1, _number(cards, "BZERO", 0)
    blank = _number(cards, "BLANK", None) if whole else None
    if whole and blank is not None and not np.iinfo(stored).min <= blank <= np.iinfo(stored).max:
        blank = None
    if factor == 1 and blank is None:
        if zero == 0:
            return pixels, None
        if whole and zero == (-128 if stored.kind == "u" else 2 ** (8 * stored.itemsize - 1)):
            other = np.dtype("i1" if stored.kind == "u" else f"u{stored.itemsize}")
            return Mapped(pixels, _Scale(1, int(zero), None, other), other), None
    dtype = np.promote_types(stored, np.float32)
    white = max(limit * factor + zero for limit in (np.iinfo(stored).min, np.iinfo(stored).max)) if whole else 0
    return Mapped(pixels, _Scale(factor, zero, blank, dtype), dtype), float(white) if white > 0 else None


def _pattern(name: str, cards: dict[str, Any], flipped: bool) -> dict[str, Any]:
    """BAYERPAT describes the upright picture; this is the pattern of the rows as stored."""
    keyword = "BAYERPAT" if "BAYERPAT" in cards else "COLORTYP"
    letters = str(cards.get(keyword, "")).strip().upper().removeprefix("BAYER_")
    if (side := math.isqrt(len(letters))) < 2 or side**2 != len(letters) or not set(letters) <= set("RGBCMYWE"):
        if keyword == "BAYERPAT" and letters not in _NO_PATTERN:
            log.warning("%s: BAYERPAT %r names no pattern, and is ignored", name, cards[keyword])
        return {}
    rows, columns = (int(_number(cards, f"{a}BAYROFF", 0) or _number(cards, f"BAYOFF{a}", 0)) % 2 for a in "YX")
    changes = {"ROWORDER BOTTOM-UP": flipped, "an odd XBAYROFF": columns, "an odd YBAYROFF": rows}
    origin = " and ".join(change for change, applies in changes.items() if applies)
    return {
        "pattern": bayer.shifted(bayer_cell(name, np.reshape(list(letters), (side, side))), rows + flipped, columns),
        "pattern_origin": f"{keyword} {letters} with {origin}" if origin else keyword,
    }


def _has_colour_planes(pixels: Pixels, cards: dict[str, Any], states_pattern: bool) -> bool:
    """Three planes are RGB by custom, but may be three frames. BAYERPAT outlives demosaicking in some programs."""
    if len(pixels.shape) < 3 or pixels.shape[-3] != 3:
        return False
    if "RGB" in (cards.get("CTYPE3"), cards.get("CSPACE")):
        return True
    return len(pixels.shape) == 3 and (is_smooth(pixels) if states_pattern else not are_mosaics(pixels, 0))


def _times(cards: dict[str, Any]) -> tuple[str] | None:
    with suppress(KeyError, TypeError, ValueError):
        moment = datetime.fromisoformat(cards["DATE-OBS"])
        if "T" in cards["DATE-OBS"]:
            return (moment.isoformat() + "Z" * (moment.tzinfo is None),)
    return None
