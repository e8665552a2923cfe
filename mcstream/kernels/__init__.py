"""Numba only: a file per stage. No Dask, no files, no options."""

# Raise this whenever a change to a kernel can change a pixel: a resumed run then redoes its finished parts.
REVISION = 1
SENSOR_REVISION = 1  # the same, for what only the sensor tone runs; a record holds the sum of the two
