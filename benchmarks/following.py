"""Following a live recording: its delay, its pixels after two kills, and its cost for a frame as it grows."""

import argparse
import json
import shutil
import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import tifffile
import zarr
from measure import MCSTREAM, markdown, measure

RATE = 10  # frames a second


def frame(number: int, shape: tuple[int, int]) -> np.ndarray:
    y, x = np.ogrid[: shape[0], : shape[1]]
    return (1000 + 3 * ((x + 7 * number) % 512) + 400 * (y % 2) + y // 4).astype("<u2")


def add(recording: Path, number: int, samples: np.ndarray) -> None:
    if recording.suffix == ".raw":
        with open(recording, "ab") as stream:
            stream.write(samples)
    else:
        recording.mkdir(exist_ok=True)
        tifffile.imwrite(recording / f"{number:06}.tif", samples)


def command(recording: Path, output: Path, shape: tuple[int, int], method: str) -> list[str]:
    size = ["--height", shape[0], "--width", shape[1], "--bits", 12] if recording.suffix == ".raw" else []
    return list(map(str, [*MCSTREAM, "run", recording, output, "--pattern", "RGGB", "--method", method, "-q", *size]))


def length(output: Path) -> int:
    with suppress(OSError):
        return json.loads((output / "zarr.json").read_bytes())["shape"][0]
    return 0


def live(recording: Path, shape: tuple[int, int], count: int, method: str) -> tuple[object, ...]:
    """Return the row of a follower that is killed after a third and after two thirds of the frames."""
    output, complete = recording.with_name("followed.zarr"), []

    def record() -> None:
        start = time.monotonic()
        for number in range(count):
            samples = frame(number, shape)
            time.sleep(max(0, start + number / RATE - time.monotonic()))
            add(recording, number, samples)
            complete.append(time.monotonic())

    recorder = threading.Thread(target=record)
    steady, recovering, seen = [], [0.0], 0
    recorder.start()
    for stop in (count // 3, 2 * count // 3, count):
        with subprocess.Popen(
            [*command(recording, output, shape, method), "--follow", "--resume", "--idle", "3"]
        ) as job:
            start, has_caught_up = time.monotonic(), False
            while seen < stop and job.poll() is None:
                time.sleep(0.02)
                now, visible = time.monotonic(), min(length(output), len(complete))
                delays, seen = [now - moment for moment in complete[seen:visible]], max(seen, visible)
                if has_caught_up:
                    steady += delays
                elif delays and (has_caught_up := len(complete) - seen <= RATE):  # to within a second of frames
                    recovering.append(now - start)
            if stop < count:
                job.kill()
    recorder.join()
    measure(*command(recording, plain := recording.with_name("plain.zarr"), shape, method))
    ours, theirs = zarr.open_array(output), zarr.open_array(plain)
    same = ours.shape == theirs.shape and all(np.array_equal(ours[i], theirs[i]) for i in range(count))
    delays = [f"{np.median(steady):.2f}", f"{max(steady):.2f}"] if steady else ["never caught up", ""]
    return count, *delays, f"{max(recovering):.1f}", job.returncode, "yes" if same else "NO"


def backlog(recording: Path, count: int, method: str) -> tuple[object, ...]:
    """Return the row of a follower that finds so many small frames."""
    for number in range(count):
        add(recording, number, frame(number, (64, 64)))
    output = recording.with_name("followed.zarr")
    usage = measure(*command(recording, output, (64, 64), method), "--follow", "--idle", "0", "--json")
    return count, f"{json.loads(usage.stdout)['seconds'] / count * 1000:.2f}", f"{usage.peak / 2**20:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="15 s of small frames instead of two minutes of 2 MP")
    parser.add_argument("--input", choices=("folder", "raw"), default="folder", help="TIFF frames, or one file")
    parser.add_argument("--only", choices=("live", "backlog"))
    parser.add_argument("--method", default="mc")
    parser.add_argument("--dir", help="where the files go; they need up to 12 GB")
    options = parser.parse_args()

    def run(function, *arguments) -> tuple[object, ...]:
        folder = Path(tempfile.mkdtemp(dir=options.dir))
        try:
            return function(folder / ("frames" if options.input == "folder" else "in.raw"), *arguments, options.method)
        finally:
            shutil.rmtree(folder)

    run(backlog, 2)  # compiles the kernels
    if options.only != "backlog":
        shape, count = ((240, 320), 150) if options.quick else ((1080, 1920), 1200)
        print(f"{shape[0]} x {shape[1]} samples at {RATE} a second, `--method {options.method}`, killed twice\n")
        header = "Frames", "Median delay, s", "Longest, s", "To catch up after a start, s", "Exit", "As a plain run"
        print(markdown(header, [run(live, shape, count)]), end="\n\n")
    if options.only != "live":
        rows = [run(backlog, count) for count in ((50, 500) if options.quick else (2000, 20000))]
        print("64 x 64 samples, all there at the start\n")
        print(markdown(("Frames", "ms a frame", "Peak MiB"), rows))


if __name__ == "__main__":
    main()
