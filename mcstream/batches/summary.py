"""What a batch tells of itself."""

from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any

Line = dict[str, Any]  # of the report


@dataclass(frozen=True)
class BatchReport:
    """What `mcstream.batch` has done. `str()` gives the summary that the command prints.

    Attributes
    ----------
    out_dir, report
        The folder of the outputs, and the file that has a JSON line for each input.
    dry_run
        Whether nothing was written.
    done, skipped, failed
        The numbers of inputs that were converted, that were finished already, and that failed.
    passed_over
        The number of files that were found and not taken, side files included.
    pixels, seconds
        The work of this call.
    failures, planned, passed_over_files
        Lines like the report's: of the inputs that failed, with the `error`; of those that a dry run would convert;
        and of the pictures that were passed over, with the `reason`.
    """

    out_dir: str
    report: str
    dry_run: bool
    done: int
    skipped: int
    failed: int
    passed_over: int
    pixels: int
    seconds: float
    failures: list[Line] = field(repr=False)
    planned: list[Line] = field(repr=False)
    passed_over_files: list[Line] = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        """Return the object that `--json` prints."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __str__(self) -> str:
        counts = {
            "to do": len(self.planned),
            "done": self.done,
            "already finished": self.skipped,
            "would fail" if self.dry_run else "failed": self.failed,
            "passed over": self.passed_over,
        }
        total = f"{self.out_dir}: " + ", ".join(f"{count:,} {words}" for words, count in counts.items() if count)
        if self.pixels:
            total += f"; {self.pixels / 1e6:,.1f} MP"
        if self.pixels and not self.dry_run:
            total += f" in {self.seconds:.1f} s, {self.pixels / 1e6 / self.seconds:.1f} MP/s"
        plan = sorted(f"{line['input']} -> {line['output']}" for line in self.planned)
        report = [] if self.dry_run else [f"report: {self.report}"]
        return "\n".join([*plan, *by_reason(self.passed_over_files), total, *report])


def by_reason(lines: list[Line]) -> list[str]:
    """Return a sentence for each reason for which pictures were passed over."""
    first = {line["reason"]: line["input"] for line in reversed(lines)}
    return [
        f"passed over {first[reason]}{f' and {count - 1:,} more' if count > 1 else ''}: {reason}"
        for reason, count in Counter(line["reason"] for line in lines).items()
    ]
