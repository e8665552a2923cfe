import json

import pytest
import zarr
from job_tools import FLAGS, PATTERN, QUICK, Command, chunk_files, contents, expected, noise, opens, pixels, stored
from numpy.testing import assert_array_equal

import mcstream

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr"])
def test_parts_run_in_any_order_and_twice(cli, tmp_path, input, name):
    output = tmp_path / name
    assert cli("plan", input, output, "--parts", 6, *FLAGS).exit_code == 0
    for part in (4, 0, 4):
        assert cli("part", output, part).exit_code == 0
    result = cli("finish", output)
    assert result.exit_code == 1 and "lacks parts 1-3,5." in result.stderr and not opens(output)
    assert json.loads(cli("finish", output, "--json").stdout)["missing"] == [1, 2, 3, 5]
    for part in (5, 3, 2, 1):
        cli("part", output, part)
    for words in (("finish", output), ("finish", output), ("part", output, 2), ("verify", output)):
        assert cli(*words).exit_code == 0
    mcstream.run(input, tmp_path / "clean" / name, **QUICK)
    assert contents(output) == contents(tmp_path / "clean" / name)


def test_parts_run_at_once_from_another_folder(cli, monkeypatch, tmp_path, mosaic, input, output):
    stored(tmp_path / "dark.zarr", noise(*mosaic.shape) // 64, (256, 256))
    options = ("--dark", "dark.zarr", "--white-balance", "auto", "--region", "3:200,5:250", *FLAGS)
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path)
        assert cli("plan", "in.zarr", "out.zarr", "--parts", 2, *options).exit_code == 0
        assert cli("run", "in.zarr", "clean.zarr", *options).exit_code == 0
    commands = [Command(tmp_path, "part", output, part) for part in (1, 0, 1)]
    assert [command.wait() for command in commands] == [0, 0, 0], [command.stderr for command in commands]
    input.rename(tmp_path / "gone.zarr")
    assert cli("finish", output).exit_code == 0
    assert contents(output) == contents(tmp_path / "clean.zarr")


def test_more_parts_than_there_is_work(cli, tmp_path, output):
    cli("plan", stored(tmp_path / "in.zarr", noise(20, 20)), output, "--parts", 4, "--method", "bilinear")
    assert [cli("part", output, part).exit_code for part in range(4)] == [0] * 4
    assert cli("finish", output).exit_code == 0
    assert_array_equal(pixels(output), expected(noise(20, 20)))


def test_a_lost_chunk_makes_its_part_missing(cli, mosaic, input, output):
    cli("plan", input, output, "--parts", 2, *FLAGS)
    cli("part", output, 0), cli("part", output, 1)
    chunk_files(output)[0].unlink()
    assert "lacks part 0." in cli("finish", output).stderr
    cli("part", output, 0), cli("finish", output)
    assert_array_equal(pixels(output), expected(mosaic))


def test_run_goes_on_with_a_planned_job_and_plan_keeps_finished_work(cli, mosaic, input, output):
    cli("plan", input, output, "--parts", 2, *FLAGS)
    cli("part", output, 1)
    assert cli("plan", input, output, "--parts", 3, *FLAGS).exit_code == 1
    assert cli("plan", input, output, "--parts", 3, *FLAGS, "--resume").exit_code == 0
    report = mcstream.run(input, output, resume=True, **QUICK)
    assert report.parts_done < report.parts
    assert_array_equal(pixels(output), expected(mosaic))


def test_a_part_goes_on_after_its_input_is_repaired(cli, damaged, output):
    input, mosaic = damaged
    cli("plan", input, output, "--parts", 2, *FLAGS)
    assert [cli("part", output, part).exit_code for part in (0, 1)] == [0, 1]
    stored(input, mosaic, overwrite=True)
    assert cli("part", output, 1).exit_code == cli("finish", output).exit_code == 0
    assert_array_equal(pixels(output), expected(mosaic))
    assert not mcstream.run(input, output, resume=True, **QUICK).parts_done


def test_wrong_calls(cli, tmp_path, input, output):
    def fails(code, saying, *words):
        result = cli(*words)
        assert result.exit_code == code and saying in result.stderr, result.stderr

    fails(1, "mcstream plan", "part", output, 0)
    fails(1, "mcstream plan", "finish", output)
    fails(2, "only .zarr and .ome.zarr", "plan", input, tmp_path / "out.tif", "--parts", 2)
    assert cli("plan", input, output, "--parts", 2, "--dry-run").exit_code == 0 and not output.exists()
    cli("plan", input, output, "--parts", 2, "--pattern", PATTERN, *FLAGS)
    fails(2, "parts 0 to 1", "part", output, 2)
    zarr.open_array(input)[150, 150] += 1
    fails(1, "the input", "part", output, 0)
