"""One network, from random weights to a file that the package can load."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from mcstream.pipeline.methods import MC
from mcstream.quality.scenes import Picture, Sensor, linear
from training.centring import centre
from training.examples import batches, examples
from training.model import initial_layers, squared_errors
from training.patches import Mix, patches, recolour
from training.photographs import training_pictures, validation_pictures
from training.pruning import prune
from training.soap import Soap

GROUP = 4
WARM_UP = 200  # steps
REFRESH = 100  # steps between new eigenvectors, and between prunings
CHECKPOINT = 2000
PRUNING = 0.1, 0.6  # the shares of the run at which it begins and ends
FLOOR = 2.0  # Added to a patch's squared error before the logarithm, so that easy patches do not rule.


@dataclass(frozen=True)
class Schedule:
    start: MC
    mix: Mix
    width: int
    depth: int
    terms: int | None  # that pruning leaves; each costs one multiply-add a pixel
    steps: int
    batch: int
    rate: float
    centred: bool


def train(name: str, schedule: Schedule, work: Path, pause_file: Path | None) -> list[np.ndarray]:
    """Return the layers after the last step, going on from a checkpoint in `work` if there is one."""
    torch.manual_seed(0)
    layers = initial_layers(schedule.width, schedule.depth)
    optimisers = [Soap(layer, GROUP if schedule.terms else len(layer)) for layer in layers]
    checkpoint = work / f"{name}-{schedule.steps}.pt"
    if checkpoint.exists():
        for optimiser, state in zip(optimisers, torch.load(checkpoint), strict=True):
            vars(optimiser).update(state)
        layers = [optimiser.layer for optimiser in optimisers]
    done = optimisers[0].steps
    rng = np.random.default_rng([schedule.width, done])
    supply = batches(rng, patches(rng, training_pictures(work), schedule.mix), schedule.start, schedule.batch)
    validation = _validation_sets(validation_pictures(work), schedule.start)
    every_term, losses = sum(optimiser.kept.numel() for optimiser in optimisers), []

    for step in range(done + 1, schedule.steps + 1):
        while pause_file and pause_file.exists():
            time.sleep(1)
        loss = (squared_errors(layers, next(supply)) + FLOOR).log().mean()
        loss.backward()
        losses.append(loss.item())
        progress = step / schedule.steps
        if schedule.terms and step % REFRESH == 0:
            left = 1 - np.clip((progress - PRUNING[0]) / (PRUNING[1] - PRUNING[0]), 0, 1)
            prune(optimisers, round(schedule.terms * (every_term / schedule.terms) ** left**2))
        rate = schedule.rate * min(step / WARM_UP, 1) * (1 - progress)
        for optimiser in optimisers:
            optimiser.step(rate, refresh=step % REFRESH == 0 or (step < REFRESH and step.bit_count() == 1))
        if step % CHECKPOINT == 0 or step == schedule.steps:
            torch.save([vars(optimiser) for optimiser in optimisers], checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            scores = "  ".join(f"{kind} {_decibels(layers, pictures):.2f} dB" for kind, pictures in validation.items())
            minutes = time.process_time() / 60
            print(f"{name}  step {step}  {minutes:.1f} min  loss {np.mean(losses):.4f}  {scores}", flush=True)
            losses.clear()
    if schedule.centred:
        centre(optimisers, schedule.start)
    return [layer.detach().numpy() for layer in layers]


def _validation_sets(pictures: list[Picture], start: MC) -> dict[str, list[torch.Tensor]]:
    """Each picture in each style, flipped four ways."""
    styles = {
        "plain": lambda picture: picture,
        "pale": lambda picture: recolour(picture, 0.7, 1).round(),
        "vivid": lambda picture: recolour(picture, 1.7).round(),
        "linear": lambda picture: linear(picture) * np.float32(Sensor.gains),
    }

    def flipped(picture: Picture) -> np.ndarray:
        picture = picture[: len(picture) // 8 * 8, : picture.shape[1] // 8 * 8]
        return np.array([np.flip(picture, axes) for axes in ((), 0, 1, (0, 1))])

    return {kind: [examples(flipped(style(picture)), start) for picture in pictures] for kind, style in styles.items()}


@torch.no_grad()
def _decibels(layers: list[torch.Tensor], pictures: list[torch.Tensor]) -> float:
    return float(
        np.mean([10 * np.log10(255**2 / squared_errors(layers, picture).mean().item()) for picture in pictures])
    )
