"""Whether two records describe the same input, the same settings and the same pixels."""

import json
from collections.abc import Iterator

from mcstream.options import Options, table
from mcstream.record import fixes, format_1
from mcstream.record.keys import GROWING, Record, RecordedInput


def same_input(earlier: Record, input: RecordedInput) -> bool:
    """Return whether a record was made from this input. One that has only moved is the same."""
    return same_shape(earlier, input) and earlier["source"]["fingerprint"] == format_1.fingerprint_for(earlier, input)


def same_shape(earlier: Record, input: RecordedInput) -> bool:
    """Return whether a record was made from an input of this shape and type."""
    then = earlier["source"]
    return then["shape"] == input["shape"] and then["dtype"] == input["dtype"]


def same_frame_shape(earlier: Record, input: RecordedInput) -> bool:
    """Return whether a record was made from a sequence of frames of this size and type, however many."""
    then = earlier["source"]
    return len(input["shape"]) > 2 and then["shape"][1:] == input["shape"][1:] and then["dtype"] == input["dtype"]


def is_sliced(input: RecordedInput) -> bool:
    """Return whether an input is a selection, such as `--frames` makes. Its fingerprint then ends in the bounds."""
    return "[" in input["fingerprint"]


def same_origin(earlier: Record, input: RecordedInput) -> bool:
    """Return whether a record was made from this input, or from another selection of the same frames."""
    then, _, _ = earlier["source"]["fingerprint"].partition("[")
    now, _, _ = format_1.fingerprint_for(earlier, input).partition("[")
    return then == now and now != GROWING


def is_outdated(earlier: Record, record: Record, is_partial: bool = False) -> bool:
    """Return whether the same settings gave other pixels then, because of a fix or of other kernels.

    A record that `is_partial` was made from only some of the frames, and so may lack the fixes that others need.
    """
    if earlier.get("kernel_revision") != record.get("kernel_revision"):
        return True
    then = earlier.get("corrections", {})
    now = record.get("corrections", {})
    if is_partial:
        return any(then.get(fix) != value for fix, value in now.items())
    return then != now


def changed_settings(earlier: Record, record: Record) -> list[str]:
    """Return in words how two records differ, in the settings that decide pixels."""
    deciding = dict.fromkeys(option.record for option in table(Options).values() if option.record)
    excused = {"source", *fixes.settings_changed(earlier, record)}
    changes: list[str] = []
    for key in deciding:
        if key not in excused:
            changes += _differences(earlier.get(key), record.get(key), key)
    return changes


def _differences(old: object, new: object, path: str) -> Iterator[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        is_still_off = old is None and not new  # a setting that is younger than the record
        if old != new and not is_still_off:
            yield f"{path} was {json.dumps(old)} and is now {json.dumps(new)}"
    elif path == "method" and old.get("name") != new.get("name"):
        yield from _differences(old.get("name"), new.get("name"), path)
    else:
        for key in {**old, **new}:
            is_only_a_name = key == "name" and "fingerprint" in new  # a master that was renamed is the same
            is_retrained = key == "weights_sha256" and old.get(key) in fixes.REPLACED_WEIGHTS
            if not (is_only_a_name or is_retrained):
                yield from _differences(old.get(key), new.get(key), f"{path} {key}")
