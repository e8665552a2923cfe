"""`Pipeline` under the names that the old engine uses."""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from mcstream.options import Options
from mcstream.pipeline.steps import Pipeline
from mcstream.readers.source import Source


class Recipe(Pipeline):
    @classmethod
    def prepare(  # type: ignore[override]
        cls,
        source: Source,
        pattern: str,
        method: Any,
        corrections: Options,
        dtype: Any = None,
        *,
        probed: Mapping[str, Any] | None = None,
        reading: Options | None = None,
    ) -> Any:
        options = corrections.replace(**(reading.given if reading else {}))
        return super().prepare(replace(source, pattern=pattern), options, probed and {"probed": probed})

    @property
    def files(self) -> tuple[str, ...]:
        return self.places or ()

    @property
    def calibration(self) -> Any:
        return SimpleNamespace(masters=self.sources)
