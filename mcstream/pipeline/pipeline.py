"""The pipeline: all that is done to the samples, as a list of steps."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mcstream.grid import Box, Region, extent, grown
from mcstream.model.dtypes import default_white
from mcstream.model.pattern import shifted_cell
from mcstream.model.pattern_check import need_pattern
from mcstream.model.source import Pixels, Source
from mcstream.model.views import View
from mcstream.options import Options
from mcstream.pipeline.masters.master import OpenedMaster, places_of
from mcstream.pipeline.methods import Method, choose_for
from mcstream.pipeline.ranges import check_range
from mcstream.pipeline.steps.bad_pixels import BadPixels
from mcstream.pipeline.steps.calibration import Calibration
from mcstream.pipeline.steps.defects import Defects
from mcstream.pipeline.steps.demosaicking import Demosaicking
from mcstream.pipeline.steps.denoising import Denoising
from mcstream.pipeline.steps.development import Color
from mcstream.pipeline.steps.greens import GreenMatching
from mcstream.pipeline.steps.marked_pixels import MarkedPixels
from mcstream.pipeline.steps.step import Context, Entries, Signal, Step
from mcstream.pipeline.windows import WithHalo, with_halo

# In the order in which they are applied. A correction takes a mosaic and gives one.
CORRECTIONS: tuple[type[Step], ...] = (
    MarkedPixels,
    Calibration,
    GreenMatching,
    BadPixels,
    Defects,
)
STEPS: tuple[type[Step], ...] = (*CORRECTIONS, Demosaicking, Denoising, Color)

STRIP_ROWS = 48  # a strip is a multiple of this, and so of the kernels' tiles
STRIP_PIXELS = 2**17


@dataclass(frozen=True)
class Pipeline:
    """The steps of a job. The origins that it is given count from the corner of the whole source."""

    steps: tuple[Step, ...]
    camera: Entries  # what a preview of the result needs to know of the source
    origin: tuple[int, int] = (0, 0)  # of the source, if it is itself a region
    reading_bytes: int = 0  # that a thread needs to read the source, beyond what it gets

    @classmethod
    def prepare(
        cls,
        source: Source,
        options: Options,
        masters: Mapping[str, OpenedMaster],
        earlier: Mapping[str, Any] | None = None,
        *,
        check: bool = True,
        steps: Sequence[type[Step]] = STEPS,
    ) -> "Pipeline":
        """Return the pipeline that the options ask for, having probed what the `earlier` record does not hold.

        With `check`, it reads samples to warn of a wrong pattern, and of values that the result cannot hold.
        """
        raw = _raw_signal(source, options, check)
        context = Context(
            source=source,
            options=options,
            masters=masters,
            earlier=earlier or {},
            before=(),
            raw=raw,
            signal=raw,
            mosaic=source.pixels,
            dtype=source.dtype.newbyteorder("=") if options.dtype is None else options.dtype,
            check=check,
        )
        for kind in steps:
            if check and kind is Demosaicking:
                check_range(context)
            step = kind.prepare(context)
            prepared = (*context.before, step)
            context = replace(context, before=prepared, signal=step.signal, mosaic=_corrected(source.pixels, prepared))
        camera = {
            "white_balance": source.white_balance,
            "color_matrix": source.color_matrix,
            "bottom_up": source.bottom_up,
        }
        return cls(context.before, camera, source.origin, getattr(source.pixels, "thread_bytes", 0))

    @cached_property
    def active(self) -> tuple[Step, ...]:
        """Return the steps that change something."""
        return tuple(step for step in self.steps if not step.is_idle)

    @property
    def method(self) -> Method:
        return next(step.method for step in self.steps if isinstance(step, Demosaicking))

    @property
    def signal(self) -> Signal:
        """Return what the result's values mean."""
        return self.steps[-1].signal

    @property
    def pattern(self) -> str | None:
        return self.signal.pattern or None

    @property
    def dtype(self) -> np.dtype:
        return self.signal.dtype

    @property
    def levels(self) -> tuple[float, float]:
        """Return black and white, in the result's own values."""
        return self.signal.levels

    @property
    def corrected_levels(self) -> tuple[float, float]:
        """Return black and white of the mosaic after the corrections."""
        corrections = [step for step in self.steps if isinstance(step, CORRECTIONS)]
        return corrections[-1].signal.levels

    @property
    def channels(self) -> int:
        """Return the result's channels: 3, or 1 for a mosaic."""
        return self.signal.channels

    @property
    def binning(self) -> int:
        """Return the input pixels along the side of one pixel of the result."""
        return self.signal.binning

    @property
    def halo(self) -> int:
        """Return the input pixels that a core needs on each side."""
        return sum(step.halo for step in self.active)

    @property
    def working_bytes(self) -> int:
        """Return the bytes for each pixel of a block, beyond the block and its result."""
        return sum(step.working_bytes for step in self.active)

    @property
    def thread_bytes(self) -> int:
        """Return the bytes that each thread needs whatever the size of its blocks, as for combining a stack."""
        return max(self.reading_bytes, *(step.thread_bytes for step in self.active))

    @property
    def memory(self) -> int:
        """Return the bytes that each process keeps between blocks."""
        return sum(step.memory for step in self.active)

    @property
    def sources(self) -> tuple[Source, ...]:
        """Return the steps' own inputs, such as a dark. They tie the pipeline to frames of one size."""
        return tuple(source for step in self.active for source in step.sources)

    @property
    def places(self) -> tuple[str, ...] | None:
        """Return the paths and URLs that the steps read, or None where they cannot all be found."""
        return places_of(self.sources)

    def record(self) -> dict[str, Any]:
        """Return the pipeline's keys of the record, as they will be read back from JSON."""
        probed = {key: value for step in self.steps for key, value in step.probed().items() if value}
        fixes = {name: value for step in self.steps for name, value in step.fixes().items() if value}
        record: dict[str, object] = {"pattern": self.pattern, "probed": probed}
        for step in self.steps:
            record.update(step.record())
        record.update(dtype=self.dtype.name, levels=self.levels, camera=self.camera)
        if fixes:
            record["corrections"] = fixes  # the name under which records store them
        return json.loads(json.dumps(record, default=float))

    def warm_up(self) -> None:
        """Load the method's kernel, or compile it and say so."""
        for step in self.active:
            step.warm_up()

    def describe(self, cut: Source) -> Source:
        """Return the source of a region with the scales, origins and headers that its result has."""
        if self.channels == 1:
            cut = self._with_own_levels(cut)
        for step in self.active:
            cut = step.describe(cut)
        return cut

    def _with_own_levels(self, cut: Source) -> Source:
        """Return the source of a region with the levels that its result has, where that is a mosaic too."""
        top, left = np.subtract(cut.origin, self.origin)
        black = shifted_cell(self.signal.black, top, left) if self.signal.is_black_known else None
        is_white_known = cut.white_level or self.signal.count
        return replace(cut, black_level=black, white_level=self.signal.white if is_white_known else None)

    def __call__(
        self,
        block: np.ndarray,
        origin: tuple[int, ...],
        core: Region | None = None,
        channel_axis: int = -1,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the result for the `core` of a block. A side with less than a whole halo is the image's own edge."""
        block, origin, core = with_halo(block, core or (), self.halo, origin)
        if out is None:
            shape = [*block.shape[:-2], *(size // self.binning for size in extent(core))]
            shape.insert(channel_axis % (block.ndim + 1), self.channels)
            out = np.empty(shape, self.dtype)
        steps = list(self.active)
        while any(step.reads for step in steps):
            step = steps.pop(0)
            block = step(block, origin, core, None)
        self._fill_by_strips(np.moveaxis(out, channel_axis, -1), WithHalo(block, origin, core), steps)
        return out

    def _fill_by_strips(self, result: np.ndarray, block: WithHalo, steps: list[Step]) -> None:
        """Fill the result for a block. The steps take turns on each strip of it, which so stays in the cache."""
        rows, columns = block.core
        halo = sum(step.halo for step in steps)
        if len(steps) == 1:
            height = max(1, rows.stop - rows.start)
        else:
            width = block.samples.shape[-1]
            height = STRIP_ROWS * max(1, halo // 3, STRIP_PIXELS // (STRIP_ROWS * width))
            height -= height % self.binning
        *first_steps, last_step = steps
        margins = [sum(later.halo for later in steps[index:]) for index in range(1, len(steps))]
        for top in range(rows.start, rows.stop, height):
            bottom = min(top + height, rows.stop)
            strip, origin, core = with_halo(block.samples, (slice(top, bottom), columns), halo, block.origin)
            samples = strip
            for step, margin in zip(first_steps, margins, strict=True):
                wider = _widened(core, margin, strip.shape, step.signal.binning)
                samples = step(samples, origin, wider, None)
            start = (top - rows.start) // self.binning
            stop = (bottom - rows.start) // self.binning
            last_step(samples, origin, core, result[..., start:stop, :, :])

    def apply(
        self, mosaic: Pixels | np.ndarray, box: Box = (), channel_axis: int = -1, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the result for a box of a mosaic.

        The box gives the last axes, so `(rows, columns)` is that region of every frame.
        """
        samples, origin, core = with_halo(mosaic, box, self.halo)
        return self(samples, origin, core, channel_axis, out)

    def corrected(self, mosaic: Pixels) -> Pixels:
        """Return a mosaic as it is after the corrections, which are applied to whatever is read of it."""
        return _corrected(mosaic, self.steps)


def _widened(core: Region, margin: int, shape: tuple[int, ...], binning: int) -> Region:
    """Return a core with as much of a margin as a block of this shape has, in bins that line up with the core's."""
    rows, columns = grown(core, margin, shape)
    top = rows.start + (core[0].start - rows.start) % binning
    left = columns.start + (core[1].start - columns.start) % binning
    return slice(top, rows.stop), slice(left, columns.stop)


def _raw_signal(source: Source, options: Options, check: bool) -> Signal:
    """Return what the source's samples mean. Its pattern is demanded only if a step tells the colours apart."""
    uses_colours = options.flat is not None or options.white_balance or choose_for(options).name != "none"
    pattern = source.pattern or ""
    if uses_colours and (check or not pattern):
        is_batch = bool(options.out_dir)  # where --pattern would override what the other inputs state
        pattern = need_pattern(source, "--default-pattern" if is_batch else "--pattern")
    return Signal(
        pattern=pattern,
        black=source.black_level or (0.0,) * 4,
        white=float(source.white_level or default_white(source.dtype)),
        dtype=source.pixels.dtype,
        count=0.0 if source.dtype.kind == "f" else 1.0,
        is_black_known=source.black_level is not None,
    )


def _corrected(mosaic: Pixels, steps: Sequence[Step]) -> Pixels:
    corrections = [step for step in steps if isinstance(step, CORRECTIONS) and not step.is_idle]
    return _Corrected(mosaic, corrections) if corrections else mosaic


class _Corrected(View):
    """A mosaic to which corrections are applied as it is read."""

    def __init__(self, base: Pixels, steps: list[Step]) -> None:
        super().__init__(base)
        self.steps = steps
        self.dtype = np.dtype(np.float32)

    def read(self, region: Box) -> np.ndarray:
        samples, origin, core = with_halo(self.base, region, sum(step.halo for step in self.steps))
        for step in self.steps:
            samples = step(samples, origin, core, None)
        return samples[(..., *core)]
