"""The manual's examples run, its links lead somewhere, and the command line starts light."""

import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import mcstream
from mcstream.cli import COMMANDS, main

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("workflows/**/README.md")])
WALK_THROUGHS = [ROOT / "docs" / "astronomy.md"]  # their commands run too, in order with their Python


def name_of(page):
    return str(page.relative_to(ROOT))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page) and page not in WALK_THROUGHS], ids=name_of)
def test_examples_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(examples(page)), encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("page", WALK_THROUGHS, ids=name_of)
def test_walk_throughs_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(code, {})
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            program, *words = shlex.split(line)
            done = cli(*words)
            assert (program, done.exit_code) == ("mcstream", 0) and "warning" not in done.stderr, done.stderr


@pytest.mark.parametrize("name", ["demosaic", "calibrate", "develop", "master", "MC"])
def test_docstring_examples(name):
    (test, *_) = doctest.DocTestFinder().find(getattr(mcstream, name))
    assert test.examples and doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_and_flag_is_in_the_manual(name):
    manual = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    flags = [option.opts[-1] for option in main.get_command(None, name).params if option.opts[-1].startswith("--")]
    assert [word for word in [f"mcstream {name}", *flags] if word not in manual] == []


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mcstream", "--help"], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported and not imported & {"numpy", "numba", "dask", "zarr"}
