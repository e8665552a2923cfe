"""A 3x3 convolution by Winograd's F(4x4, 3x3) (Lavin and Gray, 2016), with a quarter of the multiplications.

PyTorch has none for the processor, and training is bound by them. Tensors are (y, x, example, channel).
Legend: a square of 4x4 outputs is A' [(G g G') * (B' d B)] A, for weights g and the 6x6 inputs d.
"""

from collections.abc import Callable
from typing import Any

import numba
import torch
from numpy.lib.stride_tricks import as_strided
from torch.nn.functional import pad

from mcstream.kernels.jit import formula
from mcstream.kernels.vector import LANES, broadcast, floats, fma, load, store

_G = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_G_BOTH_WAYS = torch.kron(_G, _G)
_SCRATCH = torch.empty(3, 2**21 + 1024).numpy()


def convolve(values: torch.Tensor, layer: torch.Tensor) -> torch.Tensor:
    """As `conv2d` with a padding of 1. Sides and examples come in fours, and input channels in sixteens."""
    outputs, inputs = layer.shape[:2]
    weights = (_G_BOTH_WAYS @ layer.permute(2, 3, 1, 0).reshape(9, -1)).view(36, inputs, outputs)
    if outputs % LANES:
        return _Convolution.apply(values, pad(weights, (0, -outputs % LANES)))[..., :outputs]
    return _Convolution.apply(values, weights)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        padded = pad(values, (0, 0, 0, 0, 1, 1, 1, 1)).contiguous()
        context.save_for_backward(padded, weights)
        result = torch.empty(*values.shape[:3], weights.shape[2])
        _forward(padded.numpy(), weights.detach().numpy(), result.numpy(), _SCRATCH)
        return result

    @staticmethod
    def backward(context: Any, errors: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        padded, weights = context.saved_tensors
        to_padded, to_weights = torch.zeros_like(padded), torch.zeros_like(weights)
        tensors = padded, weights.mT.contiguous(), errors.contiguous(), to_padded, to_weights
        _backward(*(tensor.detach().numpy() for tensor in tensors), context.needs_input_grad[0], _SCRATCH)
        return to_padded[1:-1, 1:-1], to_weights


# Both go by rows of squares, so that the spectra stay in the cache.
@numba.njit
def _forward(padded: Any, weights: Any, result: Any, scratch: Any) -> None:
    inputs, outputs = _spectra(scratch[0], result, weights.shape[1]), _spectra(scratch[1], result, weights.shape[2])
    for y in range(0, len(result), 4):
        _b_transposed(_squares(padded, y, 6), _unfolded(inputs, result), scratch[2], False)
        _multiply(inputs, weights, outputs, False)
        _a_transposed(_unfolded(outputs, result), _squares(result, y, 4), scratch[2], False)


@numba.njit
def _backward(padded: Any, turned: Any, errors: Any, to_padded: Any, to_weights: Any, both: bool, scratch: Any) -> None:
    inputs, outputs = _spectra(scratch[0], errors, turned.shape[2]), _spectra(scratch[1], errors, turned.shape[1])
    for y in range(0, len(errors), 4):
        _b_transposed(_squares(padded, y, 6), _unfolded(inputs, errors), scratch[2], False)
        _a(_squares(errors, y, 4), _unfolded(outputs, errors), scratch[2], False)
        _multiply(inputs.transpose(0, 2, 1), outputs, to_weights, True)
        if both:
            _multiply(outputs, turned, inputs, False)
            _b(_unfolded(inputs, errors), _squares(to_padded, y, 6), scratch[2], True)


@formula
def _spectra(scratch: Any, like: Any, channels: int) -> Any:
    """Room for (frequency, square and example, channel), with a gap that keeps frequencies in different cache sets."""
    count = like.shape[1] // 4 * like.shape[2]
    assert 36 * (count * channels + LANES) <= len(scratch)
    return as_strided(scratch, (36, count, channels), (4 * (count * channels + LANES), 4 * channels, 4))


@formula
def _unfolded(spectra: Any, like: Any) -> Any:
    """The spectra in the layout of `_squares`."""
    step, lanes = spectra.strides[0], like.shape[2] * spectra.shape[2]
    return as_strided(spectra, (6, 6, like.shape[1] // 4, lanes), (6 * step, step, 4 * lanes, 4))


@formula
def _squares(values: Any, y: int, side: int) -> Any:
    """The squares whose first row is y, as (row, column, square, example and channel)."""
    down, across = values.strides[:2]
    return as_strided(values[y], (side, side, values.shape[1] // 4, across // 4), (down, across, 4 * across, 4))


@numba.njit
def _multiply(left: Any, right: Any, product: Any, add: bool) -> None:
    """`left @ right`, stored or added. Only `left` may be transposed."""
    (_, height, depth), width = left.shape, right.shape[2]
    down, across = left.strides[1] // 4, left.strides[2] // 4
    for frequency in range(36):
        a = floats(left.ctypes.data + frequency * left.strides[0])
        b = floats(right.ctypes.data + frequency * right.strides[0])
        c = floats(product.ctypes.data + frequency * product.strides[0])
        for row in range(0, height, 4):
            for column in range(0, width, LANES):
                at = row * width + column
                p, q, r, s = _four(c, at, width) if add else (broadcast(0), broadcast(0), broadcast(0), broadcast(0))
                for k in range(depth):
                    i, v = row * down + k * across, load(b, k * width + column)
                    p, q = fma(a[i], v, p), fma(a[i + down], v, q)
                    r, s = fma(a[i + 2 * down], v, r), fma(a[i + 3 * down], v, s)
                for k, total in enumerate((p, q, r, s)):
                    store(c, at + k * width, total)


def _both_ways(line: Callable[..., Any]) -> Any:
    """Turn a transform of a line into one of every square, which is stored in the target or added to it."""
    line = formula(line)

    @numba.njit
    def transform(source: Any, target: Any, scratch: Any, add: bool) -> None:
        halfway = floats(scratch.ctypes.data)
        (source_row, source_column), (target_row, target_column) = source.strides[:2], target.strides[:2]
        for square in range(source.shape[2]):
            for lane in range(0, source.shape[3], LANES):
                first = source.ctypes.data + square * source.strides[2] + 4 * lane
                for column in range(source.shape[1]):
                    for row, value in enumerate(line(floats(first + column * source_column), 0, source_row // 4)):
                        store(halfway, (6 * row + column) * LANES, value)
                first = target.ctypes.data + square * target.strides[2] + 4 * lane
                for row in range(target.shape[0]):
                    for column, value in enumerate(line(halfway, 6 * row * LANES, LANES)):
                        at = floats(first + row * target_row + column * target_column)
                        store(at, 0, value + load(at, 0) if add else value)

    return transform


@formula
def _four(values: Any, at: int, step: int) -> Any:
    return load(values, at), load(values, at + step), load(values, at + 2 * step), load(values, at + 3 * step)


@formula
def _six(values: Any, at: int, step: int) -> Any:
    return (*_four(values, at, step), load(values, at + 4 * step), load(values, at + 5 * step))


@_both_ways
def _b_transposed(values: Any, at: int, step: int) -> Any:
    a, b, c, d, e, f = _six(values, at, step)
    p, q, r, s = e - 4 * c, d - 4 * b, e - c, 2 * (d - b)
    return 4 * (a - c) + r, p + q, p - q, r + s, r - s, (f - d) - 2 * s


@_both_ways
def _b(values: Any, at: int, step: int) -> Any:
    a, b, c, d, e, f = _six(values, at, step)
    p, q, r, s = b + c, b - c, d + e, 2 * (d - e)
    return 4 * a, 4 * (f - q) - s, -5 * a - 4 * p - r, q + s - 5 * f, a + p + r, f


@_both_ways
def _a_transposed(values: Any, at: int, step: int) -> Any:
    a, b, c, d, e, f = _six(values, at, step)
    p, q, r, s = b + c, b - c, d + e, d - e
    return a + p + r, q + 2 * s, p + 4 * r, q + 8 * s + f


@_both_ways
def _a(values: Any, at: int, step: int) -> Any:
    a, b, c, d = _four(values, at, step)
    p, q, r, s = a + c, b + d, a + 4 * c, 2 * b + 8 * d
    return a, p + q, p - q, r + s, r - s, d
