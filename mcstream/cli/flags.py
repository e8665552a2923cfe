"""Flags, made from the table of options. Each becomes the keyword of the same name in the library."""

from collections.abc import Callable, Mapping
from typing import Any

import click

from mcstream.options import Option, flag, table

Function = Callable[..., None]
Decorator = Callable[[Function], Function]

NAME = click.Path(readable=False)  # a path, a glob or a URL, which the shell completes and the library checks


def _all_of(*decorators: Decorator) -> Decorator:
    def decorate(function: Function) -> Function:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def given(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the flags that were typed, so that defaults stand in the library alone."""
    return {name: value for name, value in flags.items() if value is not None and value is not False and value != ()}


def of(*groups: type) -> Decorator:
    """Return a decorator that gives a command the flags of these groups of options."""
    return _all_of(*(_flag(option) for option in table(*groups).values() if option.has_flag))


def _flag(option: Option[object]) -> Decorator:
    if option.metavar is None:
        return click.option(flag(option.name), is_flag=True, help=option.help)
    choices = option.suggestions or [word for word in option.metavar.split("|") if not word.isupper()]

    def complete(context: click.Context, parameter: click.Parameter, begun: str) -> list[str]:
        return [choice for choice in choices if choice.startswith(begun)]

    return click.option(
        flag(option.name),
        type=NAME if option.metavar in ("FILE", "DIR") else option.kind,
        metavar=option.metavar,
        multiple=option.repeats,
        help=option.help,
        shell_complete=complete if choices else None,
    )


dry_run = click.option("--dry-run", is_flag=True, help="Print the plan and write nothing.")

showing = _all_of(
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else, on stdout."),
    click.option("-q", "--quiet", is_flag=True, help="Print errors only."),
    click.option("-v", "--verbose", is_flag=True, help="Print details, and a traceback for an error."),
    click.version_option(package_name="mcstream", prog_name="mcstream"),
)
