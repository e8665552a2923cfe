"""What a recorder may do to a followed input: delete old frames, skip numbers, make room, and write junk."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import mcstream
from mcstream import InputError, OutputError, UsageError, kernels
from mcstream.readers import growth
from mcstream.readers.growth.numbering import Numbering

pytestmark = pytest.mark.slow

FRAMES = np.random.default_rng(20).integers(1, 4096, (40, 12, 16), np.uint16)
BASE = {"pattern": "RGGB", "method": "bilinear"}
FOLLOW = {**BASE, "follow": True, "idle": 0}
PATIENT = {**FOLLOW, "idle": 10}  # for a job that something else ends
OUTPUTS = pytest.mark.parametrize("name", ["out.zarr", "out/%03d.tif"])


@pytest.fixture(autouse=True)
def _quick_polls(monkeypatch):
    monkeypatch.setattr(growth.arrivals, "POLL_SECONDS", 0.01)
    monkeypatch.setattr(growth.recording, "SETTLE_SECONDS", 0.02)
    monkeypatch.setattr(growth.folder, "STUCK_SECONDS", 0.1)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "frames").mkdir()
    return tmp_path / "frames"


def write(folder, numbers, name="{:03}.tif"):
    for number in numbers:
        tifffile.imwrite(folder / name.format(number), FRAMES[number])
    return folder


def delete(folder, numbers):
    for number in numbers:
        (folder / f"{number:03}.tif").unlink()


def when_done(steps):
    """Return a progress function that takes each step once, when so many frames are done."""
    return lambda done, total: steps.pop(done // FRAMES[0].size, lambda: None)()


def interrupt():
    raise KeyboardInterrupt


def stopped(input, output, count, **options):
    with pytest.raises(KeyboardInterrupt):
        mcstream.run(input, output, progress=when_done({count: interrupt}), **FOLLOW, **options)


def assert_holds(output, frames):
    if "%" in output.name:
        seen = [tifffile.imread(path) for path in sorted(output.parent.glob("[0-9]*.tif"))]
    else:
        seen = zarr.open_array(output, mode="r")[...]
    np.testing.assert_array_equal(seen, mcstream.demosaic(frames, **BASE))


def test_overwrite_spares_later_frames_whose_names_fit_the_output(folder):
    write(folder, range(1, 13), "f{}.tif")
    with pytest.raises(UsageError, match=r"f10\.tif, which this job reads"):
        mcstream.run(folder, folder / "f%02d.tif", overwrite=True, **FOLLOW)
    assert np.array_equal(mcstream.open(folder).read(), FRAMES[1:13])


@pytest.mark.parametrize("name", ["f%02d.tif", "f01.tif"])
@pytest.mark.parametrize("late", ["f01.tif", "f10.tif"])
def test_a_frame_that_comes_during_a_plain_run_is_not_replaced(folder, name, late):
    write(folder, range(1, 4), "e{}.tif")
    arrive = when_done({0: lambda: tifffile.imwrite(folder / late, FRAMES[9])})
    with pytest.raises(OutputError, match="has come from elsewhere") if late == "f01.tif" else nullcontext():
        mcstream.run(folder, folder / name, overwrite=True, progress=arrive, **BASE)
    assert np.array_equal(tifffile.imread(folder / late), FRAMES[9])


def test_a_frame_that_comes_while_following_is_not_replaced(folder):
    arrive = when_done({1: lambda: write(folder, range(10, 22), "f{}.tif")})
    with pytest.raises(OutputError, match=r"f10\.tif has come from elsewhere") as refusal:
        mcstream.run(write(folder, [9], "f{}.tif"), folder / "f%02d.tif", overwrite=True, progress=arrive, **FOLLOW)
    assert "--overwrite" not in str(refusal.value)
    assert np.array_equal([tifffile.imread(folder / f"f{n}.tif") for n in range(9, 22)], FRAMES[9:22])


def test_overwrite_spares_later_frames_within_a_store(folder):
    mcstream.run(FRAMES[0], folder / "b.zarr", **BASE)
    write(write(folder, [0]) / "b.zarr", [1])
    with pytest.raises(UsageError, match=r"001\.tif, which this job reads"):
        mcstream.run(folder / "**/*.tif", folder / "b.zarr", overwrite=True, **FOLLOW)


def test_overwrite_replaces_the_results_beside_the_frames(folder):
    for _ in range(2):
        mcstream.run(write(folder, range(3), "f{}.tif"), folder / "%03d.tif", overwrite=True, **FOLLOW)
    assert_holds(folder / "%03d.tif", FRAMES[:3])


@OUTPUTS
def test_frames_that_vanish_before_their_turn_leave_a_gap(folder, name, caplog):
    output = folder.with_name("results") / name
    report = mcstream.run(
        write(folder, range(6)), output, progress=when_done({1: lambda: delete(folder, range(3))}), **FOLLOW
    )
    assert_holds(output, FRAMES[[0, 3, 4, 5]])
    assert report.record["gaps"] == [{"frame": 1, "after": "000.tif", "before": "003.tif", "missing": 2}]
    assert "2 files between 000.tif and 003.tif" in caplog.text and "following" not in report.record


@OUTPUTS
def test_a_job_gets_ahead_of_a_ring_buffer_that_deletes_whatever_it_turns_to(folder, name, monkeypatch):
    take = growth.Arrivals.take

    def take_as_it_goes(frames, start, stop):
        source = take(frames, start, stop)
        if (oldest := Path(source.files[0])).name < "030.tif":
            oldest.unlink()
        return source

    monkeypatch.setattr(growth.Arrivals, "take", take_as_it_goes)
    output = folder.with_name("results") / name
    count = mcstream.run(write(folder, range(40)), output, **FOLLOW).shape[0]
    assert len(list(folder.iterdir())) > 30 and count > 1
    assert_holds(output, FRAMES[-count:])


@OUTPUTS
@pytest.mark.parametrize("gone", [[0, 1], [0, 2], [0, 1, 2, 3, 4]], ids=["oldest", "among others", "all"])
@pytest.mark.parametrize("again", [BASE, FOLLOW], ids=["at once", "following"])
def test_resuming_goes_on_without_the_frames_that_are_done(folder, name, gone, again, cli):
    output = folder.with_name("results") / name
    stopped(write(folder, range(5)), output, 5)
    delete(folder, gone)
    assert mcstream.run(folder, output, resume=True, **again).parts_done == 0
    assert "is complete" in cli("verify", output).stdout
    mcstream.run(write(folder, [5, 8]), output, resume=True, overwrite=True, **again)
    assert_holds(output, FRAMES[[0, 1, 2, 3, 4, 5, 8]])
    record = json.loads(cli("info", output, "--json").stdout)["record"]
    assert [gap["frame"] for gap in record["gaps"]] == [6] and "following" not in record


def test_a_deleted_name_that_comes_back_is_an_error(folder):
    def wrap_around():
        tifffile.imwrite(folder / "000.tif", FRAMES[9])

    def turn():
        delete(folder, [0])
        write(folder, [3])

    output = folder.with_name("out.zarr")
    with pytest.raises(InputError, match=r"000\.tif has come after 003\.tif"):
        mcstream.run(write(folder, range(3)), output, progress=when_done({3: turn, 4: wrap_around}), **PATIENT)
    assert_holds(output, FRAMES[:4])


def test_a_recorder_that_overwrites_its_files_draws_a_warning_while_the_job_runs(folder, caplog):
    def wrap_around():
        tifffile.imwrite(folder / "000.tif", FRAMES[9])
        write(folder, [3])

    progress = when_done({3: wrap_around, 4: interrupt})
    with pytest.raises(KeyboardInterrupt):
        mcstream.run(write(folder, range(3)), folder.with_name("out.zarr"), progress=progress, **PATIENT)
    assert caplog.text.count("000.tif has been written again") == 1


@pytest.mark.parametrize(("name", "lost"), [("out.zarr", "out.zarr/c/1/0/0/0"), ("out/%03d.tif", "out/001.tif")])
def test_resuming_is_not_advised_for_a_frame_that_is_gone_from_both_sides(folder, name, lost):
    stopped(write(folder, range(4)), folder.parent / name, 4)
    delete(folder, range(2))
    (folder.parent / lost).unlink()
    with pytest.raises(OutputError, match=r"frame 1 of .* has gone from the input") as refusal:
        mcstream.run(folder, folder.parent / name, resume=True, **FOLLOW)
    assert "--resume" not in str(refusal.value)


def test_a_recording_that_ends_before_the_first_frame_to_take_is_not_called_empty(folder):
    with pytest.raises(InputError, match="has 2 frames, and --frames begins at 7"):
        mcstream.run(write(folder, range(2)), folder.with_name("out.zarr"), frames="7:9", **FOLLOW)


def test_verify_speaks_of_one_checksum_in_the_singular(folder, cli):
    stopped(write(folder, [0]), folder.with_name("out.zarr"), 1)
    assert "so far: its checksum agrees" in cli("verify", folder.with_name("out.zarr")).stdout


def test_files_of_several_frames_may_vanish_too(folder):
    output = folder.with_name("out.zarr")
    for number in range(4):
        np.save(folder / f"{number}.npy", FRAMES[5 * number : 5 * number + 5])
    mcstream.run(folder, output, frames="2:12", **FOLLOW)
    (folder / "0.npy").unlink()
    mcstream.run(folder, output, frames="2:", resume=True, **FOLLOW)
    assert_holds(output, FRAMES[2:20])


def another_recording(folder, monkeypatch):
    delete(folder, [3, 4])
    return {"resume": True}


def another_folder(folder, monkeypatch):
    delete(folder, range(2, 5))
    return {"resume": True, "input": write(shutil.copytree(folder, folder.with_name("other")), [7])}


def other_kernels(folder, monkeypatch):
    monkeypatch.setattr(kernels, "REVISION", kernels.REVISION + 1)
    return {"resume": True}


@OUTPUTS
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda *_: {}, "would lose frames that have left the input"),
        (lambda *_: {"resume": True, "pattern": "BGGR"}, "pattern was"),
        (another_recording, "004.tif was converted last"),
        (another_folder, "is not that of then"),
        (other_kernels, "have gone from the input"),
    ],
)
def test_no_refusal_advises_destroying_the_only_copy(folder, name, change, cause, monkeypatch):
    output = folder.with_name("results") / name
    stopped(write(folder, range(5)), output, 5)
    delete(folder, [0, 1])
    with pytest.raises(OutputError, match=cause) as refusal:
        mcstream.run(**{"input": folder, "output": output, **BASE, **change(folder, monkeypatch)})
    assert "--overwrite" not in str(refusal.value)
    assert_holds(output, FRAMES[:5])


@OUTPUTS
@pytest.mark.parametrize("again", [BASE, FOLLOW], ids=["at once", "following"])
def test_new_frames_never_mix_with_outdated_ones(folder, name, again, monkeypatch):
    output = folder.with_name("results") / name
    mcstream.run(write(folder, range(3)), output, **FOLLOW)
    other_kernels(folder, monkeypatch)
    assert mcstream.run(write(folder, [3]), output, resume=True, **again).pixels_done == FRAMES[:4].size
    assert_holds(output, FRAMES[:4])


@OUTPUTS
@pytest.mark.parametrize("again", [BASE, FOLLOW], ids=["at once", "following"])
def test_outdated_frames_are_kept_if_only_checksums_show_that_they_have_gone(folder, name, again, monkeypatch):
    output = folder.with_name("results") / name
    mcstream.run(write(folder, range(4)), output, **BASE)  # like a release before 0.3.0, it records no last file
    delete(folder, range(3))
    other_kernels(folder, monkeypatch)
    with pytest.raises(OutputError, match="have gone from the input") as refusal:
        mcstream.run(write(folder, range(4, 8)), output, resume=True, **again)
    assert "--overwrite" not in str(refusal.value)
    assert_holds(output, FRAMES[:4])


@OUTPUTS
def test_a_lost_frame_is_a_fault_that_resuming_mends(folder, name, cli):
    output = folder.with_name("results") / name
    stopped(write(folder, range(5)), output, 5)
    verdict = cli("verify", output)
    assert verdict.exit_code == 0 and "still following" in verdict.stdout and "5 intact frames" in verdict.stdout
    assert not json.loads(cli("verify", output, "--json").stdout)["complete"]
    (output.with_name("002.tif") if "%" in name else output / "c/2/0/0/0").unlink()
    verdict = cli("verify", output)
    assert verdict.exit_code == 1 and "missing: " in verdict.stdout and "--overwrite" not in verdict.stdout
    delete(folder, [0])
    assert mcstream.run(folder, output, resume=True, **BASE).pixels_done == FRAMES[0].size
    assert_holds(output, FRAMES[:5])


@pytest.mark.parametrize("lost", [0, 1, 2])
def test_verify_names_a_missing_file_of_a_plain_run(tmp_path, lost, cli):
    mcstream.run(FRAMES[:3], tmp_path / "%03d.tif", **BASE)
    delete(tmp_path, [lost])
    verdict = cli("verify", tmp_path / "%03d.tif", "--json")
    assert (verdict.exit_code, json.loads(verdict.stdout)["missing"]) == (1, [str(tmp_path / f"00{lost}.tif")])


def test_an_unreadable_file_ends_a_job_that_has_no_idle_limit(folder):
    output = folder.with_name("out.zarr")
    (write(folder, range(6)) / "003.tif").write_bytes(b"junk" * 50)
    with pytest.raises(InputError, match=r"003\.tif.*move it away"):
        mcstream.run(folder, output, follow=True, **BASE)
    assert_holds(output, FRAMES[:3])
    delete(folder, [3])
    mcstream.run(folder, output, resume=True, **FOLLOW)
    assert_holds(output, FRAMES[[0, 1, 2, 4, 5]])


def roomy(path, length, written, chunks=(1, 6, 16)):
    array = zarr.create_array(path, shape=(length, 12, 16), chunks=chunks, dtype="u2")
    for number in written:
        array[number] = FRAMES[number]
    return array


@pytest.mark.parametrize("first", [BASE, FOLLOW], ids=["plain", "followed"])
@pytest.mark.parametrize("again", [BASE, FOLLOW], ids=["at once", "following"])
def test_room_in_an_array_is_no_frame(tmp_path, first, again):
    array, output = roomy(tmp_path / "in.zarr", 2, range(2)), tmp_path / "out.zarr"
    mcstream.run(tmp_path / "in.zarr", output, **first)
    array.resize((30, 12, 16))
    array[2] = FRAMES[2]
    mcstream.run(tmp_path / "in.zarr", output, resume=True, **again)
    assert_holds(output, FRAMES[:3])


@OUTPUTS
@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("is_running", [True, False])
def test_a_frame_whose_chunks_come_late_is_made_again(tmp_path, name, depth, is_running):
    array, output = roomy(tmp_path / "in.zarr", 8, [1, 3, 4], (depth, 6, 16)), tmp_path / "results" / name
    array[2, :6] = FRAMES[2, :6]

    def fill():
        array[:3] = FRAMES[:3]

    report = mcstream.run(array, output, progress=when_done({5: fill} if is_running else {}), **FOLLOW)
    if not is_running:
        assert report.record["unwritten"] == [[0, 1], [2, 3]]
        fill()
        report = mcstream.run(array, output, resume=True, **BASE)
    assert_holds(output, FRAMES[:5])
    assert "unwritten" not in report.record


def test_a_long_black_stretch_and_a_mask_are_frames(tmp_path):
    frames = FRAMES[:24].copy()
    frames[2:21] = frames[:, :6] = 0
    roomy(tmp_path / "in.zarr", 100, [])[:24] = frames
    mcstream.run(tmp_path / "in.zarr", tmp_path / "out.zarr", **FOLLOW)
    assert_holds(tmp_path / "out.zarr", frames)


@pytest.mark.parametrize(
    ("names", "gaps"),
    [
        ("f1 f2 f3 f6 f7", [3]),
        ("f1 f4 f5 f6", [1]),
        ("a_98_1200 a_99_1233 a_100_1267 a_102_1333", [3]),
        ("t1000 t1033 t1067 t1100 t1200", []),
        ("z0 z10 z20 z30", []),
        ("120057 120058 120059 120100 120101", []),
        ("t1_c0 t1_c1 t1_c2 t2_c0 t2_c1", []),
    ],
)
def test_only_a_counter_has_gaps(names, gaps):
    numbering = Numbering()
    for frame, name in enumerate(names.split()):
        numbering.add(frame, name)
    assert [gap["frame"] for gap in numbering.gaps] == gaps
