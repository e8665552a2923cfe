"""The network as PyTorch trains it, and its losses."""

import torch

from mcstream.quality.sensor import GAMMA
from training.examples import COLOURS, Examples
from training.patches import BOX
from training.winograd import convolve

TOE = 3e-4  # of white; keeps the slope of the display's curve finite at black
_BY_COLOUR = torch.eye(3)[COLOURS]


def counts(layers: list[torch.Tensor], examples: Examples) -> torch.Tensor:
    """Return the network's estimate of the missing samples, less black."""
    state = convolve(examples.features.permute(1, 2, 0, 3), layers[0]).relu()
    for layer in layers[1:-1]:
        state = state + convolve(state, layer).relu()
    value = torch.addcmul(examples.start, examples.slope, convolve(state, layers[-1]).permute(2, 0, 1, 3))
    return value * (value.abs() + 2 * examples.root) - examples.black


def squared_errors(estimate: torch.Tensor, examples: Examples) -> torch.Tensor:
    """Return each example's mean squared error as displayed from 0 to 255, without its outermost cells."""
    errors = _displayed(estimate / examples.white) - _displayed(examples.truth / examples.white)
    return errors[:, 1:-1, 1:-1].square().mean(dim=(1, 2, 3)) * (255**2 * 2 / 3)


def _displayed(light: torch.Tensor) -> torch.Tensor:
    """Apply the display's curve, with a straight line below black."""
    above = light.relu()
    return ((above + TOE).log() / GAMMA).exp() + (light - above) * (TOE ** (1 / GAMMA - 1) / GAMMA)


def flux_errors(estimate: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """Return about the relative error of each colour's flux in each box of one grid of stars."""

    def sums(values: torch.Tensor) -> torch.Tensor:
        return values[1:-1, 1:-1].reshape(3, BOX // 2, 3, BOX // 2, -1).sum(dim=(1, 3)) @ _BY_COLOUR

    return sums(estimate - truth) / (sums(truth - truth[0, 0]) * 4 / _BY_COLOUR.sum(dim=0))


def sky_errors(estimate: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """Return the relative error of the mean at each missing sample of a cell, on one flat field."""
    return estimate[1:-1, 1:-1].mean(dim=(0, 1)) / truth[0, 0] - 1
