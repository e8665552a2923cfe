"""Flags, made from the table of options. Each becomes the keyword of the same name in the library."""

from collections.abc import Callable
from typing import Any

import click
from click import option

from mcstream.options import Option, flag, table

Decorator = Callable[[Any], Any]


def _group(*options: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for add in reversed(options):
            function = add(function)
        return function

    return decorate


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were typed, so that defaults stand in the library alone."""
    return {name: value for name, value in flags.items() if value is not None and value is not False and value != ()}


def of(*groups: type) -> Decorator:
    """Return a decorator that gives a command the flags of these groups of options."""
    return _group(*(_flag(name, each) for name, each in table(*groups).items() if each.has_flag))


def _flag(name: str, each: Option) -> Decorator:
    if each.metavar is None:
        return option(flag(name), is_flag=True, help=each.help)
    return option(flag(name), type=each.kind, metavar=each.metavar, multiple=each.repeats, help=each.help)


dry_run = option("--dry-run", is_flag=True, help="Print the plan and write nothing.")

showing = _group(
    option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else, on stdout."),
    option("-q", "--quiet", is_flag=True, help="Print errors only."),
    option("-v", "--verbose", is_flag=True, help="Print details, and a traceback for an error."),
    click.version_option(package_name="mcstream", prog_name="mcstream"),
)
