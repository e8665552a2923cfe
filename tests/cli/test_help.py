"""The help is grouped, its examples parse, and the shell completes what it offers."""

import shlex

import click
import pytest
from click.shell_completion import ShellComplete

from mcstream.cli import COMMANDS, main
from mcstream.cli.help import SECTIONS
from mcstream.options import Options, table
from mcstream.pipeline.methods import METHODS


def test_every_option_has_a_section():
    assert table(Options).keys() <= set(" ".join(SECTIONS.values()).split())


@pytest.mark.parametrize("name", COMMANDS)
def test_examples_parse(name):
    command = main.get_command(None, name)
    assert len(command.examples) >= 2
    for example in command.examples:
        first, *words = shlex.split(example.replace('"$SLURM_ARRAY_TASK_ID"', "3"))
        context = command.make_context(name, words)
        assert (first, context.args) == (name, [])
        Options(**{key: value for key, value in context.params.items() if key in table(Options) and value})


@pytest.mark.parametrize("name", COMMANDS)
def test_help_offers_every_flag_once_and_fits_80_columns(name):
    command = main.get_command(None, name)
    text = command.get_help(click.Context(command, info_name=name, terminal_width=80))
    listing = text.partition("Examples:")[2]
    offered = [line.split()[0].rstrip(",") for line in listing.splitlines() if line.startswith("  -")]
    flags = [each.opts[0] for each in command.params if isinstance(each, click.Option) and not each.hidden]
    assert sorted(offered) == sorted([*flags, "-h"])
    assert max(map(len, text.splitlines())) <= 80


def test_run_begins_with_the_pattern(cli):
    lines = cli("run", "--help").stdout.splitlines()
    assert next(line for line in lines if line.startswith("  --")).startswith("  --pattern")


def test_plan_does_not_offer_the_layouts_of_tiff(cli):
    assert "--imagej" not in cli("plan", "--help").stdout


@pytest.mark.parametrize(
    ("words", "begun", "offered"),
    [
        ([], "pre", ["preview"]),
        (["run"], "--pat", ["--pattern"]),
        (["run", "--color"], "s", ["srgb"]),
        (["run", "--pattern"], "G", ["GRBG", "GBRG"]),
        (["run", "--method"], "", [*METHODS, "superpixel", "none"]),
        (["run", "--compression"], "l", ["lz4", "lzw"]),
        (["batch", "--to"], "ome", ["ome.zarr", "ome.tif"]),
    ],
)
def test_completion(words, begun, offered):
    assert [item.value for item in ShellComplete(main, {}, "mcstream", "").get_completions(words, begun)] == offered


@pytest.mark.parametrize("words", [["run"], ["run", "a", "b", "--dark"]])
def test_names_complete_as_files(words):
    assert [item.type for item in ShellComplete(main, {}, "mcstream", "").get_completions(words, "")] == ["file"]
