"""Every method beside its peers, in speed and in quality. It draws the chart of one against the other."""

import argparse
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
from chart import draw
from measure import best_times, markdown
from peers import PEERS, Call

from mcstream import MC, bayer, demosaic
from mcstream.pipeline.methods import METHODS
from mcstream.quality.poster import PERIOD, WHITE, poster
from mcstream.quality.scores import Score, compare

TARGETS = {"gbtf": 15, "mc": 5.3, "mc-plus": 2.2, "mc-max": 0.15}  # times the speed of LibRaw AHD
SLOW = "mc-max", "LibRaw DCB", "LibRaw DHT", "Malvar", "Menon"  # timed in fewer rounds

STAGES = {
    "stages 1 and 3": MC(iterations=0, delta=1, local_slope=0),
    "and the variational stage": MC(delta=1, local_slope=0),
    "and equation 10": MC(local_slope=0),
    "and the local slope: mc": MC(),
    "mc without the variational stage": MC(iterations=0),
    **{f"mc with {count} iterations": MC(iterations=count) for count in (3, 10)},
}


def ours(method: str | MC, mosaic: np.ndarray, workers: int = 1) -> Call:
    white = WHITE if mosaic.dtype == np.uint16 else None
    return partial(demosaic, mosaic, "RGGB", method=method, white_level=white, workers=workers)


ENTRANTS = {**{name: partial(ours, name) for name in METHODS}, **PEERS}


def speeds(mosaic: np.ndarray) -> dict[str, float]:
    """Megapixels a second."""
    calls = {name: entrant(mosaic) for name, entrant in ENTRANTS.items()}
    calls |= {f"{name}, two threads": ours(name, mosaic, workers=2) for name in TARGETS}
    for name in METHODS:
        ours(name, mosaic[:8, :8])()
    slow = {name: calls.pop(name) for name in list(calls) if name.startswith(SLOW)}
    seconds = best_times(calls, rounds=7) | best_times(slow, rounds=2)
    return {name: mosaic.size / 1e6 / time for name, time in seconds.items()}


def mean_score(entrant: partial, pictures: list[np.ndarray]) -> Score:
    results = (np.rint(entrant(bayer.sample(picture, "RGGB"))().clip(0, 255)) for picture in pictures)
    return Score(*np.mean([compare(*pair) for pair in zip(results, pictures, strict=True)], axis=0))


def quality_table(entrants: dict, sets: dict[str, list[np.ndarray]]) -> tuple[str, dict[str, dict[str, Score]]]:
    scores = {name: {key: mean_score(entrant, sets[key]) for key in sets} for name, entrant in entrants.items()}
    header = ["", *(f"{key} {measure}" for key in sets for measure in ("CPSNR", "S-CIELAB"))]
    rows = [
        [name, *(cell for score in each.values() for cell in (f"{score.cpsnr:.2f}", f"{score.scielab:.3f}"))]
        for name, each in scores.items()
    ]
    return markdown(header, rows), scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pictures", nargs="*", type=Path, default=[], help="folders of 8-bit RGB pictures")
    parser.add_argument("--chart", type=Path, default=Path("build/benchmarks/quality-and-speed.png"))
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()

    height, width = (300, 400) if arguments.quick else (3000, 4000)
    speed = speeds(bayer.sample(poster(slice(0, height), slice(0, width)), "RGGB"))
    relative = {name: speed[name] / speed["LibRaw AHD"] for name in ENTRANTS}
    doubled = {name: f"{speed[f'{name}, two threads'] / speed[name]:.2f}" for name in TARGETS}
    rows = [
        [name, f"{speed[name]:.1f}", f"{relative[name]:.3g}", TARGETS.get(name, ""), doubled.get(name, "")]
        for name in sorted(ENTRANTS, key=speed.get, reverse=True)
    ]
    print(markdown(["", "MP/s, one thread", "LibRaw AHD = 1", "target", "two threads (target 1.8)"], rows), end="\n\n")

    sets = {
        folder.name: [imagecodecs.imread(file) for file in sorted(folder.iterdir())[: 1 if arguments.quick else None]]
        for folder in arguments.pictures
    } or {"generated scene": [(poster(slice(0, PERIOD), slice(0, PERIOD)) >> 4).astype(np.uint8)]}
    table, scores = quality_table(ENTRANTS, sets)
    print(table, quality_table({name: partial(ours, stage) for name, stage in STAGES.items()}, sets)[0], sep="\n\n")
    cpsnr = {name: np.mean([score.cpsnr for score in each.values()]) for name, each in scores.items()}
    draw(arguments.chart, relative, cpsnr, set(METHODS), " and ".join(sets))


if __name__ == "__main__":
    main()
