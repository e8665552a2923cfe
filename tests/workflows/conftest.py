import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

WORKFLOWS = Path(__file__).resolve().parents[2] / "workflows"


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The working folder, with an awkward name and a copy of the workflows."""
    folder = tmp_path / 'Ann\'s "new" run; $HOME'
    shutil.copytree(WORKFLOWS, folder, ignore=shutil.ignore_patterns(".snakemake", "example", "results"))
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return folder


@pytest.fixture
def example(here):
    runpy.run_path("example_data.py")["main"](here / "example")
    return here / "example"


@pytest.fixture
def call(here, absent):
    """Runs a program that must succeed, and returns all that it said."""

    def call(program, *words):
        if not shutil.which(program):
            absent(f"{program} is not installed")
        done = subprocess.run([program, *map(str, words)], stdout=-1, stderr=subprocess.STDOUT, text=True)
        assert done.returncode == 0, done.stdout
        return done.stdout

    return call
