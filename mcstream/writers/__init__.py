"""Outputs. The name picks the format: `zarr/` has those that workers write, `files/` those that the caller writes."""


def is_zarr(name: str) -> bool:
    return name.lower().endswith(".zarr")


def is_ome_zarr(name: str) -> bool:
    return name.lower().endswith(".ome.zarr")
