"""What earlier releases got wrong.

A reader or a step names each fix that touches a job's pixels, and the record lists these under "corrections". An
output that was begun without one of them is outdated, so resuming makes its finished parts again.
"""

from collections.abc import Iterable

from mcstream.record.keys import Record

# The settings that a fix changes by itself. Such a difference is not the user's doing, and is no reason to refuse.
SETTINGS_CHANGED: dict[str, tuple[str, ...]] = {
    "depth": ("white_level",),  # the samples were stretched, and white with them
    "calibration_signature": ("white_balance",),  # a DNG's calibration for another profile was applied
    "daylight": ("white_balance",),  # there was none
    "list_heading": ("bad_pixels",),  # rows and columns were exchanged
}

# The SHA-256 of networks that were once shipped. That a record holds one of them is no reason to refuse either.
REPLACED_WEIGHTS = (
    "78a120a5081088ccb1f9912f3453c1bda104b897f8fbade0e784713beeb90488",  # mc-plus of 0.2.0, in the sensor tone
    "8f5dc9e374bb02ca3e48ac415460c07f3635704bda0a3ca039735e21a80056e4",  # mc-max, likewise
)


def settings_changed(earlier: Record, record: Record) -> set[str]:
    """Return the keys that may differ between two records because the earlier one lacks a fix."""
    missed = record.get("corrections", {}).keys() - earlier.get("corrections", {}).keys()
    return {key for fix in missed for key in SETTINGS_CHANGED.get(fix, ())}


def lacks_any(earlier: Record, fixes: Iterable[str]) -> bool:
    """Return whether a record was made without one of these fixes."""
    return any(fix not in earlier.get("corrections", {}) for fix in fixes)
