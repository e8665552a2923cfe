"""Remake the sensor weights of mc-plus and mc-max, on one core. Run it again after an interruption, and it goes on."""

import argparse
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import torch

from training.train import Schedule, train

SCHEDULES = {
    "mc-plus": Schedule(terms=1000, steps=100_000, rate=3e-3, mirror=3, flux=1.5),
    "mc-max": Schedule(terms=None, steps=60_000, rate=2e-3, mirror=2, flux=4),
}
FURTHER_RATE = 0.4  # of the rate; weights that are trained already would lose more than a short run wins back
ROOT = Path(__file__).parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--only", choices=SCHEDULES, help="train one method")
    parser.add_argument("--work", type=Path, default=ROOT / "training/work", help="for pictures and checkpoints")
    parser.add_argument("--output", type=Path, default=ROOT / "mcstream/weights", help="for the weights")
    parser.add_argument("--pause-file", type=Path, help="wait for as long as this file exists")
    parser.add_argument("--minutes", type=float, help="train each for this long, whatever the number of steps")
    parser.add_argument("--further", action="store_true", help="go on from the sensor weights, not the display ones")
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    for folder in arguments.work, arguments.output:
        folder.mkdir(parents=True, exist_ok=True)
    for name in [arguments.only] if arguments.only else SCHEDULES:
        schedule = replace(SCHEDULES[name], minutes=arguments.minutes, is_further=arguments.further)
        if arguments.further:
            schedule = replace(schedule, rate=FURTHER_RATE * schedule.rate)
        layers = train(name, schedule, arguments.work, arguments.pause_file)
        np.savez_compressed(arguments.output / f"{name}-sensor.npz", *layers)


if __name__ == "__main__":
    main()
