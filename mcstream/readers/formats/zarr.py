"""Zarr v2 and v3: an array, an array in a group, or an OME-Zarr image; in a folder, a zip file or at a URL."""

import functools
import os
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.errors import NodeNotFoundError
from zarr.storage import FsspecStore, LocalStore, ZipStore

from mcstream.errors import InputError
from mcstream.options import Options
from mcstream.readers import fingerprint
from mcstream.readers.axes import check_array, labelled
from mcstream.readers.formats.array import stated_pattern, warn_of_scaling
from mcstream.readers.formats.zarr_chunks import chunk_fingerprint
from mcstream.readers.formats.zarr_files import pixels_of
from mcstream.readers.select import choose_dataset
from mcstream.readers.source import Source
from mcstream.readers.units import in_micrometres
from mcstream.storage.files import File
from mcstream.storage.stores import RetryingStore, open_store, open_zip
from mcstream.storage.urls import redact

Node = zarr.Array | zarr.Group


def read(file: File, options: Options) -> Source:
    if file.is_folder:
        return _source(file.name, _open(file.name, open_store(file.location, file.storage_options, True)), options)
    if file.is_remote:
        root = _open(file.name, open_zip(file))
    else:
        with zipfile.ZipFile(file.location) as archive:
            marks = [name for name in archive.namelist() if name.endswith(("zarr.json", ".zarray", ".zgroup"))]
        if not marks:
            raise InputError(f"{file.name} is an archive, not one image; `mcstream batch` converts its members")
        top = min((mark.rpartition("/")[0] for mark in marks), key=len)
        root = _open(file.name, ZipStore(file.location, mode="r"), top)
    return replace(
        _source(file.name, root, options), identify=functools.partial(fingerprint.of_reading, [file], options)
    )


def wrap(given: Node | Store, options: Options) -> Source:
    """An array, a group or a store that the caller has opened."""
    store, path = (given, "") if isinstance(given, Store) else (given.store, given.path)
    files: tuple[str, ...] = ()
    name = f"<Zarr {type(store).__name__}>"
    if isinstance(store, LocalStore):
        store = LocalStore(os.path.abspath(store.root), read_only=True)
        files = (name := os.path.normpath(store.root / path),)
    elif isinstance(store, ZipStore):
        files = (name := os.path.abspath(store.path),)
    elif isinstance(store, FsspecStore):
        name = redact(store.fs.unstrip_protocol(f"{store.path}/{path}".rstrip("/")))
        store = RetryingStore(store.fs, read_only=True, path=store.path)
    return replace(_source(name, _open(name, store, path), options), places=files)


def _open(name: str, store: Store, path: str = "") -> Node:
    try:
        return zarr.open(store, path=path, mode="r" if store.read_only else "r+")
    except (NodeNotFoundError, FileNotFoundError):
        raise InputError(
            f"{name}: no Zarr array or group is there. Check the path; if it is an unfinished output of mcstream, "
            f"run that job again with --resume"
        ) from None


def _source(name: str, root: Node, options: Options) -> Source:
    array, image = _find(name, root, options.dataset)
    metadata = array.metadata.to_dict()
    codecs = list(_codec_names({key: metadata.get(key) for key in ("filters", "compressor", "codecs")}))
    if any("pickle" in codec for codec in codecs):
        raise InputError(f"{name} is stored with the pickle codec, which can run any code; save it with another")
    check_array(name, array.shape, array.dtype)
    attributes = {**root.attrs.asdict(), **(image.attrs.asdict() if image is not None else {}), **array.attrs.asdict()}
    names = metadata.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS") or ()
    warn_of_scaling(name, attributes)
    shards = f" in shards of {_by(array.shards)}" if array.shards else ""
    source = Source(
        name,
        f"Zarr v{array.metadata.zarr_format}",
        pixels_of(array),
        labelled(names, array.shape),  # type: ignore[arg-type]
        identify=functools.partial(chunk_fingerprint, array, array.path.removeprefix(root.path)),
        header={"mcstream": attributes["mcstream"]} if "mcstream" in attributes else {},
        layout=f"chunks of {_by(array.chunks)}{shards}, {', '.join(codecs) or 'uncompressed'}",
        **stated_pattern(name, attributes, options),
    )
    return source if image is None else _with_ome(source, _multiscale(image), array.path)


def _find(name: str, root: Node, dataset: str | int | None) -> tuple[zarr.Array, zarr.Group | None]:
    """The array to read, and the OME-Zarr image of which it is a level, if any."""
    if isinstance(root, zarr.Array):
        if dataset is not None:
            raise InputError(f"{name} is one array, not a group; leave out --dataset")
        return root, None
    key = "" if dataset is None else str(dataset).strip("/")
    node = root.get(key) if key else root
    if node is None or (isinstance(node, zarr.Group) and not _multiscale(node)):
        found = dict(islice(_images(root if node is None else node, "" if node is None else key), 50))
        key = choose_dataset(name, found, dataset if node is None else None)
        node = root[key]
    if isinstance(node, zarr.Group):
        return _find(name, node, _multiscale(node)["datasets"][0]["path"])[0], node
    above = key.rpartition("/")[0]
    parent = root.get(above) if above else root
    return node, parent if isinstance(parent, zarr.Group) and _multiscale(parent) else None


def _images(group: zarr.Group, path: str) -> Iterator[tuple[str, str]]:
    """The path and the shape of each image below `group`."""
    for key, node in sorted(group.members(), key=lambda member: (len(member[0]), member[0])):
        inner = f"{path}/{key}".strip("/")
        if isinstance(node, zarr.Array):
            if node.ndim >= 2 and node.dtype.kind in "uif":
                yield inner, str(node.shape)
        elif _multiscale(node):
            yield inner, "(OME-Zarr image)"
        else:
            yield from _images(node, inner)


def _multiscale(group: zarr.Group) -> Any:
    attributes: Any = group.attrs.asdict()
    return next(iter(attributes.get("ome", attributes).get("multiscales") or ()), None)


def _with_ome(source: Source, multiscale: Mapping[str, Any], path: str) -> Source:
    ndim = len(source.axes)
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes") or "tczyx"[-ndim:]]
    level = next((level for level in multiscale["datasets"] if f"/{path}".endswith(f"/{level['path']}")), None)
    if level is None or len(axes) != ndim:
        return source
    names = labelled(["c" if axis.get("type") == "channel" else axis["name"] for axis in axes], source.pixels.shape)
    y = x = 1.0
    for step in (*level.get("coordinateTransformations", ()), *multiscale.get("coordinateTransformations", ())):
        if "scale" in step:
            y, x = y * step["scale"][-2], x * step["scale"][-1]
    size = in_micrometres((y, axes[-2].get("unit")), (x, axes[-1].get("unit")))
    return replace(source, format=f"OME-{source.format}", axes=names, pixel_size=size)


def _codec_names(metadata: Any) -> Iterator[str]:
    if isinstance(metadata, Mapping):
        name = metadata.get("id") or metadata.get("name")
        if name and name not in ("bytes", "sharding_indexed"):
            yield str(name)
        metadata = list(metadata.values())
    if isinstance(metadata, list | tuple):
        for item in metadata:
            yield from _codec_names(item)


def _by(sizes: tuple[int, ...]) -> str:
    return "x".join(map(str, sizes))
