"""Which of the files that were found are inputs, and the output of each."""

import os
from collections.abc import Container

from mcstream.batches import naming
from mcstream.batches.finding import Input, Search, place_of
from mcstream.batches.history import History
from mcstream.batches.request import Request
from mcstream.errors import InputError
from mcstream.storage.disk import Local
from mcstream.storage.urls import locate, redact


def pair(search: Search, masters: Container[str], request: Request, history: History) -> list[tuple[Input, str]]:
    out = place_of(request.out_dir)
    inputs = [input for location, input in search.inputs.items() if location not in masters]
    inputs = [input for input in inputs if not (input.place[: len(out)] == out and _is_ours(input, history))]
    if not inputs and not search.faults:
        raise InputError(
            f"there is no mosaic in {', '.join(map(redact, list(search.tops)[:3]))}; -v lists what is there"
        )
    # From the second run on, a shell's * takes in the folder of outputs, which must not move the root.
    holds_inputs = any(input.place[: len(out)] == out for input in inputs)
    tops = [top for location, top in search.tops.items() if holds_inputs or location != request.out_dir]
    roots = naming.roots([place_of(locate(request.root))] if request.root else tops)
    outputs = {input.location: naming.output_of(input, roots, request.out_dir, request.ending) for input in inputs}
    return [(search.inputs[location], output) for location, output in naming.without_clashes(outputs).items()]


def _is_ours(input: Input, history: History) -> bool:
    """A run that is killed as it claims a store leaves an empty folder."""
    location = input.location
    if input.archive is not None:
        return False
    return (
        history.has_made(location)
        or naming.is_result(location)
        or (os.path.isdir(location) and Local(location).is_empty())
    )
