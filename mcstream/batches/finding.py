"""From what the caller names to single inputs: folders, globs, prefixes and archives are searched."""

import glob
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import PurePath
from typing import Any, TypeVar

from mcstream import readers
from mcstream.batches import archives, stamps
from mcstream.batches.archives import Archive, Member
from mcstream.batches.stamps import Stamp
from mcstream.errors import InputError
from mcstream.readers.formats import FORMATS
from mcstream.readers.sequence import natural
from mcstream.storage.files import File, reading
from mcstream.storage.urls import filesystem, is_url, locate, redact, retried

T = TypeVar("T")
Place = tuple[str, ...]  # a path's parts, from its drive or its protocol on; an archive counts as a folder

MARKS = ("zarr.json", ".zarray", ".zgroup")
UNKNOWN = Stamp(0, "")

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Input:
    location: str = field(repr=False)  # that of a member is its archive's, a slash, and its path
    place: Place
    stamp: Stamp = UNKNOWN
    archive: Archive | None = None
    members: Mapping[str, Member] | None = None  # by their paths within this input

    @property
    def name(self) -> str:
        return redact(self.location) if is_url(self.location) else self.location


def place_of(location: str) -> Place:
    if not is_url(location):
        return PurePath(location).parts
    protocol, _, path = redact(location).rpartition("://")
    return (f"{protocol}://", *filter(None, path.split("/")))


class Search:
    """What cannot be searched is a fault, and the search goes on."""

    def __init__(self, names: Iterable[str], headerless: bool) -> None:
        self.inputs: dict[str, Input] = {}  # by location
        self.tops: dict[str, Place] = {}  # for each name, the folder that is to be mirrored
        self.faults: dict[str, str] = {}  # by name
        self.passed_over: dict[str, None] = {}
        self._headerless = headerless
        self._archives: set[str] = set()
        for location in dict.fromkeys(map(locate, names)):
            self.tops[location] = place_of(location)[:-1]
            self.tops[location] = self._guarded(self._named, location) or self.tops[location]

    def _guarded(self, search: Callable[..., Any], location: str, *arguments: Any) -> Any:
        name = redact(location) if is_url(location) else location
        try:
            with reading(name):
                return search(location, *arguments)
        except InputError as error:
            self.faults[name] = str(error)

    def _named(self, location: str) -> Place:
        if _is_glob(location):
            return self._glob(location)
        return self._entry(location, strict=False)

    def _entry(self, location: str, strict: bool) -> Place:
        """Unless `strict`, a file of no known kind is an input, which will fail with its own message."""
        place = place_of(location)
        is_remote_store = is_url(location) and place[-1].lower().endswith(".zarr")  # a web server may not list it
        file = File(location, is_folder=True) if is_remote_store else File.at(location)
        if file.is_folder and file.is_remote and not is_remote_store:
            return self._prefix(location, place)
        if file.is_folder and not readers.is_store(location):
            self._folder(location, place, ())
            return place
        if archives.ENDING.search(file.name) and not FORMATS["zarr"].names(file.name):
            return self._archive(location, place)
        self._offer(Input(location, place, stamps.stamp(location) or UNKNOWN), file.is_folder, strict)
        return place[:-1]

    def _glob(self, pattern: str) -> Place:
        if is_url(pattern):
            fs, path = filesystem(pattern, None)
            before, _, after = pattern.partition(path)
            top = tuple(takewhile(lambda part: not glob.has_magic(part), place_of(pattern)))
            matches = [before + match + after for match in retried(lambda: fs.glob(path))]
        else:
            folder = pattern
            while not os.path.isdir(folder):  # a folder that exists means itself, even with brackets in its name
                folder = os.path.dirname(folder)
            found = glob.glob(os.path.relpath(pattern, folder), root_dir=folder, recursive=True)
            top, matches = place_of(folder), [os.path.abspath(os.path.join(folder, match)) for match in found]
        if not matches:
            raise InputError(f"nothing matches {redact(pattern)}")
        searched: set[Place] = set()
        for match in sorted(matches, key=natural):
            place = place_of(match)
            covered = any(place[:length] in searched for length in range(len(top), len(place)))
            if not covered and not any(map(readers.is_hidden, set(place[len(top) :]) - set(place_of(pattern)))):
                searched.add(place)
                self._guarded(self._entry, match, True)
        return top

    def _folder(self, folder: str, place: Place, above: tuple[str, ...]) -> None:
        if (real := os.path.realpath(folder)) in above:  # a link that leads back up
            return
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: natural(entry.name))
        for entry in entries:
            if readers.is_hidden(entry.name):
                continue
            if entry.is_dir() and not readers.is_store(entry.path):
                self._guarded(self._folder, entry.path, (*place, entry.name), (*above, real))
            elif entry.is_dir() or entry.is_file() or not os.path.exists(entry.path):  # a broken link is a bad input
                self._offer(
                    Input(entry.path, (*place, entry.name), stamps.stamp(entry.path) or UNKNOWN), entry.is_dir()
                )

    def _prefix(self, url: str, place: Place) -> Place:
        found = dict(_grouped(stamps.objects_under(url)))
        for path in sorted(found, key=natural):
            location = f"{url}/{path}".rstrip("/")
            stamp = stamps.of_objects(found[path]) or UNKNOWN
            self._offer(Input(location, place_of(location), stamp), "" not in found[path])
        return place[:-1] if "" in found else place

    def _archive(self, location: str, place: Place) -> Place:
        place = (*place[:-1], archives.ENDING.sub("", place[-1]))
        if location in self._archives:
            return place
        self._archives.add(location)
        archive = Archive(location)
        mark = (stamps.stamp(location) or UNKNOWN).mark
        found = dict(_grouped(archive.members))
        for path, members in found.items():
            stamp = Stamp(sum(member.size for member in members.values()), mark)
            inside = (*place, *filter(None, path.split("/")))
            input = Input(f"{archive.name}/{path}".rstrip("/"), inside, stamp, archive, members)
            self._offer(input, "" not in members)
        if archive.fault:
            self.faults[archive.name] = archive.fault
        return place[:-1] if "" in found else place

    def _offer(self, input: Input, is_store: bool, strict: bool = True) -> None:
        if not (is_store or readers.format_of(input.name, self._headerless or not strict)):
            self.passed_over[input.name] = None
        elif any(map(_climbs, (*input.place[1:], *"/".join(input.members or ()).split("/")))):
            self.faults[input.name] = f"{input.name} has a path that leads out of its folder, so it is left alone"
        else:
            self.inputs.setdefault(input.location, input)

    def warn(self) -> None:
        """Of what was passed over, but may have been meant."""
        others = [name for name in self.passed_over if name not in self.inputs and name not in self._archives]
        for name in others:
            log.debug("passing over %s", name)
        kinds: dict[str, Callable[[str], Any]] = {
            "without a header, such as %s: give --width, --height and --bits": FORMATS["raw"].names,
            "of the kind that is searched only if it is named as an input, such as %s": archives.ENDING.search,
        }
        for words, is_kind in kinds.items():
            if names := list(filter(is_kind, others)):
                log.warning(f"passing over {len(names):,} file{'s' * (len(names) > 1)} {words}", names[0])


def _is_glob(location: str) -> bool:
    if is_url(location):
        return "*" in redact(location)
    return glob.has_magic(location) and not os.path.lexists(location)


def _climbs(part: str) -> bool:
    return part == ".." or (os.name == "nt" and bool(re.search(r"[:\\]", part)))


def _grouped(files: Mapping[str, T]) -> Iterator[tuple[str, dict[str, T]]]:
    """The path of each file or Zarr store in a flat listing, with its files by their paths within it."""
    stores = {path.rpartition("/")[0] for path in files if path.rpartition("/")[2] in MARKS}
    groups: dict[str, dict[str, T]] = {}
    for path, file in files.items():
        parts = path.split("/")
        folders = ("/".join(parts[:length]) for length in range(len(parts)))
        top = next((folder for folder in folders if folder in stores or folder.lower().endswith(".zarr")), path)
        groups.setdefault(top, {})[path.removeprefix(top).lstrip("/")] = file
    for top, members in groups.items():
        if not any(readers.is_hidden(part) and part != ".." for part in top.split("/")):
            yield top, members
