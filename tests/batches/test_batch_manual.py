"""The walk-through at the top of docs/batch.md, block by block."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

from mcstream.cli import main

PAGE = Path(__file__).parents[2] / "docs" / "batch.md"


@pytest.mark.slow
def test_the_walk_through_does_what_it_says():
    printed = []
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, {})
            continue
        for line in block.splitlines():
            before, _, words = line.partition("mcstream ")
            piped = subprocess.run(before.rstrip("| "), shell=True, check=True, capture_output=True).stdout
            if words:
                result = CliRunner().invoke(main, shlex.split(words), piped)
                assert result.exit_code == 0, result.stderr
                printed.append(result.stdout)
    wanted = ["3 to do, 1 passed over", "3 done", "1 done, 3 already finished", "2 done"]
    assert all(words in text for words, text in zip(wanted, printed, strict=True)), printed
    assert Path("tiffs/night2/a.tif").is_file() and Path("pictures/night1/b.png").is_file()
