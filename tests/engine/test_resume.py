import json
import shutil

import pytest
import zarr
from job_tools import FLAGS, QUICK, chunk_files, contents, expected, opens, parts_done, pixels, stop_half_way, stored
from numpy.testing import assert_array_equal

import mcstream
from mcstream import kernels


@pytest.fixture
def half(input, output):
    stop_half_way(input, output, **QUICK)
    return output


def test_an_unfinished_output_does_not_open(cli, input, half):
    with pytest.raises(FileNotFoundError):
        zarr.open_array(half, mode="r")
    assert "is unfinished: give --resume" in cli("run", input, half, *FLAGS).stderr
    verdict = cli("verify", half)
    assert verdict.exit_code == 1 and "is unfinished" in verdict.stdout


@pytest.mark.parametrize("workers", [1, 5])
def test_only_what_is_missing_is_done(mosaic, input, half, workers):
    before = parts_done(half)
    report = mcstream.run(input, half, method="bilinear", resume=True, workers=workers)
    assert 0 < before == report.parts - report.parts_done
    assert_array_equal(pixels(half), expected(mosaic))


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.tif"])
def test_resume_starts_a_new_job_and_leaves_a_finished_one(tmp_path, input, name):
    assert mcstream.run(input, tmp_path / name, resume=True, **QUICK).parts_done
    times = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    assert "already finished" in str(mcstream.run(input, tmp_path / name, resume=True, **QUICK))
    assert times == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}


@pytest.mark.parametrize(
    "change",
    [{"method": "gbtf"}, {"pattern": "RGGB"}, {"dtype": "float32"}, {"region": "0:64,0:64"}, {"color": "linear"}],
    ids=lambda change: next(iter(change)),
)
def test_another_setting_is_refused(input, half, change):
    before = contents(half, bookkeeping=True)
    with pytest.raises(mcstream.OutputError, match=f"cannot resume .*{next(iter(change))} was"):
        mcstream.run(input, half, resume=True, **{**QUICK, **change})
    assert contents(half, bookkeeping=True) == before


def test_a_changed_input_is_refused_or_with_overwrite_starts_again(input, half):
    array = zarr.open_array(input)
    array[150, 150] += 1
    with pytest.raises(mcstream.OutputError, match="the input"):
        mcstream.run(input, half, resume=True, **QUICK)
    report = mcstream.run(input, half, resume=True, overwrite=True, **QUICK)
    assert report.parts_done == report.parts
    assert_array_equal(pixels(half), expected(array[...]))


def test_a_matching_run_goes_on_in_spite_of_overwrite(input, half):
    report = mcstream.run(input, half, resume=True, overwrite=True, **QUICK)
    assert report.parts_done < report.parts


def test_the_stored_grid_is_kept(caplog, input, half):
    mcstream.run(input, half, resume=True, **{**QUICK, "chunks": 50})
    assert zarr.open_array(half).chunks == (32, 32, 3) and "--chunks has no effect" in caplog.text


def test_other_kernels_redo_everything(monkeypatch, input, half):
    monkeypatch.setattr(kernels, "REVISION", kernels.REVISION + 1)
    report = mcstream.run(input, half, resume=True, **QUICK)
    assert report.parts_done == report.parts
    assert zarr.open_array(half).attrs["mcstream"]["kernel_revision"] == kernels.REVISION


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_curious_user_does_no_harm(mosaic, input, half, zarr_format):
    zarr.open(half, zarr_format=zarr_format)  # which writes an empty group
    mcstream.run(input, half, resume=True, **QUICK)
    assert_array_equal(zarr.open(half, mode="r")[...], expected(mosaic))


def test_a_later_format_is_refused(input, half):
    plan = half / ".mcstream/plan.json"
    plan.write_text(json.dumps({**json.loads(plan.read_text()), "format": 3}))
    with pytest.raises(mcstream.OutputError, match="later version"):
        mcstream.run(input, half, resume=True, **QUICK)


def test_a_torn_receipt_counts_for_none(mosaic, input, half):
    before = parts_done(half)
    next(half.glob(".mcstream/*/0-*.json")).write_bytes(b'{"part":[0,')
    report = mcstream.run(input, half, resume=True, **QUICK)
    assert report.parts - report.parts_done == before - 1
    assert_array_equal(pixels(half), expected(mosaic))


@pytest.mark.parametrize(("name", "flags"), [("out.zarr", ()), ("out.zarr", ("--shards", 64)), ("out.ome.zarr", ())])
def test_verify_finds_faults_without_the_input_and_resume_mends_them(cli, tmp_path, input, name, flags):
    output = tmp_path / name
    cli("run", input, output, *FLAGS, *flags)
    zarr.open(output).attrs["note"] = "the user's own"
    clean, (zeros, *_, flipped, _) = contents(output), chunk_files(output)
    assert cli("verify", output).exit_code == 0
    zeros.unlink()
    data = bytearray(flipped.read_bytes())
    data[len(data) // 2] ^= 1
    flipped.write_bytes(data)
    moved = shutil.move(input, tmp_path / "moved.zarr")
    result = cli("verify", output, "--json")
    verdict = json.loads(result.stdout)
    assert result.exit_code == 1
    assert [verdict["missing"], verdict["damaged"]] == [[p.relative_to(output).as_posix()] for p in (zeros, flipped)]
    report = json.loads(cli("run", moved, output, *FLAGS, "--resume", "--json").stdout)
    assert 0 < report["pixels_done"] < 203 * 261 / 2
    assert contents(output) == clean and cli("verify", output).exit_code == 0


def test_lost_metadata_is_found_and_mended(cli, input, output):
    cli("run", input, output, *FLAGS)
    clean = contents(output)
    (output / "zarr.json").write_text("{")
    assert cli("verify", output).exit_code == 1
    assert cli("run", input, output, *FLAGS, "--resume").exit_code == 0
    assert contents(output) == clean


def test_verify_of_other_things(cli, tmp_path, input):
    tiff = tmp_path / "out.tif"
    cli("run", input, tiff, *FLAGS)
    assert cli("verify", tiff).exit_code == 0
    tiff.write_bytes(tiff.read_bytes()[:-20_000])
    for path, saying in ((tiff, "out.tif"), (input, "no checksums"), (tmp_path / "no.zarr", "does not exist")):
        result = cli("verify", path)
        assert result.exit_code == 1 and saying in result.output


def test_an_unreadable_input_chunk_is_named_and_the_work_is_kept(cli, damaged, output):
    input, mosaic = damaged
    result = cli("run", input, output, *FLAGS)
    assert result.exit_code == 1 and str(input) in result.stderr and "[0:64, 1920:1984]" in result.stderr, result.stderr
    assert parts_done(output) and not opens(output)
    stored(input, mosaic, overwrite=True)
    kept = parts_done(output)
    report = mcstream.run(input, output, resume=True, **QUICK)
    assert report.parts - report.parts_done == kept
    mcstream.run(input, output.with_name("clean.zarr"), **QUICK)
    assert contents(output) == contents(output.with_name("clean.zarr"))


def test_a_repair_that_changes_finished_parts_has_them_made_again(damaged, output):
    input, mosaic = damaged
    with pytest.raises(mcstream.InputError, match="repair the input"):
        mcstream.run(input, output, **QUICK)
    kept, repaired = parts_done(output), mosaic.copy()
    repaired[9, mcstream.run(input, output, resume=True, dry_run=True, **QUICK).plan["window"][1]] += 1000
    stored(input, repaired, overwrite=True)
    report = mcstream.run(input, output, resume=True, **QUICK)
    assert report.parts - report.parts_done == kept - 2  # the sample's own part, and that with it in its halo
    assert_array_equal(pixels(output), expected(repaired))
    stored(input, mosaic, overwrite=True)
    with pytest.raises(mcstream.OutputError, match="the input"):
        mcstream.run(input, output, resume=True, **QUICK)
