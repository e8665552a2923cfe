"""A job whose input grows: an ordinary job makes the first frame, and rounds add those that come.

`--resume` on a sequence that has grown takes the same rounds, and does not wait.
"""

from dataclasses import dataclass, replace

from mcstream import writers
from mcstream.engine import resume
from mcstream.engine.draft import Draft
from mcstream.engine.executor import Executor
from mcstream.engine.job import Job, Progress
from mcstream.engine.report import Report
from mcstream.engine.resume import Action, Decision, Request
from mcstream.engine.rounds import Rounds, lengthened
from mcstream.errors import InputError, OutputError, UsageError
from mcstream.model.metadata import Axis
from mcstream.model.source import Source
from mcstream.options import Options
from mcstream.readers.growth import Arrivals
from mcstream.record import Record, reading, records
from mcstream.record.keys import GROWING
from mcstream.writers.growing import Growing
from mcstream.writers.output import Output

RECOUNT_SECONDS = 2  # of silence, after which an input is taken to have fewer frames than its output


@dataclass
class Follower:
    """A job on the frames of a recording."""

    frames: Arrivals
    location: str  # of the output
    options: Options
    executor: Executor
    progress: Progress
    dry_run: bool

    def follow(self, output: Output) -> Report:
        """Convert the recording while it grows, until it has been idle for `options.idle` seconds."""
        if not output.can_grow:
            raise UsageError(f"--follow cannot add frames to {output.name}: write .zarr, .ome.zarr or frame_%05d.tif")
        request = Request.of(self.options)
        decision = resume.decide(output.found, request)
        if decision.action is Action.REFUSE:  # before any wait
            resume.enforce(decision, output.name, inputs=())
        outcome = self.go_on(output) if decision.goes_on else request
        return outcome if isinstance(outcome, Report) else self._start(output, outcome)

    def go_on(self, output: Output) -> Report | Request:
        """Add to an output what its input has gained. Or, where it may start again, return the request for that."""
        earlier = resume.usable_record(output.found)
        assert earlier
        request = replace(Request.of(self.options), may_grow=True)
        done = reading.frame_count(earlier)
        if not done:
            return self._objection(
                output, replace(request, conflict="it is a single frame, to which none can be added")
            )
        growing = writers.growing_of(output)
        if conflict := self._line_up(growing, earlier):
            return self._objection(output, replace(request, conflict=conflict))
        model = self._model(output, request, done)
        if model is None:
            return self._end_without_frames(growing, earlier)

        record = lengthened(model, self.frames.count).result.record
        ignored_flags = output.ignored_flags(model.result)
        request = replace(request, record=record, ignored_flags=ignored_flags, lacks_frames=self.frames.first > 0)
        decision = resume.decide(output.found, request)

        def planned(decision: Decision) -> Rounds:
            job = Job.planned(lengthened(model, done), output, self.executor.capacity, request, decision)
            return Rounds(model, job, growing, self.frames, self.options, self.executor)

        if decision.action is Action.START and not request.overwrite:
            # The output is outdated. Where its record names no last file, only checksums show that frames have gone.
            changes = planned(Decision(Action.GROW)).changes()
            request = replace(request, lacks_frames=bool(changes))
        if not decision.goes_on:
            return self._objection(output, request)
        resume.enforce(decision, output.name, model.inputs)
        rounds = planned(decision)
        if decision.action is Action.LEAVE:
            return rounds.report(earlier, done, self.dry_run)
        rounds.start_workers()
        if conflict := self._first_change(rounds, request.lacks_frames):
            return self._objection(output, replace(request, conflict=conflict))
        if self.dry_run:
            return rounds.report(record, self.frames.count, dry_run=True)
        with growing.held():
            lost = rounds.mend()
            if lost is None:
                return self._finish(rounds)
        raise OutputError(  # within `held`, it would gain the advice to resume
            f"frame {lost} of {output.name} is missing or damaged, and has gone from the input. Restore it from a copy "
            "of the output, or keep this output for its other frames and convert the remaining ones into another"
        )

    def _start(self, output: Output, request: Request) -> Report:
        """Begin a new output with the first frame that stays in the input for long enough, and add the others."""
        if request.conflict:  # the frames were numbered for the old output
            self.frames = Arrivals(self.frames.input, self.options)
        frames = self.frames
        while True:
            if not frames.wait_for(1, self.options.idle):
                frames.close()
                raise InputError(f"no frame has come: {frames.unfinished}")
            try:
                job = self._first_job(output, request)
                request = replace(request, may_renew=True)  # whatever lies there from now on is this job's
                if self.dry_run:
                    return job.report()
                job.result.extremes()
                rounds = Rounds(job.draft, job, writers.growing_of(output), frames, self.options, self.executor)
                rounds.start_workers()
                rounds.total = job.make(self.executor)
                break
            except InputError:
                if not frames.drop_vanished(0):
                    raise
                output = writers.open_output(self.location, self.options)
        with rounds.output.held():
            return self._finish(rounds)

    def _first_job(self, output: Output, request: Request) -> Job:
        """Return the job for the first frame. It counts as its inputs all that later rounds would read."""
        source = _undescribed(self.frames.take(0, 1))
        if later := self.frames.inputs_among(output.found.places):
            source = replace(source, places=(*(source.places or ()), *later))
        return Job.prepare(source, output, self.options, self.executor.capacity, request, self.frames.trail(0, 1))

    def _finish(self, rounds: Rounds) -> Report:
        rounds.follow(self.options.idle, self.progress)
        self.frames.close()
        if self.options.follow and (changes := rounds.changes()):
            raise InputError(f"{changes[0]}. Put it back as it was, or convert the input into another output")
        return rounds.end()

    def _line_up(self, growing: Growing, earlier: Record) -> str | None:
        """Find the place in the input where the output ends. Return why there is none, if there is none."""
        frames = self.frames
        done = reading.frame_count(earlier)
        if conflict := frames.go_on(done, growing.trail()):
            return conflict
        if self.options.follow:
            frames.wait_for(done, RECOUNT_SECONDS)
        else:
            frames.take_stock()
        if frames.count < done:
            return f"it has {done} frames, but its input now has {frames.count}"
        if frames.first >= done and frames.recording.name != earlier["source"]["name"]:
            return f"the input has none of its frames, and is not that of then ({earlier['source']['name']})"
        return None

    def _model(self, output: Output, request: Request, done: int) -> Draft | None:
        """Return the draft of one frame that is there, with the earlier run's probes; or None if no frame comes."""
        frames = self.frames
        while frames.wait_for(frames.first + 1, self.options.idle):
            frame = frames.count - 1 if frames.first else 0  # where old frames vanish, the newest lasts longest
            try:
                source = _undescribed(frames.take(frame, frame + 1))
                input = records.input_of(source)
                input["fingerprint"] = GROWING
                earlier = resume.inheritance(output.found, request, input, source.fixes)
                draft = Draft.probed(source, self.options.replace(follow=True), earlier)
                draft.result.extremes()
                return draft
            except InputError:
                if not frames.drop_vanished(done):
                    raise
        return None

    def _first_change(self, rounds: Rounds, had_vanished: bool) -> str | None:
        """Return in words the first finished frame that is not what it was, if there is one."""
        changes = rounds.changes()
        if changes and had_vanished and changes[-1].frames.stop < rounds.done:
            # The files were numbered back from the last, which agrees. So more have gone from among them.
            self.frames.pass_over(changes[-1].frames.stop)
            return None
        return str(changes[0]) if changes else None

    def _objection(self, output: Output, request: Request) -> Request:
        """Raise the refusal to go on with an output, unless it may start again. Then return the request for that."""
        decision = resume.decide(output.found, request)
        if decision.action is Action.REFUSE:
            resume.enforce(decision, output.name, inputs=())
        return replace(Request.of(self.options), overwrite=True, conflict=decision.reason)

    def _end_without_frames(self, growing: Growing, earlier: Record) -> Report:
        """Complete the record of an output all of whose frames have gone from the input."""
        self.frames.close()
        record = earlier
        if earlier.get("following") and not self.dry_run:
            record = reading.as_ended(reading.with_trail(earlier, self.frames.trail(0, reading.frame_count(earlier))))
            with growing.held():
                growing.restate(record)
        *sides, channels = record["shape"]
        return Report(
            input=record["source"]["name"],
            output=growing.name,
            shape=(*sides, channels) if channels > 1 else tuple(sides),
            dtype=record["dtype"],
            parts=0,
            parts_done=0,
            pixels_done=0,
            seconds=0.0,
            dry_run=self.dry_run,
            plan={},
            record=record,
        )


def _undescribed(source: Source) -> Source:
    """Return the source without what it says of each frame, which is stored only at the end."""
    metadata, name = source.metadata, source.axes[0]
    axes = {**metadata.axes, name: Axis(metadata.axes[name].type)} if name in metadata.axes else metadata.axes
    return replace(source, times=None, frame_names=None, metadata=replace(metadata, axes=axes))
