"""Search for the defaults of `mc`, on crops of the training pictures: python -m training.tune_mc"""

import argparse
from pathlib import Path

import cma
import numpy as np
from scipy.ndimage import gaussian_filter

from mcstream import MC, bayer, demosaic
from mcstream.pipeline.methods import default_local_lam
from mcstream.quality import scenes
from mcstream.quality.scores import BORDER
from training.photographs import training_pictures

SIDE, CROPS = 96, 64
KINDS = {"pale": 0.7, "vivid": 0.25, "linear": 0.05}  # weights; the scores of the last two move far more
LONGER = (2, 4, 10)  # iterations; the defaults must suit users who ask for more than one

START = {"h": 0.3, "r1": 1.3, "r2": 0.07, "r3": 6, "r4": 60, "local_unit": 0.6, "delta": 0.1, "local_slope": 0.3}
START |= {"early": 40, "lasting": 1.5}  # the two terms of the default local lambda


def detailed_crops(folder: Path) -> np.ndarray:
    rng = np.random.default_rng(0)
    pictures = [picture for picture in training_pictures(folder) if min(picture.shape[:2]) >= SIDE]
    crops = []
    for index in rng.choice(len(pictures), CROPS, replace=False):
        picture = pictures[index]
        corners = rng.integers(0, np.array(picture.shape[:2]) - SIDE + 1, (6, 2))
        tries = (picture[y : y + SIDE, x : x + SIDE] for y, x in corners)
        crops.append(max(tries, key=lambda crop: abs(np.diff(crop, axis=0)).mean()))
    return np.array(crops, np.float32)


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


def parameters_at(point: np.ndarray) -> dict[str, float]:
    """The point holds the logarithms of the parameters over those of START."""
    values = {name: float(f"{start * np.exp(x):.2g}") for (name, start), x in zip(START.items(), point, strict=True)}
    return values | {name: min(values[name], 1) for name in ("delta", "local_slope")} | {"r2": max(values["r2"], 1e-3)}


def method_with(iterations: int, early: float, lasting: float, **parameters: float) -> MC:
    return MC(iterations=iterations, local_lam=default_local_lam(iterations, early, lasting), **parameters)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("training/work"))
    pictures = variants(detailed_crops(parser.parse_args().work))

    def merit(method: MC, every: int) -> float:
        return sum(weight * score(method, pictures[kind][::every]) for kind, weight in KINDS.items())

    def loss(point: np.ndarray) -> float:
        parameters = parameters_at(point)
        longer = np.mean([merit(method_with(count, **parameters), 8) for count in LONGER])
        return -merit(method_with(1, **parameters), 1) - longer / 2

    options = {"seed": 1, "maxfevals": 400, "bounds": [-4, 4], "verbose": -9}
    search = cma.CMAEvolutionStrategy(np.zeros(len(START)), 0.4, options).optimize(loss)
    print(best := parameters_at(search.result.xfavorite))
    for count in (0, 1, *LONGER, 30):
        method = method_with(count, **best)
        print(count, *(f"{kind} {score(method, truth):.2f} dB" for kind, truth in pictures.items()), sep="  ")


if __name__ == "__main__":
    main()
