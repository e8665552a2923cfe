"""Search for the defaults of `mc`, on crops of the training pictures: python -m training.tune_mc"""

import argparse
from pathlib import Path

import cma
import numpy as np
from scipy.ndimage import gaussian_filter

from mcstream import MC, bayer, demosaic
from mcstream.quality import scenes
from mcstream.quality.scores import BORDER
from training.photographs import training_pictures

SIDE, CROPS = 128, 64
LONG_RUN = 10  # iterations; the defaults must suit users who ask for more, so this many are scored too

START = {"h": 0.3, "r1": 1.4, "r2": 0.46, "r3": 1.5, "r4": 9, "local_lam": 20, "local_unit": 1, "delta": 0.2}


def detailed_crops(folder: Path) -> np.ndarray:
    rng = np.random.default_rng(0)
    pictures = [picture for picture in training_pictures(folder) if min(picture.shape[:2]) >= SIDE]
    crops = []
    for index in rng.choice(len(pictures), CROPS, replace=False):
        picture = pictures[index]
        corners = rng.integers(0, np.array(picture.shape[:2]) - SIDE + 1, (6, 2))
        tries = (picture[y : y + SIDE, x : x + SIDE] for y, x in corners)
        crops.append(max(tries, key=lambda crop: abs(np.diff(crop, axis=0)).mean()))
    return np.array(crops)


def variants(crops: np.ndarray) -> dict[str, np.ndarray]:
    """Methods trade pictures with fine detail and smooth colour against those with sharp colour, so both count."""
    grey = crops.mean(axis=-1, keepdims=True)
    pale, vivid = grey + gaussian_filter(crops - grey, (0, 1, 1, 0)), grey + 1.6 * (crops - grey)
    return {
        "pale": pale.clip(0, 255).round(),
        "vivid": vivid.clip(0, 255).round(),
        "linear": scenes.linear(crops) * np.float32(scenes.Sensor.gains),
    }


def score(method: MC, truth: np.ndarray) -> float:
    rgb = demosaic(bayer.sample(truth, "RGGB"), "RGGB", method=method, workers=1).clip(0, 255)
    error = (rgb - truth)[:, BORDER:-BORDER, BORDER:-BORDER]
    return float(np.mean(10 * np.log10(255**2 / (np.square(error).mean(axis=(1, 2, 3)) + 1 / 12))))


def method_at(point: np.ndarray, iterations: int) -> MC:
    """The point holds the logarithms of the parameters over those of START."""
    parameters = {name: float(f"{value:.2g}") for name, value in zip(START, np.exp(point) * [*START.values()])}  # noqa: B905
    return MC(iterations=iterations, **{**parameters, "delta": min(parameters["delta"], 1)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("training/work"))
    parser.add_argument("--iterations", type=int, default=MC().iterations)
    parser.add_argument("--trials", type=int, default=500)
    arguments = parser.parse_args()
    pictures = variants(detailed_crops(arguments.work))

    def loss(point: np.ndarray) -> float:
        short = sum(score(method_at(point, arguments.iterations), truth) for truth in pictures.values())
        return -short - sum(score(method_at(point, LONG_RUN), truth[::4]) for truth in pictures.values()) / 4

    options = {"seed": 1, "maxfevals": arguments.trials, "bounds": [-4, 4], "verbose": -9}
    search = cma.CMAEvolutionStrategy(np.zeros(len(START)), 0.7, options).optimize(loss)
    best = method_at(search.result.xfavorite, arguments.iterations)
    print(best, *(f"{name}: {score(best, truth):.2f} dB" for name, truth in pictures.items()), sep="\n")


if __name__ == "__main__":
    main()
