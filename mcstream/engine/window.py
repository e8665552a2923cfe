"""One part of a job: a window of the result, made block by block through Dask's `map_overlap`."""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any

import google_crc32c
import numpy as np

from mcstream.engine.pools import checkpoint
from mcstream.engine.recipe import Recipe
from mcstream.engine.tiles import Tiles
from mcstream.grid import Box, Shape, box_at, cells, common, corner, extent, within

Core = tuple[slice, slice]
Block = tuple[Shape, np.ndarray]  # its origin in the result, and its pixels (..., y, x, 3)

# A graph serves every window of its shape, and finds here what to do with the blocks of the present one.
_kernel: ContextVar[Callable[[np.ndarray, Shape, Core], Any]] = ContextVar("kernel")


@dataclass(frozen=True)
class Demosaic:
    """Gives the blocks of a window. It pickles small."""

    tiles: Tiles
    recipe: Recipe
    offset: Shape  # of the result within the input
    block: Shape
    unit: Shape  # its blocks come one after another
    planar: bool = False  # in memory; the axes are the same

    def __call__(self, window: Box, checksums: list[int] | None = None) -> Iterator[Block]:
        """`checksums` gains one for the samples of each block."""

        def noting(block: np.ndarray, *place: Any) -> Block:
            if checksums is not None:
                checksums.append(_checksum(block))
            return self._block(block, *place)

        return self._map(window, noting)

    def checksums(self, window: Box) -> list[int]:
        """The same, with no demosaicking."""
        return list(self._map(window, lambda block, *_: _checksum(block)))

    def _map(self, window: Box, function: Callable[[np.ndarray, Shape, Core, Box], Any]) -> Iterator[Any]:
        inner = box_at(map(sum, zip(corner(window), self.offset, strict=True)), extent(window))
        outer = _with_margin(inner, max(self.recipe.halo, 2), self.tiles.pixels.shape)
        samples, core = self.tiles.window(outer), within(inner, corner(outer))

        def kernel(block: np.ndarray, origin: Shape, core: Core) -> Any:
            origin = tuple(map(sum, zip(origin, corner(outer), strict=True)))
            return function(block, origin, core, inner)

        if all(size <= step for size, step in zip(extent(window), self.block, strict=True)):
            yield kernel(samples(outer), (0,) * len(outer), (core[-2], core[-1]))
            return
        from dask.core import get

        inputs: dict[Any, np.ndarray] = {}
        for key, graph, boxes in _graphs(
            extent(outer), corner(core), extent(core), self.block, self.unit, self.recipe.halo
        ):
            checkpoint()
            for name in boxes.keys() - inputs.keys():
                inputs[name] = samples(within(boxes[name], (-start for start in corner(outer))))
            token = _kernel.set(kernel)
            try:
                (block,) = get(graph, [key], cache={name: inputs[name] for name in boxes})
            finally:
                _kernel.reset(token)
            yield block

    def _block(self, block: np.ndarray, origin: Shape, core: Core, inner: Box) -> Block:
        """The core is cut to the window, since a margin that is thinner than the halo has joined its neighbour."""
        wanted = common(core, within(inner, origin)[-2:])
        assert wanted is not None
        rows, columns = wanted
        rgb = self.recipe(block, origin, (rows, columns), -3 if self.planar else -1)
        first = (*origin[:-2], origin[-2] + rows.start, origin[-1] + columns.start)
        place = tuple(index - start for index, start in zip(first, self.offset, strict=True))
        return place, np.moveaxis(rgb, -3, -1) if self.planar else rgb


def _checksum(block: np.ndarray) -> int:
    return google_crc32c.value(np.ascontiguousarray(block))


def _with_margin(box: Box, margin: int, shape: Shape) -> Box:
    sides = zip(box[-2:], shape[-2:], strict=True)
    return (*box[:-2], *(slice(max(side.start - margin, 0), min(side.stop + margin, length)) for side, length in sides))


@lru_cache(maxsize=32)
def _graphs(
    shape: Shape, origin: Shape, size: Shape, block: Shape, unit: Shape, halo: int
) -> list[tuple[Any, dict[Any, Any], dict[Any, Box]]]:
    """The overlap graph of a window that lies at `origin` within its margins. For each block of the window, in the
    order of work: its key, the tasks that it needs, and the boxes of the samples from which they start."""
    import dask.array as da
    from dask.optimization import cull

    from mcstream.engine.overlap import map_with_halo, thickened

    inner = box_at(origin, size)
    edges = [
        sorted({0, *range(side.start, side.stop, step), side.stop, length})
        for side, step, length in zip(inner, block, shape, strict=True)
    ]
    chunks = [tuple(stop - start for start, stop in pairwise(axis)) for axis in edges]
    chunks[-2:] = (thickened(sizes, halo) for sizes in chunks[-2:])
    edges = [list(accumulate(sizes, initial=0)) for sizes in chunks]
    boxes = {
        ("mosaic", *index): tuple(slice(*axis[i : i + 2]) for axis, i in zip(edges, index, strict=True))
        for index in np.ndindex(*map(len, chunks))
    }
    mosaic = da.Array(dict.fromkeys(boxes), "mosaic", tuple(chunks), meta=np.empty((0,) * len(shape)))
    rgb = map_with_halo(_apply, mosaic, halo, mosaic.dtype)
    tasks = dict(rgb.dask)
    order = (
        key
        for _, share in cells(box_at((0,) * len(size), size), unit)
        for key, box in boxes.items()
        if common(within(box, origin), share)
    )
    graphs = []
    for key in ((rgb.name, *index) for _, *index in dict.fromkeys(order)):
        needed, _ = cull(tasks, [key])
        graph = {name: task for name, task in needed.items() if name not in boxes}
        graphs.append((key, graph, {name: boxes[name] for name in needed if name in boxes}))
    return graphs


def _apply(block: np.ndarray, origin: Shape, core: Core) -> Any:
    return _kernel.get()(block, origin, core)
