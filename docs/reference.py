"""Write reference.md from the public docstrings, the commands and the table of options."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

import mcstream
from mcstream import options
from mcstream.cli import COMMANDS, main
from mcstream.cli.help import sectioned

PAGE = Path(__file__).with_suffix(".md")
EVERYWHERE = ("--json", "--quiet", "--verbose", "--version")
PUBLIC_METHODS = ("read", "paper", "as_dict")
INTRODUCTION = """\
# Reference

Look up any command, option, function or class here. For example, `mcstream run in.tif out.zarr --max-memory 2GiB` is
`mcstream.run("in.tif", "out.zarr", max_memory="2GiB")` in Python. `make docs` generates this page from the code."""


def page() -> str:
    """Return the whole page."""
    names = sorted(mcstream.__all__, key=lambda name: (not name.islower(), name.endswith("Error"), name))
    parts = [
        INTRODUCTION,
        "## Commands",
        *(part for name in COMMANDS for part in _command(name)),
        "## Options",
        "Each flag is also a keyword of the Python functions, with `_` for `-`.",
        *_options(),
        "## Python",
        *(part for name in names for part in _public(name)),
    ]
    return "\n\n".join(parts) + "\n"


def _flags(name: str) -> dict[str, Any]:
    command: Any = main.get_command(click.Context(main), name)
    return {each.opts[-1]: each for each in command.get_params(click.Context(command)) if each.opts[-1][:2] == "--"}


def _command(name: str) -> Iterator[str]:
    command: Any = main.get_command(click.Context(main), name)
    words = command.collect_usage_pieces(click.Context(command))
    yield f"### mcstream {name}"
    yield f"```text\nmcstream {name} {' '.join([*words[1:], words[0]])}\n```"
    yield inspect.cleandoc(command.help).replace("*", r"\*")
    yield "```text\n" + "\n".join(f"mcstream {example}" for example in command.examples) + "\n```"
    shared, flags = set(map(options.flag, options.table(options.Options))), _flags(name)
    own = [each for flag, each in flags.items() if flag not in {*shared, *EVERYWHERE, "--help"}]
    if own:
        yield _table(("Flag", "Meaning"), ((_spelled(each.opts[-1], each.metavar), each.help) for each in own))
    if taken := [flag for flag in flags if flag in shared and not flags[flag].hidden]:
        sections = sectioned([flags[flag].name for flag in taken])
        listed = ", ".join(f"`{options.flag(name)}`" for names in sections.values() for name in names)
        yield textwrap.fill(f"Its [options](#options) are {listed}.", 120, break_on_hyphens=False)


def _options() -> Iterator[str]:
    table = options.table(options.Options) | options.table(options.RunOptions)  # as `run` describes them
    for title, names in sectioned(list(table)).items():
        own = {name: table[name] for name in names}
        yield f"### {title}"
        rows = (
            (_spelled(options.flag(name), each.metavar) if each.has_flag else f"`{name}=`", each.help)
            for name, each in own.items()
        )
        yield _table(("Flag", "Meaning"), rows)
    yield "### For every command"
    everywhere = (each for flag, each in _flags("run").items() if flag in EVERYWHERE)
    yield _table(("Flag", "Meaning"), ((f"`{', '.join(each.opts)}`", each.help) for each in everywhere))


def _spelled(flag: str, metavar: str | None) -> str:
    return f"`{flag} {metavar}`" if metavar else f"`{flag}`"


def _table(header: tuple[str, str], rows: Iterable[tuple[str, str]]) -> str:
    lines = (" | ".join(cell.replace("|", r"\|") for cell in row) for row in (header, ("---", "---"), *rows))
    return "\n".join(f"| {line} |" for line in lines)


def _public(name: str) -> Iterator[str]:
    value = getattr(mcstream, name)
    yield f"### mcstream.{name}"
    if inspect.isfunction(value):
        signature = inspect.signature(value, follow_wrapped=False)
        bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
        call = f"{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"
        yield f"```text\n{textwrap.fill(call, 90, subsequent_indent='    ')}\n```"
    yield from _docstring(value)
    for member, method in vars(value).items() if inspect.isclass(value) else ():
        method = getattr(method, "__func__", method)
        if inspect.isfunction(method) and member in PUBLIC_METHODS:
            yield f"#### {name}.{member}()"
            yield from _docstring(method)


def _docstring(value: Any) -> Iterator[str]:
    """Yield the sections of a docstring in NumPy's style as Markdown."""
    summary, *sections = re.split(r"\n+(\w+)\n-{3,}\n", inspect.getdoc(value) or "")
    yield summary
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**"
        if title == "Examples":
            yield f"```pycon\n{text}\n```"
        elif title in ("Notes", "References"):
            yield text
        else:
            yield re.sub(r"^(\S.*)\n    ", r"- `\1`: ", text, flags=re.MULTILINE).replace("\n    ", "\n  ")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
