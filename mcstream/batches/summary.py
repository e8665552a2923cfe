"""What a batch tells of itself."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Summary:
    out_dir: str
    report: str
    dry_run: bool
    counts: Counter[str] = field(default_factory=Counter)  # by status
    pixels: int = 0
    seconds: float = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
    planned: list[dict[str, Any]] = field(default_factory=list)

    def add(self, facts: dict[str, Any]) -> None:
        """A line of the report."""
        self.counts[facts["status"]] += 1
        self.pixels += facts.get("pixels", 0)
        if facts["status"] in ("failed", "planned"):
            (self.failures if facts["status"] == "failed" else self.planned).append(facts)

    def as_dict(self) -> dict[str, Any]:
        counts = {
            status.replace(" ", "_"): self.counts[status] for status in ("done", "skipped", "failed", "passed over")
        }
        about = {"out_dir": self.out_dir, "report": self.report, "dry_run": self.dry_run}
        lists = {"failures": self.failures, "planned": self.planned}
        return {**about, **counts, "pixels": self.pixels, "seconds": self.seconds, **lists}

    def __str__(self) -> str:
        words = {
            "planned": "to do",
            "done": "done",
            "skipped": "already finished",
            "failed": "would fail" if self.dry_run else "failed",
            "passed over": "passed over",
        }
        tally = ", ".join(f"{self.counts[status]:,} {word}" for status, word in words.items() if self.counts[status])
        work = f"; {self.pixels / 1e6:,.1f} MP" * (self.pixels > 0)
        if self.dry_run:
            plan = sorted(f"{each['input']} -> {each['output']}" for each in self.planned)
            return "\n".join([*plan, f"{self.out_dir}: {tally}{work}"])
        rate = f" in {self.seconds:.1f} s, {self.pixels / 1e6 / self.seconds:.1f} MP/s" * (self.pixels > 0)
        return f"{self.out_dir}: {tally}{work}{rate}\nreport: {self.report}"
