"""The pipeline: all that is done to the samples, as a list of steps."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcstream import readers
from mcstream.options import Options
from mcstream.pipeline import blocks
from mcstream.pipeline.arrays import output_dtype
from mcstream.pipeline.calibration import Calibration
from mcstream.pipeline.defects import Defects
from mcstream.pipeline.demosaicking import Demosaicking
from mcstream.pipeline.development import Color
from mcstream.pipeline.ranges import check_range
from mcstream.pipeline.step import Context, Core, Signal, Step
from mcstream.readers.source import Pixels, Source
from mcstream.readers.views import Region, View

# In the order in which they are applied. A correction takes a mosaic and gives one.
CORRECTIONS: tuple[type[Step], ...] = (
    Calibration,
    Defects,
)
STEPS = (*CORRECTIONS, Demosaicking, Color)


@dataclass(frozen=True)
class Pipeline:
    """The steps of a job. The origins that it is given count from the corner of the whole source."""

    steps: tuple[Step, ...]
    camera: Mapping[str, Any]  # what a preview of the result needs to know of the source

    @classmethod
    def prepare(
        cls,
        source: Source,
        options: Options,
        earlier: Mapping[str, Any] | None = None,
        *,
        check: bool = True,
        steps: Sequence[type[Step]] = STEPS,
    ) -> "Pipeline":
        """Return the pipeline that the options ask for, having probed what the `earlier` record does not hold.

        With `check`, it reads samples to warn of a wrong pattern, and of values that the result cannot hold.
        """
        pattern = source.pattern if source.pattern and not check else readers.need_pattern(source)
        stored = source.pixels.dtype
        white = float(source.white_level or blocks.default_white(stored))
        signal = Signal(pattern, source.black_level or (0.0,) * 4, white, stored, count=float(stored.kind != "f"))
        dtype = output_dtype(stored if options.dtype is None else options.dtype)
        context = Context(source, options, earlier or {}, (), signal, signal, source.pixels, dtype)
        for kind in steps:
            if check and kind is Demosaicking:
                check_range(context)
            step = kind.prepare(context)
            context = replace(context, before=(*context.before, step), signal=step.signal)
            if kind in CORRECTIONS and not step.is_idle:
                context = replace(context, mosaic=_Corrected(source.pixels, cls(context.before, {})))
        camera = {key: getattr(source, key) for key in ("white_balance", "color_matrix", "bottom_up")}
        return cls(context.before, camera)

    @property
    def active(self) -> list[Step]:
        return [step for step in self.steps if not step.is_idle]

    @property
    def method(self) -> blocks.Method:
        return next(step.method for step in self.steps if isinstance(step, Demosaicking))

    @property
    def pattern(self) -> str:
        return self.steps[-1].signal.pattern

    @property
    def dtype(self) -> np.dtype:
        return self.steps[-1].signal.dtype

    @property
    def levels(self) -> tuple[float, float]:
        """Black and white, in the result's own values."""
        return self.steps[-1].signal.levels

    @property
    def channels(self) -> int:
        """3, or 1 for a mosaic."""
        return self.steps[-1].signal.channels

    @property
    def binning(self) -> int:
        """The input pixels along the side of one pixel of the result."""
        return self.steps[-1].signal.binning

    @property
    def halo(self) -> int:
        """The input pixels that a core needs on each side."""
        return sum(step.halo for step in self.active)

    @property
    def working_bytes(self) -> int:
        """The bytes for each pixel of a block, beyond the block and its result."""
        return sum(step.working_bytes for step in self.active)

    @property
    def memory(self) -> int:
        """The bytes that each process keeps between blocks."""
        return sum(step.memory for step in self.active)

    @property
    def sources(self) -> tuple[Source, ...]:
        """The inputs of the steps themselves, such as a dark. They tie the pipeline to frames of one size."""
        return tuple(source for step in self.active for source in step.sources)

    @property
    def places(self) -> tuple[str, ...] | None:
        """The paths and URLs that the steps read, or None where they cannot all be found."""
        each = [getattr(source, "places", source.files) for source in self.sources]
        return None if None in each else tuple(place for places in each for place in places)

    def record(self) -> dict[str, Any]:
        """Return the pipeline's keys of the record, as they will be read back from JSON."""
        record: dict[str, Any] = {"pattern": self.pattern, "probed": {}}
        for step in self.steps:
            own = step.record()
            for shared in ("probed", "corrections"):
                if facts := {key: value for key, value in own.pop(shared, {}).items() if value}:
                    record.setdefault(shared, {}).update(facts)
            record.update(own)
        record.update(dtype=self.dtype.name, levels=self.levels, camera=dict(self.camera))
        return json.loads(json.dumps(record, default=float))

    def warm_up(self) -> None:
        """Load the method's kernel, or compile it and say so."""
        blocks.warm_up(self.method)

    def describe(self, cut: Source) -> Source:
        """Return the source of a region with the scales, origins and headers that its result has."""
        return cut

    def __call__(
        self,
        block: np.ndarray,
        origin: tuple[int, ...],
        core: Core | None = None,
        channel_axis: int = -1,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the result for the `core` of a block. A side with less than a whole halo is the image's own edge."""
        block = np.asarray(block)
        rows, columns = (
            slice(*side.indices(length)[:2])
            for side, length in zip(core or (slice(None),) * 2, block.shape[-2:], strict=True)
        )
        if out is None:
            shape = [*block.shape[:-2], *((side.stop - side.start) // self.binning for side in (rows, columns))]
            shape.insert(channel_axis % (block.ndim + 1), self.channels)
            out = np.empty(shape, self.dtype)
        *first, last = self.active
        for step in first:
            block = step(block, origin, (rows, columns), None)
        last(block, origin, (rows, columns), np.moveaxis(out, channel_axis, -1))
        return out

    def apply(self, mosaic: Any, box: Region = (), channel_axis: int = -1, out: np.ndarray | None = None) -> np.ndarray:
        """Return the result for a box of anything that has a shape and can be sliced.

        The box gives the last axes, so `(rows, columns)` is that region of every frame.
        """
        return self(*self.with_halo(mosaic, box), channel_axis, out)

    def with_halo(self, mosaic: Any, box: Region) -> tuple[np.ndarray, tuple[int, ...], Core]:
        """Return the samples of a box and its halo, their origin, and the box's rows and columns among them."""
        sides = zip((*[slice(None)] * (len(mosaic.shape) - len(box)), *box), mosaic.shape, strict=True)
        *frames, rows, columns = (slice(*side.indices(length)[:2]) for side, length in sides)
        halo = self.halo
        y, x = max(rows.start - halo, 0), max(columns.start - halo, 0)
        block = np.asarray(mosaic[(*frames, slice(y, rows.stop + halo), slice(x, columns.stop + halo))])
        core = slice(rows.start - y, rows.stop - y), slice(columns.start - x, columns.stop - x)
        return block, (*(side.start for side in frames), y, x), core


class _Corrected(View):
    """A mosaic after a pipeline that holds only corrections."""

    def __init__(self, base: Pixels, corrections: Pipeline) -> None:
        super().__init__(base)
        self.corrections, self.dtype = corrections, np.dtype(np.float32)

    def read(self, region: Region) -> np.ndarray:
        block, origin, core = self.corrections.with_halo(self.base, region)
        for step in self.corrections.active:
            block = step(block, origin, core, None)
        return block[(..., *core)]
