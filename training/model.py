"""The network as PyTorch trains it."""

from itertools import pairwise

import torch
from torch.nn.functional import conv2d

from training.examples import CORRECTIONS, FEATURES


def initial_layers(width: int, depth: int) -> list[torch.Tensor]:
    """Random 3x3 weights for a first layer, `depth` residual ones and a last."""
    sizes = pairwise([FEATURES, *[width] * (depth + 1), CORRECTIONS])
    gains = [1.0, *[0.4] * depth, 0.02]
    layers = [gain * torch.randn(m, n, 3, 3) / (9 * n) ** 0.5 for (n, m), gain in zip(sizes, gains, strict=True)]
    return [layer.requires_grad_() for layer in layers]


def squared_errors(layers: list[torch.Tensor], examples: torch.Tensor) -> torch.Tensor:
    """Each example's mean squared error over all three colours, without its outermost cells."""
    first, *hidden, last = (layer.to(torch.bfloat16, memory_format=torch.channels_last) for layer in layers)
    features = examples[:, :FEATURES].to(torch.bfloat16, memory_format=torch.channels_last)
    state = conv2d(features, first, padding=1).relu_()
    for layer in hidden:
        state = state + conv2d(state, layer, padding=1).relu_()
    errors = conv2d(state, last).float() - examples[:, FEATURES:, 1:-1, 1:-1]
    return errors.square().mean(dim=(1, 2, 3)) * (2 / 3)
