"""A dataset in an HDF5 file, such as NeXus, netCDF-4 and MATLAB 7.3 files are."""

import os
from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from typing import Any

import numpy as np

from mcstream.errors import InputError, require
from mcstream.options import Options
from mcstream.readers.axes import check_array, labelled
from mcstream.readers.formats.array import stated_pattern, warn_of_scaling
from mcstream.readers.select import choose_dataset
from mcstream.readers.source import Source
from mcstream.readers.views import Reader, Region
from mcstream.storage.files import File


def read(file: File, options: Options) -> Source:
    with _opened(file) as root:
        dataset = root.get(path := str(options.dataset)) if options.dataset is not None else None
        if not hasattr(dataset, "shape"):
            group = root if dataset is None else dataset
            path = choose_dataset(file.name, _images(group), options.dataset if dataset is None else None)
            dataset = root[path]
        assert dataset is not None
        check_array(file.name, dataset.shape or (), dataset.dtype)
        warn_of_scaling(file.name, dataset.attrs)
        filters = _filters(file.name, dataset)
        layout = f"chunks of {'x'.join(map(str, dataset.chunks))}" if dataset.chunks else "contiguous"
        names = [axis.label or _scale_name(axis) for axis in dataset.dims]
        return Source(
            file.name,
            "HDF5",
            _Dataset(file, path, dataset.shape, dataset.dtype, dataset.chunks if filters else None),
            labelled(names, dataset.shape),
            places=() if file.is_remote else tuple(dict.fromkeys([file.location, *_other_files(file.name, dataset)])),
            layout=f"dataset {path}, {layout}, {', '.join(filters) or 'uncompressed'}",
            **stated_pattern(file.name, ChainMap(dataset.attrs, dataset.parent.attrs, root.attrs), options),
        )


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    h5py = require("h5py", "hdf5", f"reading {file.name}")
    with file.open() if file.is_remote else nullcontext(file.location) as handle:
        try:
            root = h5py.File(handle, "r")
        except OSError:  # many cluster file systems cannot lock, and a capture program may hold the lock
            root = h5py.File(handle, "r", locking=False)
        with root:
            yield root


def _images(group: Any) -> dict[str, str]:
    found = {}

    def visit(_: str, node: Any) -> None:
        if len(shape := getattr(node, "shape", None) or ()) >= 2 and node.dtype.kind in "uif" and min(shape[-2:]) > 0:
            found[node.name.strip("/")] = str(shape)

    group.visititems(visit)
    return found


def _scale_name(axis: Any) -> str:
    """netCDF names an axis by the dataset of its coordinates."""
    with suppress(RuntimeError, IndexError, KeyError, AttributeError):
        return str(axis[0].name.rpartition("/")[2])
    return ""


def _filters(name: str, dataset: Any) -> list[str]:
    import h5py

    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index) for index in range(properties.get_nfilters())]
    for code, *_ in filters:
        if not h5py.h5z.filter_avail(code):
            _load_plugins()
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{name} is compressed with HDF5 filter {code}, which needs: pip install hdf5plugin")
    return [title.decode(errors="replace").partition(";")[0] or str(code) for code, _, _, title in filters]


def _load_plugins() -> None:
    with suppress(ImportError):
        import_module("hdf5plugin")


def _other_files(name: str, dataset: Any) -> Iterator[str]:
    """Where linked and virtual datasets lie. HDF5 would read a missing part as the fill value."""
    yield (home := os.path.abspath(dataset.file.filename))
    for part in dataset.virtual_sources() if dataset.is_virtual else ():
        if part.file_name != "." and "%" not in part.file_name:
            places = (
                os.path.join(os.path.dirname(home), p) for p in (part.file_name, os.path.basename(part.file_name))
            )
            if not (found := next(filter(os.path.isfile, (*places, part.file_name)), None)):
                raise InputError(f"{name} is a virtual dataset whose part {part.file_name} is missing")
            yield os.path.abspath(found)


class _Dataset(Reader):
    def __init__(self, file: File, path: str, shape: tuple[int, ...], dtype: np.dtype, chunk: Any) -> None:
        super().__init__(shape, dtype, chunk)
        self.file, self.path = file, path

    def read(self, region: Region) -> np.ndarray:
        with _opened(self.file) as root:
            _filters(self.file.name, dataset := root[self.path])
            return dataset[region].astype(self.dtype, copy=False)
