"""Every method on what instruments give: stars, faint skies, edges, text, and counts on other scales.

The 16-bit pictures among those that you name are scored by the sensor protocol; the rest is generated.
"""

import argparse
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from measure import markdown
from peers import PEERS

from mcstream import demosaic
from mcstream.model.pattern import Pattern
from mcstream.pipeline.methods import METHODS
from mcstream.quality import scenes, sensor
from mcstream.quality.evaluation import find_pictures, read_picture
from mcstream.quality.sensor import Demosaicker

OURS: dict[str, Demosaicker] = {f"`{name}`": partial(demosaic, method=name, workers=1) for name in METHODS}
BLACK = round(0.06 * sensor.WHITE)


def libraw(mosaic: np.ndarray, pattern: str) -> np.ndarray:
    return PEERS["LibRaw AHD"](mosaic)()


def other_scale(factor: float, dtype: str, black: int, method: Demosaicker, mosaic: np.ndarray, pattern: str):
    """Return the result for a mosaic that is stored on another scale, on the first one."""
    stored = mosaic * factor + black
    return (method((stored if dtype == "float32" else np.rint(stored)).astype(dtype), pattern) - float(black)) / factor


def unequal_greens(method: Demosaicker, mosaic: np.ndarray, pattern: str) -> np.ndarray:
    """Return the result for an RGGB mosaic whose two greens are 3% apart."""
    return method(
        np.float32(mosaic * np.tile([[1, 1.015], [0.985, 1]], mosaic.shape)[: len(mosaic), : mosaic.shape[1]]), pattern
    )


def mean_cpsnr(pictures: list[np.ndarray], wrap: Callable | None, method: Demosaicker) -> float:
    return float(np.mean([sensor.picture_cpsnr(partial(wrap, method) if wrap else method, each) for each in pictures]))


def ripple(colours: list[int], method: Demosaicker) -> float:
    """Return the largest range of these colours on a flat grey with unequal greens and a little noise, in per cent."""
    grey = Pattern("RGGB").sample(np.broadcast_to(20_000 * sensor.GAINS, (128, 128, 3)))
    rgb = unequal_greens(method, np.random.default_rng(0).normal(grey, 10), "RGGB")[32:-32, 32:-32, colours]
    return float((100 * (np.percentile(rgb, 99, (0, 1)) - np.percentile(rgb, 1, (0, 1))) / rgb.mean((0, 1))).max())


def report(
    title: str, columns: Mapping[str, Callable[[Demosaicker], float]], entrants: Mapping[str, Demosaicker]
) -> None:
    rows = [[name, *(f"{column(entrant):.2f}" for column in columns.values())] for name, entrant in entrants.items()]
    print(f"### {title}\n\n{markdown(['Method', *columns], rows)}\n", flush=True)


def superpixel(mosaic: np.ndarray, pattern: str) -> np.ndarray:
    """Return the result of `superpixel` with each pixel repeated over its cell, so that fluxes can be compared."""
    return demosaic(mosaic, pattern, method="superpixel", dtype="float32").repeat(2, axis=0).repeat(2, axis=1)


def percent(check: Callable[[Demosaicker, float], float], value: float, method: Demosaicker) -> float:
    return 100 * check(method, value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", nargs="*", help="RGB pictures, or folders of them")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()

    stars = {f"FWHM {fwhm}": partial(percent, sensor.flux_error, fwhm) for fwhm in (1.8, 2.5, 4)}
    report("Star flux: RMS error in per cent", stars, OURS | {"`superpixel`": superpixel, "LibRaw AHD": libraw})
    skies = {f"{count} e-": partial(percent, sensor.sky_shift, count) for count in (1, 5, 20)}
    report("A faint sky: shift in per cent", skies, OURS | {"`superpixel`": superpixel})
    edges = {"35°": sensor.mirror_gap, "The worst angle": sensor.worst_mirror_gap}
    report("An edge and its mirror image: gap in dB", edges, OURS)
    pages = {
        f"{stroke} px, {ink}": [sensor.sensed(scenes.text(192, stroke=stroke, coloured=ink != "black"))]
        for ink in ("black", "coloured")
        for stroke in (1.2, 2.5)
    }
    report("Text: CPSNR in dB", {name: partial(mean_cpsnr, page, None) for name, page in pages.items()}, OURS)
    greens = {"green": partial(ripple, [1]), "red or blue": partial(ripple, [0, 2])}
    report("Greens 3% apart: ripple on flat grey, in per cent", greens, OURS)

    pictures = [picture for picture in map(read_picture, find_pictures(arguments.pictures)) if picture.itemsize == 2]
    if pictures := [pictures[0][:128, :128]] if pictures and arguments.quick else pictures:
        variants = {
            "16 bits": None,
            "floats, 0 to 1": partial(other_scale, 1 / sensor.WHITE, "float32", 0),
            "12 bits": partial(other_scale, 4095 / sensor.WHITE, "uint16", 0),
            "8 bits": partial(other_scale, 255 / sensor.WHITE, "uint8", 0),
            "unknown black of 6%": partial(other_scale, 1 - BLACK / sensor.WHITE, "uint16", BLACK),
            "greens 3% apart": unequal_greens,
        }
        columns = {name: partial(mean_cpsnr, pictures, wrap) for name, wrap in variants.items()}
        report(f"{len(pictures)} sensor pictures, stored otherwise: CPSNR in dB", columns, OURS)


if __name__ == "__main__":
    main()
