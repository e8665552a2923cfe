"""What the commands say reads well, and users' text in it stays text."""

import shlex
import subprocess

import numpy as np
import pytest
import tifffile
from sensor_files import scene

from mcstream.model.pattern import X_TRANS
from mcstream.words import counted, megapixels, work_done


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_info_ends_with_a_command_that_runs(cli):
    np.save("it's mine.npy", np.zeros((3, 32, 48), np.uint16))
    last = cli("info", "it's mine.npy", "--pattern", "GBRG", "--frames", "1:3").stdout.splitlines()[-1]
    program, *words = shlex.split(last.removeprefix("to convert"))
    done = cli(*words)
    assert (program, done.exit_code) == ("mcstream", 0)
    assert "2 x 32 x 48 x 3 uint16, from GBRG by mc" in done.stdout


def test_the_command_of_info_hands_a_shell_any_name(cli):
    name = "new\nline's $HOME \\ é.npy"
    np.save(name, np.zeros((32, 48), np.uint16))
    last = cli("info", name, "--pattern", "GBRG").stdout.splitlines()[-1]
    script = 'mcstream() { printf %s "$2"; };' + last.removeprefix("to convert")
    assert subprocess.run(["bash", "-c", script], capture_output=True, check=True).stdout.decode() == name


def test_the_command_of_info_names_a_new_output(cli):
    tifffile.imwrite("rgb.tif", np.zeros((32, 48), np.uint16))
    assert cli("info", "rgb.tif", "--pattern", "GBRG").stdout.endswith("run rgb.tif rgb-2.tif --pattern GBRG\n")


def test_a_batch_does_not_advise_overriding_the_patterns_of_other_inputs(cli):
    np.save("in.npy", scene(pattern="RGGB"))
    assert "give --default-pattern." in cli("batch", "in.npy", "--out-dir", "out").stderr


@pytest.mark.parametrize("flags", [["--pyramid"], ["--dtype", "uint8"]])
def test_master_advises_no_flag_that_it_lacks(cli, flags):
    np.save("darks.npy", np.full((3, 32, 48), 1000, np.uint16))
    done = cli("master", "darks.npy", "dark.tif", *flags)
    assert done.exit_code == 0
    assert "--color" not in done.stderr


def test_info_marks_a_missing_pattern(cli):
    np.save("in.npy", scene(pattern="RGGB"))
    assert cli("info", "in.npy").stdout.endswith("mcstream run in.npy rgb.tif --pattern <RGGB or BGGR>\n")


@pytest.mark.parametrize("command", ["info {}", "run {} out.zarr --pattern RGGB --dry-run", "run {} out.zarr"])
def test_a_newline_in_a_name_starts_no_line(cli, command):
    name = "a\npattern  BGGR.npy"
    np.save(name, np.zeros((32, 48), np.uint16))
    said = cli(*(word.format(name) for word in command.split())).output
    assert "a\\npattern  BGGR.npy" in said and "\npattern  BGGR" not in said


def test_a_master_is_called_a_mosaic(cli):
    np.save("darks.npy", np.zeros((5, 8, 8), np.uint16))
    said = cli("master", "darks.npy", "dark.npy").stdout
    assert "8 x 8 float32, a mosaic, 0.000064 MP in" in said and "None" not in said and "MP/s" not in said


def test_numbers():
    assert [counted(count, "frame") for count in (0, 1, 2000)] == ["0 frames", "1 frame", "2,000 frames"]
    assert [megapixels(count) for count in (0, 3000, 2_500_000)] == ["0.0 MP", "0.003 MP", "2.5 MP"]
    assert work_done(8_000_000, 2) == "8.0 MP in 2.0 s, 4.0 MP/s"


@pytest.mark.parametrize(
    ("flags", "is_told"), [([], True), (["--color", "srgb"], False), (["--method", "none"], False)]
)
def test_a_png_of_counts_says_how_to_get_a_picture(cli, shared, flags, is_told):
    done = cli("run", shared / "sensors/colorchart-14bit-rggb.dng", "a.png", "--region", "400:600,600:900", *flags)
    assert (done.exit_code, "add --color srgb" in done.stderr) == (0, is_told)


def test_a_large_cell_is_shown_by_its_rows(cli):
    np.save("in.npy", X_TRANS.sample(np.full((96, 96, 3), (900, 2000, 400), np.uint16)))
    rows = "/".join(X_TRANS.rows)
    unstated = cli("run", "in.npy", "out.zarr").output
    assert "does not state its X-Trans pattern" in unstated
    said = [
        unstated,
        cli("info", "in.npy").output,
        cli("info", "in.npy", "--pattern", rows).output,
        cli("run", "in.npy", "out.zarr", "--pattern", "RGGB", "--dry-run").output,
        cli("run", "in.npy", "out.zarr", "--pattern", rows, "--dry-run").output,
        cli("run", "in.npy", "out.zarr", "--pattern", rows).output,
        cli("info", "out.zarr").output,
    ]
    for text in said:
        assert rows in text and X_TRANS not in text


@pytest.mark.parametrize(
    ("name", "rows"), [("xtrans", "GGRGGB/GGBGGR/"), ("X-Trans", "GGRGGB/GGBGGR/"), ("quad Bayer", "RRGG/RRGG/")]
)
def test_the_name_of_a_filter_leads_to_its_cell(cli, name, rows):
    np.save("in.npy", np.zeros((12, 12), np.uint16))
    done = cli("run", "in.npy", "out.zarr", "--pattern", name)
    assert done.exit_code == 2
    assert rows in done.output and "preview --patterns" in done.output


@pytest.mark.parametrize("method", ["none", "superpixel"])
@pytest.mark.parametrize("command", ["demo --megapixels 1", "evaluate rgb.npy"])
def test_only_full_pictures_are_scored(cli, command, method, tmp_path):
    np.save("rgb.npy", np.zeros((32, 32, 3), np.uint8))
    done = cli(*command.split(), "--method", method)
    assert done.exit_code == 2
    assert f"the method {method} gives no full-size RGB" in done.output
    assert [path.name for path in tmp_path.iterdir()] == ["rgb.npy"]
