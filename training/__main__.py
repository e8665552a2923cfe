"""Remake the weights of mc-plus and mc-max, on one core. Run it again after an interruption, and it goes on."""

import argparse
from pathlib import Path

import cv2
import numpy as np
import torch

from mcstream.pipeline.learned import MCMax, MCPlus
from mcstream.pipeline.methods import MC
from training.patches import Mix
from training.train import Schedule, train

SCHEDULES = {
    "mc-plus": Schedule(
        start=MC(iterations=0, **MCPlus.start._asdict()),
        mix=Mix(photograph=0.72, collage=0.22, stars=0.03, text=0.03, linear=0.18),
        width=16,
        depth=4,
        terms=1040,
        steps=60_000,
        batch=8,
        rate=4e-3,
        centred=True,
    ),
    "mc-max": Schedule(
        start=MC(iterations=0, **MCMax.start._asdict()),
        mix=Mix(photograph=0.73, collage=0.22, stars=0.035, text=0.015, linear=0.14),
        width=32,
        depth=6,
        terms=None,
        steps=64_000,
        batch=8,
        rate=3e-3,
        centred=False,  # it would even out grey fields at the cost of saturated ones
    ),
}
ROOT = Path(__file__).parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--only", choices=SCHEDULES, help="train one method")
    parser.add_argument("--work", type=Path, default=ROOT / "training/work", help="for pictures and checkpoints")
    parser.add_argument("--output", type=Path, default=ROOT / "mcstream/weights", help="for the weights")
    parser.add_argument("--pause-file", type=Path, help="wait for as long as this file exists")
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in [arguments.only] if arguments.only else SCHEDULES:
        layers = train(name, SCHEDULES[name], arguments.work, arguments.pause_file)
        np.savez_compressed(arguments.output / f"{name}.npz", *layers)


if __name__ == "__main__":
    main()
