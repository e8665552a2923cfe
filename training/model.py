"""The network as PyTorch trains it, and its losses."""

import torch

from mcstream.quality.sensor import GAMMA
from training.examples import COLOURS, MISSING, Examples
from training.patches import BOX, MIRRORS
from training.winograd import convolve

TOE = 3e-4  # of white; keeps the slope of the display's curve finite at black
# The slope below black, where a display clips. A steep one teaches a network to brighten the dark side of an edge.
LEAK = 0.5
GOAL = 0.9  # of the squared error of `mc`, which is a lead of about 0.5 dB
NEGLIGIBLE = 2.0  # a squared error, as displayed
_BY_COLOUR = torch.eye(3)[COLOURS]
_BY_SITE = torch.eye(12)[[6 * y + 3 * x + colour for y, x, colour in MISSING]]


def counts(layers: list[torch.Tensor], examples: Examples) -> torch.Tensor:
    """Return the network's estimate of the missing samples, less black."""
    state = convolve(examples.features.permute(1, 2, 0, 3), layers[0]).relu()
    for layer in layers[1:-1]:
        state = state + convolve(state, layer).relu()
    value = torch.addcmul(examples.start, examples.slope, convolve(state, layers[-1]).permute(2, 0, 1, 3))
    return value * (value.abs() + 2 * examples.root) - examples.black


def squared_errors(estimate: torch.Tensor, examples: Examples) -> torch.Tensor:
    """Return each example's mean squared error as displayed from 0 to 255, without its outermost cells."""
    return _errors(estimate, examples)[:, 1:-1, 1:-1].square().mean(dim=(1, 2, 3)) * (2 / 3)


def lag(errors: torch.Tensor, examples: Examples) -> torch.Tensor:
    """Return how far each example's squared error is from being a little below that of `mc`, as a logarithm."""
    rivals = squared_errors(examples.rival, examples)
    return ((errors + NEGLIGIBLE) / (GOAL * rivals + NEGLIGIBLE)).log().relu()


def asymmetry(estimate: torch.Tensor, examples: Examples) -> torch.Tensor:
    """Return how far the errors on an edge and on its mirror images differ, as a share of the errors themselves."""
    count, cells = estimate.shape[:2]
    errors = (_errors(estimate, examples) @ _BY_SITE).reshape(count, cells, cells, 2, 2, 3)
    pictures = errors.transpose(2, 3).reshape(count, 2 * cells, 2 * cells, 3)[:, 2:-1, 2:-1]  # from red to red
    alike = torch.stack([picture.flip(axes) for picture, axes in zip(pictures, MIRRORS, strict=True)])
    return ((alike - alike.mean(dim=0)).square().mean() / (alike.square().mean() + 0.005) + 1e-4).sqrt()


def _errors(estimate: torch.Tensor, examples: Examples) -> torch.Tensor:
    return 255 * (_displayed(estimate / examples.white) - _displayed(examples.truth / examples.white))


def _displayed(light: torch.Tensor) -> torch.Tensor:
    """Apply the display's curve, with a gentle line below black."""
    above = light.relu()
    return ((above + TOE).log() / GAMMA).exp() + (light - above) * LEAK


def flux_errors(estimate: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """Return about the relative error of each colour's flux in each box of one grid of stars."""

    def sums(values: torch.Tensor) -> torch.Tensor:
        return values[1:-1, 1:-1].reshape(3, BOX // 2, 3, BOX // 2, -1).sum(dim=(1, 3)) @ _BY_COLOUR

    return sums(estimate - truth) / (sums(truth - truth[0, 0]) * 4 / _BY_COLOUR.sum(dim=0))


def sky_errors(estimate: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """Return the relative error of the mean at each missing sample of a cell, on one flat field."""
    return estimate[1:-1, 1:-1].mean(dim=(0, 1)) / truth[0, 0] - 1


def fixed_pattern(estimate: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """Return the mean error at each missing sample of a cell over the noise, on a pair of flat fields."""
    errors = (estimate - truth)[:, 1:-1, 1:-1]
    return errors.mean(dim=(0, 1, 2)) / errors.detach().std(dim=(0, 1, 2)).max()
