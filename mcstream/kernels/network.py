"""A small convolutional network on rows of Bayer cells. Each layer keeps only its last three rows, in a ring.

A layer is a list of terms, so that pruned weights cost nothing. A term is one input channel at one of nine places,
with its weights towards a group of four output channels. A vector's lanes are neighbouring cells.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.core.registry import cpu_target

from mcstream.kernels.jit import formula, stage
from mcstream.kernels.vector import LANES, Vector, broadcast, floats, fma, load, maximum, store

GROUP = 4
CELLS = 224  # the most in a row; a multiple of two vectors
CHANNEL = CELLS + LANES  # floats; an odd number of cache lines, so channels fall in different sets

# Eight sums must be under way to keep the multipliers busy. Where a vector is one register, that takes two.
PAIRED = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]

Sums = tuple[Vector, Vector, Vector, Vector]


class Network(NamedTuple):
    """Layer i reads ring i and writes ring i + 1. All but the last end in a ReLU; the inner ones add their input."""

    first_groups: np.ndarray  # of each layer, then the number of groups
    first_terms: np.ndarray  # of each group, likewise
    weights: np.ndarray  # (term, output)
    places: np.ndarray  # (row modulo 3, term): where in its ring a term reads, counted from the slack before the ring
    row_bytes: int


def pack(layers: Sequence[np.ndarray]) -> Network:
    """Lay out weights (output, input, 3, 3), less the terms that are zero."""
    row = CHANNEL * max(max(layer.shape[:2]) for layer in layers)
    groups = [group for layer in layers for group in np.split(layer, len(layer) // GROUP)]
    kept = [group.any(axis=0) for group in groups]
    channel, dy, dx = np.concatenate([np.argwhere(mask) for mask in kept]).T
    places = [LANES + (y + dy - 1) % 3 * row + channel * CHANNEL + dx - 1 for y in range(3)]
    weights = np.concatenate([group[:, mask].T for group, mask in zip(groups, kept, strict=True)])
    return Network(
        np.cumsum([0, *(len(layer) // GROUP for layer in layers)]),
        np.cumsum([0, *(mask.sum() for mask in kept)]).astype(np.uint32),
        np.ascontiguousarray(weights, np.float32),
        np.array(places, np.uint32),
        4 * row,
    )


@formula
def depth(network: Network) -> int:
    return len(network.first_groups) - 1


def ring_bytes(network: Network) -> int:
    return 3 * len(network.first_groups) * network.row_bytes + 4 * LANES


@formula
def ring_row(network: Network, rings: int, ring: int, y: int) -> Any:
    """Cell x of a channel is at `channel * CHANNEL + x`."""
    return floats(rings + 4 * LANES + (3 * ring + y % 3) * network.row_bytes)


@stage
def convolve_row(network: Network, rings: int, layer: int, y: int, cells: int) -> None:
    """Compute row y of a layer, from rows y - 1 to y + 1 of its input."""
    source, target = ring_row(network, rings, layer, y), ring_row(network, rings, layer + 1, y)
    weights, places = floats(network.weights.ctypes.data), network.places[y % 3]
    first, last = network.first_groups[layer], network.first_groups[layer + 1]
    rectified, residual = layer < depth(network) - 1, 0 < layer < depth(network) - 1
    zero = broadcast(0)
    for x in range(0, cells, 2 * LANES if PAIRED else LANES):
        ring = floats(rings + 3 * layer * network.row_bytes + 4 * x)
        for group in range(first, last):
            terms = range(np.uint64(network.first_terms[group]), np.uint64(network.first_terms[group + 1]))
            at = (group - first) * GROUP * CHANNEL + x
            left = right = zero, zero, zero, zero
            if PAIRED:
                for term in terms:
                    left = _add_term(left, weights, term, load(ring, places[term]))
                    right = _add_term(right, weights, term, load(ring, places[term] + LANES))
                _activate(right, source, target, at + LANES, rectified, residual)
            else:
                for term in terms:
                    left = _add_term(left, weights, term, load(ring, places[term]))
            _activate(left, source, target, at, rectified, residual)


@formula
def _add_term(sums: Sums, weights: Any, term: int, value: Vector) -> Sums:
    (a, b, c, d), i = sums, GROUP * np.intp(term)
    return (
        fma(weights[i], value, a),
        fma(weights[i + 1], value, b),
        fma(weights[i + 2], value, c),
        fma(weights[i + 3], value, d),
    )


@formula
def _activate(sums: Sums, source: Any, target: Any, at: int, rectified: bool, residual: bool) -> None:
    """This ReLU turns NaN into 0, so the network does not widen a hole in the data."""
    for output in range(GROUP):
        value, place = maximum(sums[output], 0.0) if rectified else sums[output], at + output * CHANNEL
        store(target, place, value + load(source, place) if residual else value)
