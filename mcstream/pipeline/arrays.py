"""Checks of the arrays and the types that callers give."""

import math
from typing import Any

import numpy as np

from mcstream.errors import InputError, UsageError


def check_mosaic(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "uif":
        raise InputError(f"a mosaic holds integers or floats, not {dtype}; to read a file, use mcstream.open(path)")
    if any(math.isnan(length) for length in shape):
        raise InputError("the Dask array's shape is unknown: call its compute_chunk_sizes() first")
    if len(shape) > 2 and shape[-1] in (3, 4):
        raise InputError(
            f"an array of shape {shape} has {shape[-1]} channels, so it is already RGB; "
            "if they are equal copies of a mosaic, pass array[..., 0]"
        )
    if len(shape) < 2 or min(shape[-2:]) < 2:
        raise InputError(f"a mosaic is shaped (..., y, x) and is at least 2x2, not {shape}")


def output_dtype(dtype: Any) -> np.dtype:
    try:
        kind = np.dtype(dtype)
    except TypeError:
        kind = np.dtype(object)
    if kind.kind not in "uif":
        raise UsageError(f"dtype must be an integer or float type, such as uint16 or float32, not {dtype!r}")
    return kind.newbyteorder("=")
