"""Numba only: a file per stage. No Dask, no files, no options."""

# Raise this whenever a change to a kernel can change a pixel: a resumed run then redoes its finished parts.
REVISION = 1
