"""Where each input's output goes, and that no two inputs are given the same."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress

from mcstream.batches.finding import Input, Place
from mcstream.errors import OutputError, UsageError
from mcstream.readers.formats import FORMATS
from mcstream.storage.urls import is_url, redact
from mcstream.writers.files.frames import NUMBER
from mcstream.writers.status import status

ENDINGS = tuple(sorted((end for row in FORMATS.values() for end in row.suffixes.split()), key=len, reverse=True))
LISTED = 5  # clashes in a message


def roots(tops: Iterable[Place]) -> dict[str, Place]:
    """For each drive or protocol, the deepest folder that holds all the others."""
    found: dict[str, Place] = {}
    for top in filter(None, tops):
        root = found.get(top[0], top)
        while top[: len(root)] != root:
            root = root[:-1]
        found[top[0]] = root
    return found


def output_of(input: Input, roots: Mapping[str, Place], out_dir: str, ending: str) -> str:
    root = roots.get(input.place[0])
    if root is None or input.place[: len(root)] != root or input.place == root:
        raise UsageError(f"{input.name} does not lie within --root")
    *folders, name = input.place[len(root) :]
    name = NUMBER.sub(lambda field: "_" + field[0][1:], _stem(name)) + ending  # or it would number its frames
    return "/".join([out_dir, *folders, name]) if is_url(out_dir) else os.path.join(out_dir, *folders, name)


def is_result(location: str) -> bool:
    """Whether mcstream has written it, or begun to."""
    with suppress(OutputError):
        return status(location) is not None
    return False


def without_clashes(outputs: Mapping[str, str]) -> Mapping[str, str]:
    """`outputs` are by input. A result that lies beside its mosaic is left out, and any other clash is refused."""
    shared = {output for output, count in Counter(outputs.values()).items() if count > 1}
    outputs = {input: output for input, output in outputs.items() if not (output in shared and is_result(input))}
    inputs = {_key(input): input for input in outputs}
    owners: dict[str, str] = {}
    clashes = []
    for input, output in outputs.items():
        if (other := owners.setdefault(_key(output), input)) != input:
            clashes.append(f"{other} and {input} would both be written to {output}")
        elif other := inputs.get(_key(output), ""):
            clashes.append(f"the output of {input} would replace {'it' if other == input else f'the input {other}'}")
    for folder in sorted({os.path.dirname(output) for output in owners}):
        while folder != (parent := os.path.dirname(folder)):
            if folder in owners:
                clashes.append(f"the output of {owners[folder]} would be a folder of other outputs")
            folder = parent
    if clashes:
        more = [f"and {len(clashes) - LISTED:,} more"] * (len(clashes) > LISTED)
        words = "; ".join([*map(redact, clashes[:LISTED]), *more])
        raise UsageError(f"{words}. Nothing was done: rename or leave out inputs, or choose another --out-dir")
    return outputs


def _stem(name: str) -> str:
    """An unknown ending stays, since it may be all that tells frame.001 from frame.002."""
    if name.lower().endswith(ENDINGS):
        name = name[: -len(next(end for end in ENDINGS if name.lower().endswith(end)))]
    return name[:-4] if name.lower().endswith(".ome") else name


def _key(location: str) -> str:
    return location.casefold() if sys.platform in ("win32", "darwin") and not is_url(location) else location
