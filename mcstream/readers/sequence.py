"""A folder or a glob of frames, read as one sequence in natural order."""

import bisect
import functools
import glob
import logging
import lzma
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from mcstream.errors import InputError
from mcstream.options import Options
from mcstream.readers import fingerprint, formats
from mcstream.readers.axes import as_mosaic
from mcstream.readers.select import whole_frames
from mcstream.readers.source import Source
from mcstream.readers.views import Reader, Region, extent
from mcstream.storage.files import File, reading
from mcstream.storage.urls import filesystem, is_url, redact, retried

log = logging.getLogger(__name__)


def natural(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts f2 before f10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def find(location: str, options: Options) -> File | list[str]:
    """The one file or Zarr store at `location`, or else the names in that folder or glob."""
    if is_url(location):
        return _find_remote(location, options)
    if not os.path.lexists(location) and glob.has_magic(location):
        folder = location
        while not os.path.isdir(folder):  # a folder that exists means itself, even with brackets in its name
            folder = os.path.dirname(folder)
        matches = glob.glob(os.path.relpath(location, folder), root_dir=folder, recursive=True)
        return [name for match in matches if not os.path.isdir(name := os.path.join(folder, match))]
    file = File.at(location)
    if file.is_folder and not formats.is_store(location):
        return [entry.path for entry in os.scandir(location) if not entry.is_dir()]
    if os.path.basename(location) in ("zarr.json", ".zarray", ".zgroup"):
        return File.at(os.path.dirname(location))
    return file


def _find_remote(url: str, options: Options) -> File | list[str]:
    store = File(url, is_folder=True, storage_options=options.storage_options)
    if re.search(r"\.zarr(/|$)", redact(url), re.IGNORECASE):
        return store
    fs, path = filesystem(url, options.storage_options)
    if "*" in path:
        found = retried(lambda: fs.glob(path, detail=True)).values()
    elif formats.format_of(redact(url)) or not any(
        retried(functools.partial(fs.isfile, f"{path}/{mark}")) for mark in ("zarr.json", ".zarray", ".zgroup")
    ):
        file = File.at(url, options.storage_options)
        if not file.is_folder:
            return file
        found = retried(lambda: fs.ls(path, detail=True))
    else:
        return store
    # A listing leaves out what comes before and after the path: the protocol, the host, an outer file system.
    before, _, after = url.partition(path)
    return [before + entry["name"] + after for entry in found if entry["type"] == "file"]


def read(location: str, found: list[str], options: Options) -> Source:
    name = redact(location) if is_url(location) else location
    kind, locations = _frames_among(name, found, options.headerless)
    files = [_file(location, options) for location in locations]
    while _is_result(first := _member(files[0], options)) and len(files) > 1:
        del files[0]
    if len(first.files) > 1 and set(locations) <= set(first.files):  # one OME-TIFF in several files
        return replace(first, identify=functools.partial(fingerprint.of_reading, files, options))
    # Files that open only by decoding are trusted until they are read.
    counts, times = (
        (dict.fromkeys(files, 1), []) if formats.FORMATS[kind].decodes_to_open else _survey(name, files, first, options)
    )
    taken = {file: count for file, count in counts.items() if count}
    pixels = SequencePixels([file.location for file in taken], list(taken.values()), first, options)
    return replace(
        first,
        name=name,
        format=f"{first.format} sequence",
        pixels=pixels,
        axes=(first.axes[0] if len(first.axes) > 2 else "t", *first.axes[-2:]),
        identify=functools.partial(fingerprint.of_reading, list(taken), options),
        places=tuple(file.name for file in files if counts.get(file) != 0),
        times=tuple(times) if len(times) == pixels.shape[0] else None,
        layout=f"{len(taken)} files, {first.layout}",
    )


def _frames_among(name: str, found: list[str], headerless: bool) -> tuple[str, list[str]]:
    """The files of the commonest format, in order. Files with an unknown ending count only if there are no others."""
    kinds = {location: kind for location in found if (kind := formats.format_of(location, headerless))}
    named = {location: kind for location, kind in kinds.items() if formats.FORMATS[kind].names(location)}
    kinds = named if "raw" in named.values() else kinds
    ranking = Counter(kinds.values()).most_common()
    if not found and glob.has_magic(os.path.basename(name)):
        raise InputError(f"{name} matches no file, so there are no frames; check the path and the letter case")
    if not ranking:
        raw = any(map(formats.FORMATS["raw"].names, found))
        hint = (
            "For headerless files give --width, --height and --bits" if raw else "`mcstream batch` searches subfolders"
        )
        raise InputError(f"{name}: there are no frames in a format that mcstream reads. {hint}")
    kind, count = ranking[0]
    if len(ranking) > 1 and ranking[1][1] == count:
        raise InputError(f"{name} mixes {kind} and {ranking[1][0]} files; choose with a quoted glob, such as '*.tif'")
    if others := sorted(os.path.basename(location) for location in kinds if kinds[location] != kind):
        log.warning(
            "%s: taking the %d %s files and leaving out %d, such as %s", name, count, kind, len(others), others[0]
        )
    return kind, sorted((location for location in kinds if kinds[location] == kind), key=natural)


def _survey(name: str, files: list[File], first: Source, options: Options) -> tuple[dict[File, int], list[str]]:
    """The number of frames in each file up to the first that is unreadable, and their times."""
    counts: dict[File, int] = {}
    times: list[str] = []
    others: list[str] = []
    for file in files:
        try:
            member = first if file is files[0] else _member(file, options)
            if counts and _is_result(member):
                counts[file] = 0
                continue
            _check_alike(member, first.pixels.shape[-2:], first.pixels.dtype, first.pattern)
        except InputError as error:
            if not (whole := sum(counts.values())):
                raise
            whole_frames(name, whole + 1, whole, options.frames, f"breaks off, as {error}")
            break
        counts[file] = member.pixels.shape[0] if len(member.axes) > 2 else 1
        times += member.times or ()
        if (member.black_level, member.white_level) != (first.black_level, first.white_level):
            others.append(member.name)
    if others:
        message = "%s: the first frame's levels are used for all, but %d state others, such as %s"
        log.warning(message, name, len(others), others[0])
    return counts, times


def _is_result(member: Source) -> bool:
    """An earlier run may have written its output beside the frames."""
    return "mcstream" in member.header


def _file(location: str, options: Options) -> File:
    with reading(redact(location), "it", options.storage_options):
        return File.at(location, options.storage_options)


def _member(file: File, options: Options) -> Source:
    with reading(file.name, "it", options.storage_options):
        stored = formats.read(formats.recognise(file, options), file, options.replace(frames=None))
    return as_mosaic(stored, None)


def _check_alike(member: Source, shape: tuple[int, ...], dtype: np.dtype, pattern: str | None) -> None:
    found = member.pixels
    if len(member.files) > 1:
        raise InputError(f"{member.name} is part of an image in several files; give one of them, not their folder")
    if len(found.shape) > 3:
        raise InputError(f"{member.name} is a stack of shape {found.shape}, which `mcstream batch` converts on its own")
    if (found.shape[-2:], found.dtype) != (shape, dtype):
        raise InputError(
            f"{member.name} is of another size or type: {found.shape[-2:]} {found.dtype}, after {shape} {dtype}"
        )
    if member.pattern != pattern:
        raise InputError(f"{member.name} states the pattern {member.pattern}, after {pattern}")


class SequencePixels(Reader):
    def __init__(self, locations: list[str], counts: list[int], first: Source, options: Options) -> None:
        frame = first.pixels
        chunk = frame.chunk if len(frame.shape) > 2 else (1, *frame.chunk)
        super().__init__((sum(counts), *frame.shape[-2:]), frame.dtype, chunk)
        # Compressed, the names of 10,000 frames add a few kilobytes to a task.
        self.names = lzma.compress("\0".join(locations).encode(errors="surrogateescape"), preset=1)
        self.starts: Sequence[int] = (
            range(0, sum(counts) + 1, counts[0]) if len(set(counts)) == 1 else tuple(accumulate(counts, initial=0))
        )
        self.pattern, self.options, self.token = first.pattern, options, File("").token

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SequencePixels) and self.token == other.token

    def read(self, region: Region) -> np.ndarray:
        out = np.empty(extent(region), self.dtype)
        frame, stop = region[0].start, region[0].stop
        while frame < stop:
            index = bisect.bisect_right(self.starts, frame) - 1
            start, end = self.starts[index], min(self.starts[index + 1], stop)
            pixels = (member := _opened(self, index)).pixels
            inner = (slice(frame - start, end - start), *region[1:])
            with reading(member.name, "its samples", self.options.storage_options):
                out[frame - region[0].start : end - region[0].start] = pixels[inner[-len(pixels.shape) :]]
            frame = end
        return out


@functools.lru_cache(maxsize=4)
def _locations(names: bytes) -> list[str]:
    return lzma.decompress(names).decode(errors="surrogateescape").split("\0")


@functools.lru_cache(maxsize=16)
def _opened(sequence: SequencePixels, index: int) -> Source:
    member = _member(_file(_locations(sequence.names)[index], sequence.options), sequence.options)
    _check_alike(member, sequence.shape[-2:], sequence.dtype, sequence.pattern)
    return member
