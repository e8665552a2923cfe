"""Every method on what instruments give: linear and noisy pictures, stars, text and flat areas.

The photographs are those that you name, such as the Kodak and McMaster sets; the rest is generated.
"""

import argparse
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
from measure import markdown

from mcstream.pipeline.methods import METHODS
from mcstream.quality import scenes
from mcstream.quality.evaluation import find_pictures
from mcstream.quality.scores import BORDER, cpsnr, restored
from mcstream.readers import open_rgb

LEARNED = "mc-plus", "mc-max"
CLEAN, NOISY = scenes.Sensor(), scenes.Sensor(full_well=4000)
SENSORS = {"clean": CLEAN, "shot noise": NOISY}
WIDTHS = 1.8, 2.5, 4.0  # of stars at half their height, in pixels

Column = Callable[[str], float]  # a method's figure


def sensed(counts: np.ndarray, method: str) -> np.ndarray:
    return restored(counts, method, white=CLEAN.white)


def linear_decibels(pictures: list[np.ndarray], method: str) -> float:
    return float(np.mean([cpsnr(sensed(counts, method), counts, CLEAN.white - CLEAN.black) for counts in pictures]))


def text_decibels(pages: list[np.ndarray], method: str) -> float:
    return float(np.mean([cpsnr(restored(page, method), page) for page in pages]))


def flux_error(fields: list[scenes.StarField], sensor: scenes.Sensor, method: str) -> float:
    """The root mean square over stars and colours, in per cent, against a sensor that measures every colour."""
    errors = []
    for field in fields:
        counts = sensor.expose(field.picture)
        errors.append(field.fluxes(sensed(counts, method)) / field.fluxes(counts) - 1)
    return 100 * float(np.sqrt(np.mean(np.square(errors))))


def fixed_pattern(counts: np.ndarray, method: str) -> float:
    """The most that a colour's mean differs between the four sites of a cell, in counts."""
    inner = sensed(counts, method)[BORDER:-BORDER, BORDER:-BORDER]
    return float(np.ptp([inner[y::2, x::2].mean(axis=(0, 1)) for y, x in np.ndindex(2, 2)], axis=0).max())


def exposures(lights: Iterable[np.ndarray], sensor: scenes.Sensor) -> list[np.ndarray]:
    return [sensor.expose(light, seed) for seed, light in enumerate(lights)]


def report(title: str, columns: Mapping[str, Column], target: str) -> None:
    figures = {method: np.array([column(method) for column in columns.values()]) for method in METHODS}
    rows = [[f"`{method}`", *(f"{figure:.2f}" for figure in row)] for method, row in figures.items()]
    for method in LEARNED:
        rows.append([f"`{method}` less `mc` ({target})", *(f"{gap:+.2f}" for gap in figures[method] - figures["mc"])])
    print(f"### {title}\n\n{markdown(['Method', *columns], rows)}\n", flush=True)


def read(file: str) -> np.ndarray:
    pixels, _ = open_rgb(file)
    return pixels[(slice(None),) * len(pixels.shape)].reshape(pixels.shape[-3:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", nargs="*", help="8-bit photographs, or folders of them")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    size, seeds = (192, range(1)) if arguments.quick else (384, range(3))

    if files := find_pictures(arguments.pictures)[: 2 if arguments.quick else None]:
        lights = [scenes.linear(read(file)) for file in files]
        columns = {name: partial(linear_decibels, exposures(lights, sensor)) for name, sensor in SENSORS.items()}
        report(f"{len(files)} photographs, linear and unbalanced: CPSNR in dB", columns, "target +0.5")

    skies = {
        f"{width} px, {name}": ([scenes.stars(size, fwhm=width, seed=seed) for seed in seeds], sensor)
        for name, sensor in SENSORS.items()
        for width in WIDTHS
    }
    columns = {
        name: partial(linear_decibels, exposures((field.picture for field in fields), sensor))
        for name, (fields, sensor) in skies.items()
    }
    report("Stars: CPSNR in dB", columns, "target 0 or more")
    columns = {name: partial(flux_error, *sky) for name, sky in skies.items()}
    report("Stars: aperture-flux error in per cent", columns, "target 0 or less")

    columns = {
        f"{stroke} px, {ink}": partial(
            text_decibels,
            [np.uint8(scenes.text(size, stroke=stroke, coloured=ink != "black", seed=seed).round()) for seed in seeds],
        )
        for ink in ("black", "coloured")
        for stroke in (1.2, 2.5)
    }
    report("Text: CPSNR in dB", columns, "target 0 or more")

    flat = np.full((2 * size, 2 * size, 3), 100)
    columns = {name: partial(fixed_pattern, sensor.expose(flat)) for name, sensor in SENSORS.items()}
    noise = NOISY.expose(flat)[..., 1].std()
    report(f"A flat area: fixed pattern in counts (the shot noise is {noise:.0f})", columns, "target 0")


if __name__ == "__main__":
    main()
