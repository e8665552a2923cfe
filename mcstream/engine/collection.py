"""`--dataset all`: a job for each image of an input, on one executor, into one OME-Zarr collection."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mcstream import readers, writers
from mcstream.engine import resume
from mcstream.engine.executor import Executor
from mcstream.engine.job import Job, Progress, no_progress
from mcstream.engine.memory import Capacity
from mcstream.engine.preparing import prepare_pipeline
from mcstream.engine.report import Report
from mcstream.engine.resume import Request
from mcstream.errors import UsageError
from mcstream.grid import ceil_div
from mcstream.model.source import Source
from mcstream.options import Options
from mcstream.record import Record
from mcstream.storage import guards
from mcstream.storage.folder import Folder, open_folder
from mcstream.storage.urls import redact
from mcstream.writers import display
from mcstream.writers.zarr import lease, replacing
from mcstream.writers.zarr.collection import Collection
from mcstream.writers.zarr.output import ZarrOutput

ALL = "all"
PROBED_IMAGES = 16  # that an automatic white balance is taken from


def images_of(input: object, options: Options) -> list[str | None]:
    """Return the datasets that `--dataset all` stands for, or none if it is not given. An array may bear that name."""
    if options.dataset != ALL:
        return []
    datasets = readers.datasets(input, options.replace(dataset=None))
    if ALL in datasets:
        return []
    return [*datasets] or [None]


@dataclass(frozen=True)
class Jobs:
    """The jobs of a collection, all checked and planned. Nothing is written before they are executed."""

    images: list[tuple[Job, ZarrOutput]]
    collection: Collection
    resumes: bool

    @classmethod
    def open(
        cls, input: object, datasets: list[str | None], location: str, options: Options, capacity: Capacity
    ) -> "Jobs":
        """Return the jobs for these datasets of an input."""
        if writers.ending_of(location) != ".ome.zarr":
            raise UsageError(f"--dataset all writes a collection, so {redact(location)} must end in .ome.zarr")
        writers.check_layout(location, options)
        sources = readers.open_sources(input, datasets, options, max_chunk=capacity.memory)
        return cls.prepare(sources, datasets, location, options, capacity)

    @classmethod
    def prepare(
        cls,
        sources: list[Source],
        datasets: list[str | None],
        location: str,
        options: Options,
        capacity: Capacity,
        conflict: str | None = None,
    ) -> "Jobs":
        """Return the jobs for the open source of each dataset. `conflict` is as in a `Request`."""
        folder = open_folder(location, options.storage_options)
        earlier = _to_go_on_with(folder, datasets, sources, options, conflict)

        zarr_format = earlier.zarr_format if earlier else options.zarr_format or 3
        own = options.replace(resume=bool(earlier), zarr_format=zarr_format, white_balance=_balance(sources, options))
        outputs = [ZarrOutput(f"{location}/{number}", own, in_collection=True) for number in range(len(sources))]
        request = replace(Request.of(own), in_unfinished_collection=bool(earlier and earlier.unpublished()))
        jobs = [
            Job.prepare(source, output, own, capacity, request) for source, output in zip(sources, outputs, strict=True)
        ]
        guards.protect(jobs[0].draft.inputs, folder.name, [folder.name])  # which has the masters, too

        extremes = display.shared([job.result for job in jobs])
        for job, output in zip(jobs, outputs, strict=True):  # so that a viewer shows the images equally bright
            output.result = replace(job.result, extremes=extremes)
            output.cut(job.plan.windows)
        if not earlier:
            display.warn_if_dark(folder.name, outputs[0].result, has_window=True)

        parts = [job.report().parts for job in jobs]
        collection = Collection.new(folder, _record_of_all(jobs[0].result.record, datasets), parts, zarr_format)
        if earlier:
            collection = replace(collection, claim=earlier.claim)
        return cls(list(zip(jobs, outputs, strict=True)), collection, resumes=earlier is not None)

    def execute(self, executor: Executor, progress: Progress | None = None) -> Report:
        """Make what is missing of each image in turn, and then finish the collection."""
        collection = self.collection
        claim = collection.claim
        if self.resumes and not collection.unpublished() and all(output.is_finished for _, output in self.images):
            return self._execute(executor, progress or no_progress)  # which still checks them
        if not self.resumes and not claim.folder.is_empty():
            replacing.check(claim.folder)
            claim.folder.remove(last=claim.plan_key)
        collection.begin(self.resumes)
        with lease.held(claim):
            report = self._execute(executor, progress or no_progress)
            collection.finish([(job.result, output.layout) for job, output in self.images])
        return report

    def report(self) -> Report:
        """Return the report of jobs that have done nothing."""
        return self._joined([job.report() for job, _ in self.images])

    def _execute(self, executor: Executor, progress: Progress) -> Report:
        pixels = [math.prod(job.result.shape[:-1]) for job, _ in self.images]
        total = sum(pixels)
        before = 0
        reports = []

        def tell(done: int, _: int) -> None:
            progress(before + done, total)

        for (job, _), size in zip(self.images, pixels, strict=True):
            reports.append(job.execute(executor, tell))
            before += size
        return self._joined(reports)

    def _joined(self, reports: list[Report]) -> Report:
        """Return the first report, with the totals of all."""
        plan = {**reports[0].plan, "images": len(reports)}
        for key in ("blocks", "files", "output_bytes"):
            plan[key] = sum(report.plan[key] for report in reports)
        plan["projected_memory"] = max(report.plan["projected_memory"] for report in reports)
        return replace(
            reports[0],
            output=self.collection.claim.folder.name,
            plan=plan,
            record=self.collection.record,
            parts=sum(report.parts for report in reports),
            parts_done=sum(report.parts_done for report in reports),
            pixels_done=sum(report.pixels_done for report in reports),
            seconds=sum(report.seconds for report in reports),
            blank_samples=sum(report.blank_samples for report in reports),
        )


def _to_go_on_with(
    folder: Folder, datasets: list[str | None], sources: list[Source], options: Options, conflict: str | None
) -> Collection | None:
    """Return the collection that the job goes on with, or None if it starts. Each image then decides for itself."""
    found, stored = replacing.inspect(folder, Collection.open, options)
    request = replace(Request.of(options), conflict=conflict)
    if stored and stored.record.get("datasets") != datasets:
        request = replace(request, conflict="it has other images")
    elif stored and options.zarr_format not in (None, stored.zarr_format):
        request = replace(request, conflict="it has another --zarr-format")
    decision = resume.decide(found, request)
    inputs = dict.fromkeys(place for source in sources for place in source.places or source.known_places)
    resume.enforce(decision, folder.name, inputs)
    return stored if decision.goes_on else None


def _record_of_all(first: Record, datasets: list[str | None]) -> Record:
    """Return the record of a collection: that of its first image, without what is true of that one alone."""
    record = first.copy()
    record.pop("metadata", None)
    record.pop("times", None)
    record.pop("frame_names", None)
    record["datasets"] = datasets
    return record


def _balance(sources: list[Source], options: Options) -> object:
    """Return the white balance for all images, since one of its own for each would show at the seams."""
    if options.white_balance != "auto":
        return options.white_balance
    probed = sources[:: ceil_div(len(sources), PROBED_IMAGES)]
    gains = [prepare_pipeline(source, options).record()["white_balance"] for source in probed]
    return np.median(gains, axis=0).tolist()
