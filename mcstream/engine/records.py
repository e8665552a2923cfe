"""The record of how an output is made, and whether an earlier output was made the same way."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from mcstream import __version__
from mcstream.engine.recipe import Recipe
from mcstream.errors import OutputError
from mcstream.readers.source import Source

FORMAT = 1
DESCRIPTIVE = ("format", "version", "kernel_revision", "source", "axes", "pixel_size", "times")  # no settings


def make(source: Source, region: tuple[slice, slice], recipe: Recipe) -> dict[str, Any]:
    pixels = source.pixels
    record = {
        "format": FORMAT,
        "version": __version__,
        "source": {
            "name": source.name,
            "format": source.format,
            "shape": pixels.shape,
            "dtype": pixels.dtype.name,
            "fingerprint": source.fingerprint,
        },
        "region": [[side.start, side.stop] for side in region],
        **recipe.record(),
        "axes": source.axes,
        **{name: value for name in ("pixel_size", "times") if (value := getattr(source, name))},
    }
    return json.loads(json.dumps(record))  # as it will be read back


def same_input(earlier: Mapping[str, Any], source: Source) -> bool:
    """An input that has only moved is the same."""
    stated = earlier.get("source") or {}
    return (stated.get("fingerprint"), stated.get("shape")) == (source.fingerprint, list(source.pixels.shape))


def same_kernels(earlier: Mapping[str, Any], record: Mapping[str, Any]) -> bool:
    return earlier.get("kernel_revision") == record["kernel_revision"]


def changes(name: str, earlier: Mapping[str, Any], record: Mapping[str, Any], overwrite: bool = False) -> list[str]:
    """What differs that affects pixels, in words."""
    if earlier.get("format", FORMAT) > FORMAT and not overwrite:
        raise OutputError(f"{name} was made by a later version of mcstream: upgrade, or give --overwrite")
    old, new = (
        {key: side.get("source", {}).get(key) for key in ("fingerprint", "shape", "dtype")}
        for side in (earlier, record)
    )
    if old != new or earlier.get("format") != FORMAT:
        return [f"the input or its frames are not those of then ({earlier.get('source', {}).get('name')})"]
    old, new = ({key: value for key, value in side.items() if key not in DESCRIPTIVE} for side in (earlier, record))
    return list(_differences(old, new, ""))


def _differences(old: Any, new: Any, path: str) -> Iterator[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        if old != new:
            yield f"{path.strip()} was {json.dumps(old)} and is now {json.dumps(new)}"
    elif path == "method " and old.get("name") != new.get("name"):
        yield from _differences(old.get("name"), new.get("name"), path)
    else:
        for key in {**old, **{key: value for key, value in new.items() if value}}:  # a later version's setting is off
            yield from _differences(old.get(key), new.get(key), f"{path}{key} ")


def refusal(name: str, changed: list[str]) -> str:
    return f"cannot resume {name}: {'; '.join(changed[:3])}. Run it as before, or add --overwrite to start again"


def exists(name: str, unfinished: bool = False) -> str:
    if unfinished:
        return f"{name} exists and is unfinished: give --resume to go on with it, or --overwrite to start again"
    return f"{name} exists: give --overwrite to replace it, or choose another output"
