"""Zarr and OME-Zarr outputs, which any number of workers write at once.

Chunks are encoded and stored here, not through the `zarr` package. That yields a checksum of the very bytes that are
stored, lets the metadata be written last, and saves two copies of every chunk.
"""
