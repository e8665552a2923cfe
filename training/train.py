"""One network, from the weights of the display tone to those of the sensor tone."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from mcstream.model.pattern import Pattern
from mcstream.pipeline.methods.learned import weights
from mcstream.quality import sensor
from training import patches
from training.examples import Examples, Pool, examples, joined
from training.model import asymmetry, counts, fixed_pattern, flux_errors, lag, sky_errors, squared_errors
from training.photographs import pictures, validation_crops
from training.pruning import prune
from training.soap import Soap

BATCH = 8
GROUP = 4
WARM_UP = 200  # steps
REFRESH = 100  # steps between new eigenvectors, and between prunings
CHECKPOINT = 1000
PRUNING = 0.1, 0.55  # the shares of the run at which it begins and ends
FLOOR = 6.0  # Added to a patch's squared error before the logarithm, so that easy patches do not rule.
SKY, PATTERN, LAG = 0.3, 0.3, 0.7  # the weights of those terms, where a patch has 1


@dataclass(frozen=True)
class Schedule:
    terms: int | None  # that pruning leaves; each costs one multiply-add a pixel
    steps: int
    rate: float
    mirror: float  # the weight of symmetry, which a pruned network finds harder to learn
    flux: float  # the weight of the flux of stars
    minutes: float | None = None  # if given, the run is fitted to this time in place of the steps
    is_further: bool = False  # start from the sensor weights, whose pruned terms may grow back


def train(name: str, schedule: Schedule, work: Path, pause_file: Path | None) -> list[np.ndarray]:
    """Return the layers after the last step, going on from a checkpoint in `work` if there is one."""
    clock, optimisers = time.monotonic(), _start(name, schedule)
    checkpoint, progress = work / f"{name}{'-further' * schedule.is_further}.pt", 0.0
    if checkpoint.exists():
        progress, states = torch.load(checkpoint)
        for optimiser, state in zip(optimisers, states, strict=True):
            vars(optimiser).update(state)
    layers, step = [optimiser.layer for optimiser in optimisers], optimisers[0].steps
    rng = np.random.default_rng([len(layers), step, schedule.is_further])
    lessons, validation = _Lessons(rng, work), _validation_sets(work)
    every_term, losses = sum(optimiser.kept.numel() for optimiser in optimisers), []

    _report(f"{name}  step {step}", layers, validation)
    while progress < 1:
        while pause_file and pause_file.exists():
            time.sleep(1)
            clock = time.monotonic()
        step += 1
        loss = lessons.loss(layers, step, schedule)
        loss.backward()
        losses.append(loss.item())
        if schedule.terms and step % REFRESH == 0:
            left = 1 - np.clip((progress - PRUNING[0]) / (PRUNING[1] - PRUNING[0]), 0, 1)
            prune(optimisers, round(schedule.terms * (every_term / schedule.terms) ** left**2))
        rate = schedule.rate * min(step / WARM_UP, 1) * (1 - progress)
        for optimiser in optimisers:
            optimiser.step(rate, refresh=step % REFRESH == 0 or (step < REFRESH and step.bit_count() == 1))
        began, clock = clock, time.monotonic()
        progress += (clock - began) / 60 / schedule.minutes if schedule.minutes else 1 / schedule.steps
        if step % CHECKPOINT == 0 or progress >= 1:
            torch.save((progress, [vars(optimiser) for optimiser in optimisers]), checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            spent = f"{time.process_time() / 60:.1f} processor minutes"
            _report(f"{name}  step {step}  {progress:.0%}  {spent}  loss {np.mean(losses):.4f}", layers, validation)
            losses.clear()
    return [layer.detach().numpy() for layer in layers]


def _start(name: str, schedule: Schedule) -> list[Soap]:
    layers = [torch.tensor(layer) for layer in weights(f"{name}-sensor" if schedule.is_further else name).layers]
    optimisers = [Soap(layer.requires_grad_(), GROUP if schedule.terms else len(layer)) for layer in layers]
    if not schedule.is_further:
        layers[0].detach()[:, 12:14] = 0  # the two features that the tones do not share
    return optimisers


class _Lessons:
    """The batches. Beside scenes they have in turn flat fields, a mirrored edge, and stars with a faint sky."""

    def __init__(self, rng: np.random.Generator, work: Path) -> None:
        self.scenes = Pool(rng, patches.exposures(rng, pictures(work, "photographs"), pictures(work, "collages")), 3072)
        self.edges = Pool(rng, patches.mirrored_edges(rng), 256, together=4)
        self.flats = Pool(rng, patches.flat_fields(rng), 256, together=2)
        self.stars, self.skies = Pool(rng, patches.star_grids(rng), 128), Pool(rng, patches.faint_skies(rng), 128)

    def loss(self, layers: list[torch.Tensor], step: int, schedule: Schedule) -> torch.Tensor:
        special = [pool.draw(1) for pool in [[self.flats], [self.edges], [self.stars, self.skies]][step % 3]]
        batch = joined([*special, self.scenes.draw(BATCH - sum(len(each.truth) for each in special))])
        estimate = counts(layers, batch)
        errors = squared_errors(estimate, batch)
        losses = (errors + FLOOR).log() + LAG * lag(errors, batch)
        if step % 3 == 1:
            mirror = asymmetry(estimate[:4], special[0])
            return (losses[4:].sum() + losses[:4].mean() + schedule.mirror * mirror) / BATCH
        if step % 3 == 2:
            flux = (flux_errors(estimate[0], batch.truth[0]) / 0.015).square().mean().log1p()
            sky = (sky_errors(estimate[1], batch.truth[1]) / 0.015).square().mean().log1p()
            return (losses[2:].sum() + losses[:2].mean() + schedule.flux * flux + SKY * sky) / BATCH
        pattern = (fixed_pattern(estimate[:2], batch.truth[:2]) / 0.015).square().mean().log1p()
        return (losses[2:].sum() + losses[:2].mean() + PATTERN * pattern) / BATCH


def _validation_sets(work: Path) -> dict[str, Examples]:
    truths = np.float32(validation_crops(work, patches.SIDE, 8) * patches.WHITE)
    clean = Pattern("RGGB").sample(truths)
    return {
        kind: examples([patches.Exposure(*pair, sensor.GAINS) for pair in zip(mosaics, truths, strict=True)])
        for kind, mosaics in {"clean": clean, "noisy": sensor.with_shot_noise(clean, patches.WHITE)}.items()
    }


def _report(title: str, layers: list[torch.Tensor], validation: dict[str, Examples]) -> None:
    print(
        title, *(f"{kind} {_decibels(layers, each):.2f} dB" for kind, each in validation.items()), sep="  ", flush=True
    )


@torch.no_grad()
def _decibels(layers: list[torch.Tensor], crops: Examples) -> float:
    batches = map(crops.take, np.arange(len(crops.truth)).reshape(-1, BATCH))
    errors = torch.stack([squared_errors(counts(layers, batch), batch).mean() for batch in batches])
    return float((10 * (255**2 / errors).log10()).mean())
