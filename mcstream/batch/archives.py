"""Zip and tar files. A member is unpacked when its turn comes, under a name that we choose, never its own."""

import io
import os
import re
import shutil
import tarfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from mcstream.errors import InputError, OutputError
from mcstream.sources.files import File, reading
from mcstream.sources.urls import redact

ENDING = re.compile(r"\.(zip|tar(\.(gz|bz2|xz))?|tgz|tbz2?|txz)$", re.IGNORECASE)
BUFFER = 2**22


class Member(NamedTuple):
    number: int  # in the archive's own order
    size: int
    time: float  # for its copy; in a zip file, the checksum stands in for a time that depends on the time zone


class Archive:
    """A compressed tar is read from its start for each step back, so members are best taken in their order."""

    def __init__(self, location: str) -> None:
        self.location, self.name = location, redact(location)
        self.members: dict[str, Member] = {}  # by path, with / between its parts
        self.fault: str | None = None  # why there may be more members than these
        with ExitStack() as opened, reading(self.name, "it as an archive"):
            stream = opened.enter_context(io.BufferedReader(File.at(location).open(buffered=False), 2**18))  # type: ignore[type-var]
            self._entries: list = []
            if self.name.lower().endswith(".zip"):
                self._reader: zipfile.ZipFile | tarfile.TarFile = opened.enter_context(zipfile.ZipFile(stream))
                self._list_zip(self._reader)
            else:
                self._reader = opened.enter_context(tarfile.open(fileobj=stream))
                self._list_tar(self._reader)
            self.close = opened.pop_all().close

    def unpack(self, members: Mapping[str, Member], target: Path) -> None:
        """Write each to its path within `target`, or to `target` itself if that path is empty."""
        for path, member in sorted(members.items(), key=lambda pair: pair[1].number):
            file = target.joinpath(*path.split("/"))
            with _writing(file):
                file.parent.mkdir(parents=True, exist_ok=True)
                with file.open("xb") as copy:
                    for piece in self._pieces(member):
                        copy.write(piece)
                os.utime(file, (member.time, member.time))  # a large file's fingerprint depends on it

    def _pieces(self, member: Member) -> Iterator[bytes]:
        with reading(self.name, "this member"), self._open(member) as stream:
            while piece := stream.read(BUFFER):
                yield piece

    def _open(self, member: Member) -> IO[bytes]:
        entry = self._entries[member.number]
        if isinstance(self._reader, tarfile.TarFile):
            return self._reader.extractfile(entry)  # type: ignore[return-value]
        if entry.flag_bits & 1:
            raise InputError(f"{self.name} is encrypted: unpack it first")
        return self._reader.open(entry)

    def _add(self, entry: object, name: str, size: int, time: float) -> None:
        """As in unpacking, a path loses its root, and the last of two members with one path counts."""
        parts = re.sub(r"^[A-Za-z]:(?=/)", "", name.replace("\\", "/")).split("/")
        path = "/".join(part for part in parts if part not in ("", "."))
        self.members[path] = Member(len(self._entries), size, min(max(time, 0), 2**32))
        self._entries.append(entry)

    def _list_zip(self, archive: zipfile.ZipFile) -> None:
        for entry in archive.infolist():
            if not entry.is_dir() and entry.external_attr >> 28 != 0o12:  # the type of a symbolic link
                self._add(entry, entry.filename, entry.file_size, entry.CRC >> 1)

    def _list_tar(self, archive: tarfile.TarFile) -> None:
        try:
            for entry in archive:
                if entry.isreg() or entry.islnk():
                    self._add(entry, entry.name, entry.size, entry.mtime)
            archive.fileobj.seek(archive.offset)
            if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):  # tarfile takes this for the end
                raise tarfile.ReadError("its end mark is missing")
        except Exception as error:
            self.fault = f"{self.name} is truncated or damaged after {len(self.members):,} files: {error}"


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """A folder that is cleared first, of what a killed run has left, and is removed afterwards."""
    for left in folder.glob("*"):
        shutil.rmtree(left, ignore_errors=True) if left.is_dir() else left.unlink()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _writing(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot unpack it to {file}: {error.strerror or error}") from error
