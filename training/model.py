"""The network as PyTorch trains it."""

from itertools import pairwise

import torch

from training.examples import CORRECTIONS, FEATURES
from training.winograd import convolve


def initial_layers(width: int, depth: int) -> list[torch.Tensor]:
    """Random 3x3 weights for a first layer, `depth` residual ones and a last."""
    sizes = pairwise([FEATURES, *[width] * (depth + 1), CORRECTIONS])
    gains = [1.0, *[0.4] * depth, 0.02]
    layers = [gain * torch.randn(m, n, 3, 3) / (9 * n) ** 0.5 for (n, m), gain in zip(sizes, gains, strict=True)]
    return [layer.requires_grad_() for layer in layers]


def hidden_state(layers: list[torch.Tensor], examples: torch.Tensor) -> torch.Tensor:
    """What the last layer reads."""
    state = convolve(examples[..., :FEATURES], layers[0]).relu()
    for layer in layers[1:-1]:
        state = state + convolve(state, layer).relu()
    return state


def squared_errors(layers: list[torch.Tensor], examples: torch.Tensor) -> torch.Tensor:
    """Each example's mean squared error over all three colours, without its outermost cells."""
    errors = convolve(hidden_state(layers, examples), layers[-1]) - examples[..., FEATURES:]
    return errors[1:-1, 1:-1].square().mean(dim=(0, 1, 3)) * (2 / 3)
