import itertools
import shutil
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from click.testing import CliRunner

import mcstream
from mcstream.cli import main

HEIGHT, WIDTH = 38, 52
RAW = ["--width", str(WIDTH), "--height", str(HEIGHT), "--pattern", "GRBG", "--method", "bilinear"]
PIPE = [sys.executable, "-m", "mcstream", "run", "-", "-", "-q", *RAW]


def noise(*shape, top=4096, dtype=np.uint16):
    return np.random.default_rng(0).integers(0, top, shape).astype(dtype)


def rgb_bytes(frames):
    return mcstream.demosaic(frames, "GRBG", method="bilinear").tobytes()


def piped(data, *flags, input="-", output="-"):
    return CliRunner().invoke(main, ["run", str(input), output, *RAW, *map(str, flags)], data, catch_exceptions=False)


@pytest.mark.parametrize("channel_axis", [-1, 0])
@pytest.mark.parametrize(("workers", "read_ahead"), [(1, None), (3, None), (3, 0), (4, 1)])
def test_frames_come_in_order_and_equal_demosaic(workers, read_ahead, channel_axis):
    frames = noise(7, 201, 61)
    made = mcstream.stream(iter(frames), "GBRG", workers=workers, read_ahead=read_ahead, channel_axis=channel_axis)
    expected = [mcstream.demosaic(frame, "GBRG", channel_axis=channel_axis) for frame in frames]
    np.testing.assert_array_equal(list(made), expected, strict=True)


@pytest.mark.slow
def test_corrections_and_a_region_equal_those_of_run(tmp_path):
    frames = noise(3, 211, 80) + 100
    options = {"dark": noise(211, 80, top=90), "flat": noise(211, 80, top=99) + 900, "fix_defects": True}
    options |= {"white_balance": (2, 1, 1.5), "color": "srgb", "white_level": 4200, "region": "3:200,7:71"}
    mcstream.run(frames, tmp_path / "rgb.npy", pattern="RGGB", axes="TYX", **options)
    made = list(mcstream.stream(frames, "RGGB", workers=3, read_ahead=0, **options))
    np.testing.assert_array_equal(made, np.load(tmp_path / "rgb.npy"), strict=True)


@pytest.mark.parametrize("read_ahead", [0, 3])
def test_an_endless_stream_is_read_only_so_far_ahead_and_leaves_no_threads(read_ahead):
    taken, before = [], set(threading.enumerate())
    frames = (taken.append(n) or noise(64, 64) for n in itertools.count())
    made = mcstream.stream(frames, "RGGB", read_ahead=read_ahead)
    assert not taken
    for count, _ in enumerate(itertools.islice(made, 20), 1):
        assert len(taken) <= count + read_ahead
    made.close()
    assert set(threading.enumerate()) <= before


def test_a_camera_may_reuse_its_buffer():
    def camera(buffer):
        for level in range(12):
            buffer[...] = level
            yield buffer

    made = mcstream.stream(camera(np.empty((300, 300), ">u2")), "BayerRG12", read_ahead=8)
    assert [np.unique(rgb).tolist() for rgb in made] == [[level] for level in range(12)]


def test_frames_may_change_size_unless_a_dark_fixes_it():
    frames = [noise(20, 30), noise(31, 17)]
    assert [rgb.shape for rgb in mcstream.stream(frames, "RGGB")] == [(20, 30, 3), (31, 17, 3)]
    with pytest.raises(mcstream.InputError, match=r"\(31, 17\)"):
        list(mcstream.stream(frames, "RGGB", dark=noise(20, 30)))


def unplugged():
    raise OSError("unplugged")
    yield


@pytest.mark.parametrize(
    ("ending", "error", "words"),
    [
        (unplugged(), OSError, "unplugged"),
        ([noise(8, 8, 3)], mcstream.InputError, "frame 3: .* already RGB"),
        ([noise(8, 8, dtype=np.float32)], mcstream.InputError, "frame 3 is float32"),
        ([None], mcstream.InputError, "frame 3"),
    ],
    ids=["source", "rgb", "dtype", "none"],
)
def test_an_error_comes_after_the_frames_before_it(ending, error, words):
    made = mcstream.stream(itertools.chain(noise(3, 8, 8), ending), "RGGB", read_ahead=5)
    assert len(list(itertools.islice(made, 3))) == 3
    with pytest.raises(error, match=words):
        next(made)


@pytest.mark.parametrize(
    "wrong",
    [
        {"pattern": "RGB"},
        {"pattern": None},
        {"method": "x"},
        {"chunks": 8},
        {"read_ahead": -1},
        {"dtype": "S"},
        {"frames": 3},
    ],
)
def test_a_wrong_call_is_refused_before_any_frame(wrong):
    with pytest.raises(mcstream.UsageError):
        mcstream.stream(**{"frames": [], "pattern": "RGGB", **wrong})


def test_no_frames_give_none():
    assert list(mcstream.stream([], "RGGB")) == []


@pytest.mark.parametrize(
    "flags",
    [
        ["--bits", 8],
        ["--bits", 16, "--byte-order", "big", "--dtype", "float32"],
        ["--bits", 10, "--packing", "mipi", "--stride", 80, "--offset", 7],
        ["--bits", 12, "--packing", "pfnc", "--frames", "1:3", "--region", "1:20,3:30", "--color", "srgb"],
    ],
)
def test_a_pipe_gives_what_a_file_gives(flags, cli, tmp_path):
    size = {8: WIDTH, 16: 2 * WIDTH, 10: 80, 12: WIDTH * 3 // 2}[flags[1]] * HEIGHT
    data = noise(4 * size + 7 * ("--offset" in flags), top=256, dtype=np.uint8).tobytes()
    (tmp_path / "in.raw").write_bytes(data)
    assert cli("run", tmp_path / "in.raw", tmp_path / "rgb.npy", *RAW, *flags).exit_code == 0
    expected = np.load(tmp_path / "rgb.npy").tobytes()
    assert piped(data, *flags).stdout_bytes == expected
    assert piped(None, *flags, input=tmp_path / "in.raw").stdout_bytes == expected


def test_a_partial_frame_is_an_error_after_the_whole_ones():
    frames = noise(5, HEIGHT, WIDTH)
    result = piped(frames.tobytes()[:-10], "--bits", 12)
    assert (result.exit_code, result.stdout_bytes) == (1, rgb_bytes(frames[:4]))
    assert "after 4 whole frames" in result.stderr
    assert f"-pixel_format rgb48le -video_size {WIDTH}x{HEIGHT}" in result.stderr


def test_an_empty_pipe_and_a_dry_run_write_no_frames():
    empty, dry = piped(b"", "--bits", 8), piped(bytes(9999), "--bits", 8, "--dry-run")
    assert (empty.exit_code, empty.stdout, "no frames" in empty.stderr) == (0, "", True)
    assert dry.stdout.startswith(f"would write frames of {HEIGHT} x {WIDTH} x 3 uint8")


@pytest.mark.parametrize(
    ("flags", "output", "words"),
    [
        ([], "-", "needs --bits"),
        (["--bits", 8, "--json"], "-", "--json"),
        (["--bits", 8, "--chunks", 16], "-", "--chunks"),
        (["--bits", 8, "--frames", "-2:"], "-", "--frames"),
        (["--bits", 8], "out.zarr", "save the frames"),
    ],
)
def test_a_wrong_pipe_is_refused(flags, output, words):
    result = piped(bytes(HEIGHT * WIDTH), *flags, output=output)
    assert result.exit_code == 2
    assert words in result.stderr


@pytest.fixture
def process():
    with subprocess.Popen([*PIPE, "--bits", "12"], stdin=-1, stdout=-1, stderr=-1, bufsize=0) as started:
        yield started
        started.kill()


def answer(process, frame):
    process.stdin.write(frame.tobytes())
    data = b""
    while len(data) < 3 * frame.nbytes and (piece := process.stdout.read(3 * frame.nbytes - len(data))):
        data += piece
    return data


def test_each_frame_goes_out_at_once_and_a_closed_pipe_ends_it_quietly(process):
    for frame in noise(2, HEIGHT, WIDTH):
        assert answer(process, frame) == rgb_bytes(frame)
    process.stdout.close()
    with pytest.raises(BrokenPipeError):
        while True:
            process.stdin.write(frame.tobytes())
    assert (process.wait(), process.stderr.read()) == (0, b"")


def test_sigterm_ends_a_waiting_pipe(process):
    answer(process, noise(HEIGHT, WIDTH))
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 128 + signal.SIGTERM
    assert b"Traceback" not in process.stderr.read()


@pytest.mark.slow
def test_through_ffmpeg_and_back(tmp_path, absent):
    if not shutil.which("ffmpeg"):
        absent("ffmpeg is not installed")
    frames, movie, ffmpeg = noise(6, HEIGHT, WIDTH), tmp_path / "it's a movie.mkv", ["ffmpeg", "-v", "error"]
    frames.tofile(tmp_path / "in.raw")
    raw = ["-f", "rawvideo", "-pixel_format", "rgb48le", "-video_size", f"{WIDTH}x{HEIGHT}", "-i", "-"]
    with (
        (tmp_path / "in.raw").open("rb") as capture,
        subprocess.Popen([*PIPE, "--bits", "12"], stdin=capture, stdout=subprocess.PIPE) as middle,
    ):
        subprocess.run([*ffmpeg, *raw, "-c:v", "ffv1", movie], stdin=middle.stdout, check=True)
    assert middle.returncode == 0
    decoded = subprocess.check_output([*ffmpeg, "-nostdin", "-i", movie, "-f", "rawvideo", "-pix_fmt", "rgb48le", "-"])
    assert decoded == rgb_bytes(frames)
