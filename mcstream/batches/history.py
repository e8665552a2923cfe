"""What earlier runs have left: which outputs are finished, from the report and from listings, with no file opened."""

import json
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from mcstream import __version__, kernels
from mcstream.batches import stamps
from mcstream.batches.convert import Outcome, Task
from mcstream.batches.finding import Input
from mcstream.batches.journal import Entry
from mcstream.options import CorrectionOptions, OpenOptions, Options
from mcstream.pipeline.methods import choose_for
from mcstream.readers.fingerprint import digest
from mcstream.storage.urls import is_url, redact

STORAGE = ("chunks", "shards", "compression", "zarr_format")
LISTINGS_AT_ONCE = 16  # in an object store


class History:
    def __init__(self, entries: Mapping[str, Entry], settings: Options, extras: Sequence[Any]) -> None:
        """`extras` are whatever else affects the pixels."""
        self._entries, self._writing = entries, settings
        chosen = [settings.of(OpenOptions, CorrectionOptions), choose_for(settings).record(), settings.dtype]
        self._settings = digest([__version__, kernels.REVISION, json.dumps([*chosen, *extras], default=str)])
        given = {flag: value for flag in STORAGE if (value := getattr(settings, flag)) is not None}
        self._storage = " ".join(f"--{flag.replace('_', '-')} {str(value).lower()}" for flag, value in given.items())

    def entry(self, input: Input, outcome: Outcome) -> Entry:
        finished = outcome.mark is not None
        return Entry(finished, _mark(input), outcome.mark, self._settings, self._storage, outcome.others)

    def next_steps(self, pairs: Sequence[tuple[Input, str]]) -> list[Task | Outcome]:
        """For each input with its output: what is to be done, or the outcome where that is plain already."""
        if not (self._entries and is_url(pairs[0][1] if pairs else "")):
            return [self._next(*pair) for pair in pairs]
        with ThreadPoolExecutor(LISTINGS_AT_ONCE) as threads:
            return list(threads.map(lambda pair: self._next(*pair), pairs))

    def has_made(self, output: str) -> bool:
        entry = self._entries.get(_name(output))
        return entry is not None and _is_as_left(output, entry)

    def _next(self, input: Input, output: str) -> Task | Outcome:
        name = _name(output)
        if not (self._writing.resume and (entry := self._entries.get(name))):
            return Task(input.name, input.location, output)
        if entry.storage != self._storage and _is_as_left(output, entry):
            if self._writing.overwrite:
                return Task(input.name, input.location, output, anew=True)
            then, now = (flags or "no flags of layout or compression" for flags in (entry.storage, self._storage))
            return Outcome.failure(f"{name} was stored with {then}, and now has {now}: add --overwrite to replace it")
        others = (entry.others or {}).items()
        same = entry.input == _mark(input) and all(_mark_at(file) == mark for file, mark in others)
        if entry.settings == self._settings and same and input.stamp.mark and _is_as_left(output, entry):
            return Outcome("skipped")
        return Task(input.name, input.location, output, changed=entry.settings == self._settings and not same)


def _is_as_left(output: str, entry: Entry) -> bool:
    return entry.finished and _mark_at(output) == entry.output


def _mark(input: Input) -> str:
    return digest([f"{input.name} {input.stamp.mark}"])


def _mark_at(location: str) -> str | None:
    return found.mark if (found := stamps.stamp(location)) and found.mark else None


def _name(location: str) -> str:
    return redact(location) if is_url(location) else location
