"""The former names of `partial`, until their callers have moved."""

from mcstream.storage.partial import PartialFile as Draft
from mcstream.storage.partial import writing as reporting

__all__ = ["Draft", "reporting"]
