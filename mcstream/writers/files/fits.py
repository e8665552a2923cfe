"""FITS: a cube of red, green and blue planes under the source's own header, rows in their stored order."""

from __future__ import annotations

import io
import json
import os
import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mcstream.errors import require
from mcstream.options import Options
from mcstream.writers.files.plain import write_block
from mcstream.writers.files.single import INTEGERS, SingleFile
from mcstream.writers.sink import Result

if TYPE_CHECKING:
    from astropy.io.fits import Header

BLOCK = 2880
RECORD = "MCSTREAM"

# Cards that are untrue of the result: of its layout and values, of the mosaic, and of world axes past the second.
STALE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|PCOUNT|GCOUNT|EXTNAME|EXTVER|INHERIT|END|LONGSTRN|MCSTREAM"
    r"|BSCALE|BZERO|BLANK|DATAMIN|DATAMAX|CHECKSUM|DATASUM"
    r"|.*BAYER.*|[XY]BAYROFF|BAYOFF[XY]|COLORTYP|CFA.*|MOSAIC"
    r"|WCSAXES|(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[3-9]|(PC|CD)(\d_[3-9]|[3-9]_\d)"
)
REFERENCE_PIXEL = re.compile(r"CRPIX([12])[A-Z]?")  # it moves with a region, so that stars keep their coordinates


def _zero(dtype: np.dtype) -> int:
    """FITS has unsigned bytes and signed words. The other integers are stored less this offset."""
    if dtype.kind == "u" and dtype.itemsize > 1:
        return 2 ** (8 * dtype.itemsize - 1)
    return -128 if dtype == np.int8 else 0


def _planes(origin: tuple[int, ...], block: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    planes = np.ascontiguousarray(np.moveaxis(block, -1, -3))
    if zero := _zero(block.dtype):
        planes = planes ^ block.dtype.type(zero)  # subtracting it only flips the top bit
    return (*origin[:-2], 0, *origin[-2:]), planes.astype(block.dtype.newbyteorder(">"), copy=False)


class FitsSink(SingleFile):
    title = "FITS"
    dtypes = (*INTEGERS, "uint64", "int64", "float32", "float64")
    encoder = staticmethod(_planes)

    def __init__(self, path: str | os.PathLike[str], result: Result, options: Options) -> None:
        super().__init__(path, result, options)
        self._fits = require("astropy.io.fits", "fits", f"writing {path}")
        self._shape = (*result.shape[:-3], 3, *result.shape[-3:-1])
        self._header = self._cards().tostring().encode("ascii", "replace")

    def start(self) -> None:
        self.draft.append(self._header)

    def store(self, payload: tuple[tuple[int, ...], np.ndarray]) -> None:
        write_block(self.draft, len(self._header), self._shape, *payload)

    def complete(self) -> None:
        self.draft.append(b"\0" * (-self.draft.size % BLOCK))
        if len(times := self.result.source.times or ()) > 1:
            table = np.array([(_date(time),) for time in times], [("DATE-OBS", "S26")])
            file = io.BytesIO()
            self._fits.BinTableHDU(table, name="TIMES").writeto(file)
            self.draft.append(file.getvalue()[BLOCK:])  # without the empty primary header before it

    @staticmethod
    def read_record(path: Path) -> Any:
        from astropy.io import fits

        return json.loads(fits.Header.fromfile(path)[RECORD])

    def _cards(self) -> Header:
        dtype, source = self.result.dtype, self.result.source
        bits = 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)
        header = self._fits.Header({"SIMPLE": True, "BITPIX": bits, "NAXIS": len(self._shape)})
        header.update({f"NAXIS{axis}": int(size) for axis, size in enumerate(reversed(self._shape), 1)}, EXTEND=True)
        if zero := _zero(dtype):
            header.update(BZERO=zero, BSCALE=1)
        if "fits" in source.header:
            header.extend(self._inherited(), strip=False, end=True)
        else:
            header["ROWORDER"] = "BOTTOM-UP" if source.bottom_up else "TOP-DOWN"
        if source.pixel_size and "XPIXSZ" not in header:
            header["YPIXSZ"], header["XPIXSZ"] = ((size, "[um]") for size in source.pixel_size)
        if source.times and not _is_at(header.get("DATE-OBS"), source.times[0]):  # a sequence has its first header
            header["DATE-OBS"] = _date(source.times[0])
        header["CTYPE3"] = "RGB"
        header["LONGSTRN"] = "OGIP 1.0"
        header[RECORD] = json.dumps(self.result.record)
        return header

    def _inherited(self) -> list[Any]:
        source = self.result.source
        cards = self._fits.Header.fromstring(source.header["fits"]).cards
        for card in cards:
            card.verify("silentfix+ignore")  # capture programs write many a card that is not quite legal
            if (axis := REFERENCE_PIXEL.fullmatch(card.keyword)) and any(source.origin):
                with suppress(TypeError, self._fits.VerifyError):
                    card.value -= source.origin[-int(axis[1])]
        return [card for card in cards if not STALE.fullmatch(card.keyword)]


def _date(time: str) -> str:
    """FITS dates are in UTC, and do not say so."""
    moment = datetime.fromisoformat(time)
    return (moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment).isoformat()


def _is_at(date: Any, time: str) -> bool:
    try:
        return _date(date) == _date(time)
    except (TypeError, ValueError):
        return False
