"""What `mcstream info` says: the facts of an input or an output as JSON, and the same as rows of words."""

import math
import os
import shlex
import string
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mcstream import readers
from mcstream.engine.memory import size_text
from mcstream.model.pattern import either, spelled
from mcstream.model.pattern_check import likely_patterns
from mcstream.model.samples import sample_windows
from mcstream.model.source import Source
from mcstream.options import CorrectionOptions, Options, flag
from mcstream.record.frame_names import name_of
from mcstream.record.keys import Gap
from mcstream.record.records import metadata_as_json
from mcstream.words import counted
from mcstream.writers.status import Status

Facts = dict[str, Any]  # as `--json` prints them
Rows = dict[str, str | None]  # by label; an empty one is not shown

LARGE_FRAME = 10**8  # pixels from which a viewer wants a pyramid
_PLAIN_BYTES = f"{string.ascii_letters}{string.digits} ./_-".encode()

# The keys of a record that have a row of their own, or that say nothing to a user.
_NOT_LISTED = {
    *("format", "version", "kernel_revision", "corrections", "following", "last_file", "gaps"),
    *("source", "method", "dtype", "pattern", "pattern_origin", "region", "shape", "axes", "times", "metadata"),
}


def input_facts(source: Source) -> Facts:
    """Return what an input states, and what samples of its pixels show."""
    samples = np.concatenate([window[np.isfinite(window)] for window in sample_windows(source.pixels, 64)])
    return {
        "kind": "input",
        "name": source.name,
        "format": source.format,
        "shape": source.shape,
        "axes": source.axes,
        "dtype": source.dtype.name,
        "bytes": math.prod(source.shape) * source.dtype.itemsize,
        "layout": source.layout,
        "pattern": source.pattern,
        "pattern_origin": source.pattern_origin,
        "black_level": source.black_level,
        "white_level": source.white_level,
        "white_balance": source.white_balance,
        "color_matrix": source.color_matrix,
        "pixel_size": source.pixel_size,
        "likely_patterns": likely_patterns(source),
        "sampled_range": (samples.min().item(), samples.max().item()) if samples.size else None,
        "bottom_up": source.bottom_up,
        "times": source.times,
        "metadata": metadata_as_json(source.metadata),
    }


def formula_for(input: str, options: Options) -> str | None:
    """Return the formula by which a job with these options would calibrate an input, or None if it would not."""
    if not options.of(CorrectionOptions):
        return None
    from mcstream.engine.preparing import prepare_pipeline  # it loads the kernels
    from mcstream.pipeline.pipeline import CORRECTIONS
    from mcstream.pipeline.steps.calibration import formula_of

    whole = readers.open_source(input, options)
    pipeline = prepare_pipeline(whole, options.replace(method="none"), steps=CORRECTIONS)
    return formula_of(pipeline.steps)


def command_for(input: str, source: Source, typed: Mapping[str, object], likely: Sequence[str]) -> str:
    """Return the shell command that converts an input. What the user must still choose stands in < >."""
    if input.startswith("-"):
        input = f"./{input}"
    words = ["mcstream", "run", input, _free_name(_fitting_ending(source))]
    for name, value in typed.items():
        words += [flag(name)] if value is True else [flag(name), str(value)]
    command = " ".join(map(_quoted, words))
    if source.pattern is None:
        command += f" --pattern <{either(likely) if 0 < len(likely) <= 2 else 'PATTERN'}>"
    return command


def _quoted(word: str) -> str:
    """Return a word as a shell reads it from one line. Control codes need the $'...' of Bash and Zsh."""
    if word.isprintable():
        return shlex.quote(word)
    spelled_out = (chr(byte) if byte in _PLAIN_BYTES else f"\\x{byte:02x}" for byte in os.fsencode(word))
    return f"$'{''.join(spelled_out)}'"


def _free_name(ending: str) -> str:
    """Return a name for an output that nothing in the current folder has."""
    name = f"rgb{ending}"
    number = 1
    while os.path.lexists(name):
        number += 1
        name = f"rgb-{number}{ending}"
    return name


def _fitting_ending(source: Source) -> str:
    """Return the ending of a format that the users of such an input can most likely open."""
    if math.prod(source.shape[-2:]) >= LARGE_FRAME:
        return ".ome.zarr"
    return ".fits" if "fits" in source.header else ".tif"


def input_rows(facts: Facts) -> Rows:
    """Return the rows that describe an input."""
    pattern = f"{spelled(facts['pattern'])}, from {facts['pattern_origin']}" if facts["pattern"] else "not stated"
    black = facts["black_level"] or ()
    if len(set(black)) == 1:
        black = black[:1]
    default_white = "1" if facts["dtype"].startswith("float") else f"the largest {facts['dtype']}"
    times = facts["times"] or ()
    return {
        "input": facts["name"],
        "format": facts["format"],
        "shape": f"{facts['shape']} as {', '.join(facts['axes'])}",
        "dtype": f"{facts['dtype']}, {size_text(facts['bytes'])} in all",
        "layout": f"{facts['layout']}, bottom row first" if facts["bottom_up"] else facts["layout"],
        "pattern": pattern,
        "pixels say": _verdict(facts["pattern"], facts["likely_patterns"]),
        "black level": _numbers(black) or "not stated, so 0",
        "white level": f"{facts['white_level']:.10g}" if facts["white_level"] else f"not stated, so {default_white}",
        "sampled range": _numbers(facts["sampled_range"] or (), " to "),
        "white balance": _numbers(facts["white_balance"] or ()),
        "colour matrix": " / ".join(map(_numbers, facts["color_matrix"] or ())),
        "pixel size": _numbers(facts["pixel_size"], " x ") + " um" if facts["pixel_size"] else None,
        "time": " to ".join(dict.fromkeys([*times[:1], *times[-1:]])),
        **_metadata_rows(facts["metadata"]),
        "formula": facts["formula"],
        "to convert": facts["command"],
    }


def output_facts(name: str, found: Status) -> Facts:
    """Return how an output was made, and how far it has come."""
    return {
        "kind": "output",
        "name": name,
        "shape": found.shape,
        "dtype": found.record.get("dtype"),
        "pattern": found.record.get("pattern"),
        "finished": found.finished,
        "parts": found.parts,
        "parts_done": found.parts_done,
        "writer": found.writer,
        "record": found.record,
    }


def output_rows(facts: Facts) -> Rows:
    """Return the rows that describe an output."""
    record = facts["record"]
    parameters = dict(record.get("method", {}))
    method = parameters.pop("name", "")
    if listed := _in_words(parameters):
        method += f" ({listed})"
    settings = {key: value for key, value in record.items() if value and key not in _NOT_LISTED}
    return {
        "output": facts["name"],
        "state": _state(facts),
        "shape": f"{facts['shape'][:-1]}, a mosaic" if "mosaic" in record else f"{facts['shape']}, RGB",
        "dtype": facts["dtype"],
        "source": f"{record['source']['name']} ({record['source']['format']})",
        "region": ",".join(f"{start}:{stop}" for start, stop in record["region"]),
        "pattern": ", from ".join(filter(None, (spelled(facts["pattern"] or ""), record.get("pattern_origin")))),
        "method": method,
        **{key.replace("_", " "): _in_words(value) for key, value in settings.items()},
        "frame names": _names_in_words(record),
        "gaps": _gaps_in_words(record.get("gaps", [])),
        **_metadata_rows(record.get("metadata", {})),
        "made by": f"mcstream {record.get('version')}",
    }


def _names_in_words(record: Facts) -> str | None:
    """Return the names of the frames' files or, of many, the first two and the last."""
    names = record.get("frame_names")
    if not names:
        return None
    count = len(names) if isinstance(names, list) else record["shape"][0]
    if count <= 4:
        return ", ".join(name_of(names, frame) for frame in range(count))
    return f"{name_of(names, 0)}, {name_of(names, 1)}, ..., {name_of(names, count - 1)}"


def _gaps_in_words(gaps: list[Gap]) -> str | None:
    if not gaps:
        return None
    missing = counted(sum(gap["missing"] for gap in gaps), "file")
    return f"{len(gaps):,}, with {missing} missing; the first after {gaps[0]['after']}"


def _state(facts: Facts) -> str:
    if not facts["finished"]:
        advice = f"{facts['writer']} is writing it" if facts["writer"] else "go on with --resume"
        return f"unfinished, {facts['parts_done']} of {facts['parts']} parts done; {advice}"
    if facts["record"].get("following"):
        return "following its input; all frames so far are whole"
    return "finished"


def _verdict(pattern: str | None, likely: tuple[str, ...]) -> str:
    """Return what the pixels say of the pattern."""
    if not likely:
        return "nothing clear: the scene is grey or noisy, or this is no mosaic"
    verdict = either(likely)
    if pattern is not None:
        verdict += f", which {'agrees with' if pattern in likely else 'CONTRADICTS'} {spelled(pattern)}"
    return f"{verdict} (they show where green is, but cannot tell red from blue)"


def _metadata_rows(metadata: Facts) -> Rows:
    rows: Rows = {"name": metadata.get("name")}
    for name, axis in metadata.get("axes", {}).items():
        rows[f"axis {name}"] = _axis_in_words(axis)
    for name, axis in metadata.get("position", {}).items():
        rows[f"position {name}"] = _axis_in_words(axis)
    if place := metadata.get("place"):
        rows["map transform"] = ", ".join(f"{value:.12g}" for value in place["transform"])
    if orientation := metadata.get("orientation"):
        rows["orientation"] = f"{orientation}, as TIFF counts"
    rows["attributes"] = ", ".join(metadata.get("attributes", ()))
    return rows


def _axis_in_words(axis: Facts) -> str:
    """Return an axis's origin and step or, if it has none or its coordinates are names, a few coordinates."""
    coordinates = axis.get("coordinates") or []
    are_names = bool(coordinates) and isinstance(coordinates[0], str)
    words = []
    if are_names or (coordinates and "scale" not in axis):
        shown = coordinates if len(coordinates) <= 4 else [*coordinates[:2], "...", coordinates[-1]]
        words.append(", ".join(map(_in_words, shown)))
    else:
        if "origin" in axis:
            words.append(f"at {axis['origin']:.8g}")
        if "scale" in axis:
            words.append(f"in steps of {axis['scale']:.8g}")
    if "unit" in axis and not are_names:
        words.append(axis["unit"])
    return " ".join(words)


def _in_words(value: object) -> str:
    """Return a value of a record on one line, without the keys that are off."""
    if isinstance(value, Mapping):
        stated = {key: item for key, item in value.items() if item is not None and item is not False}
        return ", ".join(f"{key} {_in_words(item)}" for key, item in stated.items())
    if value is True:
        return "yes"
    if isinstance(value, list):
        return f"({', '.join(map(_in_words, value))})"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _numbers(values: Iterable[float], between: str = ", ") -> str:
    return between.join(f"{value:.6g}" if value % 1 else f"{value:.0f}" for value in values)
