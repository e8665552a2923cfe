"""The one decision: what a job does about that which lies in its output's place.

`decide` reads and writes nothing. Some evidence is costly, such as whether finished frames have changed, and is
gathered only if the first answer is to go on. The caller then asks again.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

from mcstream.errors import OutputError
from mcstream.options import Options
from mcstream.record import comparing, fixes, format_1, reading
from mcstream.record.keys import GROWING, Record, RecordedInput
from mcstream.storage import guards
from mcstream.writers.output import Found

log = logging.getLogger(__name__)

NAMED_CHANGES = 3  # that a refusal lists
OUTDATED = "it was begun with other kernels or before a fix"


class Action(Enum):
    """What a job does."""

    START = auto()  # make a new output, in place of whatever is there
    RESUME = auto()  # make the parts that are missing or damaged
    REPAIR = auto()  # the same, and those whose input has changed
    REMAKE = auto()  # make all parts again in the stored layout, since the finished ones are outdated
    GROW = auto()  # add the frames that the input has gained
    LEAVE = auto()  # the output is finished
    REFUSE = auto()


class Kinship(Enum):
    """What an input is to the one that an output was made from."""

    SAME = auto()
    GROWN = auto()  # perhaps the same recording, later on
    REPAIRED = auto()  # perhaps the same, once damaged and now mended
    OTHER = auto()


@dataclass(frozen=True)
class Request:
    """What a job asks of its output's place."""

    resume: bool = False
    overwrite: bool = False
    follow: bool = False
    record: Record | None = None  # None where there is nothing to compare, as for a collection, whose images ask too
    may_grow: bool = False  # the caller can add frames
    may_renew: bool = False  # what was made from an input of the same name may be replaced without `overwrite`
    is_share: bool = False  # other tasks of a job array are at work on the output
    in_unfinished_collection: bool = False  # so even a finished image must match the pixels of those to come
    ignored_flags: Sequence[str] = ()  # they ask for another layout than the stored one
    lacks_frames: bool = False  # some that the output holds have gone from the input
    conflict: str | None = None  # what the caller has found to differ, beyond the records

    @classmethod
    def of(cls, options: Options) -> Self:
        """Return what the flags of a call ask."""
        return cls(options.resume, options.overwrite, options.follow)


@dataclass(frozen=True)
class Decision:
    """What a job does, and why."""

    action: Action
    deletes: Sequence[str] = ()  # after a refusal, what `--overwrite` would delete
    reason: str = ""  # why it does not simply go on; for a refusal, the whole message
    warnings: Sequence[str] = ()

    @property
    def goes_on(self) -> bool:
        """Whether the job keeps the output that is there."""
        return self.action not in (Action.START, Action.REFUSE)


def decide(found: Found, request: Request) -> Decision:
    """Return what a job does about what was found in its output's place."""
    if not found.places:
        return Decision(Action.START)
    earlier = usable_record(found)
    if earlier is None or not request.resume:
        return _start_again(found, request, "", _why_in_the_way(found, request))
    record = request.record
    if record is None:
        if request.conflict:
            return _conflict(found, request, [request.conflict], has_changed=request.may_grow)
        return Decision(Action.RESUME)

    kinship = kinship_of(found, request, record["source"])
    if causes := _differences(earlier, record, kinship, request):
        return _conflict(found, request, causes, has_changed=not comparing.same_origin(earlier, record["source"]))
    if kinship is Kinship.GROWN:
        return _grow(found, request, earlier, record)
    return _go_on(found, request, earlier, record, kinship)


def enforce(decision: Decision, output: str, inputs: Iterable[str]) -> None:
    """Raise if a job is refused, or would touch one of its `inputs`. Otherwise tell what it is going to do."""
    guards.protect(inputs, output, [output, *decision.deletes])
    if decision.action is Action.REFUSE:
        raise OutputError(decision.reason)
    if decision.action is Action.START and decision.reason:
        log.info("starting %s again: %s", output, decision.reason)
    for warning in decision.warnings:
        log.warning("%s", warning)


def usable_record(found: Found) -> Record | None:
    """Return the stored record with today's keys, or None unless a job can go on from it."""
    if found.record is None or found.flaw or reading.why_unusable(found.record, found.name):
        return None
    return format_1.migrated(found.record)


def kinship_of(found: Found, request: Request, input: RecordedInput) -> Kinship:
    """Return what an input is to that of the output that was found."""
    earlier = usable_record(found)
    if earlier is None or not request.resume:
        return Kinship.OTHER
    is_growing = input["fingerprint"] == GROWING
    if not is_growing and comparing.same_input(earlier, input):
        return Kinship.SAME
    if request.may_grow and found.can_grow and comparing.same_frame_shape(earlier, input):
        is_sliced = comparing.is_sliced(earlier["source"]) or comparing.is_sliced(input)
        is_longer = input["shape"][0] > reading.frame_count(earlier) and not is_sliced
        if is_growing or is_longer or reading.was_followed(earlier):
            return Kinship.GROWN
    if (found.expects_repair or format_1.has_loose_fingerprint(earlier)) and comparing.same_shape(earlier, input):
        return Kinship.REPAIRED
    return Kinship.OTHER


def inheritance(found: Found, request: Request, input: RecordedInput, input_fixes: Iterable[str]) -> Record | None:
    """Return the record from which a job takes what the call leaves open. It has probes only if they still hold."""
    earlier = usable_record(found)
    if earlier is None or not request.resume:
        return None
    is_akin = kinship_of(found, request, input) in (Kinship.SAME, Kinship.GROWN)
    if is_akin and not fixes.lacks_any(earlier, input_fixes):
        return earlier
    return {**earlier, "probed": {}}


def _differences(earlier: Record, record: Record, kinship: Kinship, request: Request) -> list[str]:
    """Return in words why a record is not that of the earlier run."""
    if request.conflict:
        return [request.conflict]
    if kinship is Kinship.OTHER:
        return [f"the input or its frames are not those of then ({earlier['source']['name']})"]
    then, now = reading.frame_count(earlier), reading.frame_count(record)
    if now < then:
        return [f"it has {then} frames, but its input now has {now}"]
    return comparing.changed_settings(earlier, record)


def _go_on(found: Found, request: Request, earlier: Record, record: Record, kinship: Kinship) -> Decision:
    """Return the decision for the same settings and an input of the same shape."""
    if request.ignored_flags and request.overwrite and found.is_finished:
        return _start_again(found, request, f"{request.ignored_flags[0]} asks for another layout", "")
    warnings = _layout_warnings(found, request)
    is_outdated = comparing.is_outdated(earlier, record)
    would_mix = is_outdated and request.in_unfinished_collection
    if found.is_finished and kinship is Kinship.SAME and not would_mix:
        return Decision(Action.LEAVE, warnings=warnings)
    if is_outdated:
        if request.is_share:
            refusal = f"{found.name} was planned by a version with other pixels: run `plan --resume` again"
            return Decision(Action.REFUSE, reason=refusal)
        warnings.append(f"{found.name}: {OUTDATED}, so its finished parts are made again")
        return Decision(Action.REMAKE, found.places, OUTDATED, warnings)
    if kinship is Kinship.REPAIRED:
        return Decision(Action.REPAIR, reason="the input has been repaired", warnings=warnings)
    if format_1.may_be_turned(earlier) and not request.is_share:  # the parts' checksums tell
        return Decision(Action.REPAIR, reason="the input may be read otherwise", warnings=warnings)
    return Decision(Action.RESUME, warnings=warnings)


def _grow(found: Found, request: Request, earlier: Record, record: Record) -> Decision:
    """Return the decision for the same settings and a recording that may have gained frames."""
    if not comparing.is_outdated(earlier, record, is_partial=True):
        return Decision(Action.GROW, warnings=_layout_warnings(found, request))
    has_ended = found.is_finished and not earlier.get("following")
    has_gained = reading.frame_count(record) > reading.frame_count(earlier)
    if has_ended and not has_gained and not request.follow:
        return Decision(Action.LEAVE)
    if request.lacks_frames:
        cause = f"{OUTDATED}, and some of its frames may have gone from the input"
        return _conflict(found, request, [cause], has_changed=True)
    if found.protection:
        return Decision(Action.REFUSE, found.places, found.protection)
    return Decision(Action.START, found.places, f"{OUTDATED}, and new frames must not mix with its own")


def _layout_warnings(found: Found, request: Request) -> list[str]:
    return [f"{found.name} keeps its stored layout, so {flag} has no effect" for flag in request.ignored_flags]


def _conflict(found: Found, request: Request, causes: list[str], has_changed: bool = False) -> Decision:
    """Return the decision for an output that is not this job's. If its input `has_changed`, it may be the only copy."""
    assert found.record
    is_sequence = reading.frame_count(found.record) > 0
    is_precious = _was_followed(found, request) or (has_changed and is_sequence)
    way = "choose another output" if is_precious else "add --overwrite to start again"
    refusal = f"cannot resume {found.name}: {'; '.join(causes[:NAMED_CHANGES])}. Run it as before, or {way}"
    return _start_again(found, request, causes[0], refusal)


def _start_again(found: Found, request: Request, cause: str, refusal: str) -> Decision:
    """Return a new start in place of what was found, if that is allowed, and else the refusal."""
    if found.protection:
        return Decision(Action.REFUSE, found.places, found.protection)
    if not (request.overwrite or _renews(found, request)):
        return Decision(Action.REFUSE, found.places, refusal)
    return Decision(Action.START, found.places, cause)


def _renews(found: Found, request: Request) -> bool:
    """Return whether a job may replace what an earlier state of its own input has given."""
    if not (request.may_renew and found.record and request.record):
        return False
    return reading.input_name(found.record) == reading.input_name(request.record)


def _was_followed(found: Found, request: Request) -> bool:
    """Return whether the output may be the only copy of its frames, since recorders delete or replace theirs."""
    return request.follow or (found.record is not None and reading.was_followed(found.record))


def _why_in_the_way(found: Found, request: Request) -> str:
    """Return the refusal to replace something that the job does not go on with."""
    name = found.name
    if flaw := found.flaw or (found.record and request.resume and reading.why_unusable(found.record, name)):
        return flaw
    if not found.is_result:  # it is likely a second input, as in `run *.tif`
        return (
            f"{name} exists and is not a result of mcstream: choose another output. "
            "To convert several inputs, use `mcstream batch INPUT... --out-dir DIR`"
        )
    if _was_followed(found, request):
        way = "give --resume to go on with it, or choose" if found.record else "choose"
        return f"{name} exists: {way} another output. Starting again would lose frames that have left the input"
    if found.record and not found.is_finished:
        return f"{name} exists and is unfinished: give --resume to go on with it, or --overwrite to start again"
    return f"{name} exists: give --overwrite to replace it, or choose another output"
