"""What is looked at: one frame of a mosaic or of a result, and what is known of its values."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mcstream import readers
from mcstream.errors import Error, InputError, UsageError
from mcstream.options import Options
from mcstream.pipeline import blocks
from mcstream.pipeline.balance import Gains, camera_gains
from mcstream.pipeline.calibration import Calibration
from mcstream.pipeline.development import srgb_matrix
from mcstream.preview.look import Known
from mcstream.readers import Pixels, Source
from mcstream.readers.formats.array import ArrayPixels
from mcstream.readers.opening import open_picture
from mcstream.readers.select import take_frames
from mcstream.readers.views import Region, Transposed, View
from mcstream.writers import files


class Frame(View):
    """The pixels `(y, x)` or `(y, x, 3)` at these indices of the leading axes."""

    def __init__(self, base: Pixels, index: tuple[int, ...]) -> None:
        super().__init__(base)
        self.index, self.ndim = index, self.ndim - len(index)
        self.shape, self.chunk = self.shape[len(index) :], self.chunk[len(index) :]

    def read(self, region: Region) -> np.ndarray:
        return self.base[(*(slice(i, i + 1) for i in self.index), *region)][(0,) * len(self.index)]


@dataclass(frozen=True)
class Subject:
    source: Source  # whose last two axes are y and x
    frame: Frame
    known: Known
    bottom_up: bool
    files: tuple[str, ...]

    @property
    def is_mosaic(self) -> bool:
        return self.frame.ndim == 2

    def reduced(self, side: int) -> Pixels:
        """The smallest level of a result's pyramid that is at least `side` long, or else the frame itself."""
        level = (max(self.frame.shape[:2]) // side).bit_length() - 1
        if self.is_mosaic or level < 1 or not self.source.header.get("mcstream"):
            return self.frame
        if self.source.format.startswith("OME-Zarr"):
            return self._zarr_level(level)
        return self._tiff_level(level) if "TIFF" in self.source.format and self.source.files else self.frame

    def _zarr_level(self, wanted: int) -> Pixels:
        for level in range(wanted, 0, -1):
            with suppress(Error):
                return Frame(open_picture(self.source.name, Options(dataset=level)).pixels, self.frame.index)
        return self.frame

    def _tiff_level(self, wanted: int) -> Pixels:
        import tifffile

        number = np.ravel_multi_index(self.frame.index, self.source.pixels.shape[:-3]) if self.frame.index else 0
        with tifffile.TiffFile(self.source.files[0]) as file:
            levels = file.pages[int(number)].aspage().pages
            return ArrayPixels(levels[min(wanted, len(levels)) - 1].asarray()) if levels else self.frame


def open_subject(input: str, reading: Options, corrections: Options) -> Subject:
    record = files.read_record(input)  # not every reader finds it, and a grey result would pass for a mosaic
    if record and not os.path.exists(input):  # numbered frames
        input, reading = _one_of(files.existing(input), reading, input), reading.replace(frames=None)
    try:
        source = None if record else readers.open_source(input, reading)
    except InputError as refusal:
        try:
            picture = open_picture(input, reading)
        except Error:
            raise refusal from None
        return _of_picture(picture, picture.header.get("mcstream"), reading, corrections)
    if source is None:
        return _of_picture(open_picture(input, reading), record, reading, corrections)
    return _of_mosaic(source, reading, corrections)


def _one_of(frames: list[Path], reading: Options, name: str) -> str:
    stand_in = Source(name, "frames", ArrayPixels(np.empty((len(frames), 0, 0))), ("", "y", "x"))
    return str(frames[_first_frame(stand_in, reading)])


def _first_frame(source: Source, reading: Options) -> int:
    return getattr(take_frames(source, reading.frames).pixels, "origin", (0,))[0]


def _of_mosaic(source: Source, reading: Options, corrections: Options) -> Subject:
    # A flat needs to know only which diagonal is green.
    pattern = source.pattern or (*readers.likely_patterns(source), "RGGB")[0]
    steps = Calibration.prepare(source, pattern, corrections.replace(white_balance=None, color="linear"), {}, reading)
    black, white = steps.levels
    known = Known(
        black if any(steps.black) else None,
        white if source.white_level else None,
        _gains(source, corrections),
        srgb_matrix(source.color_matrix),
    )
    frame = Frame(steps.applied_to(source.pixels), (0,) * (len(source.axes) - 2))
    return Subject(source, frame, known, source.bottom_up, (*source.files, *steps.files))


def _of_picture(picture: Source, record: Any, reading: Options, corrections: Options) -> Subject:
    if corrections.dark or corrections.flat or corrections.fix_defects:
        raise UsageError(f"{picture.name} is already RGB: --dark, --flat and --fix-defects apply to a mosaic")
    *leading, y, x, channel = range(len(picture.pixels.shape))
    if reading.frames is not None and not leading:
        raise UsageError(f"{picture.name} is a single picture: leave out --frames")
    frame = Frame(picture.pixels, tuple(_first_frame(picture, reading) if axis == 0 else 0 for axis in leading))
    source = replace(picture, pixels=Transposed(picture.pixels, (*leading, channel, y, x)))
    if record:
        source = replace(source, header={"mcstream": record}, **record["camera"])
        known = _recorded(record, _gains(source, corrections), corrections.white_balance is not None)
    elif picture.format == "PNG" and frame.dtype == np.uint8:
        known = Known(0, 255, _gains(source, corrections), srgb_white=255)
    else:
        known = Known(gains=_gains(source, corrections))
    return Subject(source, frame, known, source.bottom_up, source.files)


def _recorded(record: Mapping[str, Any], gains: Gains | None, asked: bool) -> Known:
    """What the job that made a result has left undone."""
    black, white = record["levels"]
    is_srgb, applied = record["color"] == "srgb", record["white_balance"]
    if applied and gains:
        red, green, blue = (gain / done for gain, done in zip(gains, applied, strict=True))
        gains = red, green, blue
    return Known(
        black if any(record["black_level"]) else None,
        None if math.isclose(record["white_level"], blocks.default_white(record["source"]["dtype"])) else white,
        (1, 1, 1) if applied and not asked else gains,
        None if is_srgb else srgb_matrix(record["camera"]["color_matrix"]),
        white if is_srgb else None,
    )


def _gains(source: Source, corrections: Options) -> Gains | None:
    """None leaves them to the pixels."""
    asked: Any = corrections.white_balance
    if asked in (None, "camera"):
        return camera_gains(source, required=asked == "camera")
    return None if asked == "auto" else asked
