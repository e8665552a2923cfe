"""Scores for methods on full-colour pictures that are files."""

import glob
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcstream.errors import InputError, UsageError
from mcstream.pipeline.blocks import Method, default_white
from mcstream.quality.scores import Score, compare, restored
from mcstream.readers import is_hidden, is_store, open_rgb

PICTURES = {".png", ".tif", ".tiff", ".ppm", ".pnm", ".jpg", ".jpeg", ".bmp", ".webp", ".npy", ".zarr"}


def find_pictures(names: Iterable[str]) -> list[str]:
    """The files that are named, and the pictures in the folders and globs that are."""
    found = []
    for name in names:
        if os.path.isdir(name) and not is_store(name):
            members = [str(path) for path in Path(name).iterdir() if path.suffix.lower() in PICTURES]
            if not (members := [member for member in members if not is_hidden(os.path.basename(member))]):
                raise InputError(f"{name} holds no pictures; name the files, or the folder that holds them")
        else:
            members = [name] if os.path.exists(name) else glob.glob(name) or [name]
        found += sorted(members)
    return list(dict.fromkeys(found))


def evaluate(
    files: list[str],
    methods: Mapping[str, Method],
    pattern: str,
    border: int,
    white_level: float | None,
    progress: Callable[[int, int], None],
) -> dict[str, Any]:
    """For each method, its scores on each picture and their means."""
    if white_level is not None and not 0 < white_level < np.inf:
        raise UsageError(f"--white-level must be a number above 0, not {white_level}")
    scores: dict[str, dict[str, Score]] = {name: {} for name in methods}
    for done, file in enumerate(files):
        progress(done, len(files))
        picture = _read(file, border)
        white = white_level or default_white(picture.dtype)
        if picture.dtype.kind == "f" and not white_level and picture.max() > 1.5:
            raise UsageError(f"{file} holds floats up to {picture.max():g}; say what white is with --white-level")
        for name, method in methods.items():
            scores[name][file] = compare(restored(picture, method, pattern, white), picture, white, border)
    return {
        name: {
            **Score(*np.mean(list(each.values()), axis=0).tolist())._asdict(),
            "images": {file: score._asdict() for file, score in each.items()},
        }
        for name, each in scores.items()
    }


def _read(file: str, border: int) -> np.ndarray:
    pixels, _ = open_rgb(file)
    *frames, height, width, _ = pixels.shape
    if np.prod(frames) != 1:
        raise InputError(f"{file} is a stack of shape {pixels.shape}; evaluate takes single pictures")
    if min(height, width) < max(2 * border + 1, 2):
        raise InputError(f"{file} is {height} x {width}, which a border of {border} leaves nothing of; lower --border")
    picture = pixels[(slice(None),) * len(pixels.shape)].reshape(height, width, 3)
    if not np.isfinite(picture).all():
        raise InputError(f"{file} holds NaN or infinity, so it cannot serve as the truth")
    return picture
