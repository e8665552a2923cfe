"""The mean-curvature method: its four stages in a row, tile by tile."""

from mcstream.kernels import chroma, curvature, green
from mcstream.kernels.jit import kernel, stage
from mcstream.kernels.raster import Raster
from mcstream.kernels.rings import Tone
from mcstream.kernels.scale import Scale, measure_scale
from mcstream.kernels.tiles import GREEN, MOSAIC, Block, Tile, gather, plane, rows, scatter, spans, tile_at, tile_count
from mcstream.kernels.tone import enter, enter_green, leave


@kernel
def mc(
    block: Block,
    tone: Tone,
    taps: green.Taps,
    initial: Raster,
    scale: Scale,
    model: curvature.Model,
    refinement: chroma.Refinement,
) -> None:
    """Fill the block. `initial` is another estimate of green over the whole mosaic, or the mosaic for GBTF's."""
    margin = chroma.REACH + curvature.reach(model.iterations)
    for index in range(tile_count(block)):
        tile = tile_at(block, index)
        enter(block, tile, tone, margin + green.REACH)
        green.estimate_green(tile, tone, taps, margin)
        if initial.address != block.mosaic.address:
            _replace_green(tile, tone, initial, margin)
        if model.iterations or refinement.delta < 1 or refinement.slope:
            measure_scale(tile, scale, margin)
        if model.iterations:
            curvature.minimize_curvature(tile, model, block.extra, chroma.REACH)
        chroma.spread_differences(tile, refinement, 0)
        chroma.add_green(tile)
        leave(block, tile, tone)
        scatter(tile, block)


@stage
def _replace_green(tile: Tile, tone: Tone, initial: Raster, margin: int) -> None:
    mosaic, estimate = plane(tile, MOSAIC), plane(tile, GREEN)
    gather(initial, tile, estimate, margin)
    if tone.is_sensor:
        enter_green(tile, tone, margin)
    for y in rows(tile, margin):
        for x in spans(tile):
            g = x + (~y & 1)
            estimate[y, g] = mosaic[y, g]
