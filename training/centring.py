"""Keep noise from leaving a fixed pattern.

Noise drives every ReLU above zero on average, so each site of a cell gains a small offset of its own. It hardly shows
in the loss, but it would survive the stacking of frames. The last layer is moved to cancel it, along the directions
in which the loss is flattest.
"""

import numpy as np
import torch

from mcstream.pipeline.methods import MC
from training.examples import examples
from training.model import hidden_state
from training.soap import Soap

FIELDS, SIDE = 96, 264
DAMPING = 1e-3


@torch.no_grad()
def centre(optimisers: list[Soap], start: MC) -> None:
    last, layers = optimisers[-1], [optimiser.layer for optimiser in optimisers]
    rng = np.random.default_rng(0)
    states = [hidden_state(layers, examples(_noisy_flats(rng), start)) for _ in range(FIELDS // 4)]
    means = torch.cat([state[8:-8, 8:-8].mean(dim=(0, 1)) for state in states]).repeat_interleave(9, dim=1).double()
    offsets = means.T @ means
    for weights, right, kept in zip(last.weights, last.right.double(), last.kept, strict=True):
        loss, penalty = right[kept][:, kept], offsets[kept][:, kept]
        loss += torch.diag(DAMPING * loss.diagonal())
        penalty *= loss.trace() / penalty.trace()
        weights[:, kept] = torch.linalg.solve(loss + penalty, loss @ weights[:, kept].double().T).T.float()


def _noisy_flats(rng: np.random.Generator) -> np.ndarray:
    """Four fields of shot noise, from grey to strongly coloured."""
    colours = np.exp(rng.normal(0, 0.6, (4, 1, 1, 3)) * rng.random((4, 1, 1, 1)))
    levels = np.exp(rng.uniform(np.log(3), np.log(100), (4, 1, 1, 1)))
    return np.float32(levels * colours + np.sqrt(colours) * rng.standard_normal((4, SIDE, SIDE, 3)))
