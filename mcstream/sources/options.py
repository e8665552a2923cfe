"""What the caller says about an input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class InputOptions:
    """One field per input flag; each takes the flag's text or a natural Python value."""

    dataset: str | int | None = None
    axes: str | Sequence[str] | None = None
    pattern: str | None = None
    black_level: str | float | Sequence[float] | None = None
    white_level: float | None = None
    frames: str | slice | tuple[int | None, int | None] | None = None
    region: str | Sequence[Any] | None = None
    width: int | None = None
    height: int | None = None
    bits: int | None = None
    packing: str | None = None
    stride: int | None = None
    offset: int | None = None
    byte_order: str | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    @property
    def headerless(self) -> bool:
        return self.width is not None or self.height is not None
