"""The version of mcstream, which outputs record and workers compare."""

__version__ = "0.3.0"
